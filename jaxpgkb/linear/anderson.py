"""Anderson's acceleration of an iteration x -> S(x). If S is affine, this is GMRES.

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

_DEPTH, _PATIENCE, _MOST_STEPS = 12, 50, 3000
"""For a linear equation: the steps that it remembers, that it takes without a better residual, and that it takes."""
_NEAR_MISS = 30
"""Products that come from inexact solves may leave the residual this far above its tolerance."""
_PROGRESS = 0.999
"""A residual counts as better if it falls by this factor. On a singular G, it creeps towards a limit for ever."""
_LEAST_DAMPING = 1e-3
"""Beside the norm of G. Anderson's method would not converge on a G with a smaller eigenvalue either."""
_DAMPING_GROWTH = 4
"""The factor on the damping from one run to the next."""
_MOST_DAMPING = 1e3
"""Only products that are not finite drive the damping this far, and the solution is then zero."""


class Anderson(NamedTuple):
    images: Inexact[Array, "depth *n"]
    steps: Inexact[Array, "depth *n"]
    """The last few S(x) and S(x) - x, the latest first."""
    length: Index

    @staticmethod
    def empty(depth: int, like: Vector) -> "Anderson":
        rows = jnp.zeros((depth, *like.shape), like.dtype)
        return Anderson(rows, rows, literal(0))

    def mixed(self, image: Vector, step: Vector) -> Vector:
        """The affine combination of this image and the earlier ones whose step is shortest."""
        known = (jnp.arange(len(self.steps)) < self.length).reshape(-1, *step.ndim * [1])
        # gamma = argmin |step - sum_j gamma_j (step - steps_j)|
        gamma = Covariates(where(known, step - self.steps, 0)).fit(step)
        return image - combine(gamma, where(known, image - self.images, 0))

    def after(self, image: Vector, step: Vector, keep: Flag | bool = True) -> "Anderson":
        """With one more pair; or empty, unless it should `keep` them."""
        images, steps = (jnp.concatenate([new[None], old[:-1]]) for new, old in zip((image, step), self, strict=False))
        return Anderson(images, steps, where(keep, self.length + 1, 0))


class _Solve(NamedTuple):
    x: Vector
    past: Anderson
    best: Vector
    least: Scalar
    """The least residual so far, which is that of `best`."""
    idle: Index
    """The steps since then."""
    damping: Scalar


def anderson_solve(
    G: LinearMap, y: Vector, rtol: Scalar, precondition: LinearMap = lambda r: r, budget: int | None = None
) -> Vector:
    """(G + mu I)^-1 y for a G of norm about 1 that need not be symmetric, differentiable as G^-1 y.

    mu is 0 unless the iteration stalls. It then starts again with a larger mu. With a `budget`, the best of so many
    steps stands. `precondition` serves G and its transpose, and may itself be a rough iterative solve.
    """

    def solve(G: LinearMap, y: Vector) -> Vector:
        size, zeros = safe_divisor(safe_norm(y)), jnp.zeros_like(y)
        far, depth = jnp.full_like(size, jnp.inf), min(_DEPTH, budget or _DEPTH)
        start = _Solve(zeros, Anderson.empty(depth, y), zeros, far, literal(0), jnp.zeros_like(size))

        def has_stalled(old: _Solve) -> Flag:
            return (old.idle >= _PATIENCE) | (old.past.length >= (budget or _MOST_STEPS))

        def unfinished(old: _Solve) -> Flag:
            return (old.least > rtol) & ~has_stalled(old) & (old.damping < _MOST_DAMPING)

        def advance(old: _Solve) -> _Solve:
            # S(x) = x + P (y - G x - mu x)
            r = y / size - G(old.x) - old.damping * old.x
            step, better = precondition(r), norm(r) < _PROGRESS * old.least
            record = select(better, (old.x, norm(r), literal(0)), (old.best, old.least, old.idle + 1))
            new = _Solve(old.past.mixed(old.x + step, step), old.past.after(old.x + step, step), *record, old.damping)
            if budget is not None:
                return new._replace(best=where(better & (new.past.length == budget), new.x, new.best))
            again = start._replace(damping=jnp.maximum(_DAMPING_GROWTH * old.damping, _LEAST_DAMPING))
            return select(has_stalled(new) & ~(new.least <= _NEAR_MISS * rtol), again, new)

        return size * lax.while_loop(unfinished, advance, start).best + 0 * y  # A NaN in y must stay one.

    return lax.custom_linear_solve(G, y, solve, solve)
