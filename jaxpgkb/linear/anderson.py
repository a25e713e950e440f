"""Anderson acceleration of a fixed-point iteration x -> S(x).

The method remembers the last few images S(x) and steps S(x) - x. The next iterate is the affine combination of the
images for which the same combination of the steps is shortest. If S is affine, the method is GMRES, so `anderson_solve`
uses it for linear equations that are not symmetric.

Reference: H. F. Walker and P. Ni, SIAM J. Numer. Anal. 49(4), 2011.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Inexact

from ..plumbing.arrays import (
    Flag,
    Index,
    LinearMap,
    Scalar,
    Vector,
    combine,
    literal,
    norm,
    safe_divisor,
    safe_norm,
    select,
    where,
)
from ..problem.fidelity import Covariates

_DEPTH = 12
"""A linear solve remembers this many steps. A longer memory converges sooner, but costs more in each step."""
_PATIENCE = 50
"""A linear solve has stalled after this many steps without a better residual."""
_MOST_STEPS = 3000
"""A linear solve has also stalled after this many steps at one damping, which bounds the cost of slow progress."""
_NEAR_MISS = 30
"""Products that come from inexact solves may leave the residual this far above its tolerance."""
_PROGRESS = 0.999
"""A residual counts as better if it falls by this factor. On a singular G, the residual creeps towards a limit for
ever."""
_LEAST_DAMPING = 1e-3
"""The first restart has this damping, relative to the norm of G. Anderson's method would not converge on a G with a
smaller eigenvalue either."""
_DAMPING_GROWTH = 4
"""The damping grows by this factor at a restart. Faster growth saves restarts but may damp too much."""
_MOST_DAMPING = 1e3
"""Restarts end at this damping. Only products that are not finite drive it this far, and the solution is then zero."""


class Anderson(NamedTuple):
    """The memory of Anderson's method."""

    images: Inexact[Array, "depth *n"]
    steps: Inexact[Array, "depth *n"]
    """The last few S(x) are the `images` and the last few S(x) - x the `steps`, with the latest first."""
    length: Index

    @staticmethod
    def empty(depth: int, like: Vector) -> "Anderson":
        rows = jnp.zeros((depth, *like.shape), like.dtype)
        return Anderson(rows, rows, literal(0))

    def mixed(self, image: Vector, step: Vector) -> Vector:
        """Return the affine combination of `image` and the earlier images whose combined step is shortest."""
        known = (jnp.arange(len(self.steps)) < self.length).reshape(-1, *step.ndim * [1])
        # gamma = argmin |step - sum_j gamma_j (step - steps_j)|
        gamma = Covariates(where(known, step - self.steps, 0)).fit(step)
        return image - combine(gamma, where(known, image - self.images, 0))

    def after(self, image: Vector, step: Vector, keep: Flag | bool = True) -> "Anderson":
        """Return the memory with one more image and step, or an empty memory if `keep` is false."""
        images, steps = (jnp.concatenate([new[None], old[:-1]]) for new, old in zip((image, step), self, strict=False))
        return Anderson(images, steps, where(keep, self.length + 1, 0))


class _Solve(NamedTuple):
    """The state of `anderson_solve` between two steps."""

    x: Vector
    past: Anderson
    best: Vector
    least: Scalar
    """The least residual norm so far belongs to the iterate `best`."""
    idle: Index
    """This many steps have passed since `best` was found."""
    damping: Scalar


def anderson_solve(
    G: LinearMap, y: Vector, rtol: Scalar, precondition: LinearMap = lambda r: r, budget: int | None = None
) -> Vector:
    """Return (G + mu I)^-1 y, differentiable as G^-1 y, for a G of norm about 1 that need not be symmetric.

    The damping mu is 0 unless the iteration stalls, in which case the iteration starts again with a larger mu. With a
    `budget`, the result is the best iterate of so many steps. `precondition` serves G and its transpose, and may itself
    be an iterative solve to a loose tolerance.
    """

    def solve(G: LinearMap, y: Vector) -> Vector:
        size = safe_divisor(safe_norm(y))
        zeros = jnp.zeros_like(y)
        infinity = jnp.full_like(size, jnp.inf)
        depth = min(_DEPTH, budget or _DEPTH)
        start = _Solve(zeros, Anderson.empty(depth, y), zeros, infinity, literal(0), jnp.zeros_like(size))

        def has_stalled(old: _Solve) -> Flag:
            return (old.idle >= _PATIENCE) | (old.past.length >= (budget or _MOST_STEPS))

        def unfinished(old: _Solve) -> Flag:
            return (old.least > rtol) & ~has_stalled(old) & (old.damping < _MOST_DAMPING)

        def advance(old: _Solve) -> _Solve:
            # S(x) = x + P (y - G x - mu x)
            r = y / size - G(old.x) - old.damping * old.x
            step = precondition(r)
            better = norm(r) < _PROGRESS * old.least
            record = select(better, (old.x, norm(r), literal(0)), (old.best, old.least, old.idle + 1))
            new = _Solve(old.past.mixed(old.x + step, step), old.past.after(old.x + step, step), *record, old.damping)
            if budget is not None:
                return new._replace(best=where(better & (new.past.length == budget), new.x, new.best))
            again = start._replace(damping=jnp.maximum(_DAMPING_GROWTH * old.damping, _LEAST_DAMPING))
            return select(has_stalled(new) & ~(new.least <= _NEAR_MISS * rtol), again, new)

        return size * lax.while_loop(unfinished, advance, start).best + 0 * y  # A NaN in y must stay one.

    return lax.custom_linear_solve(G, y, solve, solve)
