"""Derivatives of x and lambda from their optimality conditions, whatever steps led there.

The conditions are A'(b - Ax) = lam M(x) x on the free variables, and slope = 0 for the rule. Each
derivative rule is written in terms that can be differentiated again, so higher orders are right too.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from ..arrays import Flag, LinearMap, Scalar, Vector, nonzero, own_rules
from ..closures import Hoisted
from ..engines.base import Engine
from ..inverse.base import Inverse
from ..inverse.cg import patience
from ..model.problem import Problem
from ..model.system import System
from ..rules.base import ParameterRule
from ..spectral.curve import Bend, Expansion
from ..spectral.pencil import Pencil
from ..spectral.probes import Probes, bend_rate
from ..status import Code
from .expansion import exact_bend, expand_objective, expand_trace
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
    trace: Inverse | Probes | None
    dropped: Scalar
    """How many data the engine found to be no data at all."""
    inverse: Inverse
    system: System
    """Linearised at x, and restricted to the free variables."""
    rtol: Scalar

    @staticmethod
    def of(problem: Problem, engine: Engine, passes: Passes) -> "Optimum":
        state, face, system = passes.state, passes.face, problem.newton(passes.state.x)
        trace, curve = engine.trace(system, state) if engine.rule.needs_trace else None, engine.curve(system, state)
        pinned = None
        if face is not None and problem.bounds is not None:
            pinned = face.flipped & state.held & (jnp.sum(face.flipped) == 1)
            inside = (problem.bounds[0] < state.x) & (state.x < problem.bounds[1])
            system = dataclasses.replace(system, free=(face.free & inside) | pinned)
        stationary = (state.code == Code.SUCCESS) | (state.code == Code.SHARED_NULL_SPACE)
        dropped = system.size - (system.size if curve is None else curve.size)
        found = state.x, state.lam, state.criterion, stationary, pinned, trace, dropped
        return Optimum(*found, engine.inverse(system, state), system, engine.aim.residual)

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


class _Stationarity(eqx.Module):
    """The condition on x."""

    problem: Problem
    lam: Scalar
    at: Optimum

    def __call__(self, x: Vector, scale: Scalar | None = None) -> Vector:
        x = self.at.place(self.problem, x)
        return self.problem.at(x, scale).descent(x, self.lam)

    def scale(self, x: Vector) -> Scalar | None:
        fidelity = self.problem.fidelity
        return None if fidelity.noise is None else fidelity.fit(self.at.place(self.problem, x)).scale


class _Linear(eqx.Module):
    """The condition G x = rhs."""

    system: System
    lam: Scalar
    rhs: Vector

    def __call__(self, x: Vector, scale: None = None) -> Vector:
        return self.rhs - self.system.normal(x, self.lam)

    def scale(self, x: Vector) -> None:
        return None


def push(fn: Callable[[Any], Any], primal: Any, tangent: Any) -> Any:
    """The derivative of `fn` along `tangent`, which has None wherever it is zero."""
    moves = jax.tree.map(lambda _, t: t is not None, primal, tangent)
    moving, still = eqx.partition(primal, moves)
    return jax.jvp(lambda m: fn(eqx.combine(m, still)), (moving,), (eqx.filter(tangent, moves),))[1]


def _response(equation: _Stationarity | _Linear, x: Vector, at: Optimum) -> LinearMap:
    """How x answers a change in `equation`.

    CG needs a symmetric Jacobian. The part that passes through a noise model's scale is not, but it has rank one,
    so the Sherman-Morrison formula adds it.
    """
    scale, rescale = jax.linearize(equation.scale, x)
    jacobian = jax.linearize(lambda x: equation(x, scale), x)[1]
    invert = functools.partial(at.invert, lambda v: -jacobian(v))
    if scale is None:
        return invert
    shift = invert(jax.jvp(lambda s: equation(x, s), (scale,), (scale,))[1])
    return lambda rhs: (v := invert(rhs)) + shift * (rescale(v) / (scale - rescale(shift)))


@eqx.filter_custom_jvp
def _root(equation: _Stationarity | _Linear, x: Vector, at: Optimum) -> Vector:
    """x, which solves `equation`, with the derivative that follows from that."""
    return x


@_root.def_jvp
@own_rules()
def _root_jvp(primals: Any, tangents: Any) -> tuple[Vector, Vector]:
    equation, x, at = primals
    x = _root(equation, x, at)
    return x, _response(equation, x, at)(push(lambda e: e(x), equation, tangents[0]))


def _series(system: System, lam: Scalar, x: Vector, at: Optimum, order: int) -> list[Vector]:
    def next_term(pull: Vector, _: None) -> tuple[Vector, Vector]:
        v = at.invert(lambda v: system.normal(v, lam), lam * pull, _HIGHER_ORDER)
        return system.M.mv(v), v

    return [x, *lax.scan(next_term, system.pull(x), length=order)[1]]


@eqx.filter_custom_jvp
def _least(inputs: tuple[System, Scalar], z: Vector, x: Vector, at: Optimum) -> Scalar:
    return expand_objective(inputs[0], z, inputs[1], [x], 0)[0]


@_least.def_jvp
@own_rules()
def _least_jvp(primals: Any, tangents: Any) -> tuple[Scalar, Scalar]:
    (system, lam), z, x, at = primals
    x = _root(_Linear(system, lam, system.A.rmv(z)), x, at)
    return _least(*primals), push(lambda p: expand_objective(p[0], z, p[1], [x], 0)[0], primals[0], tangents[0])


def least(system: System, lam: Scalar, z: Vector, x: Vector, at: Optimum) -> Scalar:
    """The least objective for the data z, given the x that has it. Its first derivative takes no solve."""
    return _least((system, lam), z, x, at)


def _fits(system: System, lam: Scalar, probes: Probes, at: Optimum) -> Probes:
    """The probes, with the derivatives of their solutions."""
    return probes._replace(x=lax.map(lambda p: _root(_Linear(system, lam, system.A.rmv(p.z)), p.x, at), probes))


def _bend(problem: Problem, system: System, x: Vector, drift: Vector, centre: Scalar, lam: Scalar, at: Optimum) -> Bend:
    """It is stationary in nothing, so each vector in it needs a derivative of its own."""
    drift = at.system.restrict(_root(_Linear(system, lam, lam * system.pull(x)), drift, at))
    stiffening = problem.stiffening(x, None, -drift)
    if isinstance(at.trace, Pencil):
        return Bend(exact_bend(at.trace, system, stiffening, centre, lam), stiffening.boost, lam)
    assert isinstance(at.trace, Probes)
    return Bend(bend_rate(_fits(system, lam, at.trace, at).responses(lam), stiffening, lam), stiffening.boost, lam)


def _local_curve(
    problem: Problem, x: Vector, lam: Scalar, at: Optimum, order: int
) -> tuple[Callable[[Problem, Vector, Scalar], Expansion], Vector]:
    """The expansion about (x, lam), as a function of the problem, its point of linearisation and its own lambda.

    Also returns its first term, -dx / dlog(lam) in the quadratic model.
    """
    system, trace = problem.newton(at.place(problem, x)), at.trace
    terms = _series(system, lam, at.place(problem, x), at, order)[1:]
    if isinstance(trace, Probes):
        fits = _fits(system, lam, trace, at).x
        probe_terms = lax.map(lambda v: _series(system.homogeneous(), lam, v, at, max(order - 1, 1)), fits)

    def curve(problem: Problem, anchor: Vector, moved: Scalar) -> Expansion:
        anchor = at.place(problem, anchor)
        system = dataclasses.replace(problem.newton(anchor), free=at.free)
        objective = expand_objective(system, system.b, lam, [at.place(problem, x), *terms], order + 1)
        freedom, bend = jnp.zeros(order + 1, lam.dtype), None
        if isinstance(trace, Probes):
            slack = jax.vmap(lambda z, v: expand_objective(system.homogeneous(), z, lam, v, order))(
                trace.z, probe_terms
            )
            freedom = (-jnp.mean(slack, 0)).at[0].add(system.signs)
        elif trace is not None:
            freedom = expand_trace(trace, system, lam, order)
        if trace is not None and problem.term is not None:
            bend = _bend(problem, system, anchor, terms[0], lam, moved, at)
        return Expansion(system.unit, system.size - at.dropped, lam, objective, freedom, bend)

    return curve, terms[0]


@eqx.filter_custom_jvp
def _chosen(inputs: tuple[Problem, Hoisted], at: Optimum, *, order: int) -> tuple[Vector, Scalar, Scalar]:
    return at.x, at.lam, at.criterion


@_chosen.def_jvp
@own_rules()
def _chosen_jvp(primals: Any, tangents: Any, *, order: int) -> tuple[Any, Any]:
    inputs, at = primals
    problem = inputs[0]
    x, lam, _ = out = _chosen(inputs, at, order=order)
    curve, drift = _local_curve(problem, x, lam, at, order)
    respond = _response(_Stationarity(problem, lam, at), x, at)

    def conditions(inputs: tuple[Problem, Hoisted], anchor: Vector, t: Scalar) -> tuple[Scalar, Scalar]:
        slope, criterion = inputs[1](curve(inputs[0], anchor, lam * jnp.exp(t)), lam * jnp.exp(t))
        if at.pinned is not None:
            gap = jnp.sum(jnp.where(at.pinned, anchor - at.nearest_bound(inputs[0]), 0))
            slope = jnp.where(jnp.any(at.pinned), gap, slope)
        return slope, criterion

    # dx = direct - drift * dt, where t = log(lam); the rule's condition then fixes dt.
    direct = respond(push(lambda p: _Stationarity(p, lam, at)(x), problem, tangents[0][0]))
    placed, zero = at.place(problem, x), jnp.zeros_like(lam)
    if problem.reweighted:
        drift = respond(lam * problem.at(placed).pull(placed))
    d_slope, d_criterion = push(lambda args: conditions(args[0], args[1], zero), (inputs, x), (tangents[0], direct))
    rate, criterion_rate = jax.jvp(lambda x, t: conditions(inputs, x, t), (x, zero), (-drift, zero + 1))[1]
    dt = d_slope * jnp.where(at.stationary, -1 / nonzero(rate), 0)
    return out, (direct - drift * dt, lam * dt, d_criterion + criterion_rate * dt)


def differentiable(problem: Problem, rule: ParameterRule, at: Optimum) -> tuple[Vector, Scalar, Scalar]:
    """x, lambda and the criterion, as functions of the problem and the rule."""
    system = problem.system
    if (lam := rule.known) is not None:
        x = at.place(problem, _root(_Stationarity(problem, lam, at), at.x, at))
        objective = expand_objective(problem.at(x), system.b, lam, [x], 1)
        return x, lam, rule.criterion(Expansion(system.unit, system.size, lam, objective, objective), lam)

    zeros = jnp.zeros(rule.order + 2, at.lam.dtype)
    bend = None if at.trace is None or problem.term is None else Bend(at.lam, at.lam, at.lam)
    example = Expansion(system.unit, system.size, at.lam, zeros, zeros[1:], bend)
    judge = Hoisted(lambda curve, lam: (rule.slope(curve, lam), rule.criterion(curve, lam)), example, at.lam)
    x, lam, criterion = _chosen((problem, judge), at, order=rule.order)
    return at.place(problem, x), lam, criterion
