"""Derivatives of x and lambda from their optimality conditions, whatever steps led there.

The conditions are A'(b - Ax) = lam M(x) x on the free variables, and slope = 0 for the rule. Each
derivative rule is written in terms that can be differentiated again, so higher orders are right too.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Bool

from ..arrays import Flag, LinearMap, Scalar, Vector, nonzero
from ..closures import Hoisted
from ..engines.base import Engine
from ..inverse.base import Inverse
from ..inverse.cg import patience
from ..model.problem import Problem
from ..model.system import System
from ..rules.base import ParameterRule
from ..spectral.pencil import Pencil
from ..spectral.probes import Probes
from ..status import Code
from .expansion import Expansion, expand_objective, expand_trace
from .outer import Passes

_FIRST_ORDER, _HIGHER_ORDER = 5, 300
"""How much looser than the solve for x are those for its derivative, and for the terms that only move lambda."""
_LOOSEST = 1e-3


class Optimum(eqx.Module):
    """What the iteration found. Nothing in it carries a derivative."""

    x: Vector
    lam: Scalar
    criterion: Scalar
    stationary: Flag
    """False if lambda is at an end of its range, where it follows no condition."""
    pinned: Bool[Array, "*n"] | None
    """If lambda rests on a jump in dof, the one variable that just touches its bound there."""
    trace: Pencil | Probes | None
    inverse: Inverse
    system: System
    """Linearised at x, and restricted to the free variables."""
    rtol: Scalar

    @staticmethod
    def of(problem: Problem, engine: Engine, passes: Passes) -> "Optimum":
        state, face, system = passes.state, passes.face, problem.at(passes.state.x)
        inverse, trace = engine.inverse(system, state), engine.trace(system, state) if engine.rule.needs_trace else None
        pinned = None
        if face is not None and problem.bounds is not None:
            pinned = face.flipped & state.held & (jnp.sum(face.flipped) == 1)
            inside = (problem.bounds[0] < state.x) & (state.x < problem.bounds[1])
            system = dataclasses.replace(system, free=(face.free & inside) | pinned)
        stationary = (state.code == Code.SUCCESS) | (state.code == Code.SHARED_NULL_SPACE)
        return Optimum(
            state.x, state.lam, state.criterion, stationary, pinned, trace, inverse, system, engine.aim.residual
        )

    @property
    def free(self) -> Bool[Array, "*n"] | None:
        return self.system.free

    def invert(self, G: LinearMap, rhs: Vector, looser: float = _FIRST_ORDER) -> Vector:
        restrict, limits = self.system.restrict, (jnp.minimum(looser * self.rtol, _LOOSEST), patience(rhs))
        x, _ = self.inverse.solve(
            self.system, self.lam, lambda v: restrict(G(restrict(v))), restrict(rhs), *limits, strict=jnp.bool_(True)
        )
        return restrict(x)

    def nearest_bound(self, problem: Problem) -> Vector:
        assert problem.bounds is not None
        lower, upper = problem.bounds
        bound = jnp.where(self.x - lower <= upper - self.x, lower, upper)
        return jnp.where(jnp.isfinite(bound), bound, 0)

    def place(self, problem: Problem, x: Vector) -> Vector:
        """x with the variables that are held tied to their bounds."""
        return x if self.free is None else jnp.where(self.free, x, self.nearest_bound(problem))


def _stationarity(problem: Problem, lam: Scalar, at: Optimum, x: Vector) -> Vector:
    x = at.place(problem, x)
    return problem.at(x).descent(x, lam)


def _push(fn: Callable[[Any], Any], primal: Any, tangent: Any) -> Any:
    """The derivative of `fn` along `tangent`, which has None wherever it is zero."""
    moves = jax.tree.map(lambda _, t: t is not None, primal, tangent)
    moving, still = eqx.partition(primal, moves)
    return jax.jvp(lambda m: fn(eqx.combine(m, still)), (moving,), (eqx.filter(tangent, moves),))[1]


def _hessian(equation: Callable[[Vector], Vector], x: Vector) -> LinearMap:
    jacobian = jax.linearize(equation, x)[1]
    return lambda v: -jacobian(v)


@eqx.filter_custom_jvp
def _root(equation: Partial, x: Vector, at: Optimum) -> Vector:
    """x, which solves `equation`, with the derivative that follows from that."""
    return x


@_root.def_jvp
def _root_jvp(primals: Any, tangents: Any) -> tuple[Vector, Vector]:
    equation, x, at = primals
    x = _root(equation, x, at)
    return x, at.invert(_hessian(equation, x), _push(lambda e: e(x), equation, tangents[0]))


def _series(system: System, lam: Scalar, x: Vector, at: Optimum, order: int) -> list[Vector]:
    def next_term(v: Vector, _: None) -> tuple[Vector, Vector]:
        v = at.invert(lambda v: system.normal(v, lam), lam * system.M.mv(v), _HIGHER_ORDER)
        return v, v

    return [x, *lax.scan(next_term, x, length=order)[1]]


def _probe_equation(system: System, lam: Scalar, z: Vector, x: Vector) -> Vector:
    return dataclasses.replace(system, b=z).descent(x, lam)


def _local_curve(
    problem: Problem, x: Vector, lam: Scalar, at: Optimum, order: int
) -> tuple[Callable[[Problem, Vector], Expansion], Vector]:
    """The expansion about (x, lam), as a function of the problem and of the point where M is linearised.

    Also returns its first term, -dx / dlog(lam) at a frozen M.
    """
    system, trace = problem.at(at.place(problem, x)), at.trace
    terms = _series(system, lam, at.place(problem, x), at, order)[1:]

    def probe_series(probe: tuple[Vector, Vector]) -> list[Vector]:
        x_z = _root(Partial(_probe_equation, system, lam, probe[0]), probe[1], at)
        return _series(system, lam, x_z, at, max(order - 1, 1))

    probe_terms = lax.map(probe_series, (trace.z, trace.x)) if isinstance(trace, Probes) else None

    def curve(problem: Problem, anchor: Vector) -> Expansion:
        system = dataclasses.replace(problem.at(at.place(problem, anchor)), free=at.free)
        objective = expand_objective(system, system.b, lam, [at.place(problem, x), *terms], order + 1)
        freedom = jnp.zeros(order + 1, lam.dtype)
        if isinstance(trace, Probes):
            slack = jax.vmap(lambda z, v: expand_objective(system, z, lam, v, order))(trace.z, probe_terms)
            freedom = (-jnp.mean(slack, 0)).at[0].add(system.size)
        elif trace is not None:
            freedom = expand_trace(system, trace, lam, order)
        return Expansion(system.unit, system.size, lam, objective, freedom)

    return curve, terms[0]


@eqx.filter_custom_jvp
def _chosen(inputs: tuple[Problem, Hoisted], at: Optimum, *, order: int) -> tuple[Vector, Scalar, Scalar]:
    return at.x, at.lam, at.criterion


@_chosen.def_jvp
def _chosen_jvp(primals: Any, tangents: Any, *, order: int) -> tuple[Any, Any]:
    inputs, at = primals
    problem = inputs[0]
    x, lam, _ = out = _chosen(inputs, at, order=order)
    curve, drift = _local_curve(problem, x, lam, at, order)
    hessian = _hessian(Partial(_stationarity, problem, lam, at), x)

    def conditions(inputs: tuple[Problem, Hoisted], anchor: Vector, t: Scalar) -> tuple[Scalar, Scalar]:
        slope, criterion = inputs[1](curve(inputs[0], anchor), lam * jnp.exp(t))
        if at.pinned is not None:
            gap = jnp.sum(jnp.where(at.pinned, anchor - at.nearest_bound(inputs[0]), 0))
            slope = jnp.where(jnp.any(at.pinned), gap, slope)
        return slope, criterion

    # dx = direct - drift * dt, where t = log(lam); the rule's condition then fixes dt.
    direct = at.invert(hessian, _push(lambda p: _stationarity(p, lam, at, x), problem, tangents[0][0]))
    placed, zero = at.place(problem, x), jnp.zeros_like(lam)
    if problem.term is not None:
        drift = at.invert(hessian, lam * problem.at(placed).M.mv(placed), _HIGHER_ORDER)
    d_slope, d_criterion = _push(lambda args: conditions(args[0], args[1], zero), (inputs, x), (tangents[0], direct))
    rate, criterion_rate = jax.jvp(lambda x, t: conditions(inputs, x, t), (x, zero), (-drift, zero + 1))[1]
    dt = d_slope * jnp.where(at.stationary, -1 / nonzero(rate), 0)
    return out, (direct - drift * dt, lam * dt, d_criterion + criterion_rate * dt)


def differentiable(problem: Problem, rule: ParameterRule, at: Optimum) -> tuple[Vector, Scalar, Scalar]:
    """x, lambda and the criterion, as functions of the problem and the rule."""
    system = problem.system
    if (lam := rule.known) is not None:
        x = at.place(problem, _root(Partial(_stationarity, problem, lam, at), at.x, at))
        objective = expand_objective(problem.at(x), system.b, lam, [x], 1)
        return x, lam, rule.criterion(Expansion(system.unit, system.size, lam, objective, objective), lam)

    zeros = jnp.zeros(rule.order + 2, at.lam.dtype)
    example = Expansion(system.unit, system.size, at.lam, zeros, zeros[1:])
    judge = Hoisted(lambda curve, lam: (rule.slope(curve, lam), rule.criterion(curve, lam)), example, at.lam)
    x, lam, criterion = _chosen((problem, judge), at, order=rule.order)
    return at.place(problem, x), lam, criterion
