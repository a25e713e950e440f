"""The evidence and GCV where eigenvalues or residuals are near the level of rounding."""

import jax
import numpy as np
import pytest
import scipy.fft
import scipy.sparse
from numpy.testing import assert_allclose
from oracles import blur, error, minus_log_evidence

import jaxpgkb as pg


def noise(*shape):
    return np.random.default_rng(0).standard_normal(shape)


def fixed(lam, inner=None):
    return pg.Tikhonov(pg.Fixed(lam), inner=inner)


@pytest.mark.parametrize(
    "M",
    [0.5 * pg.MaternPenalty(200, 20, 2.5), 1e7 * pg.GradientPenalty(200, 2) + 0.5 * pg.Identity(200)],
    ids=["matern", "sum"],
)
def test_a_small_eigenvalue_is_not_taken_for_zero(M):
    b = np.float32(3 + 0.1 * noise(200))
    assert_allclose(pg.solve(pg.Identity(200), b, M, fixed(1.0)).x.mean(), b.mean() / 1.5, 1e-4)


@pytest.mark.parametrize(("dtype", "length"), [(np.float32, 50), (np.float64, 200)])
def test_the_evidence_of_a_stiff_matern_penalty(dtype, length):
    values = (1 + length**2 / 8 * 4 * np.sin(np.pi * np.arange(200) / 400) ** 2) ** 4.5
    b = dtype(scipy.fft.idct(30 * noise(200) / np.sqrt(values), norm="ortho") + 0.1 * noise(400)[200:])
    sol = pg.solve(pg.Identity(200), b, pg.MaternPenalty(200, length, 4), pg.Tikhonov(pg.Evidence()))
    variances = 1 + 1 / (float(sol.lam) * values)
    scale = np.mean(scipy.fft.dct(np.float64(b), norm="ortho") ** 2 / variances)
    assert_allclose(sol.criterion, (1 + np.log(2 * np.pi * scale) + np.mean(np.log(variances))) / 2, 1e-4)


def test_an_evidence_that_has_lost_eigenvalues_says_so():
    A, b, _ = blur(100)
    M, solver = pg.MaternPenalty(100, 200, 4), pg.Tikhonov(pg.Evidence())
    assert not pg.solve(A, b, M, solver, throw=False).ok
    sol = pg.solve(A, b, M := pg.MaternPenalty(100, 5, 1), solver)
    assert_allclose(sol.criterion, minus_log_evidence(A, b, np.asarray(M.to_dense()), sol.lam), 1e-6)


def test_a_ratio_at_its_limit_gets_a_caution():
    b, M = (
        3 * np.linspace(0, 1, 200) + 0.1 * noise(200),
        pg.Penalties(pg.GradientPenalty(200, 2), np.eye(200, dtype="f")),
    )
    single, double = (
        pg.Tikhonov(pg.Evidence())(pg.Identity(200), t(b), M, throw=False) for t in (np.float32, np.array)
    )
    assert single.criterion > double.criterion + 0.01 and single.status == "low_precision"


@pytest.mark.parametrize("boundary", ["zero", "periodic"])
def test_a_gradient_at_a_tiny_lambda_in_float32(boundary):
    taps, M = np.float32([1, 4, 6, 4, 1]) / 16, pg.GradientPenalty(64) if boundary == "zero" else None
    b = np.float32(pg.Convolution(taps, 64, boundary) @ np.cumsum(noise(64)) + 1e-4 * noise(128)[64:])

    def criterion(taps):
        sol = pg.solve(pg.Convolution(taps, 64, boundary), b, M, pg.Tikhonov(pg.Evidence()))
        return sol.criterion, sol

    (single, sol), (double, _) = (jax.grad(criterion, has_aux=True)(v) for v in (taps, np.float64(taps)))
    assert sol.lam < 1e-7 and error(single, double) < 0.1


def test_textbook_gcv_finds_no_minimum_in_rounding():
    """Without noise, and with as many unknowns as data, it would interpolate."""
    for seed in range(10):
        local = np.random.default_rng(seed)
        A, x = np.eye(30) + 0.3 * np.eye(30, k=1), np.cumsum(np.cumsum(local.standard_normal(30)))
        sol = pg.solve(np.float32(A), np.float32(A @ x), pg.GradientPenalty(30), pg.Tikhonov(pg.GCV(0)), throw=False)
        assert sol.status.name in ("flat_criterion", "too_few_data")
