"""The estimate of the norm of an inverse, which turns a residual into an error."""

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose
from oracles import blur

from jaxpgkb.minimisers.accuracy import InverseNorm
from jaxpgkb.problem.arguments import read
from jaxpgkb.problem.normalise import normalise

A, b, M = blur()


def test_the_inverse_norm_turns_a_residual_into_an_error_and_remembers_the_worst():
    request = read(A, b, M)
    system, lam = normalise(request)[0].system, jnp.float64(1e-3)
    values = np.linalg.eigvalsh(jax.jacobian(lambda x: system.normal(x, lam))(system.zeros()))
    inverse_norm = InverseNorm(jnp.float64(0))
    assert inverse_norm.estimate(system, lam) > 1 / values[0]  # with no evidence, nothing counts as accurate
    for value in (values[0], values[-1]):  # a solve along the weakest eigenvector, then along the strongest
        inverse_norm = inverse_norm.after(lam, jnp.float64(1), 1 / value)
    assert_allclose(inverse_norm.estimate(system, lam), 1 / values[0])
