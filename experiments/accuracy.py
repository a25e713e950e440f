"""Errors of the default call, which is told neither the noise level nor lambda."""

import jax.numpy as jnp
import numpy as np
import skimage.transform

import jaxpgkb as pg

from .common import defocus, framed_camera, gallery, options, table


def main() -> None:
    args, rows = options(__doc__), []

    def solve(label: str, p: pg.problems.Problem, M: object = None, **keywords: object) -> pg.Solution:
        sol = pg.solve(p.A, p.b, M or p.M, **keywords)
        rows.append([label, float(p.error(sol.x)), float(sol.lam), int(sol.steps)])
        return sol

    p = defocus(args.data)
    solve("deriv2", pg.problems.deriv2())
    solve("diffusion", pg.problems.diffusion())
    solve("defocus, the paper's M (built from the true image)", p)
    solve("defocus, `GradientPenalty`", p, pg.GradientPenalty(p.b.shape))
    solve("defocus, `PeronaMalik`", p, pg.PeronaMalik(p.b.shape))

    demo = pg.problems.snapshot()
    for label, (b, psf, truth) in {
        "the demo, by `deblur`": (demo.b, demo.A.psf, demo.x_true),
        "scikit-image's camera, out of focus, cropped, as a JPEG; float32": framed_camera(),
    }.items():
        sol = pg.deblur(*((np.float32(b), np.float32(psf)) if "float32" in label else (b, psf)))
        error, before = (float(np.linalg.norm(v - truth) / np.linalg.norm(truth)) for v in (sol.x, b))
        rows.append([f"{label} (the data: {before:.3f})", error, float(sol.lam), int(sol.steps)])
    p = pg.problems.tomography()
    x, angles = solve("tomography, 30 angles, `TotalVariation`", p).x, np.asarray(p.A.angles)
    projections = {
        name: skimage.transform.iradon(np.asarray(p.b), angles, len(x), name, circle=False)
        for name in ("ramp", "shepp-logan", "cosine", "hamming", "hann")
    }
    best = min(projections, key=lambda name: p.error(jnp.asarray(projections[name])))
    rows.append(
        [f"tomography, scikit-image's back-projection, best filter ({best})", float(p.error(projections[best])), "", ""]
    )
    images = {"truth": p.x_true, "filtered back-projection": projections[best], "total variation": x}
    gallery(args.out / "tomography.png", images, vmin=0, vmax=0.6)
    table(args.out / "accuracy.md", ["Problem", "Error", "lambda", "Steps"], rows)


if __name__ == "__main__":
    main()
