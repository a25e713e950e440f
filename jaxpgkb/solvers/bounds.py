"""Bounds on x, by an active set: solve on the free variables, then search along the clipped path to that answer."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from ..arrays import Flag, Scalar, Vector, dot, eps, nonzero, norm
from ..engines.base import Engine, Scope, State
from ..model.problem import Problem
from ..model.system import System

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

    @staticmethod
    def start(x: Vector) -> "Face":
        free = jnp.ones_like(x, bool)
        return Face(free, ~free, jnp.bool_(True), jnp.bool_(False))

    def on(self, system: System, x: Vector) -> System:
        return dataclasses.replace(system, free=self.free, offset=jnp.where(self.free, 0, x))

    def advance(
        self, problem: Problem, engine: Engine, system: System, old: State, scope: Scope
    ) -> tuple[State, Vector, "Face"]:
        """The minimiser on the next face, the feasible point that it leads to, and that face."""
        assert problem.bounds is not None
        (lower, upper), descent = problem.bounds, system.descent(old.x, old.lam)
        inward = ((descent > 0) & (old.x < upper)) | ((descent < 0) & (old.x > lower))
        cold = (old.passes == 0) & ~old.warm & (lower < upper)
        free = ((lower < old.x) & (old.x < upper)) | (self.may_release & inward) | cold
        free = jnp.where(self.final, self.free, free)
        face = self._replace(free=free, flipped=jnp.where(jnp.any(free != self.free), free != self.free, self.flipped))

        radius = jnp.where(self.may_release & ~self.final, scope.radius, 0)  # lambda waits until x has found a face
        new = engine.improve(face.on(system, old.x), old, scope._replace(radius=radius))
        x, whole_step = _search(problem, system, old.x, descent + (old.lam - new.lam) * system.pull(old.x), new)
        return new, x, face._replace(may_release=whole_step)

    def judge(self, before: Any, new: State, reverses: Flag, narrow: Flag) -> tuple[Flag, "Face"]:
        """Whether the passes may end here, given whether lambda has turned back, and in a `narrow` region."""
        # On a jump, always end on the side where the variable is free, so that the criterion is continuous.
        on_jump = reverses & ((jnp.sum(self.flipped) != 1) | jnp.any(self.flipped & self.free))
        steady = before.final | (before.may_release & (~new.held | on_jump))
        return steady, self._replace(final=steady & new.held & ~new.settled & narrow)


def not_pressed(problem: Problem, x: Vector, lam: Scalar) -> Bool[Array, "*n"]:
    """The variables that are free, or that only rounding could be holding at a bound."""
    assert problem.bounds is not None
    system, (lower, upper) = problem.system, problem.bounds
    descent, rounding = system.descent(x, lam), eps(x) * norm(system.b - system.A.mv(x)) / x.size**0.5
    return ((x > lower) | (descent > -rounding)) & ((x < upper) | (descent < rounding)) & (lower < upper)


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
