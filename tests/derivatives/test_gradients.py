"""Derivatives, against finite differences and dense solves."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import blur, difference, error, finite_difference

import jaxpgkb as pg
from experiments.common import as_function

A, b, M = blur()
rng = np.random.default_rng(1)
dA, db, dw, target = 0.1 * A * rng.standard_normal(A.shape), *rng.standard_normal((3, 32))
T = np.zeros(5)
TIGHT, UNPRECONDITIONED = pg.CG(rtol=1e-13, preconditioner=None), pg.CG(preconditioner=None)


def loss(t, make_solver, closed_over=False, penalty=None, data=b, **options):
    """t moves A, b, M, alpha and the rule's number; the loss takes in all that is differentiable."""
    matrix = A + t[0] * dA
    op = pg.as_operator(lambda x: matrix @ x, 32) if closed_over else matrix
    weighted = pg.GradientPenalty(32, weights=jnp.exp(t[2] * dw)) if penalty is None else penalty(t[2])
    solver = make_solver(0.5 * jnp.exp(t[3]), jnp.exp(t[4]))
    sol = pg.solve(op, data + 0.01 * t[1] * db, weighted, solver, throw=False, **options)
    return target @ sol.x + sol.residual_norm + 0.1 * jnp.log(sol.lam + 1e-3) + 30 * sol.criterion


def check(fn, tolerance, t=T, reference=None, h=1e-4):
    both = jax.jit(jax.value_and_grad(fn))
    expected = finite_difference(lambda t: both(t)[0], t, h) if reference is None else reference
    assert_allclose(both(t)[1], expected, rtol=tolerance, atol=tolerance * 1e-2 * np.abs(expected).max())
    return expected


TIKHONOV = {
    "fixed": lambda c: pg.Fixed(0.1 * c),
    "gcv": lambda c: pg.GCV(guard=40 * c),
    "upre": lambda c: pg.UPRE(0.01 * c),
    "discrepancy": lambda c: pg.Discrepancy(0.06 * c),
    "lcurve": lambda c: pg.LCurve(),
}


@pytest.mark.parametrize("name", TIKHONOV)
def test_tikhonov(name):
    rule = TIKHONOV[name]
    expected = check(lambda t: loss(t, lambda alpha, c: pg.Tikhonov(rule(c))), 1e-5)
    check(
        lambda t: loss(t, lambda alpha, c: pg.Tikhonov(rule(c), inner=UNPRECONDITIONED), True), 1e-5, reference=expected
    )


PAPER = {
    "steps": lambda alpha, c, **kw: pg.SPR(alpha=alpha, max_steps=5, **kw),
    "discrepancy": lambda alpha, c, **kw: pg.SPR(pg.Discrepancy(0.06 * c), max_steps=12, **kw),
    "lcurve": lambda alpha, c, **kw: pg.SPR(pg.LCurve(), alpha=alpha, max_steps=12, **kw),
    "wgcv": lambda alpha, c, **kw: pg.Hybrid(alpha=alpha, max_steps=20, **kw),
    "wgcv-early": lambda alpha, c, **kw: pg.Hybrid(alpha=alpha, max_steps=8, **kw),  # before GCV holds lambda up
    "secant": lambda alpha, c, **kw: pg.Hybrid(pg.SecantUpdate(0.06 * c), alpha=alpha, max_steps=8, **kw),
    "fixed": lambda alpha, c, **kw: pg.Hybrid(pg.Fixed(0.1 * c), alpha=alpha, max_steps=5, **kw),
}


@pytest.mark.parametrize("name", PAPER)
def test_the_steps_taken(name):
    # WGCV's weight follows the least singular value, so late steps bend sharply.
    expected = check(lambda t: loss(t, PAPER[name]), 1e-5, h=2e-6 if name == "wgcv" else 1e-4)
    if name == "steps":  # a loose inner solver is tightened
        loose = pg.CG(rtol=1e-1, max_steps=2)
        check(lambda t: loss(t, lambda *a: PAPER[name](*a, inner=loose), True), 1e-5, reference=expected)


