"""What `Evidence` needs beyond a curve: the null space of M, and a log determinant, by each engine's own means."""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp

from .. import lapack
from ..arrays import Scalar, Vector, combine, constant, dot, eps, nonzero, peak
from ..engines.base import Engine
from ..engines.dense import factorise
from ..engines.exact import ExactEngine
from ..engines.pgkb import PGKBEngine
from ..engines.split import SplitEngine
from ..inverse.banded import ExactBanded
from ..inverse.cg import patience
from ..inverse.diagonal import Diagonalised
from ..model.fidelity import Covariates
from ..model.problem import Problem
from ..model.system import System
from ..spectral.curve import log_derivative
from ..spectral.determinant import Fits, ceiling, estimated_log_determinant, estimated_nullity
from ..spectral.pencil import Pencil
from ..spectral.probes import Probes
from ..widths import map_in_turns, solves_at_once
from .derivative import Optimum, least
from .expansion import in_pencil

_PROBE_SLACK = 30
"""How much looser than the solve for x are those for the probes. Only the gradient feels it to first order."""
_ROUNDING = 4
"""In multiples of eps: what is left of a symbol's zero."""


def nullity(engine: Engine, system: System) -> Scalar:
    """The dimension of M's null space."""
    if isinstance(engine, PGKBEngine) and not engine.exact_trace:
        fits = _fitted(engine.growth.inverse, system, engine.probes, ceiling(system), engine.aim.residual)
        return estimated_nullity(system, fits)
    if isinstance(engine, SplitEngine) and engine.probes is not None:
        return estimated_nullity(
            system, _fitted(engine.newton, system, engine.probes, ceiling(system), engine.aim.residual)
        )
    if isinstance(engine, SplitEngine):
        factors = engine.trace(system, None)
    else:
        factors = engine.factorise(system)[0] if isinstance(engine, ExactEngine) else factorise(system)[0]
    return _log_determinant(factors, system, system.scale, None)[1]


def minus_log_evidence(problem: Problem, at: Optimum, x: Vector, lam: Scalar) -> Scalar:
    """Per datum, in the user's units. If the problem is not quadratic, that of its quadratic model at x."""
    system = dataclasses.replace(problem.newton(x), free=at.free)
    residual = system.b - system.A.mv(x)
    objective = dot(residual, residual) + lam * system.penalty(x, system.pull(x))
    determinant, p = _log_determinant(at.trace, system.homogeneous(), lam, at)
    size, parts = system.size - at.dropped, 2 if jnp.iscomplexobj(x) else 1
    log_variance = jnp.log(nonzero(objective) / nonzero(size - p)) + 2 * jnp.log(system.unit)
    total = (size - p) * (log_variance + math.log(2 * math.pi / parts) + 1) + determinant
    total += 2 * p * (jnp.log(system.unit) - jnp.log(problem.units.x))  # what A was divided by
    if (covariates := problem.fidelity.covariates(None)) is not None:
        total, size = total + covariates.log_determinant, size + len(covariates.mix)
    return parts * total / (2 * size)


@functools.singledispatch
def _log_determinant(factors: Any, system: System, lam: Scalar, at: Optimum | None) -> tuple[Scalar, Scalar]:
    """log det(A'A + lam M) less that of lam M on its range, and the dimension of its null space."""
    raise NotImplementedError


@_log_determinant.register
def _(factors: Pencil, system: System, lam: Scalar, at: Any) -> tuple[Scalar, Scalar]:
    Z, gram, G = in_pencil(factors, system, constant(lam), lam)
    null = factors.modes.s2 == 0
    # G - A'A would lose the small eigenvalues of M, so only its change is taken from that.
    K = jnp.diag(factors.modes.damping(constant(lam))) + (G - gram - constant(G - gram))
    prior = jnp.where(null | null[:, None], jnp.where(null & null[:, None], combine(Z.conj().T, Z), 0), K)
    return lapack.log_determinant(G) - lapack.log_determinant(prior), jnp.sum(null, dtype=lam.dtype)


@_log_determinant.register
def _(factors: Diagonalised, system: System, lam: Scalar, at: Any) -> tuple[Scalar, Scalar]:
    moved = Diagonalised(system, factors.transform)
    gram, penalty, rounding = moved.gram.ravel(), moved.penalty.ravel(), _ROUNDING * eps(lam)
    null = penalty <= jnp.where(jnp.arange(gram.size) == 0, rounding, rounding**2) * peak(penalty)
    ratio = gram / jnp.where(null, 1, lam * penalty)
    return jnp.sum(jnp.log(jnp.where(null, nonzero(gram), 1 + ratio))), jnp.sum(null, dtype=lam.dtype)


@_log_determinant.register
def _(factors: ExactBanded, system: System, lam: Scalar, at: Any) -> tuple[Scalar, Scalar]:
    """A sweep is stable at any lambda, so one at a vast lambda gives the determinant of M."""
    moved, vast = ExactBanded(system, factors.band), constant(jnp.finfo(lam.dtype).max ** 0.75 * system.scale)
    p = constant(jnp.rint(-log_derivative(lambda v: jnp.sum(factors.log_pivots(v)), vast)))
    here, there = jax.vmap(moved.log_pivots)(jnp.stack([lam, vast]))
    total = jnp.sum(here - there) + p * (jnp.log(lam) - jnp.log(vast))
    if k := moved.spans.shape[1]:
        basis = Covariates(moved.polynomials()).basis
        total += jnp.where(p >= k, Covariates(jax.vmap(system.A.mv)(basis)).log_determinant, 0)
    return total, p


@_log_determinant.register
def _(factors: Probes, system: System, lam: Scalar, at: Any) -> tuple[Scalar, Scalar]:
    return estimated_log_determinant(system, lam, lambda lam: estimated_dof(system, factors.z, lam, at))


def estimated_dof(system: System, probes: Vector, lam: Scalar, at: Optimum) -> tuple[Scalar, Fits]:
    """dof with its derivatives, and the fits of the probes."""
    fits, there = _fitted(at.inverse, system, probes, lam, at.rtol), dataclasses.replace(at, lam=constant(lam))
    slack = map_in_turns(
        lambda pair: least(system, lam, pair[0], pair[1], there), (probes, fits), solves_at_once(system.A.shape)
    )
    return system.signs - jnp.mean(slack), fits


def _fitted(inverse: Any, system: System, probes: Vector, lam: Scalar, rtol: Scalar) -> Fits:
    system, lam = constant((system, lam))

    def fit(z: Vector) -> Vector:
        rhs = system.restrict(system.A.rmv(z))
        return inverse.approximate(system, lam, rhs, _PROBE_SLACK * rtol, patience(rhs))

    return map_in_turns(fit, probes, solves_at_once(system.A.shape))
