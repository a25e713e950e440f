"""The least objective near a lambda, as a polynomial that carries exact derivatives.

Let phi(lam) be the least value of |Ax - b|^2 + lam x'Mx. Then x'Mx = phi' and |Ax - b|^2 = phi - lam phi'.
With d = 1 - lam / lam0, x(lam) = sum d^j v_j, where v_j = (G^-1 lam0 M)^j x(lam0). The objective is
stationary in x, so with the v_j held constant it still has the right first derivatives in A, b and M.
"""

import itertools

import jax.numpy as jnp

from ..plumbing.arrays import Scalar, Vector, dot
from ..spectral.curve import Expansion, Polynomial
from .system import System


def expand_objective(system: System, b: Vector, lam: Scalar, v: list[Vector], degree: int) -> Polynomial:
    # phi = |A sum d^i v_i - b|^2 + lam0 (1 - d) sum d^(i+j) v_j'M v_i
    residuals = [system.A.mv(v[0]) - b, *map(system.A.mv, v[1:])]
    gradients = [system.penalty_gradient(v[0]), *map(system.M.mv, v[1:])]
    terms = (max(degree, 2 * len(v)) + 1) * [jnp.zeros_like(lam)]
    for i, j in itertools.combinations_with_replacement(range(len(v)), 2):
        twice = 1 + (i != j)
        penalty = dot(v[j], lam * gradients[i]) if j else lam * system.penalty(v[0], gradients[0])
        terms[i + j] += twice * (dot(residuals[i], residuals[j]) + penalty)
        terms[i + j + 1] -= twice * penalty
    return jnp.stack(terms[: degree + 1])


def curve_at(system: System, x: Vector, lam: Scalar) -> Expansion:
    """The misfit and the penalty of x, as a curve that holds at lam alone."""
    objective = expand_objective(system, system.b, lam, [x], 1)
    return Expansion(system.unit, system.size, lam, objective, jnp.full_like(objective, jnp.nan))
