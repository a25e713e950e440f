"""The solver inside a training loop: warm starts, failed samples, and export."""

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import blur, error

import jaxpgkb as pg
from experiments.common import count_products

A, b, M = blur()
FIXED = pg.Tikhonov(pg.Fixed(0.1))


@pytest.mark.parametrize("rule", [pg.Fixed(1e-3), pg.GCV()], ids=["fixed", "gcv"])
def test_a_warm_start_changes_the_work_and_not_the_answer(rule):
    p, solver = pg.problems.defocus(48, radius=2, noise=1e-2), pg.Tikhonov(rule)
    cold, products = count_products(p, solver)
    warm, fewer = count_products(p, solver, x0=cold)
    assert fewer < 0.8 * products
    for sol in (warm, *(count_products(p, solver, x0=v * cold.x)[0] for v in (np.nan, -30))):
        assert sol.ok and error(sol.x, cold.x) < 1e-3


@pytest.mark.parametrize("solver", [FIXED, pg.SPR(max_steps=4)], ids=["t", "spr"])
def test_a_failed_sample_spoils_the_gradient_only_if_it_is_used(solver):
    @jax.jit
    @jax.grad
    def gradient(A, batch, masked):
        sol = jax.vmap(lambda b: solver(A, b, M, throw=False))(batch)
        return jnp.sum(jnp.where(sol.ok | ~masked, jnp.sum((sol.x - 1) ** 2, 1), 0))

    assert_allclose(gradient(A, np.stack([b, np.nan * b]), True), gradient(A, np.stack([b, b]), True) / 2, 1e-10)
    assert np.all(np.isnan(gradient(A, np.stack([b, np.nan * b]), False)))


@pytest.mark.parametrize("solver", [pg.Tikhonov(), pg.Tikhonov(pg.Fixed(0.1), inner=pg.CG())], ids=["dense", "cg"])
def test_export_with_a_symbolic_batch(solver):
    solve = jax.jit(lambda b: solver(A, b, M, throw=False).x)
    exported = jax.export.export(solve)(jax.ShapeDtypeStruct((*jax.export.symbolic_shape("batch"), 32), b.dtype))
    batch = np.stack([b, 2 * b, b[::-1]])
    found = jax.export.deserialize(exported.serialize()).call(batch)
    assert error(found[1] / 2, solver(A, b, M).x) < 1e-8


def test_forward_mode_through_the_steps_says_what_to_use():
    with pytest.raises(NotImplementedError, match=r"Use jax\.grad"):
        jax.jvp(lambda b: pg.SPR(max_steps=2)(A, b, M).x, (b,), (b,))


def test_the_gradient_in_alpha_of_a_stack_is_the_sum_of_its_samples():
    def loss(alpha, data):
        return jnp.sum(pg.solve(A, data, M, pg.SPR(alpha=alpha, max_steps=3)).x ** 2)

    stack, gradient = np.stack([b, b[::-1]]), jax.jit(jax.grad(loss))
    assert_allclose(gradient(0.5, stack), sum(gradient(0.5, data) for data in stack), rtol=1e-6)
