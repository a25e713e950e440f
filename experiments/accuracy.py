"""Errors of the default call, which is told neither the noise level nor lambda."""

import jax
import jax.numpy as jnp
import numpy as np
import skimage.transform

import jaxpgkb as pg

from .common import defocus, gallery, options, table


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

    image = pg.problems.photograph()
    p = pg.problems.observe(pg.Convolution(pg.problems.disc_psf(256 / 50), image.shape, "reflect"), image, noise=2e-3)
    solve("the demo", p)
    solve("the demo, in float32", jax.tree.map(lambda v: v.astype(jnp.float32), p))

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
