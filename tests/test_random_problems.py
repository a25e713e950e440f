"""Seeded random problems against a dense oracle: the answer is right, or the status says that it is not.

A has a spectrum of up to six decades, M any rank that leaves the solution unique, and A, b and M units of their own.
Many are beyond single precision, or have too few data for a rule, on purpose.
"""

from typing import NamedTuple

import numpy as np
import pytest

import jaxpgkb as pg
from experiments.common import as_function

SOLVERS = {
    "Tikhonov(Fixed)": lambda lam, noise: pg.Tikhonov(pg.Fixed(lam)),
    "Tikhonov(GCV)": lambda lam, noise: pg.Tikhonov(),
    "Tikhonov(Discrepancy)": lambda lam, noise: pg.Tikhonov(pg.Discrepancy(noise)),
    "Hybrid(Fixed)": lambda lam, noise: pg.Hybrid(pg.Fixed(lam)),
    "SPR(Discrepancy)": lambda lam, noise: pg.SPR(pg.Discrepancy(noise)),
}
HARD = {32: 5e-3, 64: 1e-4}
"""The error that success allows. Rounding alone can cause sqrt(n) eps times the condition number of G."""


class Trial(NamedTuple):
    vouched: bool
    """Whether the status vouches for x at its lambda: success, or a doubt about lambda alone."""
    error: float
    """From the minimiser at the lambda returned. For `SPR`, the excess of the true residual over the noise."""
    excused: bool
    """Whether there are grounds to refuse it: the rule has no answer, or G is too ill-conditioned for the dtype."""
    engine: str


def draw(rng, m, n, dtype):
    """A, a factor of M, b, lambda and the norm of the noise."""

    def normal(*shape):
        return rng.standard_normal(shape) + (1j * rng.standard_normal(shape) if "complex" in dtype else 0)

    U, _, Vh = np.linalg.svd(normal(m, n), full_matrices=False)
    a_unit, l_unit, b_unit = 10 ** rng.uniform(-4, 4, 3)
    A = U * np.logspace(0, -rng.uniform(0, 6), min(m, n)) @ Vh
    L = normal(rng.integers(max(n - m, 1), n + 1), n) / n**0.5
    noise = 10 ** rng.uniform(-3, 0) * normal(m)
    lam = 10 ** rng.uniform(-7, 2) * (a_unit / l_unit) ** 2
    return a_unit * A, l_unit * L, b_unit * (A @ normal(n) + noise), lam, b_unit * np.linalg.norm(noise)


def trial(seed, m, n, dtype, form, solver):
    A, L, b, lam, noise_norm = draw(np.random.default_rng([seed, m, n]), m, n, dtype)
    Ad, bd, Md = (X.astype(dtype) for X in (A, b, L.conj().T @ L))
    sol = pg.solve(form(Ad), bd, form(Md), SOLVERS[solver](lam, noise_norm), throw=False)
    x, stacked = np.asarray(sol.x), np.vstack([A, float(sol.lam) ** 0.5 * L])
    if sol.status.name not in ("success", "too_few_data", "residual_not_noise"):
        no_answer = sol.status.name in ("flat_criterion", "no_root", "stop_not_met")
        hard = np.linalg.cond(stacked) ** 2 * np.finfo(dtype).eps * len(x) ** 0.5 > HARD[np.finfo(dtype).bits]
        return Trial(False, np.nan, no_answer or hard, sol.engine)
    if solver.startswith("SPR"):
        return Trial(True, max(np.linalg.norm(A @ x - b) / noise_norm - 1.001, 0), False, sol.engine)
    expected = np.linalg.lstsq(stacked, np.r_[b, np.zeros(len(L))])[0]
    return Trial(True, float(np.linalg.norm(x - expected) / np.linalg.norm(expected)), False, sol.engine)


DRAWS = 100
# A case is one compilation.
CASES = [
    (1, 1, "float64", np.asarray, "Tikhonov(Fixed)", "dense"),
    (3, 1, "float32", as_function, "Tikhonov(Fixed)", "cg"),
    (5, 13, "float64", np.asarray, "Tikhonov(GCV)", "dense"),
    (5, 13, "complex128", as_function, "Tikhonov(Fixed)", "cg"),
    (41, 37, "float64", as_function, "Tikhonov(Fixed)", "cg"),
    (41, 37, "float32", as_function, "Tikhonov(Fixed)", "cg"),
    (41, 37, "float32", as_function, "Tikhonov(Discrepancy)", "pgkb"),
    (17, 7, "float32", np.asarray, "Tikhonov(Fixed)", "dense"),
    (9, 9, "complex64", np.asarray, "Tikhonov(GCV)", "dense"),
    (7, 11, "float64", np.asarray, "Hybrid(Fixed)", "pgkb"),
    (19, 11, "float64", as_function, "Hybrid(Fixed)", "pgkb"),
    (7, 11, "float32", as_function, "Hybrid(Fixed)", "pgkb"),
    (19, 11, "float32", np.asarray, "SPR(Discrepancy)", "pgkb"),
]


@pytest.mark.parametrize("case", CASES, ids=lambda c: f"{c[0]}x{c[1]}-{c[2]}-{c[3].__name__}-{c[4]}")
def test_an_answer_is_right_or_refused_for_a_reason(case):
    *layout, engine = case
    trials = [trial(seed, *layout) for seed in range(DRAWS)]
    assert {t.engine for t in trials} == {engine}
    single = np.finfo(case[2]).bits == 32
    assert not [(seed, t) for seed, t in enumerate(trials) if t.vouched and not t.error < (1e-2 if single else 1e-4)]
    assert not [(seed, t) for seed, t in enumerate(trials) if not (t.vouched or t.excused)]
    # Many draws are beyond float32, or leave a rule no answer.
    floor = 0.2 if "GCV" in case[4] else 0.5 if single else 0.9
    assert sum(t.vouched for t in trials) >= floor * DRAWS
