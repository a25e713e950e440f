"""The engines that use structure: each is chosen only when it is exact, and agrees with the dense one."""

import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.fft
import scipy.optimize
from numpy.testing import assert_allclose
from oracles import blur, error, tikhonov
from structured_problems import CASES, IMAGE, PSF, SIGNAL, TIMES, observed, reflecting, rng, uneven

import jaxpgkb as pg


@pytest.mark.parametrize("name", CASES)
def test_x_lambda_and_their_gradients_are_the_dense_ones(name):
    build, numbers, engine = CASES[name]
    b = observed(name)

    def run(inner):
        def loss(numbers):
            A, M, weights = build(*numbers)
            sol = pg.solve(A, b, M, pg.Tikhonov(inner=inner), weights=weights)
            return jnp.sum(jnp.sin(3 * sol.x)) + jnp.log(sol.lam) + jnp.log(sol.criterion), sol

        return jax.grad(loss, has_aux=True)(numbers)  # not under jit, which would hide that a kernel is symmetric

    (gradient, sol), (expected, dense) = run(None), run(pg.Direct())
    assert (sol.engine, dense.engine) == (engine, "dense")
    assert_allclose([sol.lam, sol.dof, sol.criterion], [dense.lam, dense.dof, dense.criterion], rtol=1e-6)
    assert error(sol.x, dense.x) < 1e-7
    for found, reference in zip(gradient, expected, strict=True):
        assert error(found, reference) < 1e-5


def test_a_large_transform_finds_the_exact_minimum():
    A, M = pg.Convolution(PSF, (64, 64), "reflect"), pg.GradientPenalty((64, 64))
    b, impulse = np.asarray(pg.problems.observe(A, pg.problems.photograph(64)).b), np.pad([[1.0]], (0, 63))
    a, m = (scipy.fft.dctn(op @ impulse) / scipy.fft.dctn(impulse) for op in (A, M))

    def gcv(t):
        rest = np.exp(t) * m / (a**2 + np.exp(t) * m)
        return np.sum((rest * scipy.fft.dctn(b, norm="ortho")) ** 2) / np.sum(rest) ** 2

    best = np.exp(scipy.optimize.brentq(lambda t: gcv(t + 1e-20j).imag * 1e20, -12, 0))
    sol = pg.solve(A, b, M, pg.Tikhonov(pg.GCV(guard=0)))
    assert sol.engine == "transform"
    assert_allclose(sol.lam, best, 1e-8)
    assert_allclose(sol.curve.residual_norm(sol.lam), sol.residual_norm, 1e-2)


@pytest.mark.parametrize(("boundary", "origin"), [("zero", None), ("reflect", 0), ("unknown", None)])
def test_short_kernels_on_a_long_signal(boundary, origin):
    A = pg.Convolution(rng.random(4), 520, boundary, origin)
    M = pg.GradientPenalty(A.in_shape, weights=rng.random(A.in_shape)) + 0.01 * pg.Identity(A.in_shape)
    b = rng.standard_normal(520)
    sol = pg.solve(A, b, M, pg.Tikhonov(pg.Fixed(0.3)))
    assert sol.engine == "banded"
    assert error(sol.x, tikhonov(np.asarray(A.to_dense()), b, np.asarray(M.to_dense()), 0.3)) < 1e-10


@pytest.mark.parametrize("extra", ["kernel", "covariates"])
def test_heavy_smoothing_in_float32_with_more_than_the_identity(extra):
    rng, t = np.random.default_rng(0), np.linspace(0, 1, 20_000)
    b, seen = np.float32(np.sin(20 * t) + 0.2 * rng.standard_normal(t.size)), rng.random(t.size) > 0.3
    A = pg.Convolution(np.full(5, 0.2, np.float32), t.size) if extra == "kernel" else pg.Identity(t.size)
    columns = None if extra == "kernel" else np.float32(np.c_[np.sin(300 * t), np.cos(300 * t)])
    sol = pg.solve(A, b, pg.GradientPenalty(t.size, 2), weights=seen, covariates=columns)
    assert (sol.engine, sol.x.dtype) == ("banded", np.float32) and error(sol.x, np.sin(20 * t)) < 0.03


def test_symmetry_is_never_assumed():
    A, M, _ = reflecting(PSF, 3.0)
    skewed = eqx.tree_at(lambda op: op.psf, A, A.psf.at[0, 1].add(1e-6))

    def engine(A):
        return jax.eval_shape(lambda: pg.solve(A, IMAGE, M, pg.Tikhonov(pg.Fixed(1)))).engine

    assert (engine(A), engine(skewed)) == ("transform", "dense")
    assert jax.eval_shape(lambda A: pg.solve(A, IMAGE, M, pg.Tikhonov(pg.Fixed(1))), A).engine == "dense"


