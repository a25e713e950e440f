"""The random probes that estimate a trace."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import blur, dof

from jaxpgkb.linear.gsvd import GSVD, Trace
from jaxpgkb.linear.probes import draw_signs
from jaxpgkb.problem.arguments import read
from jaxpgkb.problem.normalise import normalise

A, b, M = blur()


@pytest.mark.parametrize("key", [None, jax.random.key(3)])
def test_probes_estimate_the_trace_within_their_variance(key):
    count, pencil = 400, GSVD.of(jnp.asarray(A), jnp.asarray(M), jnp.float64(1))
    trace = Trace.estimated(jax.vmap(pencil.fit)(draw_signs(count, normalise(read(A, b, M))[0].system, key)))
    for lam in (1e-4, 1e-1, 1e2):
        exact = dof(A, M, lam)
        assert abs(trace.terms(lam)[0] - exact) < 3 * np.sqrt(2 * exact / count)
        assert_allclose(sum(trace.terms(lam)), 32)


def test_probes_are_signs_and_leave_out_masked_data():
    observed = np.arange(32) % 3 > 0
    assert_allclose(
        np.abs(draw_signs(4, normalise(read(A, b, M, weights=observed))[0].system, None)), np.tile(observed, (4, 1))
    )
