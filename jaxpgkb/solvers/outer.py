"""The one loop around an engine, for every solver: restarts, reweighting and bounds.

A pass replaces the penalty and the noise model by quadratics at the current x, and holds the variables that press
against their bounds. On what is left, the engine improves x and lambda.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ..arrays import Flag, Index, Scalar, Vector, constant, dot, eps, nonzero, norm, select, when
from ..engines.accuracy import LARGEST_ERROR, Tolerance
from ..engines.base import Engine, Freedom, Scope, State
from ..engines.trust import TrustRegion
from ..internals import while_loop
from ..model.problem import Problem
from ..model.system import System
from ..operators.terms import Features
from ..solution import History
from ..status import Code
from .bounds import Face

_NOISE = 3
"""A change in x of less than this many times the error of a pass says nothing about convergence."""
_FIRST_RADIUS = 3.0
"""Of the trust region: a factor of 20 in lambda."""
_OVERSHOOT = 0.5
"""A step is shortened if the objective rises at its end by this share of its fall at the start."""
_WILD = 0.1
"""A Newton model is not to be believed over a larger change in x. Lambda rests after one, and must not cause one."""
_RESTS, _CALMER = 2, 0.25
"""The true slope of dof is wild until Newton's method has caught up with a move of lambda. So lambda rests for this
many passes, one fewer while it is still travelling, and until x changes by only this share of what the move caused."""


class Passes(NamedTuple):
    state: State
    done: Flag
    region: TrustRegion
    flux: Features | None
    """The dual variable of Newton's method; None for lagged diffusivity, which the paper's solvers use."""
    face: Face | None
    rest: "_Rest"


class _Rest(NamedTuple):
    passes: Index
    """How many more lambda has to sit out."""
    jolt: Scalar
    """The change in x at its last move."""

    def after(self, change: Scalar, held: Flag, tolerance: Scalar) -> "_Rest":
        rough = change > jnp.maximum(_CALMER * self.jolt, tolerance)
        resting = _Rest(jnp.maximum(self.passes - 1, rough), self.jolt)
        return select(self.passes > 0, resting, _Rest(jnp.int32(_RESTS) - held, change))


def begin(problem: Problem, engine: Engine, lam: Scalar, keep_iterates: bool) -> Passes:
    noise = problem.fidelity.noise
    x = problem.clip(problem.guess * (noise is None or noise.trusts_data) if problem.x0 is None else problem.x0)
    far, no, zero = jnp.full_like(lam, jnp.inf), jnp.bool_(False), jnp.int32(0)
    flux = None
    if engine.minimises and problem.term is not None:  # with no flux, the first step is one of lagged diffusivity
        flux = jax.tree.map(lambda f: f * (problem.x0 is not None), problem.predict(x, None, x))
    face = None if problem.bounds is None else Face.start(x)
    state = State(
        *(x, lam, far, zero, jnp.bool_(engine.searches), Tolerance(far, far), no, zero, zero),
        history=History.empty(engine.max_steps, x, keep_iterates),
        work=None,
        freedom=Freedom(jnp.nan * lam, jnp.nan * lam),
        drift=jnp.zeros_like(x) if flux is not None and engine.rule.needs_trace else None,
        warm=jnp.bool_(problem.x0 is not None),
    )
    system = problem.system if flux is None else dataclasses.replace(problem.system, tilt=x, level=lam)
    system = system if face is None else face.on(system, x)
    region = TrustRegion(jnp.full_like(lam, _FIRST_RADIUS), jnp.zeros_like(lam))
    return Passes(
        state._replace(work=engine.start(system, state)),
        no,
        region,
        flux,
        face,
        _Rest(jnp.int32(problem.even & (state.drift is not None)), far),
    )


def converge(problem: Problem, engine: Engine, passes: Passes, most: int, reversible: bool = False) -> Passes:
    """At `most` so many passes. If `reversible`, reverse mode goes through them, and each starts its steps afresh."""

    def unfinished(passes: Passes) -> Flag:
        state = passes.state
        spent = (state.passes >= most) | ((not reversible) & (state.steps >= engine.max_steps) & state.settled)
        return problem.sound & ~passes.done & ~spent & (state.code < Code.NO_CONVERGENCE)

    def one_pass(passes: Passes) -> Passes:
        new = _restart(problem, engine, passes) if problem.quadratic else _reweight(problem, engine, passes)
        return new._replace(state=new.state._replace(passes=passes.state.passes + 1))

    if problem.quadratic and engine.direct:  # outside any loop, the samples of a stack share the factorisation
        return one_pass(passes)
    if not reversible:
        return lax.while_loop(unfinished, one_pass, passes)
    if problem.quadratic:
        return when(problem.sound, lambda: one_pass(passes), passes)
    return while_loop(unfinished, one_pass, passes, max_steps=most, kind="checkpointed")


def _restart(problem: Problem, engine: Engine, passes: Passes) -> Passes:
    state = engine.improve(problem.system, passes.state, Scope(jnp.full_like(passes.state.lam, jnp.inf)))
    return passes._replace(state=state, done=state.settled)


def _model(problem: Problem, passes: Passes) -> tuple[System, Scope]:
    """The quadratic problem of the next pass."""
    old, flux, radius, fell = passes.state, passes.flux, passes.region.radius, passes.region.streak < 0
    if flux is None:  # lambda is free on the first pass
        return problem.at(old.x), Scope(jnp.where(old.passes == 0, jnp.inf, radius), fell=fell)
    stiffening = None if old.drift is None else problem.stiffening(old.x, flux, -old.drift)
    if old.drift is not None:
        radius = jnp.minimum(radius, jnp.where(old.passes > 0, _WILD * norm(old.x) / nonzero(norm(old.drift)), radius))
    return problem.newton(old.x, flux), Scope(jnp.where(passes.rest.passes > 0, 0, radius), True, stiffening, fell)


def _reweight(problem: Problem, engine: Engine, passes: Passes) -> Passes:
    old, face, (system, scope) = passes.state, passes.face, _model(problem, passes)
    tolerance = jnp.maximum(engine.pass_tolerance, 10 * eps(old.x))
    if face is None:
        new = engine.improve(system, old, scope)
        x = new.x
    else:
        new, x, face = face.advance(problem, engine, system, old, scope)
    flux = None if passes.flux is None else problem.predict(old.x, passes.flux, x)
    if problem.reweighted and engine.minimises:
        x = _shortened(problem, system, old.x, x, new.lam)

    change = constant(norm(new.x - old.x) / nonzero(norm(new.x)))
    move = jnp.log(nonzero(new.lam) / nonzero(old.lam))
    region, reverses = passes.region.after(move, new.held, tolerance / 10), passes.region.reverses(move)
    steady = ~new.held | (reverses & (region.radius <= jnp.sqrt(tolerance)))
    if face is not None:
        steady, face = face.judge(passes.face, new, reverses, region.radius <= tolerance)

    noise = jnp.minimum(_NOISE * new.reached.error, LARGEST_ERROR)
    rest = (
        passes.rest
        if new.drift is None
        else select(
            problem.even, passes.rest.after(change, new.held, tolerance), _Rest(jnp.int32(change > _WILD), change)
        )
    )
    done = (
        new.settled & steady & (passes.rest.passes == 0) & (old.passes > 0) & (change <= jnp.maximum(tolerance, noise))
    )
    error = jnp.where(done, new.reached.error, jnp.maximum(new.reached.error, change))
    return Passes(
        new._replace(x=x, reached=new.reached._replace(error=error)), done, constant(region), flux, face, rest
    )


def _shortened(problem: Problem, system: System, x: Vector, goal: Vector, lam: Scalar) -> Vector:
    """`goal`, or by a secant the best point before it. A model can understate the curvature."""
    fall, rise = dot(system.descent(x, lam), goal - x), -dot(problem.at(goal).descent(goal, lam), goal - x)
    overshot = (fall > 0) & (rise > _OVERSHOOT * fall)
    return jnp.where(overshot, x + jnp.maximum(fall / nonzero(fall + rise), 0.1) * (goal - x), goal)
