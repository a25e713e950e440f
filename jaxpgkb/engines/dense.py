"""Small problems: one generalised SVD gives x and the rule's criterion exactly, for every lambda."""

from typing import ClassVar

import jax.numpy as jnp
from jax import lax

from ..arrays import Scalar, Vector, abs2, dot, eps, nonzero, norm
from ..inverse.base import dense_pair
from ..krylov.basis import check_definite
from ..model.system import System
from ..spectral.pencil import Pencil, Spectrum, Trace
from ..status import Code, Outcome, flag, worst
from .accuracy import Tolerance
from .exact import ExactEngine

_REFINEMENTS = 3
_CONSTRAINT = 30
"""In multiples of eps |b|: data that fit this closely where A cannot reach have no noise there."""


def factorise(system: System) -> tuple[Pencil, Outcome]:
    """The pencil of A and M on the free variables, and what it shows to be wrong with them."""
    A, M = dense_pair(system)
    a, m = jnp.sum(abs2(A), 0), jnp.abs(jnp.diagonal(M))
    indefinite = check_definite(M, m + eps(m) ** 0.5 * jnp.max(m))
    # Balance the median column: a few may be larger by many decades, or see the data only by a kernel's tail.
    alpha = nonzero(jnp.nan_to_num(jnp.nanmedian(jnp.where((a > 0) & (m > 0), a / m, jnp.nan))))
    free = jnp.ones(len(M), bool) if system.free is None else system.free.ravel()
    pencil = Pencil.of(A * free, M * free * free[:, None], alpha)
    return pencil, worst(indefinite, flag(pencil.rank < jnp.sum(free), Code.SHARED_NULL_SPACE))


def whole_curve(system: System, pencil: Pencil) -> Spectrum:
    """The exact curve of the problem that `pencil` factorises."""
    b = system.b.ravel()
    fit = pencil.fit(b)
    size, rank = system.size, jnp.sum(pencil.modes.c > 0, dtype=system.size.dtype)
    if system.A.shape[0] <= system.A.shape[1]:
        # Centred or repeated rows obey A's own constraints exactly. Counted as data, they would say there is no noise.
        size = jnp.where((fit.floor <= (_CONSTRAINT * eps(b)) ** 2 * dot(b, b)) & (rank > 0), rank, size)
    return Spectrum(system.unit, size, fit, Trace.exact(pencil.modes, size))


class DenseEngine(ExactEngine):
    name: ClassVar[str] = "dense"

    def factorise(self, system: System) -> tuple[Pencil, Spectrum, Outcome]:
        pencil, defect = factorise(system)
        return pencil, whole_curve(system, pencil), defect

    def extremes(self, factors: Pencil, curve: Spectrum) -> tuple[Scalar, Scalar]:
        return factors.modes.extremes()

    def minimiser(
        self, system: System, factors: Pencil, curve: Spectrum, lam: Scalar
    ) -> tuple[Vector, Tolerance, Outcome]:
        """Iterative refinement mends what the factorisation lost. Its last step measures what was left."""
        solve = factors.at(lam)

        def step(x: Vector, _: None) -> tuple[Vector, tuple[Scalar, Scalar]]:
            residual = system.descent(x, lam)
            return x + (correction := solve(residual)), (norm(residual), norm(correction))

        x = factors.expand(curve.fit.y(lam)).reshape(system.A.in_shape)
        x, (residuals, corrections) = lax.scan(step, x, length=_REFINEMENTS)
        reached = Tolerance(residuals[-1] / system.gradient_norm(lam), corrections[-1] / nonzero(norm(x)))
        return x, reached, jnp.int32(Code.SUCCESS)
