"""Error bars with gaps in the data, heavy smoothing, bounds and complex unknowns."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.fft
import scipy.sparse
from numpy.testing import assert_allclose
from oracles import blur, difference, error

import jaxpgkb as pg
from jaxpgkb.linear.covariance import root_product

KEY = jax.random.key(0)


def noise(*shape):
    return np.random.default_rng(0).standard_normal(shape)


def fixed(lam, inner=None):
    return pg.Tikhonov(pg.Fixed(lam), inner=inner)


def assert_near_the_dense_deviations(post, G):
    relative = np.ravel(post.std) / (post.noise_std * np.sqrt(np.diag(np.linalg.inv(G)))) - 1
    assert post.ok and np.sqrt(np.mean(relative**2)) < 0.06 and np.mean(np.abs(relative) < 0.3) > 0.98


@pytest.mark.parametrize("inner", [None, pg.CG()], ids=["dense", "sampled"])
def test_a_gap_in_a_signal(inner):
    D, seen = difference(700, 2), np.abs(np.arange(700) - 349.5) > 100
    b, M = np.sin(np.arange(700) / 40) + 0.1 * noise(700), pg.gram(scipy.sparse.csr_array(D))
    post = pg.posterior(pg.Identity(700), b, M, fixed(30.0, inner), weights=seen)
    assert_near_the_dense_deviations(post, np.diag(seen) + 30 * D.T @ D)


def test_a_hole_in_a_picture():
    seen, M = np.pad(np.zeros((32, 32)), 8, constant_values=1), pg.GradientPenalty((48, 48), 2)
    post = pg.posterior(pg.Identity((48, 48)), pg.problems.photograph(48), M, fixed(1.0), weights=seen)
    assert post.solution.engine == "cg"
    assert_near_the_dense_deviations(post, np.diag(seen.ravel()) + M.to_dense())


def test_heavy_smoothing_takes_an_exact_root_or_gets_a_caution():
    D, b, solver = difference(700, 2), np.sin(np.arange(700) / 200) + 0.1 * noise(700), fixed(1e7, pg.CG())
    post = pg.posterior(pg.Identity(700), b, pg.FilterPenalty([[1, -2, 1]], 700), solver)
    assert_near_the_dense_deviations(post, np.eye(700) + 1e7 * D.T @ D)
    assert_allclose(np.mean(np.std(post.sample(KEY, 50), 0) / post.std), 1, 0.15)
    with pytest.warns(pg.SolveWarning, match="square root is not known"):
        post = pg.posterior(pg.Identity(700), b, scipy.sparse.csr_array(D.T @ D), solver)
    assert post.solution.ok and post.status == "inexact_error_bars"


@pytest.mark.parametrize(
    "M",
    [
        pg.Laplacian((4, 5)),
        pg.TotalVariation((4, 5), 0.3).hessian(noise(4, 5)),
        pg.Laplacian((4, 5)) - 0.2 * pg.Identity((4, 5)),
    ],
    ids=["laplacian", "hessian", "negative term"],
)
def test_further_roots(M):
    def apply(e):
        arrays = iter(e)
        return root_product(M, lambda shape: next(arrays)[*map(slice, shape)], float).ravel()

    R = jax.jit(jax.jacfwd(apply))(jnp.zeros((4, 5, 6))).reshape(20, -1)
    assert error(R @ R.T, M.to_dense()) < (1e-12 if M._has_root() else 1e-4)


def test_a_sum_whose_terms_are_not_semidefinite():
    (A, b, M), solver = blur(), fixed(0.05, pg.CG())
    degrees = np.diag(np.diag(M))
    post = pg.posterior(A, b, pg.as_operator(degrees) - pg.as_operator(degrees - M), solver)
    assert_near_the_dense_deviations(post, A.T @ A + 0.05 * M)

    def width(factor):
        return pg.posterior(A, b, pg.GradientPenalty(32) + factor * pg.Identity(32), solver).std.sum()

    assert np.isfinite(jax.grad(width)(0.0))


def test_the_width_at_a_bound():
    b, bounds = np.array([-0.3, 1, 2, 1.5]), (np.array([0, 0, 0, 1.4]), np.array([9, 9, 9, 1.4]))
    post = pg.posterior(np.eye(4), b, None, fixed(1e-6), bounds=bounds, noise_std=0.1)
    assert_allclose(post.std, [0.0266, 0.1, 0.1, 0], 0.2)  # the first is that of a normal, cut off at three deviations
    assert np.all(post.sample(KEY, 5)[:, 3] == 1.4)


def test_real_data_are_not_counted_twice_beside_a_complex_penalty():
    A, b, _ = blur()
    L = np.abs(np.fft.fftfreq(32))[:, None] * np.fft.fft(np.eye(32))
    found, expected = pg.posterior(A, b, pg.gram(L), real=True), pg.posterior(A, b, (L.conj().T @ L).real)
    assert error(found.std, expected.std) < 1e-6 and error(found.solution.lam, expected.solution.lam) < 1e-6


def test_the_covariance_of_a_complex_x_under_total_variation():
    A, b, _ = blur(12)
    post = pg.posterior(A, b + 0.2j * blur(12, 1)[1], pg.TotalVariation(12, 0.05), fixed(0.05))
    covariance = post.covariance.to_dense(complex)
    assert_allclose(np.diag(covariance), post.std**2, 1e-8)
    assert_allclose(post.covariance @ (1j * b), 1j * covariance @ b, 1e-8)


def test_the_noise_level_beside_bounds():
    local = np.random.default_rng(0)
    A, x = local.standard_normal((60, 55)), np.maximum(local.standard_normal(55), 0)
    post = pg.posterior(A, A @ x + 0.1 * local.standard_normal(60), bounds=(0, None))
    assert_allclose(post.noise_std, post.solution.noise_std)
    assert 0.07 < post.noise_std < 0.13
