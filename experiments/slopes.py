"""Gradients at the default settings, on problems with edges, bounds or counts, against central differences of 1%.

All are simulated, and too large to factorise. The parameter is the width of the assumed blur or, where there is no
blur, the size of the noise.
"""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.signal
import skimage

import jaxpgkb as pg

from .common import options, table, workers

KINDS = ("deblur", "denoising", "tomography, x >= 0", "counts, x >= 0", "quadratic, x >= 0", "zero boundary")
SCENES = ("camera", "coins", "page")
SIDE, REACH, STEP = 48, 4, 0.01
SIDES = {"zero boundary": 56}


class Result(NamedTuple):
    kind: str
    dtype: str
    scene: str
    status: str
    loss: float
    loss_by_differences: float
    slope: float
    slope_by_differences: float
    """Those of the squared error's logarithm and of log(lambda), in the logarithm of the parameter."""


def scene(name: str, side: int) -> np.ndarray:
    image = getattr(skimage.data, name)()
    image = skimage.color.rgb2gray(image) if image.ndim == 3 else image
    return skimage.transform.resize(image[: min(image.shape), : min(image.shape)], (side, side))


def draw(kind: str, name: str, rng: np.random.Generator, side: int = SIDE) -> tuple[Any, ...]:
    """The truth, the data without their noise, that noise, and the parameter."""
    x, noise = scene(name, side + 2 * REACH), rng.standard_normal((side, side))
    if "x >= 0" in kind:
        x = np.maximum(x - np.quantile(x, 0.3), 0)
    truth, blurred = (
        x[REACH:-REACH, REACH:-REACH],
        scipy.signal.convolve(x, pg.problems.gaussian_psf(1.5, REACH), "valid"),
    )
    if kind == "zero boundary":
        blurred = scipy.signal.convolve(truth, pg.problems.gaussian_psf(1.5, REACH), "same")
    if "tomography" in kind:
        clean = skimage.transform.radon(truth, np.arange(0.0, 180, 6), circle=False)
        return truth, clean, 0.03 * clean.std() * rng.standard_normal(clean.shape), 1.0
    if kind == "denoising":
        return truth, truth, 0.08 * noise, 1.0
    if "counts" in kind:
        return 500 * truth, rng.poisson(500 * np.maximum(blurred, 0) + 2), 0 * noise, rng.uniform(1.25, 1.4)
    return truth, blurred, 0.01 * noise, rng.uniform(1.25, 1.4)


def solver(kind: str) -> Callable[..., pg.Solution]:
    def solve(clean: Any, noise: Any, t: Any, shape: tuple[int, ...]) -> pg.Solution:
        if kind == "denoising":
            return pg.solve(pg.Identity(shape), clean + t * noise, pg.TotalVariation(shape), throw=False)
        if "tomography" in kind:
            A = pg.Radon(shape, jnp.arange(0, 180, 6, t.dtype), len(clean))
            return pg.solve(A, clean + t * noise, pg.TotalVariation(shape), bounds=(0, None), throw=False)
        keywords: dict[str, Any] = {"bounds": (0, None)} if "x >= 0" in kind else {}
        if kind == "zero boundary":
            keywords["boundary"] = "zero"
        if "counts" in kind:
            keywords["noise"] = pg.Poisson(background=2)
        if "quadratic" in kind:
            keywords |= {"penalty": pg.GradientPenalty, "saturation": None}
        return pg.deblur(clean + noise, pg.problems.gaussian_psf(t, REACH).astype(t.dtype), throw=False, **keywords)

    return solve


def run(job: tuple[str, str], scenes: tuple[str, ...] = SCENES) -> list[Result]:
    jax.config.update("jax_enable_x64", True)
    (kind, dtype), results = job, []

    def outputs(log_t: Any, truth: Any, clean: Any, noise: Any) -> tuple[Any, pg.Status]:
        sol = solver(kind)(clean, noise, jnp.exp(log_t), truth.shape)
        return jnp.log(jnp.stack([jnp.sum((sol.x - truth) ** 2), sol.lam])), sol.status

    values, gradients = jax.jit(outputs), jax.jit(jax.jacrev(outputs, has_aux=True))
    for i, name in enumerate(scenes):
        *arrays, t = draw(kind, name, np.random.default_rng([KINDS.index(kind), i, len(name)]), SIDES.get(kind, SIDE))
        log_t, *arrays = (np.asarray(v, dtype) for v in (np.log(t), *arrays))
        above, below = (values(np.asarray(log_t + h, dtype), *arrays)[0] for h in (STEP, -STEP))
        (found, status), expected = gradients(log_t, *arrays), (above - below) / (2 * STEP)
        results.append(Result(kind, dtype, name, status.name, *map(float, np.c_[found, expected].ravel())))
    return results


def main() -> None:
    args = options(__doc__, KINDS)
    with workers() as pool:
        results = list(itertools.chain(*pool.map(run, itertools.product(args.only, ("float32", "float64")))))
    table(args.out / "slopes-each.md", Result._fields, results)
    rows = []
    for label, name in (("The gradient of an image loss", "loss"), ("The slope of log(lambda)", "slope")):
        distances = [abs(getattr(r, name) / getattr(r, f"{name}_by_differences") - 1) for r in results]
        rows.append([label, len(results), float(np.median(distances)), float(np.max(distances))])
    table(args.out / "slopes.md", ["Relative distance", "Problems", "Median", "Worst"], rows)


if __name__ == "__main__":
    main()
