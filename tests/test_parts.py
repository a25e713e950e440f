"""The small units of the general engine, each alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import blur, dof, finite_difference

import jaxpgkb as pg
from jaxpgkb.control.subspace import trust_step
from jaxpgkb.engines.accuracy import InverseNorm
from jaxpgkb.inverse.probed import draw_probes
from jaxpgkb.model.pose import pose
from jaxpgkb.model.request import read
from jaxpgkb.spectral.gsvd import GSVD, Trace

A, b, M = blur()


@pytest.mark.parametrize("key", [None, jax.random.key(3)])
def test_probes_estimate_the_trace_within_their_variance(key):
    count, pencil = 400, GSVD.of(jnp.asarray(A), jnp.asarray(M), jnp.float64(1))
    trace = Trace.estimated(jax.vmap(pencil.fit)(draw_probes(count, (32,), float, None, key)))
    for lam in (1e-4, 1e-1, 1e2):
        exact = dof(A, M, lam)
        assert abs(trace.dof(lam) - exact) < 3 * np.sqrt(2 * exact / count)
        assert_allclose(trace.dof(lam) + trace.residual_dof(lam), 32)


def test_probes_are_signs_and_leave_out_masked_data():
    observed = np.arange(32) % 3 > 0
    assert_allclose(np.abs(draw_probes(4, (32,), float, observed, None)), np.tile(observed, (4, 1)))


def test_lambda_goes_no_further_than_the_radius():
    sol, reach = pg.solve(A, b, M), (jnp.float64(1e-8), jnp.float64(1e4))
    near, far = (trust_step(pg.GCV(), sol.curve, reach, 100 * sol.lam, jnp.log(factor)) for factor in (10, 1000))
    assert_allclose([near.lam, far.lam], [10 * sol.lam, sol.lam])
    assert (near.lam_clipped, far.lam_clipped) == (True, False)


def test_the_gain_turns_a_residual_into_an_error_and_remembers_the_worst():
    request = read(A, b, M)
    system, lam = pose(request)[0].system, jnp.float64(1e-3)
    values = np.linalg.eigvalsh(jax.jacobian(lambda x: system.normal(x, lam))(system.zeros()))
    gain = InverseNorm(jnp.float64(0))
    assert gain.error(system, lam, 1.0) > 1 / values[0]  # with no evidence, nothing counts as accurate
    for value in (values[0], values[-1]):  # a solve along the weakest eigenvector, then along the strongest
        gain = gain.after(lam, jnp.float64(1), 1 / value)
    assert_allclose(gain.error(system, lam, 1e-6), 1e-6 / values[0])


def test_a_terms_hessian_is_that_of_its_penalty():
    x, v = np.random.default_rng(0).standard_normal((2, 6))

    @jax.grad
    def gradient(x):
        return jnp.sum(jnp.sqrt(jnp.diff(x) ** 2 + 0.3**2))

    expected = finite_difference(lambda t: gradient(x + t[0] * v), np.zeros(1))[:, 0]
    assert_allclose(pg.TotalVariation(6, 0.3).hessian(x) @ v, expected, rtol=1e-7)
