"""Derivatives of x and lambda from their optimality conditions, whatever steps led there.

The conditions are A'(b - Ax) = lam M(x) x on the free variables, and slope = 0 for the rule. Each
derivative rule is written in terms that can be differentiated again, so higher orders are right too.
"""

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
from ..engines.base import Engine, State
from ..inverse.base import Inverse
from ..inverse.cg import patience
from ..model.problem import Problem
from ..model.system import System
from ..rules.base import ParameterRule
from ..spectral.curve import Expansion, log_derivative
from ..spectral.probes import Probes
from ..status import Code
from ..widths import map_in_turns, solves_at_once
from .expansion import expand_objective, expand_trace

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
    trace: Inverse | Probes | None
    dropped: Scalar
    """How many data the engine found to be no data at all."""
    inverse: Inverse
    system: System
    """Linearised at x, and restricted to the free variables."""
    rtol: Scalar

    @staticmethod
    def of(problem: Problem, engine: Engine, state: State) -> "Optimum":
        system = problem.on_active_set(state.x)
        trace, curve = engine.trace(system, state) if engine.rule.needs_trace else None, engine.curve(system, state)
        stationary = (state.code == Code.SUCCESS) | (state.code == Code.SHARED_NULL_SPACE)
        dropped = system.size - (system.size if curve is None else curve.size)
        found = state.x, state.lam, state.criterion, stationary, trace, dropped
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

    def fit(probe: Probes) -> Vector:
        return _root(_Linear(system, lam, system.A.rmv(probe.z)), probe.x, at)

    return probes._replace(x=map_in_turns(fit, probes, solves_at_once(system.A.shape)))


def _local_curve(
    system: System, x: Vector, lam: Scalar, at: Optimum, order: int
) -> tuple[Callable[[System], Expansion], Vector]:
    """The expansion about (x, lam), as a function of the system; and its first term, -dx / dlog(lam)."""
    terms, trace = _series(system, lam, x, at, order), at.trace
    if isinstance(trace, Probes):
        fits = _fits(system, lam, trace, at).x
        probe_terms = map_in_turns(
            lambda v: _series(system.homogeneous(), lam, v, at, max(order - 1, 1)), fits, solves_at_once(system.A.shape)
        )

    def curve(system: System) -> Expansion:
        objective, freedom = expand_objective(system, system.b, lam, terms, order + 1), jnp.zeros(order + 1, lam.dtype)
        if isinstance(trace, Probes):
            slack = jax.vmap(lambda z, v: expand_objective(system.homogeneous(), z, lam, v, order))(
                trace.z, probe_terms
            )
            freedom = (-jnp.mean(slack, 0)).at[0].add(system.signs)
        elif trace is not None:
            freedom = expand_trace(trace, system, lam, order)
        return Expansion(system.unit, system.size - at.dropped, lam, objective, freedom)

    return curve, terms[1]


@eqx.filter_custom_jvp
def _chosen(inputs: tuple[Problem, Hoisted], at: Optimum, *, order: int) -> tuple[Vector, Scalar, Scalar]:
    return at.x, at.lam, at.criterion


@_chosen.def_jvp
@own_rules()
def _chosen_jvp(primals: Any, tangents: Any, *, order: int) -> tuple[Any, Any]:
    inputs, at = primals
    problem = inputs[0]
    x, lam, _ = out = _chosen(inputs, at, order=order)
    curve, drift = _local_curve(problem.system, x, lam, at, order)
    respond = _response(_Stationarity(problem, lam, at), x, at)

    def conditions(inputs: tuple[Problem, Hoisted], lam: Scalar) -> tuple[Scalar, Scalar]:
        return inputs[1](curve(inputs[0].system), lam)

    # dx = direct - drift * dt, where t = log(lam); the rule's condition then fixes dt.
    direct = respond(push(lambda p: _Stationarity(p, lam, at)(x), problem, tangents[0][0]))
    d_slope, d_criterion = push(lambda inputs: conditions(inputs, lam), inputs, tangents[0])
    rate, criterion_rate = log_derivative(lambda lam: conditions(inputs, lam), lam)
    dt = d_slope * jnp.where(at.stationary, -1 / nonzero(rate), 0)
    return out, (direct - drift * dt, lam * dt, d_criterion + criterion_rate * dt)


def minimiser(problem: Problem, lam: Scalar, at: Optimum) -> Vector:
    """x, as a function of the problem and lambda."""
    return at.place(problem, _root(_Stationarity(problem, lam, at), at.x, at))


def curve_at(system: System, x: Vector, lam: Scalar) -> Expansion:
    """The misfit and the penalty of x, as a curve that holds at lam alone."""
    objective = expand_objective(system, system.b, lam, [x], 1)
    return Expansion(system.unit, system.size, lam, objective, jnp.full_like(objective, jnp.nan))


def differentiable(problem: Problem, rule: ParameterRule, at: Optimum) -> tuple[Vector, Scalar, Scalar]:
    """x, lambda and the criterion of a quadratic problem, as functions of it and the rule."""
    system = problem.system
    if (lam := rule.known) is not None:
        x = minimiser(problem, lam, at)
        return x, lam, rule.criterion(curve_at(system, x, lam), lam)

    zeros = jnp.zeros(rule.order + 2, at.lam.dtype)
    example = Expansion(system.unit, system.size, at.lam, zeros, zeros[1:])
    judge = Hoisted(lambda curve, lam: (rule.slope(curve, lam), rule.criterion(curve, lam)), example, at.lam)
    return _chosen((problem, judge), at, order=rule.order)
