"""The rule's view of the problem near the lambda it chose, as polynomials that carry exact derivatives.

Let phi(lam) be the least value of |Ax - b|^2 + lam x'Mx. Then x'Mx = phi' and |Ax - b|^2 = phi - lam phi'.
With d = lam / lam0 - 1, x(lam) = sum (-d)^j v_j, where v_j = (G^-1 lam0 M)^j x(lam0). The objective is
stationary in x, so with the v_j held constant it still has the right first derivatives in A, b and M.
"""

import functools
import itertools

import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from .. import lapack
from ..arrays import Scalar, Vector, combine, constant, dot
from ..inverse.base import dense_pair
from ..model.system import System
from ..spectral.curve import Curve, log_derivative
from ..spectral.pencil import Pencil

Polynomial = Float[Array, " degree"]
"""Coefficients of the powers of -d, lowest first."""


class Expansion(Curve):
    centre: Scalar
    objective: Polynomial
    freedom: Polynomial

    def _evaluate(self, polynomial: Polynomial, lam: Scalar) -> Scalar:
        d = 1 - lam / self.centre
        return functools.reduce(lambda value, i: value * d + polynomial[i], reversed(range(len(polynomial))), 0 * d)

    def penalty(self, lam: Scalar) -> Scalar:
        return log_derivative(lambda lam: self._evaluate(self.objective, lam), lam)

    def misfit(self, lam: Scalar) -> Scalar:
        return self._evaluate(self.objective, lam) - self.penalty(lam)

    def dof(self, lam: Scalar) -> Scalar:
        return self._evaluate(self.freedom, lam)


def expand_objective(system: System, b: Vector, lam: Scalar, v: list[Vector], degree: int) -> Polynomial:
    residuals = [system.A.mv(v[0]) - b, *map(system.A.mv, v[1:])]
    pulls = [lam * system.M.mv(v_j) for v_j in v]
    terms = (max(degree, 2 * len(v)) + 1) * [jnp.zeros_like(lam)]
    for i, j in itertools.combinations_with_replacement(range(len(v)), 2):
        twice, penalty = 1 + (i != j), dot(v[i], pulls[j])
        terms[i + j] += twice * (dot(residuals[i], residuals[j]) + penalty)
        terms[i + j + 1] -= twice * penalty
    return jnp.stack(terms[: degree + 1])


def expand_trace(system: System, pencil: Pencil, lam: Scalar, degree: int) -> Polynomial:
    """dof, exactly. If T = G^-1 A'A, the coefficients are trace(T (I - T)^j)."""
    A, M = dense_pair(system)
    Z = pencil.Z if system.free is None else pencil.Z * system.free.reshape(-1, 1)
    H = combine(A, Z)
    gram: Inexact[Array, "n n"] = combine(H.conj().T, H)
    G = gram + combine(Z.conj().T, combine(lam * M, Z))
    # G is this diagonal, but for rounding and the directions that the pencil left out.
    T = lapack.solve(G + constant(jnp.diag(pencil.modes.eigenvalues(lam)) - G), gram)
    powers = itertools.accumulate(degree * [T], lambda power, T: power - combine(power, T), initial=T)
    return jnp.stack([jnp.trace(power).real for power in powers])
