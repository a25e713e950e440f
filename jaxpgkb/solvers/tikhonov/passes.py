"""The loop around an engine: restarts, lagged diffusivity and the active set of the bounds, all in one.

A pass freezes M at the current x and holds the variables that press against their bounds. What is left is a
quadratic problem, on which the engine improves x and lambda.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from ...arrays import Flag, Scalar, Vector, dot, eps, nonzero, norm
from ...krylov.basis import Index
from ...krylov.system import System
from ...status import Code
from ..problem import Problem
from .engine import Engine, State


class _Damper(NamedTuple):
    """A limit on the move of log(lam) in one pass.

    dof jumps whenever a variable reaches its bound, so a rule may have no exact fixed point. Narrowing the
    window at each reversal makes lambda settle on the jump.
    """

    window: Scalar
    run: Scalar
    """How many moves in a row went the same way, signed."""

    def after(self, move: Scalar, held: Flag, floor: Scalar) -> tuple["_Damper", Flag]:
        reversal = move * self.run < 0
        run = jnp.where(reversal, 0, self.run) + jnp.sign(move)
        factor = jnp.where(reversal, 0.6, jnp.where(held & (move != 0) & (jnp.abs(run) > 8), 1.5, 1))
        return _Damper(jnp.maximum(factor * self.window, floor), run), reversal


class Passes(NamedTuple):
    state: State
    made: Index
    done: Flag
    anchor: Vector
    """Where M is linearised next: x, carried forward by its momentum."""
    momentum: Scalar
    free: Bool[Array, "*n"]
    flipped: Bool[Array, "*n"]
    """The variables that were last held or released."""
    release: Flag
    """Whether variables may leave their bounds. Not after a shortened step: they would zigzag."""
    dwell: Flag
    """Whether to keep the face and lambda as they are: both are final, and x has yet to settle there."""
    damper: _Damper


def converge(problem: Problem, engine: Engine, state: State) -> Passes:
    def unfinished(passes: Passes) -> Flag:
        state = passes.state
        spent = ((state.steps >= engine.max_steps) & state.settled) | (passes.made > 2 * engine.max_steps)
        return problem.sound & ~passes.done & ~spent & (state.code < Code.NO_CONVERGENCE)

    def restart(passes: Passes) -> Passes:
        state = engine.improve(problem.system, passes.state, passes.damper.window)
        return passes._replace(state=state, made=passes.made + 1, done=state.settled)

    zero, free, no = jnp.zeros_like(state.lam), jnp.ones_like(state.x, bool), jnp.bool_(False)
    damper = _Damper(zero + (jnp.inf if problem.bounds is None else 3), zero)
    start = Passes(state, jnp.int32(0), no, problem.guess, zero, free, ~free, ~no, no, damper)
    return lax.while_loop(unfinished, restart if problem.quadratic else lambda p: _reweight(problem, engine, p), start)


def _reweight(problem: Problem, engine: Engine, passes: Passes) -> Passes:
    old, system, first = passes.state, problem.at(passes.anchor), passes.made == 0
    tolerance = jnp.maximum(engine.pass_tolerance, 10 * eps(old.x))
    if problem.bounds is None:
        new = engine.improve(system, old, passes.damper.window)
        x, steady = new.x, jnp.bool_(True)
    else:
        new, x, steady, passes = _bounded_pass(problem, engine, system, passes, tolerance)

    change = norm(new.x - old.x)
    if problem.edges is not None:
        change = jnp.maximum(change, norm(new.x - passes.anchor))
    change, noise = change / nonzero(norm(new.x)), jnp.minimum(3 * new.reached.error, 1e-2)
    done = new.settled & steady & ~first & (change <= jnp.maximum(tolerance, noise))
    error = jnp.where(done, new.reached.error, jnp.maximum(new.reached.error, change))

    # Nesterov's momentum on the point of linearisation, dropped whenever it has overshot.
    overshot = dot(x - passes.anchor, (x - old.x) / nonzero(norm(x))) < 0
    momentum = jnp.where(overshot | (passes.made < 2), 0, passes.momentum + 1)
    return passes._replace(
        state=new._replace(x=x, reached=new.reached._replace(error=error)),
        made=passes.made + 1,
        done=done,
        anchor=x + momentum / (momentum + 3) * (x - old.x),
        momentum=momentum,
    )


def _bounded_pass(
    problem: Problem, engine: Engine, system: System, passes: Passes, tolerance: Scalar
) -> tuple[State, Vector, Flag, Passes]:
    """The minimiser on a face, the feasible point that it leads to, and whether the passes may end here."""
    assert problem.bounds is not None
    (lower, upper), old, first = problem.bounds, passes.state, passes.made == 0
    descent = system.descent(old.x, old.lam)
    inward = ((descent > 0) & (old.x < upper)) | ((descent < 0) & (old.x > lower))
    free = ((lower < old.x) & (old.x < upper)) | (passes.release & inward) | (first & (lower < upper))
    free = jnp.where(passes.dwell, passes.free, free)
    face = dataclasses.replace(system, free=free, offset=jnp.where(free, 0, old.x))

    # Lambda is free on the first pass, and otherwise waits until x has found a face.
    new = engine.improve(face, old, jnp.where(first, jnp.inf, (passes.release & ~passes.dwell) * passes.damper.window))
    x, release = _search(problem, system, old.x, new.x, new.lam)
    damper, reversal = passes.damper.after(jnp.log(new.lam / old.lam), new.held, tolerance / 10)
    flipped = jnp.where(jnp.any(free != passes.free), free != passes.free, passes.flipped)
    # On a jump, always end on the side where the variable is free, so that the criterion is continuous.
    on_jump = reversal & ((jnp.sum(flipped) != 1) | jnp.any(flipped & free))
    steady = passes.dwell | (passes.release & (~new.held | on_jump))
    dwell = steady & new.held & ~new.settled & (damper.window <= tolerance)
    return new, x, steady, passes._replace(free=free, flipped=flipped, release=release, dwell=dwell, damper=damper)


def _search(problem: Problem, system: System, x: Vector, goal: Vector, lam: Scalar) -> tuple[Vector, Flag]:
    """A feasible point on the clipped path from x to `goal` that is better than x, and whether it is the end."""
    step, descent, end = goal - x, system.descent(x, lam), problem.clip(goal)
    # Until the first bound is met the objective must fall, so the halving never skips that point.
    room = (end - x) / nonzero(step)
    first = jnp.min(jnp.where(room > 0, room, 1)) * (1 + 8 * eps(x))

    def fails(t: Scalar) -> Flag:
        d = problem.clip(x + t * step) - x
        Ad = system.A.mv(d)
        worse = dot(Ad, Ad) + dot(d, lam * system.M.mv(d)) > 2 * dot(descent, d)
        return worse & (t > 1e-12) & jnp.any(end != goal)

    t = lax.while_loop(fails, lambda t: jnp.where((t > first) & (t / 2 < first), first, t / 2), jnp.ones_like(lam))
    return jnp.where(t == 1, end, problem.clip(x + t * step)), (t == 1) | (t <= 1e-12)
