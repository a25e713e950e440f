"""Error bars, against a dense inverse."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import blur, error, finite_difference
from structured_problems import CASES, observed

import jaxpgkb as pg
from jaxpgkb.linear.covariance import root_product

KEY, FIXED = jax.random.key(0), pg.Tikhonov(pg.Fixed(0.05))


def dense(A, b, M, lam=0.05):
    """noise_std, dof, the covariance and the resolution."""
    inverse = np.linalg.inv(A.conj().T @ A + lam * M)
    resolution = np.diag(inverse @ A.conj().T @ A).real
    noise_std = np.linalg.norm(A @ inverse @ A.conj().T @ b - b) / np.sqrt(len(b) - resolution.sum())
    return noise_std, resolution.sum(), noise_std**2 * inverse, resolution


def check(post, noise_std, dof, covariance, resolution):
    assert_allclose([post.noise_std, post.dof], [noise_std, dof], 1e-6)
    assert_allclose(post.std.ravel() ** 2, np.diag(covariance).real, 1e-6)
    assert_allclose(post.resolution.ravel(), resolution, 1e-6, 1e-9)
    assert error(post.covariance.to_dense(covariance.dtype), covariance) < 1e-6
    draws = np.reshape(post.sample(KEY, 4000) - post.solution.x, (4000, -1))
    white = np.linalg.solve(np.linalg.cholesky(covariance), draws.T)
    assert np.abs(white @ white.conj().T / 4000 - np.eye(len(white))).max() < 0.1  # over four deviations


@pytest.mark.parametrize("name", CASES)
def test_the_exact_engines(name):
    (A, M, weights), b = CASES[name][0](*CASES[name][1]), observed(name)
    post, w = pg.posterior(A, b, M, FIXED, weights=weights), np.ones(b.size) if weights is None else weights
    assert post.solution.engine == CASES[name][2]
    rows = (w[:, None] * np.asarray(A.to_dense()))[w > 0]
    check(post, *dense(rows, (w * np.ravel(b))[w > 0], np.asarray(M.to_dense())))


def test_a_short_kernel_on_a_long_signal():
    A, M = pg.Convolution([0.5, 0.3, 0.1, 0.1], 520, "unknown"), pg.GradientPenalty(523, 2)
    b = np.sin(np.arange(520) / 9) + 0.1 * np.random.default_rng(0).standard_normal(520)
    post = pg.posterior(A, b, M, FIXED)
    assert post.solution.engine == "banded"
    check(post, *dense(np.asarray(A.to_dense()), b, np.asarray(M.to_dense())))


def test_complex_data_with_whitening_covariates_a_prior_mean_and_two_penalties():
    (A, b, M), C, W = blur(12), np.cos(np.arange(12))[:, None], np.eye(12) - 0.4 * np.eye(12, k=1)
    A, b = 1e3 * A * np.exp(0.3j * np.arange(12))[:, None], b + 1j * blur(12, 1)[1]
    solver, penalties = pg.Tikhonov(pg.Fixed([2e4, 3e3])), pg.Penalties(M, np.eye(12))
    post = pg.posterior(A, b + A.sum(1), penalties, solver, whiten=W, covariates=C, prior_mean=1)
    found = dense(W @ np.c_[A, C], W @ b, np.pad(2e4 * M + 3e3 * np.eye(12), (0, 1)), 1)
    check(post, *found[:2], found[2][:12, :12], found[3][:12])


def test_without_a_matrix_and_with_a_hole():
    A, M = pg.Convolution(pg.problems.gaussian_psf(1.5, 4), (30, 30)), pg.GradientPenalty((30, 30))
    weights = np.ones((30, 30))
    weights[8:18, 12:22] = 0
    b = np.asarray(pg.problems.observe(A, pg.problems.photograph(30)).b)
    post = pg.posterior(A, b, M, FIXED, weights=weights)
    assert post.solution.engine == "cg"
    _, dof, covariance, _ = dense(np.asarray(A.to_dense())[weights.ravel() > 0], b[weights > 0], M.to_dense())
    assert np.sqrt(np.mean((post.std.ravel() / np.sqrt(np.diag(covariance)) - 1) ** 2)) < 0.06
    assert_allclose(post.dof, dof, 0.1)
    assert error((post.covariance @ b).ravel(), covariance @ b.ravel()) < 0.03  # the error of noise_std
    assert_allclose(np.mean(np.var(post.sample(KEY, 200), 0) / np.diag(covariance).reshape(30, 30)), 1, 0.05)


@pytest.mark.parametrize(
    "M",
    [
        2 * pg.GradientPenalty((4, 5), 2, np.arange(20.0).reshape(4, 5)) + pg.MaternPenalty((4, 5), 2.0, 1.0),
        pg.gram(pg.Convolution(np.eye(2), (4, 5))) + pg.Identity((4, 5)),
        pg.FilterPenalty([[1.0, -1], [2, -2]], (4, 5), np.arange(20.0).reshape(4, 5)),
    ],
    ids=["known", "gram", "filter"],
)
def test_a_root_gives_its_penalty(M):
    def apply(e):
        arrays = iter(e)
        return root_product(M, lambda shape: next(arrays)[*map(slice, shape)], float).ravel()

    R = jax.jit(jax.jacfwd(apply))(jnp.zeros((4, 5, 6))).reshape(20, -1)
    assert error(R @ R.T, M.to_dense()) < 1e-4


def test_a_stack_with_bounds():
    A, b, M = blur()
    post = pg.posterior(A, np.stack([b - 0.5, 0.5 - b], -1), M, FIXED, bounds=(0, None))
    (low, high), x, draws = post.interval(), post.solution.x, post.sample(KEY, 50)
    assert np.sum(x == 0) > 10 and draws.shape == (50, 32, 2)
    assert np.all((low >= 0) & (low <= x) & (x < high)) and np.all(draws > 0)
    assert_allclose(post.std[:, 0], pg.posterior(A, b - 0.5, M, FIXED, bounds=(0, None)).std, 1e-6)


def test_total_variation_gets_its_hessian():
    (A, b, _), penalty = blur(), pg.TotalVariation(32, 0.05)
    post = pg.posterior(A, b, penalty, FIXED, noise_std=0.01)
    hessian = jax.hessian(lambda x: jnp.sum(jnp.sqrt(jnp.diff(x) ** 2 + 0.05**2)))(post.solution.x)
    assert_allclose(post.std, 0.01 * np.sqrt(np.diag(np.linalg.inv(A.T @ A + 0.05 * hessian))), 1e-6)


def test_intervals_cover_truths_drawn_from_the_prior():
    rng, (A, _, M) = np.random.default_rng(0), blur(64)
    M = M + 0.05 * np.eye(64)
    x = np.linalg.solve(np.linalg.cholesky(M).T, rng.standard_normal((64, 200))).T
    b = x @ A.T + 0.1 * rng.standard_normal((200, 64))
    low, high = pg.posterior(A, b, M, pg.Tikhonov(pg.Evidence()), throw=False).interval(0.95)
    assert 0.93 < np.mean((low < x) & (x < high)) < 0.97


@pytest.mark.parametrize("inner", [None, pg.CG()], ids=["dense", "iterated"])
def test_gradients(inner):
    b, solver = blur(noise=0.1)[1], pg.Tikhonov(pg.Evidence(), inner=inner)

    def summary(t):
        A = pg.Convolution(jnp.exp(-t[0] * (np.arange(-5, 6) + t[1]) ** 2), 32)
        post = pg.posterior(A, b, pg.GradientPenalty(32, 1, 1 + t[2] * np.arange(32)), solver)
        return 2 * (jnp.stack([100 * post.std[3], post.resolution[9], 100 * post.sample(KEY, 2)[1, 5]]),)

    jacobian, t = jax.jit(jax.jacrev(summary, has_aux=True)), np.array([0.12, 0.1, 0.05])
    for found, expected in zip(jacobian(t)[0], finite_difference(lambda t: jacobian(t)[1], t), strict=True):
        assert error(found, expected) < (1e-6 if inner is None else 1e-2)
