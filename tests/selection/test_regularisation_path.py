"""The choice of lambda along a regularisation path, and the derivative of that choice."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.ndimage
import scipy.optimize
import scipy.signal
import scipy.sparse
from edge_problems import blocks, point_solver_for
from numpy.testing import assert_allclose
from oracles import blur, error, finite_difference, gcv, minimiser

import jaxpgkb as pg

A, b, M = blur()


def test_the_path_agrees_with_the_exact_curve_when_no_bound_is_met():
    class TextbookGCV(pg.ParameterRule):
        def criterion(self, curve, lam):
            return curve.misfit(lam) / (curve.size - curve.dof(lam)) ** 2

    sol = pg.solve(A, b, M, pg.Tikhonov(TextbookGCV()), bounds=(-9, 9))
    assert sol.engine == "split"
    assert_allclose(sol.lam, minimiser(lambda lam: gcv(A, b, M, lam)), rtol=0.2)  # a fifth of a step of the path


@pytest.mark.parametrize("side", [26, 50], ids=["small", "large"])
def test_lambda_is_smooth_in_the_data_and_has_that_slope(side):
    truth = scipy.ndimage.gaussian_filter(blocks((side, side)), 0.7)
    noise = 0.05 * np.random.default_rng(0).standard_normal(truth.shape)

    def log_lam(t):
        penalty = pg.TotalVariation(truth.shape, 0.003 * jnp.exp(t[1]))
        data = truth + jnp.exp(t[0]) * noise
        return jnp.log(pg.solve(pg.Identity(truth.shape), data, penalty, throw=False).lam)

    expected = finite_difference(jax.jit(log_lam), np.zeros(2), 0.01)
    assert error(jax.jit(jax.grad(log_lam))(np.zeros(2)), expected) < 0.1


def test_the_gradient_of_deblur_where_the_trace_is_estimated():
    p = pg.problems.snapshot(24, radius=1)
    A = pg.Convolution(p.A.psf, p.b.shape, "unknown")
    assert point_solver_for(A, p.b, pg.TotalVariation(A.in_shape)).signs is not None
    noise = 0.02 * np.random.default_rng(0).standard_normal(p.b.shape)

    def outputs(t):
        sol = pg.deblur(p.b + jnp.exp(t[0]) * noise, p.A.psf + 0.02 * t[1], throw=False)
        return jnp.stack([jnp.log(p.error(sol.x)), jnp.log(sol.lam)])

    expected, found = finite_difference(jax.jit(outputs), np.zeros(2), 0.01), jax.jit(jax.jacrev(outputs))(np.zeros(2))
    assert max(map(error, found, expected)) < 0.05


def test_running_out_of_steps_on_the_way_to_lambda_is_no_success():
    data = A @ np.maximum(np.sin(np.arange(32) / 3), 0)
    for steps in range(1, 5):
        sol = pg.solve(A, data, M, pg.Tikhonov(pg.Fixed(1e-9), max_steps=steps), bounds=(0, None), throw=False)
        assert sol.status == "no_convergence"
