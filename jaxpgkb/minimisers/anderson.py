"""Anderson's acceleration of an iteration x -> S(x). If S is affine, this is GMRES.

Reference: H. F. Walker and P. Ni, SIAM J. Numer. Anal. 49(4), 2011.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Inexact

from ..model.fidelity import Covariates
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
    where,
)

_DEPTH, _MOST_STEPS = 12, 100
"""For a linear equation. It takes about as many steps as Gauss-Newton did."""
_NEAR_MISS = 30
"""Products that come from inexact solves may leave the residual this far above its tolerance."""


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


def fixed_point(T: LinearMap, y: Vector, rtol: Scalar) -> Vector:
    """The x for which x = T x + y, differentiable as the exact solve. It is NaN if the iteration fails."""

    def solve(one_minus_T: LinearMap, y: Vector) -> Vector:
        size = safe_divisor(safe_norm(y))

        def advance(carry: tuple[Vector, Anderson, Vector, Scalar]) -> tuple[Vector, Anderson, Vector, Scalar]:
            x, past, best, least = carry
            step = y / size - one_minus_T(x)
            best = where(norm(step) < least, x, best)
            return past.mixed(x + step, step), past.after(x + step, step), best, jnp.minimum(norm(step), least)

        start = y / size, Anderson.empty(_DEPTH, y), y / size, jnp.full_like(size, jnp.inf)
        _, _, x, residual = lax.while_loop(lambda c: (c[3] > rtol) & (c[1].length < _MOST_STEPS), advance, start)
        return where(residual <= _NEAR_MISS * rtol, size * x, jnp.nan)

    return lax.custom_linear_solve(lambda x: x - T(x), y, solve, solve)
