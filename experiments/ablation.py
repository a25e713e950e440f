"""Some heuristics of the general engine, each switched off on the problems that it is there for.

The distances are from a tight solve in float64 that chooses its own lambda: the median, and the worst in brackets.
"""

import functools
import itertools
from collections.abc import Iterator
from typing import Any
from unittest import mock

import jax
import numpy as np
import skimage.data

import jaxpgkb as pg
from jaxpgkb.plumbing.arrays import cast
from jaxpgkb.solvers.compiling import _program

from .common import distance, options, table

OFF = {
    "minimisers.accuracy._FORGETTING": (1, "blurs in float32"),
    "minimisers.accuracy._BACKWARD_ERROR": (0, "clean blurs in float32"),
    "pgkb.moving_shift._LEAST_DERIVATIVE": (1e30, "few angles"),
}
"""The value that switches each constant off, and the family to try it on."""


def problems(family: str) -> Iterator[tuple[Any, Any, Any]]:
    scenes = skimage.data.camera()[60:252:4, 150:342:4] / 255, skimage.data.coins()[30:126:2, 20:116:2] / 255
    shape, psfs = scenes[0].shape, (pg.problems.gaussian_psf(1.5, 4), np.pad(pg.problems.disc_psf(3), 1))
    maps = {"few angles": [pg.Radon(shape, np.arange(0.0, 90, 3))]}
    noises = {"few angles": (0.01,), "clean blurs in float32": (1e-5,)}.get(family, (1e-3, 3e-2))
    for A, x, noise in itertools.product(maps.get(family, [pg.Convolution(k, shape) for k in psfs]), scenes, noises):
        yield A, pg.problems.observe(A, x, noise=noise).b, pg.GradientPenalty(shape)


def solved(family: str, rtol: float | None = None) -> list[pg.Solution]:
    dtype = np.dtype("float32" if "float32" in family and rtol is None else "float64")
    solver = pg.Tikhonov(pg.GCV(probes=2), rtol=rtol)
    return [jax.block_until_ready(solver(*cast(problem, dtype), throw=False)) for problem in problems(family)]


@functools.cache
def usual(family: str) -> tuple[list[pg.Solution], list[pg.Solution]]:
    return solved(family), solved(family, 1e-7)


def summary(found: list[pg.Solution], exact: list[pg.Solution]) -> str:
    errors = [distance(sol.x, best.x) for sol, best in zip(found, exact, strict=True)]
    steps, failures = sum(sol.steps for sol in found), sum(not sol.ok for sol in found)
    return f"{steps} steps, x to {np.median(errors):.0e} ({max(errors):.0e}), {failures} not ok"


def main() -> None:
    args, rows = options(__doc__, list(OFF)), []
    for name in args.only:
        value, family = OFF[name]
        on, exact = usual(family)
        _program.cache_clear()
        with mock.patch(f"jaxpgkb.{name}", value):
            rows.append([f"`{name}`", family, summary(on, exact), summary(solved(family), exact)])
        _program.cache_clear()
    table(args.out / "ablation.md", ["Constant", "Problems", "On", "Off"], rows)


if __name__ == "__main__":
    main()
