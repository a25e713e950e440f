"""One right-hand side of the general engine: how far it has converged, and what to add to its basis."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact

from ..inverse.base import Inverse
from ..inverse.options import CG
from ..inverse.probed import PROBE_LOOSENESS
from ..krylov.basis import Basis, row_along
from ..krylov.rows import combine
from ..model.system import System
from ..plumbing.arrays import Flag, Index, Scalar, Vector, blank, eps, norm, put, safe_divisor, when
from ..spectral.gsvd import GSVD, Fit
from .accuracy import LARGEST_ERROR, PENALTY_RTOL, InverseNorm, Tolerance, rounding_floor

KEPT = 3
"""A restart keeps x, dx / dlog(lam), and the last change in x."""
_INNER_RTOL, _INNER_STEPS = 0.1, 64
"""The default inner solve. The basis makes up for its roughness more cheaply than CG would. With far
fewer steps, a hard G fills the basis and forces restarts."""
_DERIVATIVE_LOOSENESS = {2: 120, 3: 10}
"""How much less accurate than x its derivative in log(lam) may be, by the rule's `order`. The error in a slope is of
second order in that, and the error in a curvature of first."""
_LEAST_DERIVATIVE, _LOOSEST_DERIVATIVE = 1e-3, 0.1
"""A derivative that is smaller than this share of x is measured against that share; and its largest relative error."""


class Column(NamedTuple):
    b: Vector
    beta: Scalar
    """|b|."""
    is_data: Flag

    @staticmethod
    def stack(system: System, probes: Inexact[Array, "probes *m"]) -> "Column":
        b = jnp.concatenate([system.b[None], probes])
        return Column(b, jax.vmap(norm)(b), jnp.arange(len(b)) == 0)

    def fit(self, gsvd: GSVD) -> Fit:
        """The projected problem, whose data are beta e_1."""
        return gsvd.fit(put(jnp.zeros_like(gsvd.Z[0]), 0, self.beta))


class Progress(NamedTuple):
    gsvd: GSVD
    fit: Fit
    inverse_norm: InverseNorm
    reached: Tolerance
    """Before the latest step."""
    unconverged: Flag
    """Whether that missed the tolerance."""

    @staticmethod
    def start(column: Column, inverse_norm: InverseNorm, rows: int, lam: Scalar) -> "Progress":
        gsvd, far = GSVD.blank(rows + 1, rows + 1, column.b.dtype, lam), jnp.full_like(lam, jnp.inf)
        return Progress(gsvd, column.fit(gsvd), inverse_norm, Tolerance(far, far), jnp.bool_(False))

    def coefficients(self, lam: Scalar) -> Inexact[Array, "2 k"]:
        """Those in W of x, and of dx / dlog(lam)."""
        return self.gsvd.expand(jnp.stack([self.fit.y(lam), self.fit.dy_dloglam(lam)]))


class Enlargement(eqx.Module):
    """How a basis grows: by a rough G^-1 r, for whichever of x and dx / dlog(lam) is further from its tolerance."""

    inner: CG
    inverse: Inverse
    aim: Tolerance
    order: int = eqx.field(static=True)
    """The rule's. Above 1, its lambda depends on dx / dlog(lam)."""

    def step(
        self,
        system: System,
        column: Column,
        basis: Basis,
        old: Progress,
        k: Index,
        lam: Scalar,
        passes: Index,
        kept: Vector,
        restarting: Flag,
        may_solve: Flag,
    ) -> tuple[Basis, Progress]:
        """Row k of the basis: from `kept` if `restarting`, and blank if the column has converged."""

        def direction() -> tuple[Vector, Progress]:
            # s = G^-1 r, roughly
            r, reached, unconverged = self._assess(system, column, basis, old, lam, passes)
            # In a block, a column that has converged is given zero, so that it holds up no other.
            s, inverse_norm = when(
                unconverged & may_solve,
                lambda: self._solve(system, r * unconverged, old.inverse_norm, lam),
                (r, old.inverse_norm),
            )
            return s, old._replace(inverse_norm=inverse_norm, reached=reached, unconverged=unconverged)

        s, progress = when(~restarting, direction, (kept, old._replace(unconverged=jnp.bool_(False))))

        def extend() -> tuple[Basis, Progress]:
            # w_k is s, made G-orthogonal to W. Then A W = U H and K = W'MW give the projected problem.
            new = row_along(system, basis, k, s, lam, old.gsvd.at(lam))
            gsvd = GSVD.of(*basis.projections(k, new), lam)
            return new, progress._replace(gsvd=gsvd, fit=column.fit(gsvd))

        nothing = Basis(jnp.zeros_like(column.b), system.zeros(), *blank(basis[2:]))
        return when(restarting | (progress.unconverged & may_solve), extend, (nothing, progress))

    def _residuals(
        self, system: System, column: Column, basis: Basis, old: Progress, lam: Scalar
    ) -> tuple[Inexact[Array, "targets *n"], Float[Array, " targets"], Scalar]:
        """The residuals of x and, if the rule needs it, of dx / dlog(lam); their own norms; and |lam M x|."""
        y = old.coefficients(lam)[: 1 + (self.order > 1)]
        # b - A W y = U (beta e_1 - H y), and the derivative has no b.
        misfits = (-combine(y, basis.columns_of_H)).at[0, 0].add(column.beta)

        def residual(previous: Vector, inputs: Any) -> tuple[Vector, tuple[Vector, Scalar, Scalar]]:
            # For x: r = A'(b - A x) - lam M x. For d = dx / dlog(lam): r = -A'A d - lam M (d + x).
            y, misfit = inputs
            v = combine(y, basis.W)
            gradient = lam * system.M.mv(v) + previous
            r = system.A.rmv(combine(misfit, basis.U)) - gradient
            return gradient, (r, norm(v), norm(gradient))

        residuals, sizes, gradient_norms = lax.scan(residual, system.zeros(), (y, misfits))[1]
        return residuals, sizes, gradient_norms[0]

    def _assess(
        self, system: System, column: Column, basis: Basis, old: Progress, lam: Scalar, passes: Index
    ) -> tuple[Vector, Tolerance, Flag]:
        """The residual to work on next, the accuracy of x, and whether any work is needed."""
        residuals, sizes, gradient_norm = self._residuals(system, column, basis, old, lam)
        r_norms = jax.vmap(norm)(residuals)
        errors = old.inverse_norm.error(system, lam, r_norms) / safe_divisor(
            jnp.maximum(sizes, _LEAST_DERIVATIVE * sizes[0])
        )
        reached = Tolerance(r_norms[0] / system.gradient_norm(lam), errors[0])

        as_probe = errors[0] / jnp.minimum(PROBE_LOOSENESS * self.aim.error, LARGEST_ERROR)
        excess = jnp.where(column.is_data, reached.over(self.aim), as_probe)
        excess = jnp.maximum(excess, r_norms[0] / safe_divisor(PENALTY_RTOL * gradient_norm))[None]
        if self.order > 1:
            allowed = jnp.minimum(_DERIVATIVE_LOOSENESS[min(self.order, 3)] * self.aim.error, _LOOSEST_DERIVATIVE)
            excess = jnp.append(excess, jnp.where(column.is_data, errors[1] / allowed, 0))
        excess = jnp.where(r_norms > rounding_floor(system, lam, column.beta, sizes[0], passes), excess, 0)
        # x comes first. While lambda moves, the corrections to x span dx / dlog(lam) too.
        for_derivative = (excess[-1] > excess[0]) & ((excess[0] <= 1) | (errors[0] < LARGEST_ERROR))
        return jnp.where(for_derivative, residuals[-1], residuals[0]), reached, jnp.max(excess) > 1

    def _solve(self, system: System, r: Vector, inverse_norm: InverseNorm, lam: Scalar) -> tuple[Vector, InverseNorm]:
        rtol = _INNER_RTOL if self.inner.rtol is None else jnp.maximum(self.inner.rtol, 10 * eps(lam))
        max_steps = self.inner.max_steps or _INNER_STEPS
        s = self.inverse.approximate(system, lam, r, rtol, max_steps)
        size = norm(s)
        # CG breaks down on an indefinite G. Any direction will do to find that out.
        finite = jnp.isfinite(size)
        return jnp.where(finite, s / safe_divisor(size), r), inverse_norm.after(
            lam, norm(r), jnp.where(finite, size, 0)
        )
