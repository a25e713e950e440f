"""The default solver and its rules."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from oracles import blur, difference, dof, error, gcv, minimiser, tikhonov

import jaxpgkb as pg
from experiments.common import as_function, count_products
from experiments.rules import excess_errors

A, b, M = blur()


def residual(lam):
    return np.linalg.norm(A @ tikhonov(A, b, M, lam) - b)


def curvature(lam, h=1e-2):
    lams = lam * np.exp([-h, 0, h])
    x = np.log([residual(v) for v in lams])
    y = np.log([np.linalg.norm(np.diff(tikhonov(A, b, M, v))) for v in lams])
    dx, dy = (x[2] - x[0]) / 2, (y[2] - y[0]) / 2
    return (dx * np.diff(y, 2)[0] - dy * np.diff(x, 2)[0]) / (dx**2 + dy**2) ** 1.5


class Reginska(pg.ParameterRule):
    needs_trace = False

    def criterion(self, curve, lam):
        return jnp.log(curve.residual_norm(lam)) + jnp.log(curve.penalty_norm(lam))

    def reach(self, low, high):
        return jnp.full_like(low, 1e-3), jnp.ones_like(high)


RULES = {
    "gcv": (pg.GCV(guard=0), lambda: minimiser(lambda v: gcv(A, b, M, v))),
    "upre": (pg.UPRE(0.01), lambda: minimiser(lambda v: residual(v) ** 2 + 2e-4 * dof(A, M, v))),
    "discrepancy": (pg.Discrepancy(0.06), lambda: scipy.optimize.brentq(lambda v: residual(v) - 0.06006, 1e-6, 9)),
    "lcurve": (pg.LCurve(), lambda: minimiser(lambda v: -curvature(v), 1e-4, 10)),
    "own": (
        Reginska(),
        lambda: minimiser(lambda v: residual(v) * np.linalg.norm(np.diff(tikhonov(A, b, M, v))), 1e-3, 1),
    ),
}


@pytest.mark.parametrize("inner", [pg.Direct(), pg.CG(preconditioner=None)], ids=["direct", "cg"])
@pytest.mark.parametrize("name", RULES)
def test_rules_find_the_lambda_of_their_definition_in_any_units(name, inner):
    rule, expected = RULES[name]
    sol = pg.solve(A, b, M, pg.Tikhonov(rule, inner=inner))
    assert sol.engine == ("dense" if isinstance(inner, pg.Direct) else "pgkb")
    assert_allclose(sol.lam, expected(), rtol=1e-3)
    assert error(sol.x, tikhonov(A, b, M, sol.lam)) < 1e-7
    if name == "gcv":
        assert_allclose(sol.criterion, gcv(A, b, M, sol.lam))
    for c in (1e8, 1e-8) if name != "own" else ():
        scaled = {"upre": pg.UPRE(0.01 * c), "discrepancy": pg.Discrepancy(0.06 * c)}.get(name, rule)
        assert error(c * pg.solve(c * A, b, M, pg.Tikhonov(rule, inner=inner)).x, sol.x) < 1e-6
        assert error(pg.solve(A, b, c * M, pg.Tikhonov(rule, inner=inner)).x, sol.x) < 1e-6
        assert error(pg.solve(A, c * b, M, pg.Tikhonov(scaled, inner=inner)).x / c, sol.x) < 1e-6


@pytest.mark.parametrize(
    ("form", "n", "draws", "engine"),
    [(np.asarray, 96, 10, "dense"), (as_function, 520, 1, "pgkb")],
    ids=["exact", "probes"],
)
def test_gcv_is_near_the_best_lambda_and_does_not_collapse(form, n, draws, engine):
    ratios, _, engines = excess_errors(form, n, draws)
    assert engines == {engine}
    assert np.median(ratios) <= 1.15
    assert np.percentile(ratios, 95) <= 1.8
    assert ratios.max() <= 4


def test_gcv_on_few_data_is_near_the_best_lambda_or_says_that_it_is_not():
    ratios, ok, _ = excess_errors(np.asarray, n=32, draws=20)
    assert ratios[ok].max() <= 10
    assert np.mean(ok[ratios < 3]) > 0.95
    p = pg.problems.gauss1d(32)  # almost no blur, so nothing shows the size of the noise
    with pytest.warns(pg.SolveWarning, match="too few data"):
        pg.solve(p.A, p.b, M)


def test_lambda_is_the_rules_last_word_in_float32():
    image = np.maximum(pg.problems.photograph(24) - 0.3, 0)
    op = pg.Convolution(np.float32(pg.problems.gaussian_psf(1.2, 4)), image.shape, "reflect")
    M = pg.GradientPenalty(image.shape)
    for seed in range(20):
        data = pg.problems.observe(op, image, noise=(0.05, 0.2)[seed % 2], seed=seed).b
        single, double = (pg.solve(op, v, M, pg.Tikhonov(inner=pg.CG())) for v in (np.float32(data), data))
        assert (single.engine, single.x.dtype, double.x.dtype) == ("pgkb", np.float32, np.float64)
        assert_allclose(single.lam, double.lam, rtol=0.03)  # the probes are the same


def test_estimated_trace_on_an_image_in_any_units_and_in_float32():
    p = pg.problems.defocus(32, radius=2, noise=1e-2)
    sol = pg.solve(p.A, p.b, p.M)
    Ad, Md, bd = np.asarray(p.A.to_dense()), np.asarray(p.M.to_dense()), np.ravel(p.b)
    assert error(sol.x.ravel(), tikhonov(Ad, bd, Md, float(sol.lam))) < 1e-6
    exact = pg.solve(p.A, p.b, p.M, pg.Tikhonov(inner=pg.Direct()))
    assert (sol.engine, exact.engine) == ("pgkb", "dense")
    assert 0 < abs(sol.curve.dof(sol.lam) / exact.curve.dof(sol.lam) - 1) < 0.03
    assert_allclose(sol.lam, exact.lam, rtol=0.2)
    for c in (1e8, 1e-8):
        assert error(c * pg.solve(pg.Convolution(c * p.A.psf, (32, 32)), p.b, p.M).x, sol.x) < 1e-4
        assert error(pg.solve(p.A, c * p.b, p.M).x / c, sol.x) < 1e-4
        assert error(pg.solve(p.A, p.b, pg.GradientPenalty((32, 32), weights=c * p.M.weights)).x, sol.x) < 1e-4
    single = pg.solve(*jax.tree.map(lambda v: v.astype(jnp.float32), (p.A, p.b, p.M)))
    assert single.x.dtype == jnp.float32
    assert_allclose(p.error(single.x), p.error(sol.x), rtol=0.01)


def test_a_loose_tolerance_does_not_let_lambda_collapse():
    p = pg.problems.defocus(40, radius=2)
    tight, loose = (pg.Tikhonov(rtol=rtol)(p.A, p.b, pg.TotalVariation((40, 40))) for rtol in (1e-5, 1e-3))
    assert p.error(loose.x) < 1.2 * p.error(tight.x)


def test_the_automatic_preconditioner_saves_products_even_on_an_opaque_function():
    p, inners = pg.problems.defocus(48, radius=2), (pg.CG(), pg.CG(preconditioner=None))
    (sol, with_it), (_, without) = (count_products(p, pg.Tikhonov(pg.Fixed(1e-5), inner=inner)) for inner in inners)
    assert sol.engine == "cg"
    assert with_it < 0.6 * without


def test_a_users_preconditioner():
    inverse = np.linalg.inv(A.T @ A + 0.1 * M)
    inner = pg.CG(max_steps=1, preconditioner=lambda r: inverse @ r)
    sol = pg.solve(as_function(A), b, M, pg.Tikhonov(pg.Fixed(0.1), inner=inner, max_steps=2, keep_iterates=True))
    assert sol.steps == 1
    assert error(sol.history.x[0], tikhonov(A, b, M, 0.1)) < 1e-10


def test_with_alpha_fixed_and_exact_solves_the_general_engine_spans_the_subspace_of_algorithm_1():
    alpha, lam, steps = 0.3, 1e-3, 6
    M = pg.Laplacian(32).to_dense()  # it sees constants, so no pedestal is taken out
    inverse = np.linalg.inv(A.T @ A + alpha * M)
    inner = pg.CG(max_steps=1, preconditioner=lambda r: inverse @ r)  # one step gives a multiple of G_alpha^-1 r
    sol = pg.Tikhonov(pg.Fixed(lam), inner=inner, max_steps=steps, keep_iterates=True)(A, b, M, throw=False)
    assert (sol.engine, sol.steps) == ("pgkb", steps)
    W = np.asarray(pg.bidiagonalize(A, b, M, alpha=alpha, steps=steps).W).T
    for k in range(1, steps + 1):
        V = W[:, :k]
        assert error(sol.history.x[k - 1], V @ tikhonov(A @ V, b, V.T @ M @ V, lam)) < 1e-9
    assert error(sol.x, tikhonov(A, b, M, lam)) > 1e-4  # so the iterates tell one subspace from another


def test_the_work_of_each_rule_is_bounded():
    p = pg.problems.defocus(128, radius=4)
    for rule, released in [(pg.GCV(), 705), (pg.Discrepancy(p.noise_norm), 283)]:  # the counts of 74404a1
        sol, products = count_products(p, pg.Tikhonov(rule))
        assert sol.engine == "pgkb"
        assert products <= 1.15 * released
        assert p.error(sol.x) < 0.5 * p.error(p.b)


def test_direct_path_with_badly_scaled_columns_a_singular_m_and_few_data():
    rng = np.random.default_rng(0)
    scales, wide = np.logspace(-6, 6, 32), A[::3]
    L = difference(32, 2)
    rhs = wide @ rng.standard_normal(32)
    sol = pg.solve(wide * scales, rhs, (L * scales).T @ (L * scales), pg.Tikhonov(pg.Fixed(1e-3)))
    assert error(sol.x * scales, tikhonov(wide, rhs, L.T @ L, 1e-3)) < 1e-8


def test_cautions_return_an_answer_and_warn():
    def solve(rule, *args):
        return pg.solve(*(args or (A, b, M)), pg.Tikhonov(rule, inner=pg.Direct()))

    with pytest.warns(pg.SolveWarning, match="no root"):
        sol = solve(pg.Discrepancy(100.0))
    assert sol.status == "no_root"
    assert error(sol.x, np.full(32, b.mean())) < 1e-6
    with pytest.warns(pg.SolveWarning, match="flat"):
        assert not solve(pg.GCV(guard=0), np.eye(32), b, np.eye(32)).ok
    with pytest.warns(pg.SolveWarning, match="no corner"):
        solve(pg.LCurve(), np.eye(32), b, np.eye(32))
    for noise_norm in (100.0, 1e-30):
        with pytest.warns(pg.SolveWarning, match="no root"):
            pg.solve(A, b, M, pg.Tikhonov(pg.Discrepancy(noise_norm), inner=pg.CG(preconditioner=None)))


@pytest.mark.parametrize("inner", [pg.Direct(), pg.CG(preconditioner=None)], ids=["direct", "cg"])
def test_float32_says_when_it_cannot_reach_the_tolerance(inner):
    with pytest.warns(pg.SolveWarning, match="float64"):
        sol = pg.solve(*map(np.float32, (A, b, M)), pg.Tikhonov(pg.Fixed(0.1), rtol=1e-12, inner=inner))
    assert error(sol.x, tikhonov(A, b, M, 0.1)) < 1e-4
