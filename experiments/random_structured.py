"""Random problems for each engine of `Tikhonov`, with gaps, offsets, units and bounds, against a dense oracle.

Each has a known lambda or finds one. Many are beyond float32 on purpose. An answer with status `success` must be the
minimiser at its lambda, and its error is measured against the variation of x, not its offset.
"""

import itertools
from typing import Any

import jax
import numpy as np
import scipy.ndimage
import scipy.optimize

import jaxpgkb as pg

from .common import as_function, options, table, workers

N, DRAWS = 48, 1000
LAYOUTS = {
    # The engine, with the order of the differences, the taps of the kernel, and whether there are gaps and bounds.
    "transform": (1, 7, False, False),
    "banded": (2, 1, True, False),
    "banded, third differences": (3, 1, True, False),
    "dense": (2, 7, True, False),
    "split, factorised": (1, 7, True, True),
    "cg": (2, 7, True, False),
    "split, by CG": (1, 7, True, True),
    "pgkb": (2, 7, True, False),
    "split, Discrepancy": (1, 7, True, True),
    "transform, GCV": (1, 7, False, False),
}


def trial(seed: int, name: str, dtype: str) -> tuple[str, float]:
    """The engine, and the error if the status is success."""
    rng, (order, taps, gaps, bounded) = np.random.default_rng(seed), LAYOUTS[name]
    a_unit, m_unit, x_unit = 10 ** rng.uniform(-6, 6, 3)
    kernel = (a_unit * np.exp(-((np.arange(taps) - taps // 2) ** 2) / 10 ** rng.uniform(-1, 1))).astype(dtype)
    matrix = scipy.ndimage.convolve1d(np.eye(N), np.float64(kernel), 0)
    offset, level = rng.choice([0, 10 ** rng.uniform(0, 3)]), 10 ** rng.uniform(-3, 0)
    x = np.cumsum(rng.standard_normal(N)) / N**0.5
    b = (x_unit * (matrix @ (x + offset) + level * a_unit * rng.standard_normal(N))).astype(dtype)
    weights, start = np.ones(N, dtype), rng.integers(N)
    weights[start : start + gaps * rng.integers(N // 2)] = 0
    lower, upper = (x_unit * (offset + np.quantile(x, q)).astype(dtype) for q in np.sort(rng.random(2)))
    lower, upper = np.array([lower, max(upper, lower + 0.1 * x_unit)], dtype) if bounded else (-np.inf, np.inf)

    rule = pg.Fixed(10 ** rng.uniform(-6, 6) * a_unit**2 / m_unit)
    if name == "pgkb" or "GCV" in name or "Discrepancy" in name:
        rule = pg.GCV() if "GCV" in name else pg.Discrepancy(1.5 * level * a_unit * x_unit * N**0.5)
    A = (
        pg.Convolution(kernel, N, "reflect")
        if name[0] in "tbd" or "factorised" in name
        else as_function(matrix.astype(dtype))
    )
    keywords = {"weights": weights if gaps else None, "bounds": (lower, upper) if bounded else None, "throw": False}
    solver = pg.Tikhonov(rule, inner=pg.CG() if "by CG" in name else None)
    sol = pg.solve(A, b, pg.GradientPenalty(N, order, np.array(m_unit, dtype)), solver, **keywords)
    if not sol.ok:
        return sol.engine, np.nan

    # The oracle works on (x - centre) / x_unit, in float64.
    centre, L = x_unit * offset, (float(sol.lam) * m_unit) ** 0.5 * np.diff(np.eye(N), order, 0)
    stacked = np.vstack([weights[:, None] * matrix, L]) / a_unit
    rhs = np.r_[weights * (b - centre * matrix.sum(1)), np.zeros(len(L))] / a_unit / x_unit
    limits = [(np.float64(v) - centre) / x_unit for v in (lower, upper)]
    expected = scipy.optimize.lsq_linear(stacked, rhs, limits, "bvls", tol=1e-14, max_iter=2000).x
    found = (np.float64(sol.x) - centre) / x_unit
    return sol.engine, float(np.linalg.norm(found - expected) / max(np.linalg.norm(expected), np.linalg.norm(x)))


def run(job: tuple[str, str]) -> list[Any]:
    jax.config.update("jax_enable_x64", True)
    engines, errors = zip(*(trial(seed, *job) for seed in range(DRAWS)), strict=True)
    assert set(engines) == {job[0].split(",")[0]}, engines
    return [int(np.isfinite(errors).sum()), f"{np.nanmax(errors):.0e}"]


def main() -> None:
    args = options(__doc__)
    with workers() as pool:
        found = list(pool.map(run, itertools.product(LAYOUTS, ("float64", "float32"))))
    rows = [[name, *found[2 * i], *found[2 * i + 1]] for i, name in enumerate(LAYOUTS)]
    header = ["Engine", f"Successes of {DRAWS}, float64", "Worst error", "Successes, float32", "Worst error"]
    table(args.out / "random-structured.md", header, rows)


if __name__ == "__main__":
    main()
