"""The widths of an accelerator, on any backend: the same answers, from a program of another shape."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import blur, difference, error, tikhonov

import jaxpgkb as pg
from jaxpgkb.plumbing import lapack, widths
from jaxpgkb.solvers import compiling

rng = np.random.default_rng(0)


@pytest.fixture
def use(monkeypatch):
    """Sets the widths of every backend. No program that was traced with others survives."""

    def forget():
        compiling._program.cache_clear()
        jax.clear_caches()

    def choose(chosen):
        for name in ("CPU", "ACCELERATOR"):
            monkeypatch.setattr(widths, name, chosen)
        forget()

    yield choose
    forget()


NARROW, WIDE = widths.CPU, widths.ACCELERATOR


def loops(fn, *args):
    """The lengths of the scans in a program."""
    return [int(n) for n in re.findall(r"length=(\d+)", str(jax.make_jaxpr(fn)(*args)))]


def signals(n=600):
    times, kernel = np.cumsum(rng.random(n) + 0.1), pg.Convolution(rng.random(5), n)
    gaps = {"weights": (np.arange(n) // 50 != 3) * rng.uniform(1, 2, n)}
    return {
        "gaps": (pg.Identity(n), pg.GradientPenalty(n, 2, spacing=[times]), gaps),
        "kernel and ridge": (kernel, pg.GradientPenalty(n) + 0.01 * pg.Identity(n), {}),
        "covariates, no differences": (kernel, pg.Identity(n), gaps | {"covariates": np.sin(times)[:, None]}),
    }


SIGNALS, WAVE = signals(), np.sin(np.arange(600) / 30) + 0.1 * rng.standard_normal(600)


@pytest.mark.parametrize("name", SIGNALS)
def test_a_sweep_in_blocks_is_the_dense_solve(name, use):
    use(WIDE)
    A, M, options = SIGNALS[name]

    def run(inner):
        def loss(b):
            post = pg.posterior(A, b, M, pg.Tikhonov(pg.Evidence(), inner=inner), **options)
            return jnp.sum(post.solution.x**3), post

        return jax.jit(jax.grad(loss, has_aux=True))(WAVE)

    (gradient, post), (expected, dense) = run(None), run(pg.Direct())
    assert (post.solution.engine, dense.solution.engine) == ("banded", "dense")
    assert max(loops(lambda b: pg.solve(A, b, M, **options).x, WAVE)) < 100
    for field in ("x", "lam", "criterion", "dof"):
        assert error(getattr(post.solution, field), getattr(dense.solution, field)) < 1e-6
    assert max(error(post.std, dense.std), error(post.resolution, dense.resolution)) < 1e-6
    assert error(gradient, expected) < 1e-5


def test_blocks_keep_their_digits_in_float32_and_hold_bounds(use):
    n = 50_000
    y, weights = np.sin(np.arange(n) / 500) + 0.1 * rng.standard_normal(n), rng.random(n) > 0.3
    found = {}
    for chosen, dtype in ((NARROW, np.float64), (WIDE, np.float32)):
        use(chosen)
        found[dtype] = pg.solve(pg.Identity(n), dtype(y), pg.GradientPenalty(n, 2), weights=weights)
    assert error(found[np.float32].x, found[np.float64].x) < 1e-4
    assert error(found[np.float32].dof, found[np.float64].dof) < 1e-2

    sol = pg.solve(pg.Identity(600), WAVE, pg.GradientPenalty(600), pg.Tikhonov(pg.Fixed(30.0)), bounds=(0, None))
    pull = WAVE - sol.x - 30 * difference(600).T @ difference(600) @ sol.x
    assert np.any(sol.x == 0) and np.max(np.where(sol.x > 0, np.abs(pull), pull)) < 1e-7


def test_probes_and_error_bars_in_a_block(use):
    A = pg.Convolution(pg.problems.gaussian_psf(1.0, 3), (35, 35))  # error bars factorise up to 1,200 unknowns
    p, seen = pg.problems.observe(A, pg.problems.photograph(35)), rng.random((35, 35)) > 0.2

    def loss(b):
        post = pg.posterior(A, b, p.M, weights=seen)
        return jnp.sum(post.solution.x**3), (post, post.sample(jax.random.key(0), 5))

    found, turns = [], []
    for chosen in (NARROW, WIDE):
        use(chosen)
        found.append(jax.jit(jax.grad(lambda b: loss(b), has_aux=True))(p.b))
        turns.append(61 in loops(lambda b: loss(b)[1][0].std, p.b))
    (expected, (narrow, draws)), (gradient, (wide, wide_draws)) = found
    assert wide.solution.engine == "pgkb" and turns == [True, False]
    rows = np.asarray(A.to_dense())[seen.ravel()]
    assert error(wide.solution.x.ravel(), tikhonov(rows, p.b[seen], p.M.to_dense(), wide.solution.lam)) < 1e-7
    assert error(wide.solution.lam, narrow.solution.lam) < 1e-5 and error(gradient, expected) < 1e-5
    assert error(wide.std, narrow.std) < 1e-3 and error(wide_draws, draws) < 1e-3


def test_a_stack_with_bounds_runs_together(use, monkeypatch):
    A, b, M = blur()
    stack, found, turns = A @ np.maximum(b - 0.5, 0) + 0.01 * rng.standard_normal((7, 32)), [], []
    for chosen in (NARROW, WIDE):
        use(chosen)
        with monkeypatch.context() as patch:  # on some CPUs the factorisations alone take turns
            patch.setattr(lapack, "batched_lapack_hangs", lambda: False)
            turns.append(7 in loops(lambda b: pg.solve(A, b, M, bounds=(0, None)).x, stack))
        use(chosen)
        found.append(pg.solve(A, stack, M, bounds=(0, None)))
    assert turns == [True, False] and np.any(found[1].x == 0)
    assert error(found[1].x, found[0].x) < 1e-7 and np.array_equal(found[1].steps, found[0].steps)


@pytest.mark.parametrize("at_once", [1, 3, 7, 100])
def test_a_map_in_turns_is_a_map(at_once):
    items = rng.random((7, 2)), np.arange(7)
    found = widths.map_in_turns(lambda pair: pair[0] * pair[1], jax.tree.map(jnp.asarray, items), at_once)
    assert np.array_equal(found, items[0] * items[1][:, None])
