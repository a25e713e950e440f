"""Inputs that break solvers of this kind: the answer is right, or the cause is named."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import blur, difference, tikhonov

import jaxpgkb as pg
from experiments.common import as_function

A, b, M = blur()
I4, D4 = np.eye(4), difference(4)
forms = pytest.mark.parametrize("form", [np.asarray, as_function])
SOLVERS = {
    "tikhonov": lambda lam: pg.Tikhonov(pg.Fixed(lam)),
    "hybrid": lambda lam: pg.Hybrid(pg.Fixed(lam)),
    "spr": lambda lam: pg.SPR(),
}
solvers = pytest.mark.parametrize("name", SOLVERS)


@forms
@solvers
def test_degenerate_problems(name, form):
    def check(A, b, M, lam):
        sol = pg.solve(form(A), b, form(M), SOLVERS[name](lam))
        assert sol.ok
        assert_allclose(sol.x, tikhonov(A, b, M, lam * (name != "spr")), rtol=1e-6, atol=1e-12)
        return sol

    nothing = check(I4, np.zeros(4), D4.T @ D4, 1.0)
    assert (nothing.steps <= 1, nothing.lam) == (True, name != "spr")
    assert check(I4, np.arange(1.0, 5), I4, 0.5).steps == 1
    check(np.diag([4.0, 3, 2, 1]), np.ones(4), D4.T @ D4, 1.0)
    check(np.diag([4.0, 3, 2, 1]), np.ones(4), 0 * I4, 1.0)

    # A shared null space: any minimiser will do.
    square = np.vstack([D4, np.zeros(4)])
    sol = pg.solve(form(square), np.arange(4.0), form(D4.T @ D4), SOLVERS[name](1.0), throw=False)
    assert sol.ok or sol.status == "shared_null_space"
    assert_allclose(D4 @ sol.x, np.arange(3) / (1 + (name != "spr")), atol=1e-6)


@pytest.mark.parametrize("name", ["hybrid", "spr"])
def test_the_papers_steps_stay_out_of_a_shared_null_space(name):
    rng, D = np.random.default_rng(0), difference(12)
    for draw in range(40):
        A = (rng.normal(size=(12, 11)) if draw % 2 else np.eye(12, 11)) @ D
        b, M = rng.normal(size=12), rng.uniform(0.5, 2) * D.T @ D
        sol = pg.solve(A, b, M, SOLVERS[name](1.0), throw=False)
        assert sol.ok or sol.status == "shared_null_space"
        assert_allclose(D @ sol.x, D @ np.linalg.pinv(A.T @ A + (name != "spr") * M, 1e-11) @ A.T @ b, atol=1e-6)


@forms
@solvers
def test_bad_values_are_named(name, form):
    def spoilt(X):
        return X + np.where(np.arange(X.size).reshape(X.shape) == 1, np.nan, 0)

    v, skew = np.ones(4), np.array([[1.0, 3, 0, 0], [3, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]])
    for matrix, data, penalty, status, words in [
        (I4, spoilt(v), I4, "nonfinite_b", "b has non-finite"),
        (spoilt(I4), v, I4, "nonfinite_a", "A has non-finite"),
        (I4, v, spoilt(I4), "nonfinite_m", "M has non-finite"),
        (I4, v, np.diag([1.0, -3, 1, 1]), "indefinite_m", "indefinite"),
        (I4, np.arange(4.0), skew, "indefinite_m", "indefinite"),
        (I4, v, I4 - np.eye(4, k=1), "unsymmetric_m", r"gram\(L\)"),
    ]:
        args = form(matrix), data, form(penalty), SOLVERS[name](1.0)
        sol = pg.solve(*args, throw=False)
        assert sol.status == status
        assert status in str(sol)
        assert np.isnan(sol.x).all() or status == "indefinite_m"
        with pytest.raises(pg.SolveError, match=words):
            pg.solve(*args)


def test_one_slightly_negative_weight_is_found():
    weights = np.where(np.arange(32) == 9, -1e-6, 1)
    assert (
        pg.solve(as_function(A), b, pg.GradientPenalty(32, 1, weights), SOLVERS["tikhonov"](1.0), throw=False).status
        == "indefinite_m"
    )


def test_data_that_no_x_can_fit_do_not_meet_the_discrepancy():
    sol = pg.solve(np.eye(3, 2), np.array([0, 0, 1.0]), solver=pg.SPR(pg.Discrepancy(0.1)), throw=False)
    assert sol.status == "stop_not_met"
    assert_allclose(sol.x, 0)


def test_failures_under_jit():
    solve = jax.jit(lambda b, lam: pg.solve(I4, b, I4, pg.Tikhonov(pg.Fixed(lam))).x)
    assert_allclose(solve(np.ones(4), 1.0), 0.5)
    with pytest.raises(Exception, match="b has non-finite"):
        jax.block_until_ready(solve(np.full(4, np.inf), 1.0))
    with pytest.raises(Exception, match="optimise its logarithm"):
        jax.block_until_ready(solve(np.ones(4), -1.0))


def test_a_wrong_adjoint_fails_the_solve():
    with pytest.raises(pg.SolveError, match="check_adjoint"):
        pg.solve(pg.as_operator(lambda x: A @ x, 32, lambda y: 2 * A.T @ y), b, M)


def test_inner_solves_that_are_cut_short():
    inner = pg.CG(max_steps=1, preconditioner=None)
    with pytest.raises(pg.SolveError, match="did not converge"):
        pg.solve(A, b, M, pg.Tikhonov(pg.Discrepancy(0.05), inner=inner, max_steps=2))
    with pytest.warns(pg.SolveWarning, match="inner CG"):
        pg.solve(A, b, M, pg.SPR(inner=inner, max_steps=2))


def test_input_types_and_layouts():
    solver, I2 = pg.Tikhonov(pg.Fixed(1)), np.eye(2)
    assert_allclose(solver(I2, [2, 2], I2, prior_mean=[10, 0]).x, [6, 1])
    assert_allclose(solver(I2, [2j, 4], I2).x, [1j, 2])
    assert_allclose(solver(I2, np.array([60001, 3], np.uint16), I2).x, [30000.5, 1.5])
    expected = solver(A, b, M).x
    with pytest.warns(PendingDeprecationWarning):
        matrices = np.matrix(A), np.matrix(b).T, np.matrix(M)
    for args in [(A, b[:, None], M), matrices, (A.astype(">f8"), b.astype(">f8"), np.asfortranarray(M))]:
        assert_allclose(solver(*args).x, expected, strict=True)
    single = jax.eval_shape(lambda: solver(np.float32(A), np.float32(b), pg.MaternPenalty(32, 3.0, 1.0)))
    assert single.x.dtype == np.float32


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: pg.solve(A, b[:-1], M), r"b has shape \(31,\)"),
        (lambda: pg.solve(A, b, np.eye(5)), "M acts on"),
        (lambda: pg.solve(A, b, difference(32)), r"gram\(L\)"),
        (lambda: pg.solve(A, b, jnp.diff), r"gram\(L\)"),
        (lambda: pg.solve(b, b), "A: A matrix needs"),
        (lambda: pg.solve(A, A), "rows or columns"),
        (lambda: pg.solve(lambda x: A[:5] @ x, b[:5]), r"as_operator\(fn, shape\)"),
        (lambda: pg.solve(A, b, weights=b[:3]), "weights has shape"),
        (lambda: pg.solve(A, b, prior_mean=b[:3]), "prior_mean has shape"),
        (lambda: pg.solve(A, b, bounds=0), "must be a pair"),
        (lambda: pg.solve(A, 1j * b, bounds=(0, None)), "real x"),
        (lambda: pg.solve(A, b, M, pg.SPR(), bounds=(0, None)), "cannot honour bounds"),
        (lambda: pg.solve(A, np.ma.masked_less(b, 0.5)), "masked array"),
        (lambda: pg.solve(A, b, M, pg.Fixed(1)), "A rule goes inside"),
        (lambda: pg.SPR(pg.GCV()), "cannot use the rule GCV"),
        (lambda: pg.Hybrid(pg.LCurve()), "cannot use the rule LCurve"),
        (lambda: pg.Tikhonov(pg.WGCV()), "cannot use the rule WGCV"),
        (lambda: pg.Fixed(-1), "lam must be"),
        (lambda: pg.SPR(alpha=0), "alpha must be"),
        (lambda: pg.Convolution(np.ones((3, 3)), (8, 8, 3)), "one channel"),
    ],
)
def test_mistakes_are_refused_with_a_remedy(call, words):
    with pytest.raises((ValueError, TypeError), match=words):
        call()


def test_import_changes_nothing_and_lost_precision_warns_once():
    program = """
import sys, jax, numpy as np, jaxpgkb as pg
assert "matplotlib" not in sys.modules and not jax.config.jax_enable_x64
for _ in range(2):
    assert pg.solve(np.eye(3), np.ones(3), np.eye(3), pg.Tikhonov(pg.Fixed(1))).x.dtype == "float32"
"""
    run = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True)
    assert run.stderr.count('jax.config.update("jax_enable_x64", True)') == 1
