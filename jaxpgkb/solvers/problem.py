"""One sample of a request as a plain problem: weights and the prior mean folded in, the values checked."""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import lax

from ..arrays import Flag, Vector, constant, dot, eps, nonzero, norm, scattered
from ..krylov.system import System
from ..operators.adapters import adjoint_error, tolerance
from ..operators.base import Diagonal, Hermitian, Operator
from ..operators.edges import EdgePenalty
from ..status import Code, Outcome, flag, worst
from .request import Arrays


class Problem(eqx.Module):
    """`system`, with M = `edges.linearize(x)` if there is an edge penalty, and x within `bounds` if any."""

    system: System
    edges: EdgePenalty | None
    bounds: tuple[Vector, Vector] | None
    guess: Vector
    """Where to linearise first."""
    sound: Flag
    """False if the input has failed its checks, so that no work should be done."""

    @property
    def quadratic(self) -> bool:
        return self.edges is None and self.bounds is None

    def at(self, x: Vector) -> System:
        """The quadratic problem whose penalty is linearised at x."""
        if self.edges is None:
            return self.system
        return self.system.with_penalty(self.edges.linearize(self.system.unit * x))

    def clip(self, x: Vector) -> Vector:
        return x if self.bounds is None else jnp.clip(x, *self.bounds)


def _nonfinite(x: Vector | None, code: Code) -> Outcome:
    return flag(x is not None and ~jnp.all(jnp.isfinite(x)), code)


def _curves_down(M: Operator, dtype: Any) -> Flag:
    """Whether a few CG steps on M meet negative curvature. The solve itself sees only what b excites."""
    r = scattered(M.in_shape, dtype)
    size = nonzero(norm(M.mv(r)) / norm(r))

    def step(carry: tuple[Vector, Vector], _: None) -> tuple[tuple[Vector, Vector], Flag]:
        r, p = carry
        Mp = M.mv(p) / size + tolerance(dtype) * p
        curvature, square = dot(p, Mp), dot(r, r)
        r = r - square / nonzero(curvature) * Mp
        return (r, r + dot(r, r) / nonzero(square) * p), (curvature < 0) & (square > eps(r))

    return jnp.any(lax.scan(step, (r, r), length=20)[1])


def _check(A: Operator, M: Operator, arrays: Arrays) -> Outcome:
    dtype, bounds, diagonal = arrays.b.dtype, arrays.bounds, M.diagonal()
    a_error = adjoint_error(A.mv, A.rmv, A.in_shape, A.out_shape, dtype)
    m_error = adjoint_error(M.mv, M.mv, M.in_shape, M.in_shape, dtype)
    feasible = True if bounds is None else (bounds[0] <= bounds[1]) & (bounds[0] < jnp.inf) & (bounds[1] > -jnp.inf)
    return worst(
        _nonfinite(arrays.weights, Code.NONFINITE_WEIGHTS),
        _nonfinite(arrays.b, Code.NONFINITE_B),
        _nonfinite(arrays.prior_mean, Code.NONFINITE_PRIOR_MEAN),
        _nonfinite(a_error, Code.NONFINITE_A),
        _nonfinite(m_error, Code.NONFINITE_M),
        flag(~jnp.all(feasible), Code.BAD_BOUNDS),
        flag(a_error > tolerance(dtype), Code.WRONG_ADJOINT),
        flag(not isinstance(M, Hermitian) and _curves_down(M, dtype), Code.INDEFINITE_M),
        flag(m_error > tolerance(dtype), Code.UNSYMMETRIC_M),
        flag(diagonal is not None and jnp.min(diagonal) < -tolerance(dtype) * jnp.max(diagonal), Code.INDEFINITE_M),
    )


def _first_estimate(system: System) -> Vector:
    """One step of steepest descent: blurred, but in the units of x."""
    direction = system.A.rmv(system.b)
    length = norm(direction)
    unit = direction / nonzero(length)
    gain = nonzero(norm(system.A.mv(unit)))
    return unit * (length / gain / gain)


def pose(A: Operator, M: Operator | EdgePenalty, arrays: Arrays) -> tuple[Problem, Outcome]:
    """The problem in x - prior_mean, and the verdict on the input."""
    b, weights, prior_mean, bounds = arrays.b, arrays.weights, arrays.prior_mean, arrays.bounds
    observed = jnp.ones_like(b, bool) if weights is None else weights != 0
    if weights is not None:
        b = jnp.where(observed | jnp.isfinite(b), b, 0)
    edges = M if isinstance(M, EdgePenalty) else None
    A = A.prepared()
    M = M.prepared() if isinstance(M, Operator) else M.linearize(jnp.zeros(A.in_shape, b.dtype))
    code = _check(*constant((A, M, dataclasses.replace(arrays, b=b))))

    if prior_mean is not None:
        b = b - A.mv(prior_mean.astype(b.dtype))
    if weights is not None:
        A, b = Diagonal(A.out_shape, weights) @ A, weights * b
    system = System.of(A, b, M, observed)
    if bounds is not None:
        shift = 0 if prior_mean is None else prior_mean
        bounds = (bounds[0] - shift) / system.unit, (bounds[1] - shift) / system.unit
    guess = system.zeros()
    if edges is not None:
        guess = _first_estimate(system)
        edges = edges.scaled_to(system.unit * guess)
    return Problem(system, edges, bounds, guess, code == Code.SUCCESS), code
