"""The rule's view of the problem near the lambda it chose, as polynomials that carry exact derivatives.

Let phi(lam) be the least value of |Ax - b|^2 + lam x'Mx. Then x'Mx = phi' and |Ax - b|^2 = phi - lam phi'.
With d = lam / lam0 - 1, x(lam) = sum (-d)^j v_j, where v_j = (G^-1 lam0 M)^j x(lam0). The objective is
stationary in x, so with the v_j held constant it still has the right first derivatives in A, b and M.
"""

import functools
import itertools

import jax.numpy as jnp
from jaxtyping import Array, Inexact

from .. import lapack
from ..arrays import Scalar, Vector, combine, constant, dot, nonzero
from ..engines.banded import SweptCurve
from ..inverse.banded import ExactBanded
from ..inverse.base import Inverse, dense_pair
from ..inverse.diagonal import Diagonalised
from ..model.system import System
from ..spectral.curve import Polynomial, taylor
from ..spectral.pencil import Pencil


def expand_objective(system: System, b: Vector, lam: Scalar, v: list[Vector], degree: int) -> Polynomial:
    residuals = [system.A.mv(v[0]) - b, *map(system.A.mv, v[1:])]
    pulls = [system.pull(v[0]), *map(system.M.mv, v[1:])]
    terms = (max(degree, 2 * len(v)) + 1) * [jnp.zeros_like(lam)]
    for i, j in itertools.combinations_with_replacement(range(len(v)), 2):
        twice, penalty = 1 + (i != j), dot(v[j], lam * pulls[i]) if j else lam * system.penalty(v[0], pulls[0])
        terms[i + j] += twice * (dot(residuals[i], residuals[j]) + penalty)
        terms[i + j + 1] -= twice * penalty
    return jnp.stack(terms[: degree + 1])


@functools.singledispatch
def expand_trace(factors: Inverse, system: System, lam: Scalar, degree: int) -> Polynomial:
    """dof, exactly, from factors like these. If T = G^-1 A'A, the coefficients are trace(T (I - T)^j)."""
    raise NotImplementedError


def in_pencil(pencil: Pencil, system: System, centre: Scalar, lam: Scalar) -> Inexact[Array, "3 n n"]:
    """Z, and A'A and G on it."""
    A, M = dense_pair(system)
    Z = pencil.Z if system.free is None else pencil.Z * system.free.reshape(-1, 1)
    H, K = combine(A, Z), combine(Z.conj().T, combine(centre * M, Z))
    gram = combine(H.conj().T, H)
    # At the centre G is this diagonal, but for rounding and the directions that the pencil left out.
    return jnp.stack(
        [Z, gram, gram + lam / centre * K + constant(jnp.diag(pencil.modes.eigenvalues(centre)) - gram - K)]
    )


@expand_trace.register
def _(factors: Pencil, system: System, lam: Scalar, degree: int) -> Polynomial:
    _, gram, G = in_pencil(factors, system, lam, lam)
    T = lapack.solve(G, gram)
    powers = itertools.accumulate(degree * [T], lambda power, T: power - combine(power, T), initial=T)
    return jnp.stack([jnp.trace(power).real for power in powers])


@expand_trace.register
def _(factors: Diagonalised, system: System, lam: Scalar, degree: int) -> Polynomial:
    """A change that the transform does not diagonalise acts on a trace, to first order, by its diagonal alone."""
    moved = Diagonalised(system, factors.transform)
    T = moved.gram / nonzero(moved.gram + lam * moved.penalty)
    return jnp.stack([jnp.sum(T * (1 - T) ** j) for j in range(degree + 1)])


@expand_trace.register
def _(factors: ExactBanded, system: System, lam: Scalar, degree: int) -> Polynomial:
    curve = SweptCurve(system.unit, system.size, ExactBanded(system, factors.band), constant(system.b))
    return taylor(curve.near(lam, degree).dof, lam, degree)