def test_through_an_estimated_trace():
    image = pg.problems.photograph(24)
    p = pg.problems.observe(pg.Convolution(pg.problems.gaussian_psf(1.2, 3), (24, 24)), image)

    def fn(t, rtol):
        op = pg.Convolution(pg.problems.gaussian_psf(1.2 + t[0], 3), (24, 24))
        sol = pg.solve(op, p.b, pg.GradientPenalty((24, 24), weights=jnp.exp(t[0] * image)), pg.Tikhonov(rtol=rtol))
        return jnp.log(sol.criterion) + jnp.log(sol.lam) + p.error(sol.x)

    both, t = jax.jit(jax.value_and_grad(fn)), np.zeros(1)
    expected = finite_difference(lambda t: both(t, 1e-12)[0], t)
    assert_allclose(both(t, 1e-12)[1], expected, rtol=1e-5)
    assert_allclose(both(t, 1e-6)[1], expected, rtol=1e-2)


def test_forward_mode_and_hessians():
    def dense(t):
        matrix, D = A + t[0] * dA, difference(32)
        G = matrix.T @ matrix + 0.1 * jnp.exp(t[1]) * D.T * jnp.exp(t[2] * dw[:31]) @ D
        return jnp.sum(jnp.linalg.solve(G, matrix.T @ b) ** 3)

    def ours(t, rule):
        weighted = pg.GradientPenalty(32, weights=jnp.exp(t[2] * dw))
        return jnp.sum(pg.solve(A + t[0] * dA, b, weighted, pg.Tikhonov(rule(jnp.exp(t[1])))).x ** 3)

    t = np.zeros(3)
    assert_allclose(jax.jit(jax.hessian(lambda t: ours(t, TIKHONOV["fixed"])))(t), jax.jit(jax.hessian(dense))(t), 1e-6)

    gradient = jax.jit(jax.jacfwd(lambda t: ours(t, TIKHONOV["discrepancy"])))
    assert_allclose(jax.jit(jax.jacfwd(gradient))(t), finite_difference(gradient, t), rtol=1e-5)
    with pytest.raises(NotImplementedError, match="first derivatives only"):
        jax.eval_shape(jax.hessian(lambda t: loss(t, PAPER["steps"])), T)


