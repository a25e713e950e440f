"""Bounds on x, by an active set: solve on the free variables, then search along the clipped path to that answer."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from ..arrays import Flag, Scalar, Vector, dot, eps, nonzero
from ..engines.base import Engine, State
from ..engines.trust import TrustRegion
from ..model.problem import Problem
from ..model.system import System

_FIRST_RADIUS = 3.0
"""Of the trust region: a factor of 20 in lambda."""
_SHORTEST = 1e-12
"""The fraction of a step at which the search gives up."""


class Face(NamedTuple):
    """Which variables are free, and how the last passes came to that."""

    free: Bool[Array, "*n"]
    flipped: Bool[Array, "*n"]
    """The variables that were last held or released."""
    may_release: Flag
    """Whether variables may leave their bounds. Not after a shortened step: they would zigzag."""
    final: Flag
    """Whether the face and lambda are to stay as they are, while x settles there."""
    region: TrustRegion

    @staticmethod
    def start(x: Vector, lam: Scalar) -> "Face":
        free, zero = jnp.ones_like(x, bool), jnp.zeros_like(lam)
        return Face(free, ~free, jnp.bool_(True), jnp.bool_(False), TrustRegion(zero + _FIRST_RADIUS, zero))

    def advance(
        self, problem: Problem, engine: Engine, system: System, old: State, tolerance: Scalar
    ) -> tuple[State, Vector, Flag, "Face"]:
        """The minimiser on the next face, the feasible point that it leads to, and whether the passes may end here."""
        assert problem.bounds is not None
        (lower, upper), first, descent = problem.bounds, old.passes == 0, system.descent(old.x, old.lam)
        inward = ((descent > 0) & (old.x < upper)) | ((descent < 0) & (old.x > lower))
        free = ((lower < old.x) & (old.x < upper)) | (self.may_release & inward) | (first & (lower < upper))
        free = jnp.where(self.final, self.free, free)

        # Lambda is free on the first pass, and otherwise waits until x has found a face.
        radius = jnp.where(first, jnp.inf, jnp.where(self.may_release & ~self.final, self.region.radius, 0))
        new = engine.improve(dataclasses.replace(system, free=free, offset=jnp.where(free, 0, old.x)), old, radius)
        x, whole_step = _search(problem, system, old.x, descent + (old.lam - new.lam) * system.M.mv(old.x), new)

        move = jnp.log(new.lam / old.lam)
        region = self.region.after(move, new.held, tolerance / 10)
        flipped = jnp.where(jnp.any(free != self.free), free != self.free, self.flipped)
        # On a jump, always end on the side where the variable is free, so that the criterion is continuous.
        on_jump = self.region.reverses(move) & ((jnp.sum(flipped) != 1) | jnp.any(flipped & free))
        steady = self.final | (self.may_release & (~new.held | on_jump))
        final = steady & new.held & ~new.settled & (region.radius <= tolerance)
        return new, x, steady, Face(free, flipped, whole_step, final, region)


def _search(problem: Problem, system: System, x: Vector, descent: Vector, goal: State) -> tuple[Vector, Flag]:
    """A feasible point on the clipped path from x to `goal` that is better than x, and whether it is the end."""
    step, end = goal.x - x, problem.clip(goal.x)
    # Until the first bound is met the objective must fall, so the halving never skips that point.
    room = (end - x) / nonzero(step)
    first = jnp.min(jnp.where(room > 0, room, 1)) * (1 + 8 * eps(x))
    clipped = jnp.any(end != goal.x)

    def fails(t: Scalar) -> Flag:
        d = problem.clip(x + t * step) - x
        Ad = system.A.mv(d)
        return clipped & (t > _SHORTEST) & (dot(Ad, Ad) + dot(d, goal.lam * system.M.mv(d)) > 2 * dot(descent, d))

    t = lax.while_loop(fails, lambda t: jnp.where((t > first) & (t / 2 < first), first, t / 2), jnp.ones_like(first))
    return jnp.where(t == 1, end, problem.clip(x + t * step)), (t == 1) | (t <= _SHORTEST)
