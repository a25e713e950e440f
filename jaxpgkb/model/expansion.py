"""The least objective near a lambda, as a polynomial that carries exact derivatives.

Let phi(lam) be the least value of |Ax - b|^2 + lam x'Mx. Then x'Mx = phi' and |Ax - b|^2 = phi - lam phi'.
With d = 1 - lam / lam0, x(lam) = sum d^j v_j, where v_j = (G^-1 lam0 M)^j x(lam0). The objective is
stationary in x, so with the v_j held constant it still has the right first derivatives in A, b and M.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from ..curves import Expansion, Polynomial
from ..plumbing.arrays import Scalar, Vector, coefficients, combine, dot, literal
from ..problem.scaled import ScaledProblem, System


def expand_objective(system: System, lam: Scalar, v: Inexact[Array, "terms *n"]) -> Polynomial:
    """The coefficients of phi, to one degree more than those of x."""
    count = len(v)
    first = np.eye(count, dtype=lam.dtype)[0]

    def products(u: Vector, w: Vector) -> Float[Array, "terms terms"]:
        return combine(u.reshape(count, -1).conj(), w.reshape(count, -1).T).real

    # phi = sum over i and j of d^(i+j) (r_i'r_j + lam0 (1 - d) v_i'M v_j), where r_0 = A v_0 - b and r_i = A v_i
    residuals = jax.vmap(system.A.mv)(v) - jnp.tensordot(first, system.b, 0, precision="highest")
    penalties = products(v, lam * jax.vmap(system.M.mv)(v))
    if system.linear_term is not None and system.constant_term is not None:
        cross = jnp.outer(first, coefficients(v, lam * system.linear_term).real)
        penalties += cross + cross.T + lam * system.constant_term * np.outer(first, first)
    powers = np.add.outer(np.arange(count), np.arange(count))
    same, higher = (np.equal.outer(np.arange(count + 1), powers + k).astype(lam.dtype) for k in (0, 1))
    return jnp.sum(same * products(residuals, residuals) + (same - higher) * penalties, (1, 2))


def curve_at(system: System, x: Vector, lam: Scalar, penalty: Scalar | None = None) -> Expansion:
    """The misfit and the `penalty` of x, as a curve that holds at lam alone. By default that is the system's own."""
    residual = system.A.mv(x) - system.b
    penalty = lam * (system.penalty(x, system.penalty_gradient(x)) if penalty is None else penalty)
    objective = jnp.stack([dot(residual, residual) + penalty, -penalty])
    return Expansion(system.unit, system.size, lam, objective, literal([np.nan], lam.dtype))


def own_curve(problem: ScaledProblem, x: Vector, lam: Scalar) -> Expansion:
    """The same for any problem, with the penalty as rules see it on a ladder."""
    return curve_at(problem.weighted_at(x), x, lam, problem.penalty(x))
