"""How calls are compiled and cached."""

import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse.linalg
from numpy.testing import assert_allclose
from oracles import blur, error, tikhonov

import jaxpgkb as pg
from jaxpgkb.problem.arguments import read
from jaxpgkb.solvers import compiling

A, b, M = blur()
UNPRECONDITIONED = pg.Tikhonov(pg.Fixed(0.1), inner=pg.CG(preconditioner=None))


def equations(jaxpr):
    """Those at the leaves. XLA inlines a function, so it counts at each place that calls it."""
    total = 0
    for equation in jaxpr.eqns:
        values = (v for value in equation.params.values() for v in (value if isinstance(value, tuple) else [value]))
        inner = [equations(v) for v in values if hasattr(v, "eqns")]
        total += sum(inner) if inner else 1
    return total


@pytest.mark.parametrize(
    ("call", "limits"), [("Fixed", (1200, 2000)), ("default", (2500, 5500)), ("deblur", (3000, 7000))], ids=str
)
def test_the_size_of_the_program(call, limits, in_32_bits):
    """It sets the time of a first call. The limits are for JAX 0.10, and other versions get a tenth more."""
    psf, image = np.float32(pg.problems.disc_psf(3)), jnp.ones((128, 128))
    blurring, smoothness = pg.Convolution(psf, image.shape), pg.GradientPenalty(image.shape)
    solver = pg.Tikhonov(pg.Fixed(1e-3)) if call == "Fixed" else pg.Tikhonov()

    def restore(b):
        sol = pg.deblur(b, psf, throw=False) if call == "deblur" else solver(blurring, b, smoothness, throw=False)
        return sol.x

    for fn, limit in zip((restore, jax.grad(lambda b: jnp.sum(restore(b) ** 2))), limits, strict=True):
        assert equations(jax.make_jaxpr(fn)(image).jaxpr) <= limit * (1 if jax.__version__.startswith("0.10.") else 1.1)


def test_a_concrete_jax_number_under_jit_and_in_tune():
    noise_norm, fixed = jnp.asarray(0.06), pg.Fixed(jnp.asarray(0.1))
    sol = jax.jit(lambda b: pg.solve(A, b, M, pg.Tikhonov(pg.Discrepancy(noise_norm, 1))))(b)
    assert_allclose(sol.residual_norm, 0.06)
    losses = pg.tune(lambda c: pg.solve(A, c * b, M, pg.Tikhonov(fixed)).x.sum(), 1.0, steps=2, progress=False)[1]
    assert_allclose(losses[0], tikhonov(A, b, M, 0.1).sum())


def test_functions_that_differ_only_inside_an_inner_jit():
    def hiding(matrix):
        inner = jax.jit(lambda x: matrix @ x)
        return lambda x: inner(x)

    for matrix in (A, A @ A):
        assert error(UNPRECONDITIONED(hiding(jnp.asarray(matrix)), b, M).x, tikhonov(matrix, b, M, 0.1)) < 1e-7


def test_new_closures_and_host_operators_share_a_program_and_are_let_go():
    def closure(matrix):
        return lambda x: jnp.matmul(matrix, x)

    for form in (scipy.sparse.linalg.aslinearoperator, closure):
        UNPRECONDITIONED(form(A), b, M)
        compiled = compiling._program.cache_info().misses
        for matrix in (2 * A, A @ A):
            op = form(matrix)
            assert error(UNPRECONDITIONED(op, b, M).x, tikhonov(matrix, b, M, 0.1)) < 1e-7
        assert compiling._program.cache_info().misses == compiled
        if form is not closure:
            alive, op = weakref.ref(op), None
            gc.collect()
            assert alive() is None


def test_only_the_latest_programs_are_kept():
    def triple(request, x):
        return 3 * x

    request, client = read(A, b, M), jax.devices()[0].client

    def executables(sizes):
        for size in sizes:
            assert np.all(np.asarray(compiling.compiled(triple, None, request, np.ones(size))) == 3)
        gc.collect()
        return len(client.live_executables())

    full = executables(range(1, 41))
    assert executables(range(41, 81)) == full
