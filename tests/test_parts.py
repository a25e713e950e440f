"""Small units of the core, each alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import blur, dof, finite_difference

import jaxpgkb as pg
from jaxpgkb.linear.cg import cg
from jaxpgkb.linear.gsvd import GSVD, Trace
from jaxpgkb.linear.probes import draw_signs
from jaxpgkb.minimisers.accuracy import InverseNorm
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


def test_pgkb_moves_lambda_by_at_most_a_decade_a_step():
    sol = pg.solve(A, b, M, pg.Tikhonov(alpha=1e5, inner=pg.CG()))
    moves = np.abs(np.diff(np.log10(sol.history.lam[: sol.steps])))
    assert sol.engine == "pgkb" and sol.lam < 1
    assert_allclose(moves.max(), 1)


def test_cg_says_whether_it_converged():
    G = A.T @ A + 0.1 * M
    (x, converged), (_, cut_short) = (cg(lambda v: G @ v, jnp.asarray(b), lambda r: r, 1e-12, k) for k in (200, 2))
    assert converged and not cut_short
    assert_allclose(x, np.linalg.solve(G, b))


def test_the_gain_turns_a_residual_into_an_error_and_remembers_the_worst():
    request = read(A, b, M)
    system, lam = normalise(request)[0].system, jnp.float64(1e-3)
    values = np.linalg.eigvalsh(jax.jacobian(lambda x: system.normal(x, lam))(system.zeros()))
    gain = InverseNorm(jnp.float64(0))
    assert gain.estimate(system, lam) > 1 / values[0]  # with no evidence, nothing counts as accurate
    for value in (values[0], values[-1]):  # a solve along the weakest eigenvector, then along the strongest
        gain = gain.after(lam, jnp.float64(1), 1 / value)
    assert_allclose(gain.estimate(system, lam), 1 / values[0])


def test_a_terms_hessian_is_that_of_its_penalty():
    x, v = np.random.default_rng(0).standard_normal((2, 6))

    @jax.grad
    def gradient(x):
        return jnp.sum(jnp.sqrt(jnp.diff(x) ** 2 + 0.3**2))

    expected = finite_difference(lambda t: gradient(x + t[0] * v), np.zeros(1))[:, 0]
    assert_allclose(pg.TotalVariation(6, 0.3).hessian(x) @ v, expected, rtol=1e-7)
