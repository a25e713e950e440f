"""Four measured data sets: impedance, telescope, MRI and a fan-beam scan."""

from pathlib import Path
from typing import Any

import numpy as np
import skimage.filters
from matplotlib.figure import Figure

import jaxpgkb as pg

from .common import gallery, options, table


def impedance(data: Any, out: Path) -> list[list[Any]]:
    post = pg.posterior(data["A"], data["b"], data["M"], weights=data["weights"], bounds=(0, None))
    sol, (low, high), total = post.solution, post.interval(), (np.arange(len(post.std)) >= 2) * data["dlntau"]
    figure = Figure(figsize=(8, 3), layout="constrained")
    left, right = figure.subplots(1, 2)
    (real, imaginary), (fit_real, fit_imaginary) = (np.split(v, 2) for v in (data["b"], data["A"] @ sol.x))
    left.plot(real, -imaginary, "o", label="measured")
    left.plot(fit_real, -fit_imaginary, label="fitted")
    left.set(xlabel="Re Z (ohm)", ylabel="-Im Z (ohm)")
    left.legend()
    right.semilogx(data["tau"], sol.x[2:])
    right.fill_between(data["tau"], low[2:], high[2:], alpha=0.3, lw=0, label="95% interval")
    right.legend()
    right.set(xlabel="relaxation time (s)", ylabel="distribution (ohm)")
    figure.savefig(out / "impedance.png", dpi=100)
    return [
        ["Impedance: series resistance (ohm)", f"{sol.x[0]:.2f} ± {post.std[0]:.2f}", "29.1, circuit fit"],
        [
            "Impedance: polarisation resistance (ohm)",
            f"{total @ sol.x:.2f} ± {(total @ (post.covariance @ total)) ** 0.5:.2f}",
            "46.7, circuit fit",
        ],
    ]


def telescope(data: Any, out: Path) -> list[list[Any]]:
    b, view = data["b"], data["hubble_view"]
    x = pg.solve(pg.Convolution(data["psf"], b.shape), b, pg.GradientPenalty(b.shape), bounds=(0, None)).x
    seen = np.isfinite(view)

    def error(image: Any) -> float:
        return float(np.sqrt(1 - np.corrcoef(np.asarray(image)[seen], view[seen])[0, 1] ** 2))

    images = {"from the ground": b, "restored, x >= 0": x, "from Hubble": view}
    gallery(out / "telescope.png", {k: np.sqrt(np.maximum(v, 0)) for k, v in images.items()}, cmap="magma")
    return [["Telescope: error against Hubble's view", error(x), f"{error(b):.2f} as observed"]]


def mri(data: Any, out: Path) -> list[list[Any]]:
    A, b = pg.Sense(data["coils"], data["mask"]), np.zeros_like(data["coils"])
    b[:, data["mask"]] = data["b"]
    sol, fixed = pg.solve(A, b), pg.solve(A, b, solver=pg.Tikhonov(pg.Fixed(float(data["lam_gcv"]))))
    rows, columns = np.nonzero(data["mask"])
    bare = pg.solve(pg.as_operator(lambda x: A.mv(x)[:, rows, columns], A.in_shape), data["b"])
    gallery(out / "mri.png", {"zero-filled": np.abs(A.H @ b)[::-1], "restored": np.abs(sol.x)[::-1]})
    difference = float(np.linalg.norm(fixed.x - data["x_gcv"]) / np.linalg.norm(data["x_gcv"]))
    return [
        ["MRI: lambda", float(sol.lam), "0.0079"],
        ["MRI: distance from the reference x, at its lambda", difference, ""],
        ["MRI: the same at our lambda", float(np.linalg.norm(sol.x - data["x_gcv"]) / np.linalg.norm(sol.x)), ""],
        ["MRI: `noise_std`", float(sol.noise_std), f"{sol.status.name}; from the bare samples, {bare.noise_std:.3g}"],
    ]


def fanbeam(data: Any, out: Path) -> list[list[Any]]:
    A = pg.FanBeam((128, 128), np.float32(data["angles"]), 140, 410.66, 143.08, pixel=0.59329, cell=0.8)
    b, M, support, rows, images = np.float32(data["b"]), pg.TotalVariation((128, 128)), data["support"], [], {}
    for label, rule, upper in [("x >= 0", pg.GCV(), np.inf), ("x <= 0.034 too, lambda 0.01", pg.Fixed(0.01), 0.034)]:
        sol = pg.solve(A, b, M, pg.Tikhonov(rule), bounds=(0, np.where(support, upper, 0).astype(b.dtype)), throw=False)
        x = images[label] = np.asarray(sol.x)
        score = np.corrcoef((x > skimage.filters.threshold_otsu(x)).ravel(), data["segmentation"].ravel())[0, 1]
        rows.append([f"Fan beam: score, {label} ({sol.status.name})", float(score), "0.95, CIL's entry"])
    gallery(out / "fanbeam.png", images | {"segmentation": data["segmentation"]})
    return rows


def main() -> None:
    parts = {part.__name__: part for part in (impedance, telescope, mri, fanbeam)}
    args = options(__doc__, list(parts))
    if args.data is None:
        raise SystemExit("These data are not shipped with the package. Give their folder with --data.")
    rows = [row for name in args.only for row in parts[name](np.load(args.data / f"{name}.npz"), args.out)]
    table(args.out / "measured.md", ["Quantity", "jaxpgkb", "Reference"], rows)


if __name__ == "__main__":
    main()
