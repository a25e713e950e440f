"""Conjugate gradients, and their report of convergence."""

import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose
from oracles import blur

from jaxpgkb.linear.cg import cg

A, b, M = blur()


def test_cg_says_whether_it_converged():
    G = A.T @ A + 0.1 * M
    (x, converged), (_, cut_short) = (cg(lambda v: G @ v, jnp.asarray(b), lambda r: r, 1e-12, k) for k in (200, 2))
    assert converged and not cut_short
    assert_allclose(x, np.linalg.solve(G, b))
