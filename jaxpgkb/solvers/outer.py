"""The one loop around an engine, for every solver: restarts, lagged diffusivity and bounds.

A pass freezes M at the current x and holds the variables that press against their bounds. What is left is a
quadratic problem, on which the engine improves x and lambda.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from ..arrays import Flag, Scalar, Vector, constant, dot, eps, nonzero, norm, when
from ..engines.accuracy import LARGEST_ERROR, Tolerance
from ..engines.base import Engine, State
from ..internals import while_loop
from ..model.problem import Problem
from ..solution import History
from ..status import Code
from .bounds import Face

_NOISE = 3
"""A change in x of less than this many times the error of a pass says nothing about convergence."""


class Passes(NamedTuple):
    state: State
    done: Flag
    anchor: Vector | None
    """Where M is linearised next: x, carried forward by its momentum."""
    momentum: Scalar
    face: Face | None


def begin(problem: Problem, engine: Engine, lam: Scalar, keep_iterates: bool) -> Passes:
    system, face = problem.system, None
    x, far, no, zero = problem.clip(system.zeros()), jnp.full_like(lam, jnp.inf), jnp.bool_(False), jnp.int32(0)
    if problem.bounds is not None:
        face = Face.start(x, lam)
        system = dataclasses.replace(system, free=face.free, offset=x)
    history, held = History.empty(engine.max_steps, x, keep_iterates), jnp.bool_(engine.searches)
    state = State(x, lam, far, zero, held, Tolerance(far, far), no, zero, zero, history, engine.start(system, lam))
    return Passes(state, no, None if problem.term is None else problem.guess, jnp.zeros_like(lam), face)


def converge(problem: Problem, engine: Engine, passes: Passes, most: int, reversible: bool = False) -> Passes:
    """At `most` so many passes. If `reversible`, reverse mode goes through them, and each starts its steps afresh."""

    def unfinished(passes: Passes) -> Flag:
        state = passes.state
        spent = (state.passes >= most) | ((not reversible) & (state.steps >= engine.max_steps) & state.settled)
        return problem.sound & ~passes.done & ~spent & (state.code < Code.NO_CONVERGENCE)

    def one_pass(passes: Passes) -> Passes:
        new = _restart(problem, engine, passes) if problem.quadratic else _reweight(problem, engine, passes)
        return new._replace(state=new.state._replace(passes=passes.state.passes + 1))

    if not reversible:
        return lax.while_loop(unfinished, one_pass, passes)
    if problem.quadratic:
        return when(problem.sound, lambda: one_pass(passes), passes)
    return while_loop(unfinished, one_pass, passes, max_steps=most, kind="checkpointed")


def _restart(problem: Problem, engine: Engine, passes: Passes) -> Passes:
    state = engine.improve(problem.system, passes.state, jnp.full_like(passes.momentum, jnp.inf))
    return passes._replace(state=state, done=state.settled)


def _reweight(problem: Problem, engine: Engine, passes: Passes) -> Passes:
    old, anchor, face = passes.state, passes.anchor, passes.face
    system = problem.system if anchor is None else problem.at(anchor)
    tolerance = jnp.maximum(engine.pass_tolerance, 10 * eps(old.x))
    if face is None:
        new = engine.improve(system, old, jnp.full_like(tolerance, jnp.inf))
        x, steady = new.x, ~new.held
    else:
        new, x, steady, face = face.advance(problem, engine, system, old, tolerance)

    change = norm(new.x - old.x) if anchor is None else jnp.maximum(norm(new.x - old.x), norm(new.x - anchor))
    change = constant(change / nonzero(norm(new.x)))
    noise = jnp.minimum(_NOISE * new.reached.error, LARGEST_ERROR)
    done = new.settled & steady & (old.passes > 0) & (change <= jnp.maximum(tolerance, noise))
    error = jnp.where(done, new.reached.error, jnp.maximum(new.reached.error, change))
    new, momentum = new._replace(x=x, reached=new.reached._replace(error=error)), passes.momentum

    if anchor is not None:  # Nesterov's momentum on the point of linearisation, dropped whenever it has overshot
        overshot = dot(x - anchor, x - old.x) < 0
        momentum = jnp.where(overshot | (old.passes < 2), 0, momentum + 1)
        anchor = x + momentum / (momentum + 3) * (x - old.x)
    return Passes(new, done, anchor, momentum, face)
