"""Data of unusual form: covariates beside a stack, few unknowns, rows of zeros, and a whitening that is not square."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import blur, difference, error, tikhonov

import jaxpgkb as pg


def noise(*shape):
    return np.random.default_rng(0).standard_normal(shape)


def fixed(lam, inner=None):
    return pg.Tikhonov(pg.Fixed(lam), inner=inner)


def test_covariates_beside_a_stack():
    b, C, solver = noise(50, 2), np.c_[np.sin(np.arange(50)), np.cos(np.arange(50))], fixed(10.0)
    with pytest.raises(ValueError, match="columns or samples"):
        pg.solve(np.eye(50), b, None, solver, covariates=C)
    sol = pg.solve(np.eye(50), b, None, solver, covariates=np.stack([C, C], 1))
    expected = tikhonov(np.c_[np.eye(50), C], b, np.diag(np.arange(52) < 50), 10)
    assert error(sol.x, expected[:50]) < 1e-9


@pytest.mark.parametrize("deviation", [0.005, 0.5])
def test_a_well_posed_regression_is_least_squares(deviation):
    for seed in range(10):
        rng = np.random.default_rng(seed)
        A = np.c_[np.ones(120), rng.uniform(0, 10, 120), rng.standard_normal(120)]
        b = A @ [20, -3, 5] + deviation * rng.standard_normal(120)
        errors = deviation * np.sqrt(np.diag(np.linalg.inv(A.T @ A)))
        assert np.all(np.abs(pg.solve(np.float32(A), np.float32(b)).x - np.linalg.lstsq(A, b)[0]) < 0.3 * errors)


def test_rows_of_zeros_are_not_data():
    mask, x = np.random.default_rng(0).random(64) < 0.5, np.sin(np.arange(64) / 5)
    b = mask * (np.fft.fft(x, norm="ortho") + 0.05 * (noise(64) + 1j * noise(128)[64:]))
    M, solver = pg.GradientPenalty(64), pg.Tikhonov(inner=pg.CG())
    found = pg.solve(lambda x: mask * jnp.fft.fft(x, norm="ortho"), b, M, solver, real=True, throw=False)
    expected = pg.solve(lambda x: jnp.fft.fft(x, norm="ortho"), b, M, solver, real=True, weights=mask, throw=False)
    assert_allclose([found.noise_std, found.lam], [expected.noise_std, expected.lam], 1e-5)


def test_shapes_that_are_unusual():
    A, b, _ = blur()
    W = difference(32)
    found = pg.solve(A, b, None, fixed(0.1), whiten=W, noise=pg.Outliers())
    expected = pg.solve(W @ A, W @ b, None, fixed(0.1), noise=pg.Outliers())
    assert error(found.x, expected.x) < 1e-3
    assert_allclose(pg.solve(pg.Identity(1), np.array([2.0]), pg.GradientPenalty(1), fixed(1.0)).x, 2)
