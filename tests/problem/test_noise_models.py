"""Noise models, whitening, covariates, real unknowns and sparsity, against dense and SciPy oracles."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from oracles import blur, difference, dof, error, finite_difference, minimum, tikhonov

import jaxpgkb as pg

A, b, M = blur()
D, rng = difference(32), np.random.default_rng(2)
C, W = np.c_[np.linspace(-1, 1, 32) ** 3, rng.standard_normal(32)], np.eye(32) - 0.5 * np.eye(32, k=-1)
SPIKED = b + 2.0 * (np.arange(32) % 11 == 4)
COUNTS = rng.poisson(20 * np.abs(b) + 2) * 1.0
FIXED = pg.Tikhonov(pg.Fixed(0.1))


def test_whitening_and_covariates_with_a_mask():
    weights, data = (np.arange(32) != 7) * 1.0, b + C @ [3, -2]
    sol = pg.solve(A, np.where(weights, data, np.nan), M, weights=weights, whiten=W, covariates=C)
    whole, penalty = W * weights @ np.c_[A, C], np.pad(M, (0, 2))
    assert error(np.r_[sol.x, sol.coefficients], tikhonov(whole, W * weights @ data, penalty, sol.lam)) < 1e-8
    assert_allclose(sol.dof, dof(whole, penalty, sol.lam))
    assert_allclose(sol.noise_std, sol.residual_norm / np.sqrt(31 - sol.dof))
    assert pg.solve(A, b, M, weights=weights, whiten=W, covariates=C[:, [0, 0]], throw=False).status == "bad_covariates"


def test_outliers_minimise_students_t_at_the_residuals_scale():
    sol = pg.solve(A, SPIKED, M, FIXED, noise=pg.Outliers())
    r = np.asarray(SPIKED - A @ sol.x)
    s2 = scipy.optimize.brentq(lambda v: np.mean(r**2 / (r**2 + 0.3745 * v)) - 0.5, 1e-9, 1)
    assert (
        error(sol.x, minimum(lambda x: 4 * s2 * jnp.log1p((A @ x - SPIKED) ** 2 / 4 / s2).sum() + 0.1 * x @ M @ x, b))
        < 1e-6
    )
    assert error(sol.x, tikhonov(A, b, M, 0.1)) < 0.02


def test_poisson_minimises_the_deviance():
    def objective(x):
        mean, shift = A @ x + 4, 1.5**2 / 2
        return (mean - (2 * COUNTS + shift) * jnp.log(mean + shift)).sum() + 0.1 * x @ M @ x

    noise = pg.Poisson(gain=2, background=4, read_noise=1.5)
    assert error(pg.solve(A, 2 * COUNTS, M, FIXED, noise=noise).x, minimum(objective, COUNTS + 1)) < 1e-6
    assert pg.solve(A, COUNTS - 9, M, FIXED, noise=pg.Poisson(2, 4), throw=False).status == "bad_counts"


def test_sparsity_under_a_transform_minimises_the_smoothed_1_norm():
    sol = pg.solve(A, b, pg.Sparsity(32, difference(32, 2), beta=0.01), pg.Tikhonov(pg.Fixed(0.01)))
    expected = minimum(lambda x: ((A @ x - b) ** 2).sum() + 0.02 * jnp.sqrt(jnp.diff(x, 2) ** 2 + 1e-4).sum(), b)
    assert error(sol.x, expected) < 1e-6


def test_a_real_unknown():
    assert_allclose(pg.solve([[1], [1j]], [1, 1], [[1]], pg.Tikhonov(pg.Fixed(1)), real=True).x, 1 / 3)
    F, data = np.fft.rfft(A, axis=0), np.fft.rfft(b)

    def forward(x):
        return jnp.fft.rfft(A @ x)

    with pytest.raises(ValueError, match="real=True"):
        pg.solve(forward, data, M)
    sol = pg.solve(forward, data, M, FIXED, real=True, bounds=(-9, None))
    assert error(sol.x, tikhonov(np.r_[F.real, F.imag], np.r_[data.real, data.imag], M, 0.1)) < 1e-7


def test_total_variation_of_a_complex_signal_turns_with_its_phase():
    solver, penalty = pg.Tikhonov(pg.Fixed(0.01)), pg.TotalVariation(32, 0.05)
    assert error(solver(A, np.exp(0.7j) * b, penalty).x, np.exp(0.7j) * np.asarray(solver(A, b, penalty).x)) < 1e-7


def test_dof_is_that_of_the_true_hessian():
    steps = np.arange(32) // 8 % 2 + 0.1 * rng.standard_normal(32)
    sol = pg.solve(np.eye(32), steps, pg.TotalVariation(32, 0.03))
    curvature = 0.03**2 / (np.diff(sol.x) ** 2 + 0.03**2) ** 1.5
    assert_allclose(sol.dof, dof(np.eye(32), D.T * curvature @ D, sol.lam), rtol=1e-5)


MODELS = {
    "outliers": lambda t: pg.solve(
        A, SPIKED + t[0] * b**2, jnp.exp(t[1]) * M + t[2] ** 2 * W.T @ W, noise=pg.Outliers()
    ),
    "poisson": lambda t: pg.solve(A, COUNTS, pg.Sparsity(32, D, 2 + t[2]), FIXED, noise=pg.Poisson(1 + t[0], 2 + t[1])),
    "whitened": lambda t: pg.solve(A, b, M + t[2] * np.eye(32), whiten=W + t[0] * A, covariates=C + t[1] * C**2),
}


@pytest.mark.parametrize("name", MODELS)
def test_gradients(name):
    def loss(t):
        sol = MODELS[name](t)
        return (
            sol.x @ np.cos(np.arange(32)) + jnp.log(sol.lam) + (0 if sol.coefficients is None else sol.coefficients[0])
        )

    both, t = jax.jit(jax.value_and_grad(loss)), np.full(3, 0.01)
    assert_allclose(both(t)[1], finite_difference(lambda t: both(t)[0], t), rtol=1e-3)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"noise": 0.1}, "noise level goes in the rule"),
        ({"noise": pg.Poisson(), "whiten": W}, "cannot be combined with whiten"),
        ({"whiten": np.eye(5)}, "whiten acts on"),
        ({"covariates": C.T}, "a last axis for its columns"),
    ],
)
def test_mistakes_are_refused_by_name(options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        pg.solve(A, b, M, **options)


def test_spikes_on_an_uneven_signal_are_not_interpolated():
    t = np.sort(np.random.default_rng(9).random(1000))
    x, A, M = np.sin(20 * t**2), pg.Identity(1000), pg.GradientPenalty(1000, 2, spacing=[t])
    for rng in map(np.random.default_rng, range(4)):
        b = x + 0.05 * rng.standard_normal(1000)
        sol = pg.solve(A, b + 10 * (rng.random(1000) < 0.05) * rng.choice([-1, 1], 1000), M, noise=pg.Outliers())
        assert sol.engine == "split" and error(sol.x, x) < 1.5 * error(pg.solve(A, b, M).x, x)
