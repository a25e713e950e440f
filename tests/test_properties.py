"""Seeded random problems against a dense oracle: the answer is right, or the status says that it is not."""

import numpy as np
import pytest
from oracles import error, opaque

import jaxpgkb as pg

DRAWS = 100
# Ten cases of a hundred draws: a case is one compilation.
CASES = [
    (1, 1, "float64", np.asarray, pg.Tikhonov, None),
    (3, 1, "float32", opaque, pg.Tikhonov, None),
    (5, 13, "float64", np.asarray, pg.Tikhonov, pg.GCV()),
    (5, 13, "complex128", opaque, pg.Tikhonov, None),
    (41, 37, "float64", opaque, pg.Tikhonov, None),
    (41, 37, "float32", opaque, pg.Tikhonov, pg.Discrepancy),
    (17, 7, "float32", np.asarray, pg.Tikhonov, None),
    (9, 9, "complex64", np.asarray, pg.Tikhonov, pg.GCV()),
    (7, 11, "float64", np.asarray, pg.Hybrid, None),
    (19, 11, "float64", opaque, pg.Hybrid, None),
]


def draw(rng, m, n, dtype):
    """A with a decaying spectrum, a factor of M of any rank, b and lambda, each in its own units."""

    def normal(*shape):
        return rng.standard_normal(shape) + (1j * rng.standard_normal(shape) if "complex" in dtype else 0)

    U, _, Vh = np.linalg.svd(normal(m, n), full_matrices=False)
    a_unit, l_unit, b_unit = 10 ** rng.uniform(-4, 4, 3)
    A = U * np.logspace(0, -rng.uniform(0, 6), min(m, n)) @ Vh
    L = normal(rng.integers(max(n - m, 1), n + 1), n) / n**0.5
    noise = 10 ** rng.uniform(-3, 0) * normal(m)
    lam = 10 ** rng.uniform(-7, 2) * (a_unit / l_unit) ** 2
    return a_unit * A, l_unit * L, b_unit * (A @ normal(n) + noise), lam, b_unit * np.linalg.norm(noise)


@pytest.mark.parametrize(("m", "n", "dtype", "form", "solver", "rule"), CASES)
def test_no_wrong_answer_is_reported_as_ok(m, n, dtype, form, solver, rule):
    single, successes = np.finfo(dtype).bits == 32, 0
    for seed in range(DRAWS):
        A, L, b, lam, noise_norm = draw(np.random.default_rng([seed, m, n]), m, n, dtype)
        chosen = pg.Fixed(lam) if rule is None else rule(noise_norm) if rule is pg.Discrepancy else rule
        Ad, bd, Md = (X.astype(dtype) for X in (A, b, L.conj().T @ L))
        sol = pg.solve(form(Ad), bd, form(Md), solver(chosen), throw=False)
        if sol.ok:
            successes += 1
            expected = np.linalg.lstsq(np.vstack([A, float(sol.lam) ** 0.5 * L]), np.r_[b, np.zeros(len(L))])[0]
            assert error(sol.x, expected) < (1e-2 if single else 1e-4), seed
    # So that the check above is not empty. GCV often finds so few data too few, and says so.
    assert successes >= (0.2 if single or rule is not None else 0.9) * DRAWS