@pytest.mark.parametrize(
    "make_solver",
    [lambda alpha, c: pg.Tikhonov(pg.Discrepancy(0.06 * c), inner=UNPRECONDITIONED), PAPER["discrepancy"]],
    ids=["tikhonov", "spr"],
)
def test_grad_of_vmap_and_vmap_of_grad(make_solver):
    batch = np.stack([b, 3 * blur(seed=1, noise=0.002)[1], 0.1 * b])

    def each(t, data):
        return loss(t, make_solver, data=data)

    summed = check(lambda t: jnp.sum(jax.vmap(each, (None, 0))(t, batch)), 1e-5)
    assert_allclose(jax.jit(jax.vmap(jax.grad(each), (None, 0)))(T, batch).sum(0), summed, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize(
    "solver", [pg.Tikhonov(inner=UNPRECONDITIONED), pg.Hybrid(max_steps=6)], ids=["tikhonov", "hybrid"]
)
def test_complex_weights_and_prior_mean(solver):
    def fn(t):
        options = {"weights": 1 + t[2] * dw, "prior_mean": t[3] * (db + 1j * dw)}
        sol = solver(A * np.exp(0.3j) + 1j * t[0] * dA, b + 0.1j * (1 + t[1]) * b**2, M, throw=False, **options)
        return jnp.sum(jnp.abs(sol.x - target) ** 2)

    check(fn, 1e-5, np.full(4, 0.01))


def test_bounds():
    def fn(t):
        return loss(t, lambda alpha, c: pg.Tikhonov(pg.GCV(40 * c)), bounds=(0.2 + t[3], 0.9))

    check(fn, 1e-4)


@pytest.mark.parametrize(
    ("penalty", "make_solver", "bounds"),
    [
        (lambda t: pg.TotalVariation(32, 0.1 + t), lambda alpha, c: pg.Tikhonov(pg.GCV(40 * c)), None),
        (lambda t: pg.PeronaMalik(32), lambda alpha, c: pg.Tikhonov(pg.Fixed(c), inner=UNPRECONDITIONED), (None, 0.9)),
        (lambda t: pg.TotalVariation(32, 0.2 + t), PAPER["steps"], None),
    ],
    ids=["tv", "bounded-pm", "spr"],
)
def test_edge_penalties(penalty, make_solver, bounds):
    check(lambda t: loss(t, make_solver, penalty=penalty, bounds=bounds), 1e-3)


@pytest.mark.parametrize("form", [jnp.asarray, as_function])
def test_degenerate_points_and_extreme_scales(form):
    @jax.jit
    def pull(b, cotangent):
        solver, (Ab, Mb) = pg.Tikhonov(pg.Fixed(0.1)), (X.astype(b.dtype) for X in (A, M))
        x, vjp = jax.vjp(lambda b: pg.solve(form(Ab), b, Mb, solver).x, b)
        return x, vjp(cotangent)[0]

    jacobian = np.linalg.solve(A.T @ A + 0.1 * M, A.T)
    for data, scale in [(0 * b, 1), (b, 0), (1e-20 * b, 1), (1e20 * b, 1), (b, 1e-20), (b, 1e20)]:
        x, gradient = pull(np.float32(data), np.float32(scale * target))
        assert_allclose(x, jacobian @ data, rtol=1e-3)
        assert_allclose(gradient, scale * target @ jacobian, rtol=1e-3, atol=1e-4 * scale)


@pytest.mark.parametrize(
    "solver", [pg.Tikhonov(), pg.SPR(max_steps=5), pg.Hybrid(pg.Fixed(0.1), max_steps=8)], ids=["gcv", "spr", "hybrid"]
)
def test_every_solver_at_zero_and_at_extreme_scales(solver):
    @jax.jit
    def pull(b, cotangent):
        x, vjp = jax.vjp(lambda b: solver(np.float32(A), b, np.float32(M), throw=False).x, b)
        return x, vjp(cotangent)[0]

    def scaled(data, loss):
        return [np.float64(v) for v in pull(np.float32(data * b), np.float32(loss * target))]

    x, gradient = scaled(1, 1)
    for c in (1e-20, 1e20):
        assert error(scaled(c, 1)[0] / c, x) < 1e-3
        assert error(scaled(c, 1)[1], gradient) < 1e-3
        assert error(scaled(1, c)[1] / c, gradient) < 1e-3
    assert not scaled(1, 0)[1].any()
    assert not scaled(0, 1)[0].any()
    assert np.isfinite(scaled(0, 1)[1]).all()  # a black patch must not spoil a batch


def test_a_repeated_spectrum():
    solver = pg.Tikhonov(pg.Fixed(0.5))
    gradient = jax.grad(lambda m: jnp.sum(solver(np.eye(4), np.arange(1.0, 5), jnp.diag(m)).x))(np.ones(4))
    assert_allclose(gradient, np.array([-2, -4, -6, -8]) / 9)


def test_a_failed_solve_never_gives_a_plausible_gradient():
    solver = pg.Tikhonov(pg.Fixed(0.1), inner=pg.CG(max_steps=1, preconditioner=None), max_steps=2)
    gradient, sol = jax.grad(lambda b: (jnp.sum((s := solver(A, b, M, throw=False)).x), s), has_aux=True)(b)
    assert sol.status == "no_convergence"
    assert np.isnan(gradient).all()


def test_a_rule_may_close_over_what_is_differentiated():
    def lam(level):
        class Closure(pg.ParameterRule):
            needs_trace, order = False, 2

            def criterion(self, curve, lam):
                return jnp.log(curve.residual_norm(lam) / level) ** 2

        return pg.solve(A, b, M, pg.Tikhonov(Closure())).lam

    both = jax.jit(jax.value_and_grad(lam))
    assert_allclose(both(0.06)[1], (both(0.06 + 1e-6)[0] - both(0.06 - 1e-6)[0]) / 2e-6, rtol=1e-5)


def test_reverse_mode_memory_is_a_few_bases():
    p = pg.problems.defocus(64, radius=2)

    def fn(alpha):
        return p.error(pg.solve(p.A, p.b, p.M, pg.SPR(alpha=alpha, max_steps=100, inner=UNPRECONDITIONED)).x)

    basis = 101 * 2 * 64**2 * 8
    assert jax.jit(jax.grad(fn)).lower(0.1).compile().memory_analysis().temp_size_in_bytes < 8 * basis


def test_a_solver_is_a_layer_and_new_values_do_not_recompile():
    class Model(eqx.Module):
        solver: pg.Tikhonov

        @eqx.filter_jit
        def __call__(self, data):
            traces.append(1)
            return self.solver(A, data, M).x

    traces = []
    answers = [Model(pg.Tikhonov(pg.Fixed(lam)))(b) for lam in (0.1, 1, np.float64(2))]
    assert len(traces) == 1
    assert error(answers[0], answers[1]) > 1e-3
