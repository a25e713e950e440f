"""The default call on counts: its error over that at the best lambda.

The 60 problems are simulated by SciPy and NumPy, in float32. Each has a gain of 1 to 256 that the solver is not told.
An error is |x - truth| / |truth - its mean|.
"""

import itertools
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.ndimage
import skimage.color
import skimage.data
import skimage.transform

import jaxpgkb as pg

from .common import options, table, workers

SIDE, REACH, BINS = 96, 6, 200
PHOTOGRAPHS = ["camera", "astronaut", "coffee", "coins", "cell"]
LEVELS = {
    "photograph": np.geomspace(0.02, 5000, 15),
    "noisy photograph": np.geomspace(0.05, 5000, 9),
    "beads": np.geomspace(0.1, 100, 12),
    "cells": np.geomspace(0.02, 500, 12),
    "histogram": np.geomspace(0.5, 5000, 12),
}
"""The mean count of a datum, in each problem."""


class Case(NamedTuple):
    A: Any
    b: np.ndarray
    M: Any
    truth: np.ndarray

    def error(self, x: Any) -> float:
        x = getattr(self.A, "crop", np.asarray)(x)
        return float(np.linalg.norm(x - self.truth) / np.linalg.norm(self.truth - self.truth.mean()))

    def solve(self, rule: Any = pg.GCV(), **keywords: Any) -> pg.Solution:
        keywords = {"noise": pg.Poisson(), "bounds": (0, None), "throw": False} | keywords
        return pg.solve(self.A, self.b, self.M, pg.Tikhonov(rule), **keywords)


def scene(rng: np.random.Generator, kind: str, side: int = SIDE) -> np.ndarray:
    n = side + 2 * REACH
    if "photograph" in kind:
        image = getattr(skimage.data, rng.choice(PHOTOGRAPHS))()
        image = skimage.color.rgb2gray(image) if image.ndim == 3 else image / 255
        return skimage.transform.resize(image, (n, n), anti_aliasing=True)
    if kind == "beads":
        x = np.zeros((n, n))
        x[*rng.integers(2 * REACH, side, (2, 30))] = rng.uniform(0.5, 1.5, 30)
        return x
    if kind == "cells":
        grid, centres = np.moveaxis(np.mgrid[:n, :n], 0, -1), rng.uniform(2 * REACH, side, (6, 2))
        return np.max([rng.uniform(0.5, 1) * (np.hypot(*(grid - c).T) < rng.uniform(4, 10)) for c in centres], 0)
    t, places, widths = np.linspace(0, 1, BINS)[:, None], rng.uniform(0.15, 0.85, 2), rng.uniform(0.03, 0.1, 2)
    return np.exp(-(((t - places) / widths) ** 2) / 2) @ rng.uniform(0.5, 1, 2)


def counted(rng: np.random.Generator, kind: str, x: np.ndarray, level: float, gain: float, width: float) -> Case:
    """With `level` counts in the mean datum, and a Gaussian blur of this `width` if the kind has one."""
    inside = np.s_[:] if x.ndim == 1 else np.s_[REACH:-REACH, REACH:-REACH]
    x = x * level / x[inside].mean()
    if kind in ("histogram", "noisy photograph"):
        mean, A = x[inside], pg.Identity(x[inside].shape)
    else:
        mean = scipy.ndimage.gaussian_filter(x, width, radius=REACH)[inside]
        A = pg.Convolution(np.float32(pg.problems.gaussian_psf(width, REACH)), mean.shape, "unknown")
    M = pg.GradientPenalty(A.in_shape, 2) if kind == "histogram" else pg.TotalVariation(A.in_shape)
    return Case(A, np.float32(gain * rng.poisson(mean)), M, gain * x[inside])


def draw(kind: str, index: int, seed: int = 1) -> Case:
    rng = np.random.default_rng([seed, list(LEVELS).index(kind), index])
    return counted(rng, kind, scene(rng, kind), LEVELS[kind][index], 4.0 ** rng.integers(5), rng.uniform(1, 2))


def least_error(case: Case, start: pg.Solution) -> float:
    least = case.error(start.x)
    for factor in (1.6, 1 / 1.6):  # walk each way until the error has clearly risen, or has stopped falling
        sol = start
        for k in range(1, 12):
            sol = case.solve(pg.Fixed(start.lam * factor**k), x0=sol.x)
            found, before = case.error(sol.x), least
            least = min(least, found)
            if not found < 1.02 * before or (k > 2 and found > 0.995 * before):
                break
    return least


def run(kind: str) -> list[list[Any]]:
    jax.config.update("jax_enable_x64", False)
    rows = []
    for index, level in enumerate(LEVELS[kind]):
        case = draw(kind, index)
        sol = case.solve()
        error, light = case.error(sol.x), np.sum(getattr(case.A, "crop", np.asarray)(sol.x)) / case.truth.sum()
        rows.append([kind, float(level), sol.status.name, error, error / least_error(case, sol), float(light)])
    return rows


def main() -> None:
    args = options(__doc__, list(LEVELS))
    with workers() as pool:
        each = list(itertools.chain(*pool.map(run, args.only)))
    table(args.out / "counts-each.md", ["Kind", "Mean count", "Status", "Error", "Over the best", "Light"], each)
    groups = {kind: [row for row in each if row[0] == kind] for kind in args.only} | {"all": each}
    rows = []
    for kind, group in groups.items():
        ratios, others = [row[4] for row in group], sum(row[2] != "success" for row in group)
        rows.append([kind, len(group), float(np.median(ratios)), max(ratios), others])
    table(args.out / "counts.md", ["Kind", "Problems", "Median", "Worst", "Not a success"], rows)


if __name__ == "__main__":
    main()
