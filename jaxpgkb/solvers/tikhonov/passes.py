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


class Passes(NamedTuple):
    state: State
    count: Index
    done: Flag
    anchor: Vector
    """Where M is linearised next: x, carried forward by its momentum."""
    momentum: Scalar
    free: Bool[Array, "*n"]
    flipped: Bool[Array, "*n"]
    """The variables that were last held or released."""
    release: Flag
    window: Scalar
    heading: Scalar
    """The sign of the last change in lambda."""


def converge(problem: Problem, engine: Engine, state: State) -> Passes:
    def unfinished(passes: Passes) -> Flag:
        spent = (passes.state.steps >= engine.max_steps) & passes.state.settled | (
            passes.count > 2 * engine.max_steps
        )
        return problem.sound & ~passes.done & ~spent & (passes.state.code < Code.NO_CONVERGENCE)

    def restart(passes: Passes) -> Passes:
        state = engine.improve(problem.system, passes.state, passes.window)
        return passes._replace(state=state, count=passes.count + 1, done=state.settled)

    zero, everywhere = jnp.zeros_like(state.lam), jnp.ones_like(state.x, bool)
    start = Passes(
        state,
        jnp.int32(0),
        jnp.bool_(False),
        problem.guess,
        zero,
        everywhere,
        ~everywhere,
        jnp.bool_(True),
        zero + jnp.inf,
        zero,
    )
    return lax.while_loop(
        unfinished, restart if problem.quadratic else lambda p: _reweight(problem, engine, p), start
    )


def _reweight(problem: Problem, engine: Engine, passes: Passes) -> Passes:
    old, whole = passes.state, problem.at(passes.anchor)
    system, free, window = whole, passes.free, passes.window
    if problem.bounds is not None:
        (lower, upper), descent = problem.bounds, whole.descent(old.x, old.lam)
        inward = passes.release & (((descent > 0) & (old.x < upper)) | ((descent < 0) & (old.x > lower)))
        free = ((lower < old.x) & (old.x < upper)) | inward | ((passes.count == 0) & (lower < upper))
        system = dataclasses.replace(whole, free=free, offset=jnp.where(free, 0, old.x))
        window = jnp.where(passes.release, window, 0)  # lambda waits until x has found a face

    new = engine.improve(system, old, window)
    x, release = new.x, passes.release
    if problem.bounds is not None:
        x, release = _search(problem, whole, old.x, new.x, new.lam)

    # dof jumps as variables reach their bounds, so the rule may have no exact fixed point. Narrowing the
    # window at each reversal makes lambda settle on the jump.
    move = jnp.log(new.lam / old.lam)
    reversal = (move * passes.heading < 0) & (problem.bounds is not None) & (passes.count > 2)
    window = jnp.where(
        reversal,
        0.5 * jnp.minimum(passes.window, jnp.maximum(jnp.abs(move), 0.01 * passes.window)),
        passes.window * jnp.where(new.held & passes.release, 1.3, 1),
    )
    window = jnp.where(reversal & jnp.isinf(passes.window), jnp.abs(move), window)

    tolerance = jnp.maximum(
        jnp.maximum(engine.aim.error, 10 * eps(x)), jnp.minimum(3 * new.reached.error, 1e-2)
    )
    change = jnp.maximum(
        norm(new.x - old.x), 0 if problem.edges is None else norm(new.x - passes.anchor)
    ) / nonzero(norm(new.x))
    still = ~new.held | (reversal & (jnp.abs(move) <= tolerance))
    done = new.settled & passes.release & (change <= tolerance) & still & (passes.count > 0)

    # Nesterov's momentum on the point of linearisation, dropped whenever it has overshot.
    overshot = dot(x - passes.anchor, (x - old.x) / nonzero(norm(x))) < 0
    momentum = jnp.where(overshot | (passes.count < 2), 0, passes.momentum + 1)
    anchor = x + momentum / (momentum + 3) * (x - old.x)
    flipped = jnp.where(jnp.any(free != passes.free), free != passes.free, passes.flipped)
    new = new._replace(
        x=x,
        reached=new.reached._replace(
            error=jnp.where(done, new.reached.error, jnp.maximum(new.reached.error, change))
        ),
    )
    return Passes(
        new,
        passes.count + 1,
        done,
        anchor,
        momentum,
        free,
        flipped,
        release,
        window,
        jnp.where(move == 0, passes.heading, jnp.sign(move)),
    )


def _search(problem: Problem, system: System, x: Vector, goal: Vector, lam: Scalar) -> tuple[Vector, Flag]:
    """A feasible point on the clipped path from x to `goal` that is better than x, and whether it is the end."""
    step, descent = goal - x, system.descent(x, lam)
    # Until the first bound is met the objective must fall, so the halving never skips that point.
    room = (problem.clip(goal) - x) / nonzero(step)
    first = jnp.min(jnp.where((room > 0) & (step != 0), room, 1)) * (1 + 8 * eps(x))

    def fails(t: Scalar) -> Flag:
        d = problem.clip(x + t * step) - x
        Ad = system.A.mv(d)
        return (
            (dot(Ad, Ad) + dot(d, lam * system.M.mv(d)) > 2 * dot(descent, d))
            & (t > 1e-12)
            & jnp.any(problem.clip(goal) != goal)
        )

    t = lax.while_loop(
        fails, lambda t: jnp.where((t > first) & (t / 2 < first), first, t / 2), jnp.ones_like(lam)
    )
    return problem.clip(jnp.where(t == 1, goal, x + t * step)), (t == 1) | (t <= 1e-12)
