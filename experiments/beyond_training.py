"""The pretrained priors beside total variation, at the defaults and in float32, on problems unlike their training.

Real camera shake is in `experiments.pictures`.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
import skimage

import jaxpgkb as pg

from .common import gallery, options, table
from .learned import degrade, held_out_blurs, load
from .learned import psnr as psnr_in_frame
from .trained import psnr

Rows = Iterator[list[Any]]


def colour(_: Path, out: Path) -> Rows:
    scene, psf = load("chelsea", True), held_out_blurs()["shake"]
    b, penalties = degrade(scene, psf, 0.01), (pg.LearnedPenalty.pretrained(channels=3), pg.RidgeNetwork.pretrained())
    found = [pg.deblur(b, psf, penalty=M) for M in (pg.TotalVariation, *penalties)]
    images = {"data": b, "total variation": found[0].x, "RidgeNetwork": found[2].x}
    gallery(out / "colour.png", {name: np.clip(x, 0, 1) for name, x in images.items()})
    yield ["A shaken colour photograph, PSNR", *(f"{psnr_in_frame(sol, scene):.2f}" for sol in found)]


def tomography(_: Path, out: Path) -> Rows:
    """The projections are scikit-image's, with 1% noise."""
    truth = np.float32(skimage.transform.resize(skimage.data.camera(), (128, 128)))
    b = skimage.transform.radon(truth, np.arange(0.0, 180, 3), circle=False)
    b = np.float32(b + 0.01 * b.std() * np.random.default_rng(0).standard_normal(b.shape))
    A, penalties = pg.Radon(truth.shape, 60, len(b)), (pg.LearnedPenalty.pretrained(), pg.RidgeNetwork.pretrained())
    found = [pg.solve(A, b, M).x for M in (pg.TotalVariation(truth.shape), *penalties)]
    gallery(out / "tomography.png", {"total variation": found[0], "RidgeNetwork": found[2]}, vmin=0, vmax=1)
    yield ["Tomography of a photograph from 60 angles, PSNR", *(f"{psnr(x, truth):.2f}" for x in found)]


def mri(data: Path, out: Path) -> Rows:
    """A random tenth of the measured samples is held out, and then predicted."""
    file = np.load(data / "mri.npz")
    mask, coils = file["mask"], np.complex64(file["coils"])
    held_out, b = mask & (np.random.default_rng(0).random(mask.shape) < 0.1), np.zeros_like(coils)
    b[:, mask] = file["b"]
    A, predict = pg.Sense(coils, mask & ~held_out), pg.Sense(coils, held_out)
    found = [pg.solve(A, b, M).x for M in (pg.TotalVariation(mask.shape), pg.RidgeNetwork.pretrained())]
    gallery(out / "mri.png", {"total variation": np.abs(found[0])[::-1], "RidgeNetwork": np.abs(found[1])[::-1]})
    errors = [f"{np.linalg.norm(predict @ x - b * held_out) / np.linalg.norm(b * held_out):.4f}" for x in found]
    yield ["`mri.npz`, relative error on held-out samples", errors[0], "needs real data", errors[1]]


PARTS = {part.__name__: part for part in (colour, tomography, mri)}


def main() -> None:
    args = options(__doc__, list(PARTS))
    jax.config.update("jax_enable_x64", False)
    rows = [row for name in args.only for row in PARTS[name](args.data, args.out)]
    table(args.out / "beyond-training.md", ["Problem", "Total variation", "`LearnedPenalty`", "`RidgeNetwork`"], rows)


if __name__ == "__main__":
    main()