def test_a_long_stack_runs_in_chunks_and_shares_its_factorisation(monkeypatch):
    monkeypatch.setattr("jaxpgkb.solvers.base.samples_at_once", lambda request: 3)
    (A, b, M), weights = blur(13), np.arange(13) != 4
    stack = b[:, None] + 0.01 * rng.standard_normal((2, 13, 7))
    compiled = jax.jit(lambda b: pg.solve(A, b, M, pg.Tikhonov(pg.Fixed(0.1)), weights=weights).x).lower(stack)
    assert not re.search(r"tensor<\d+x13x13x", compiled.as_text())  # no matrix for each sample
    expected = [tikhonov(A[weights], samples[weights], M, 0.1) for samples in stack]
    assert error(compiled.compile()(stack), expected) < 1e-10


def test_a_transform_in_physical_units():
    b, M = np.float32(observed("reflecting")), pg.GradientPenalty(IMAGE.shape)
    natural, tiny = (pg.solve(pg.Convolution(np.float32(v * PSF), b.shape, "reflect"), b, M) for v in (1, 4e-21))
    assert tiny.engine == "transform" and error(4e-21 * np.float64(tiny.x), natural.x) < 1e-4


@pytest.mark.parametrize("rule", [pg.GCV(), pg.Evidence()], ids=["gcv", "evidence"])
def test_covariates_are_a_border_to_the_bands(rule):
    A, M, weights = uneven(*CASES["uneven"][1])
    options = {"weights": weights, "covariates": np.stack([np.sin(5 * TIMES), TIMES % 1], 1)}
    b = SIGNAL + options["covariates"] @ [2, -1]
    post, dense = (pg.posterior(A, b, M, pg.Tikhonov(rule, inner=v), **options) for v in (None, pg.Direct()))
    assert (post.solution.engine, dense.solution.engine) == ("banded", "dense")
    for name in ("x", "lam", "criterion", "coefficients", "dof"):
        assert error(getattr(post.solution, name), getattr(dense.solution, name)) < 1e-6
    assert max(error(post.std, dense.std), error(post.resolution, dense.resolution)) < 1e-6
    assert error(post.covariance @ SIGNAL, dense.covariance @ SIGNAL) < 1e-6
    assert error(post.sample(jax.random.key(0), 4000).std(0), dense.std) < 0.03

    def loss(C, inner):
        return jnp.sum(pg.solve(A, b, M, pg.Tikhonov(rule, inner=inner), weights=weights, covariates=C).x ** 3)

    assert error(*(jax.grad(loss)(options["covariates"], v) for v in (None, pg.Direct()))) < 1e-5


def test_a_seasonal_term_on_a_long_and_very_uneven_signal():
    rng = np.random.default_rng(0)
    t = np.cumsum(rng.exponential(1, 1500) + 1e-3)
    y, M = np.sin(t / 60) + 3 * np.sin(t) + 0.1 * rng.standard_normal(1500), pg.GradientPenalty(1500, 2, spacing=[t])
    sol = pg.solve(pg.Identity(1500), y, M, covariates=np.stack([np.sin(t), np.cos(t)], 1))
    assert sol.engine == "banded" and error(sol.x, np.sin(t / 60)) < 0.03
    assert_allclose(sol.coefficients, [3, 0], atol=0.02)
    twice = pg.solve(pg.Identity(1500), y, M, covariates=np.stack([np.sin(t), t], 1), throw=False)
    assert twice.status.name == "shared_null_space"
    assert error(twice.x + twice.coefficients[1] * t, np.sin(t / 60)) < 0.03


@pytest.mark.parametrize("rule", [pg.Discrepancy(0.2), pg.LCurve(), pg.Evidence()], ids=["dp", "lcurve", "evidence"])
def test_the_summary_of_a_large_transform_changes_no_choice(rule, monkeypatch):
    A, M = pg.Convolution(PSF, (64, 64), "reflect"), pg.GradientPenalty((64, 64))
    b, solver = pg.problems.observe(A, pg.problems.photograph(64)).b, pg.Tikhonov(rule)
    summed = solver(A, b, M)
    monkeypatch.setattr("jaxpgkb.solvers.plan._UNBINNED", 64**2)
    whole = pg.Tikhonov(rule, max_steps=2)(A, b, M)  # another program
    assert len(summed.curve.curve.fit.data) < len(whole.curve.curve.fit.data)
    assert_allclose([summed.lam, summed.criterion], [whole.lam, whole.criterion], 1e-7, 1e-14)
