"""What an operator claims of itself is true of its matrix, and a solve rests on no other claim."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from oracles import difference, error, tikhonov

import jaxpgkb as pg
from jaxpgkb.operators.wavelet import WaveletDetails

N, TAPS = 12, np.array([1.0, 4, 6, 4, 1]) / 16
SIGNAL = np.sin(np.arange(600) / 30) + 0.1 * np.random.default_rng(0).standard_normal(600)


def random_operator(rng, depth):
    if depth == 0:
        leaves = [pg.Identity(N), pg.GradientPenalty(N), pg.GradientPenalty(N, 2), pg.Laplacian(N)]
        return (leaves + [pg.Convolution(TAPS, N, edge) for edge in ("periodic", "reflect", "zero")])[rng.integers(7)]
    a, b = random_operator(rng, depth - 1), random_operator(rng, rng.integers(depth))
    return [a + b, a @ b, pg.gram(a), [0.0, -1.0, 2.0, 1j][rng.integers(4)] * a][rng.integers(4)]


@pytest.mark.parametrize("seed", range(4))
def test_claims_survive_arithmetic(seed):
    rng = np.random.default_rng(seed)
    for op in (random_operator(rng, 2) for _ in range(8)):
        claims, matrix = op.structure(), np.asarray(op.to_dense(complex))
        hermitian, least = np.allclose(matrix, matrix.conj().T), np.linalg.eigvalsh(matrix)[0]
        assert not claims.semidefinite or (hermitian and least > -1e-12)
        assert not claims.definite or (hermitian and least > 1e-6)
        assert not claims.flat or np.allclose(matrix.sum(1), 0)
        assert claims.may_have_empty_rows or not matrix.any() or matrix.any(1).all()
        if claims.band is not None:
            assert np.allclose(np.tril(np.triu(matrix, -claims.band[0]), claims.band[1]), matrix)
        for basis in (kind((N,)) for kind in claims.transforms):
            x, values = jnp.asarray(SIGNAL[:N] + 0j), jnp.broadcast_to(op.eigenvalues(basis), N)
            assert_allclose(basis.multiplier(values)(x), matrix @ x, atol=1e-10)


@pytest.mark.parametrize(
    "A", [1j * pg.Identity(N), np.exp(0.7j) * pg.Convolution(TAPS, N, "reflect")], ids=["i", "blur"]
)
def test_a_complex_factor(A):
    b, D = SIGNAL[:N] + 1j * SIGNAL[-N:], difference(N)
    sol = pg.solve(A, b, pg.GradientPenalty(N), pg.Tikhonov(pg.Fixed(0.3)))
    assert (
        sol.engine == "transform" and error(sol.x, tikhonov(np.asarray(A.to_dense(complex)), b, D.T @ D, 0.3)) < 1e-10
    )


def test_a_penalty_on_what_a_periodic_blur_removes():
    detail, solver = pg.Identity(600) - pg.Convolution(TAPS, 600, "periodic"), pg.Tikhonov(pg.Fixed(2.0))
    L = np.asarray(detail.to_dense())
    bounded = pg.solve(pg.Identity(600), SIGNAL, pg.gram(detail), solver, bounds=(0, None))
    assert error(bounded.x, scipy.optimize.nnls(np.r_[np.eye(600), 2**0.5 * L], np.r_[SIGNAL, 0 * SIGNAL])[0]) < 1e-6
    x = np.asarray(pg.solve(pg.Identity(600), SIGNAL, pg.Sparsity(600, detail, 0.05), solver).x)
    assert error(2 * L.T @ (L @ x / np.hypot(L @ x, 0.05)), SIGNAL - x) < 1e-5


@pytest.mark.parametrize("factor", [None, 1.0])
def test_a_border_that_neither_the_blur_nor_the_penalty_sees(factor):
    A = pg.Convolution(pg.problems.disc_psf(2), (46, 46), "unknown")
    M = pg.GradientPenalty(A.in_shape, weights=np.pad(np.ones((42, 42)), 4))
    b, solver = pg.problems.photograph(46), pg.Tikhonov(pg.Fixed(0.1))
    assert pg.solve(A if factor is None else factor * A, b, M, solver, throw=False).status == "shared_null_space"


def test_a_ridge_of_zero():
    M, solver = pg.GradientPenalty(600), pg.Tikhonov(pg.Evidence())
    original, ridged = (pg.solve(pg.Identity(600), SIGNAL, M, solver) for M in (M, M + 0 * pg.Identity(600)))
    assert_allclose([ridged.lam, ridged.criterion], [original.lam, original.criterion], 1e-8)


@pytest.mark.parametrize("shape", [(25,), (13, 10), (5, 1, 7)])
def test_wavelet_details_ignore_only_the_constant_and_magnify_nothing(shape):
    details = WaveletDetails(pg.Wavelet(shape, "db2", 2))
    K, adjoint = jax.jit(lambda: (details.to_dense(), details.H.to_dense()))()
    gains = np.linalg.svd(K, compute_uv=False)
    assert gains[0] < 1 + 1e-12 and gains[-2] > 0.25 and np.allclose(K.sum(1), 0)
    assert_allclose(adjoint, K.T, atol=1e-12)
