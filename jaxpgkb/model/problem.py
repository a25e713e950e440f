"""One sample of a request as a plain problem: checked, scaled, with its weights and prior mean folded in."""

import dataclasses
import math

import equinox as eqx
import jax.numpy as jnp

from ..arrays import Flag, Scalar, Vector, constant, magnitude, nonzero, norm
from ..operators.base import Congruent, Diagonal, Operator
from ..operators.terms import Term
from ..status import Code, Outcome, worst
from .checks import check_arrays, check_operator, check_penalty, survey
from .request import Arrays
from .system import System, typical_gain

_LAMBDA_RANGE = 0.625
"""The share of a dtype's exponents in which lambda keeps its units. The rest is room for the search."""


class Units(eqx.Module):
    """The user's x is `x` times ours, and likewise for lambda. Our M is `m` M `m`.

    `lam` is 1, so that rules see the user's lambda, unless that is too extreme for the dtype.
    """

    x: Scalar
    lam: Scalar
    m: Scalar


class Problem(eqx.Module):
    """`system`, with M = `term.linearize(x)` if the penalty is not quadratic, and x within `bounds` if any."""

    system: System
    units: Units
    term: Term | None
    bounds: tuple[Vector, Vector] | None
    guess: Vector
    """Where `system` is linearised."""
    sound: Flag
    """False if the input has failed its checks, so that no work should be done."""

    @property
    def quadratic(self) -> bool:
        return self.term is None and self.bounds is None

    def at(self, x: Vector) -> System:
        """The quadratic problem whose penalty is linearised at x."""
        if self.term is None:
            return self.system
        return self.system.with_penalty(Congruent(self.term.linearize(self.units.x * x), self.units.m))

    def clip(self, x: Vector) -> Vector:
        return x if self.bounds is None else jnp.clip(x, *self.bounds)


def _first_estimate(A: Operator, b: Vector) -> Vector:
    """One step of steepest descent: blurred, but of the size of x."""
    direction = A.rmv(b)
    return direction * (norm(direction) / nonzero(norm(A.mv(direction)))) ** 2


def _units(a_norm: Scalar, m_norm: Scalar, x_unit: Scalar) -> Units:
    limit = _LAMBDA_RANGE * math.log(jnp.finfo(a_norm.dtype).max)
    log_scale = 2 * jnp.log(a_norm) - jnp.log(m_norm)
    excess = log_scale - jnp.clip(log_scale, -limit, limit)
    return Units(x_unit, jnp.exp(excess), jnp.exp(excess / 2) / a_norm)


def pose(A: Operator, M: Operator | Term, arrays: Arrays) -> tuple[Problem, Outcome]:
    """The problem in x - prior_mean, and the verdict on the input."""
    A, b, weights, prior_mean, bounds = A.prepared(), arrays.b, arrays.weights, arrays.prior_mean, arrays.bounds
    observed = None if weights is None else weights != 0
    if observed is not None:
        b = jnp.where(observed | jnp.isfinite(b), b, 0)
    code = check_arrays(constant(dataclasses.replace(arrays, b=b)))
    if prior_mean is not None:
        b = b - A.mv(prior_mean.astype(b.dtype))
        bounds = bounds and (bounds[0] - prior_mean, bounds[1] - prior_mean)
    if weights is not None:
        A, b = Diagonal(A.out_shape, weights) @ A, weights * b

    unit = size = magnitude(b)
    found = survey(*constant((A, b / size)))
    if bounds is not None:  # they may force on x a size that has nothing to do with b
        unit = jnp.maximum(size, found.a_norm * constant(jnp.max(jnp.abs(jnp.clip(0, *bounds)))))
        bounds = bounds[0] / (unit / found.a_norm), bounds[1] / (unit / found.a_norm)
    A, b, x_unit = A / found.a_norm, b / unit, unit / found.a_norm

    term, guess = None, jnp.zeros(A.in_shape, b.dtype)
    if isinstance(M, Term):
        guess = _first_estimate(A, b)
        term = M.scaled_to(x_unit * guess)
        M = term.linearize(x_unit * guess)
    M = M.prepared()
    m_norm = typical_gain(constant(M), b)
    code = worst(code, check_operator(found, b.dtype), check_penalty(constant(M), m_norm, b.dtype))
    units = _units(found.a_norm, m_norm, x_unit)
    pull, m_norm = found.pull * (size / unit), (units.m * jnp.sqrt(m_norm)) ** 2
    system = System(A, Congruent(M, units.m), b, unit, observed, pull, m_norm)
    return Problem(system, units, term, bounds, guess, code == Code.SUCCESS), code
