"""The pretrained penalty against total variation, on photographs and blurs that it was not trained on. In float32."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
import scipy.optimize
import scipy.signal
import skimage

import jaxpgkb as pg

from . import pretrain
from .common import gallery, options, table

TESTING, SIDE, REACH = ["camera", "chelsea", "coins", "hopper"], 128, pretrain.REACH
Rows = Iterator[list[Any]]


def load(name: str, colour: bool = False) -> np.ndarray:
    """At half size, which removes the photograph's own blur and noise, and with a margin for the simulated blur."""
    image = pg.problems.photograph(512) if name == "hopper" else skimage.img_as_float(getattr(skimage.data, name)())
    image = np.asarray(skimage.color.rgb2gray(image) if image.ndim == 3 and not colour else image)
    image = skimage.transform.rescale(image, 0.5, channel_axis=2 if colour else None)
    return np.float32(image[5 : 5 + SIDE + 2 * REACH, 40 : 40 + SIDE + 2 * REACH])


def held_out_blurs() -> dict[str, np.ndarray]:
    (i, j), t = np.mgrid[-REACH : REACH + 1, -REACH : REACH + 1], np.linspace(-1, 1, 200)[:, None, None]
    shake = np.sum(np.exp(-2 * ((i - 4 * t) ** 2 + (j - 3 * np.sin(4 * t) * t - t) ** 2)), 0)
    kernels = {
        "shake": shake,
        "box": 1.0 * (np.maximum(abs(i), abs(j)) <= 2),
        "Moffat": (1 + (i**2 + j**2) / 5) ** -2.5,
    }
    return {name: np.float32(kernel / kernel.sum()) for name, kernel in kernels.items()}


def degrade(scene: np.ndarray, psf: np.ndarray, noise: float) -> np.ndarray:
    b = scipy.signal.convolve(scene, psf.reshape(psf.shape + (scene.ndim - 2) * (1,)), "valid")
    return np.float32(b + noise * np.random.default_rng(0).standard_normal(b.shape))


def psnr(sol: pg.Solution, scene: np.ndarray) -> float:
    return float(-10 * np.log10(np.mean((sol.x - scene[REACH:-REACH, REACH:-REACH]) ** 2)))


def general(out: Path) -> Rows:
    model, gains = pg.LearnedPenalty.pretrained(), []
    for (name, psf), noise in [(blur, noise) for blur in held_out_blurs().items() for noise in (0.005, 0.02)]:
        for scene in map(load, TESTING):
            b = degrade(scene, psf, noise)
            learned, variation = (pg.deblur(b, psf, penalty=M, throw=False) for M in (model, pg.TotalVariation))
            gains.append(psnr(learned, scene) - psnr(variation, scene))
        yield [f"{name}, noise {noise}", *(f"{v:+.2f}" for v in (*gains[-4:], np.mean(gains[-4:])))]
    yield ["all", *(f"{v:+.2f}" for v in (*np.mean(np.reshape(gains, (-1, 4)), 0), np.mean(gains)))]
    gallery(out / "learned.png", {"data": b, "total variation": variation.x, "pretrained": learned.x}, vmin=0, vmax=1)


def colour(_: Path) -> Rows:
    scene, psf = load("chelsea", True), held_out_blurs()["shake"]
    penalties = pg.TotalVariation, pg.LearnedPenalty.pretrained(), pg.LearnedPenalty.pretrained(channels=3)
    variation, *learned = (
        psnr(pg.deblur(degrade(scene, psf, 0.01), psf, penalty=M, throw=False), scene) for M in penalties
    )
    for label, value in zip(("each channel apart", "`channels=3`"), learned, strict=True):
        yield [f"in colour, shake, noise 0.01, {label}", "", f"{value - variation:+.2f}", "", "", ""]


def special(_: Path) -> Rows:
    """Trained further on one blur, against total variation with lambda and beta tuned on the test images."""
    psf, scenes = np.float32(pg.problems.gaussian_psf(1.5, REACH)), [*map(load, TESTING)]

    def scores(lam: float, penalty: Any) -> np.ndarray:
        solver = pg.Tikhonov(pg.Fixed(lam), rtol=1e-4)
        return np.array([psnr(pg.deblur(degrade(x, psf, 0.01), psf, solver, penalty=penalty), x) for x in scenes])

    def total_variation(logs: np.ndarray) -> np.ndarray:
        return scores(float(np.exp(logs[0])), lambda shape: pg.TotalVariation(shape, float(np.exp(logs[1]))))

    start = np.log([4e-4, 5e-3])
    search = {"initial_simplex": start + np.eye(3, 2), "xatol": 0.3, "fatol": 0.01}
    best = scipy.optimize.minimize(lambda v: -total_variation(v).mean(), start, method="Nelder-Mead", options=search).x
    gains = scores(1.0, pretrain.train(1000, psf, pg.LearnedPenalty.pretrained())) - total_variation(best)
    yield ["trained on for one Gaussian blur; total variation tuned", *(f"{v:+.2f}" for v in (*gains, gains.mean()))]


def main() -> None:
    parts = {part.__name__: part for part in (general, colour, special)}
    args = options(__doc__, list(parts))
    jax.config.update("jax_enable_x64", False)
    for name in args.only:
        table(
            args.out / f"learned-{name}.md", ["dB over total variation", *TESTING, "Mean"], list(parts[name](args.out))
        )


if __name__ == "__main__":
    main()
