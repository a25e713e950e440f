"""The paper's theory against a dense GSVD, and its solvers against the author's figures."""

import author
import jax
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose
from oracles import blur, difference, error, gsvd, tikhonov

import jaxpgkb as pg
from experiments.common import as_function
from experiments.comparisons import joint_bidiagonalization

A, b, M = blur()
ALPHA = 0.5
G = A.T @ A + ALPHA * M


@pytest.mark.parametrize("form", [np.asarray, as_function])
def test_orthogonality_and_the_bidiagonal_relations(form):
    inner = None if form is np.asarray else pg.CG(rtol=1e-13)
    U, W, B = pg.bidiagonalize(form(A), b, form(M), alpha=ALPHA, steps=10, inner=inner)
    assert (U.shape, W.shape, B.shape) == ((11, 32), (10, 32), (11, 10))
    assert_allclose(U @ U.T, np.eye(11), atol=1e-12)
    assert_allclose(W @ G @ W.T, np.eye(10), atol=1e-12)
    assert_allclose(np.triu(B, 1), 0, atol=1e-10)
    assert_allclose(np.linalg.norm(b) * U[0], b)
    assert_allclose(A @ W.T, U.T @ B, atol=1e-12)
    assert_allclose(np.linalg.solve(G, A.T @ U[:10].T), W.T @ B[:10].T, atol=1e-9)


def test_projections_stay_true_with_loose_inner_solves():
    U, W, B = pg.bidiagonalize(as_function(A), b, as_function(M), alpha=ALPHA, steps=10, inner=pg.CG(rtol=0.1))
    assert np.abs(np.triu(B, 1)).max() > 1e-4
    assert_allclose(A @ W.T, U.T @ B, atol=1e-12)
    assert_allclose(W @ G @ W.T, np.eye(10), atol=1e-12)


def test_ritz_values_filter_factors_and_the_subspace_of_jbd():
    xi, Z = gsvd(A, M, ALPHA)
    ritz = scipy.linalg.svdvals(pg.bidiagonalize(A, b, M, alpha=ALPHA, steps=20).B) ** 2
    assert_allclose(ritz[:8], xi[:8], rtol=1e-8)

    B = pg.bidiagonalize(A, b, M, alpha=ALPHA, steps=10).B[:6, :5]
    factors = 1 - np.prod(1 - xi[:, None] / scipy.linalg.svdvals(B) ** 2, axis=1)
    x = pg.solve(A, b, M, pg.SPR(alpha=ALPHA, max_steps=5)).x
    assert error(x, Z @ (factors / xi * (Z.T @ A.T @ b))) < 1e-7

    W = pg.bidiagonalize(A, b, M, alpha=1.0, steps=10).W
    assert scipy.linalg.subspace_angles(W.T, joint_bidiagonalization(A, difference(32), b, 10)[1]).max() < 1e-8


@pytest.mark.parametrize(("name", "figures"), [("deriv2", author.DERIV2), ("gauss1d", author.GAUSS1D)])
def test_the_authors_figures(name, figures):
    p, options = getattr(pg.problems, name)(), {"alpha": figures["alpha"], "max_steps": 25}

    def solve(solver):
        return pg.solve(p.A, p.b, p.M, solver, throw=False)

    B = pg.bidiagonalize(p.A, p.b, p.M, alpha=figures["alpha"], steps=25).B
    assert_allclose(np.diag(B), figures["diagonal"], rtol=1e-6)
    assert_allclose(np.diag(B, -1), figures["subdiagonal"], rtol=1e-6)
    corner = solve(pg.SPR(pg.LCurve(), keep_iterates=True, **options))
    assert_allclose(p.error(corner.history.x), figures["spr_errors"], rtol=1e-6)
    assert corner.steps == figures["lcurve_stop"]
    assert solve(pg.SPR(pg.Discrepancy(p.noise_norm), **options)).steps == figures["discrepancy_stop"]
    secant = solve(pg.Hybrid(pg.SecantUpdate(p.noise_norm), **options))
    assert secant.ok
    assert_allclose(secant.history.lam[: secant.steps], figures["secant_lams"][: secant.steps], rtol=1e-6)
    assert_allclose(p.error(solve(pg.Hybrid(**options)).x), figures["wgcv_error"], rtol=1e-3)


def test_hybrid_converges_to_the_tikhonov_solution_with_complex_data_weights_and_a_prior():
    rng = np.random.default_rng(0)
    Ac, bc = A * np.exp(1j * rng.random(A.shape)), b * np.exp(1j * rng.random(32))
    L, weights, prior = difference(32) * np.exp(1j * rng.random(32)), rng.random(32), rng.random(32)
    sol = pg.Hybrid(pg.Fixed(0.3))(Ac, bc, pg.gram(L), weights=weights, prior_mean=prior)
    expected = prior + tikhonov(weights[:, None] * Ac, weights * (bc - Ac @ prior), L.conj().T @ L, 0.3)
    assert error(sol.x, expected) < 1e-8
    assert_allclose(sol.residual_norm, np.linalg.norm(weights * (Ac @ expected - bc)))


def test_wgcv_does_not_collapse_as_the_steps_near_the_number_of_data():
    for seed in range(10):
        assert error(pg.Hybrid()(A, blur(seed=seed)[1], M).x, np.sin(np.pi * np.arange(32) / 31)) < 0.1


def test_history_cautions_and_no_work_after_the_stop():
    calls = []

    def counted(x):
        jax.debug.callback(lambda: calls.append(1))
        return A @ x

    op, counts = pg.as_operator(counted, 32, lambda y: A.T @ y), []
    with pytest.warns(pg.SolveWarning, match="Raise max_steps"):
        sol = pg.solve(op, b, M, pg.SPR(pg.Discrepancy(1e-9), alpha=ALPHA, max_steps=30, keep_iterates=True))
    assert not sol.ok
    counts.append(len(calls))
    sol = pg.solve(op, b, M, pg.SPR(pg.Discrepancy(0.05), alpha=ALPHA, max_steps=30, keep_iterates=True))
    k, history = int(sol.steps), sol.history
    assert len(calls) - counts[0] < counts[0] * (k + 2) / 25
    assert_allclose(history.residual_norm[:k], np.linalg.norm(history.x[:k] @ A.T - b, axis=1))
    assert_allclose(history.penalty_norm[:k], np.linalg.norm(np.diff(history.x[:k]), axis=1))
    assert history.residual_norm[k - 1] <= 1.001 * 0.05 < history.residual_norm[k - 2]
    assert np.isnan(history.residual_norm[k:]).all()
