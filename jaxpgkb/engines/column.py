"""One right-hand side of the general engine: how far it has converged, and what to add to its basis."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact

from ..arrays import Flag, Index, Scalar, Vector, blank, eps, nonzero, norm, put, when
from ..inverse.base import Inverse
from ..inverse.options import CG
from ..krylov.basis import Basis, row_along
from ..krylov.rows import combine
from ..model.system import System
from ..spectral.pencil import Fit, Pencil
from .accuracy import BALANCE, LARGEST_ERROR, Gain, Tolerance, rounding_floor

SEEDS = 3
"""A restart keeps x, its drift with lambda, and its last change."""
_INNER_RTOL, _INNER_STEPS = 0.1, 64
"""The default inner solve. The basis makes up for its roughness more cheaply than CG would. With far
fewer steps, a hard G fills the basis and forces restarts."""
_PROBE_SLACK = 30
"""A probe may be this much less accurate than x, since the error of the trace is of second order in it."""
_DRIFT_SLACK = {2: 120, 3: 10}
"""The same for the drift, by the rule's `order`: a slope needs it to second order, a curvature to first."""
_LEAST_DRIFT, _LOOSEST_DRIFT = 1e-3, 0.1
"""A drift that is smaller than this share of x is measured against that share; and its largest relative error."""


class Column(NamedTuple):
    b: Vector
    beta: Scalar
    """|b|."""
    is_data: Flag

    @staticmethod
    def stack(system: System, probes: Inexact[Array, "probes *m"]) -> "Column":
        b = jnp.concatenate([system.b[None], probes])
        return Column(b, jax.vmap(norm)(b), jnp.arange(len(b)) == 0)

    def fit(self, pencil: Pencil) -> Fit:
        """The projected problem, whose data are beta e_1."""
        return pencil.fit(put(jnp.zeros_like(pencil.Z[0]), 0, self.beta))


class Progress(NamedTuple):
    pencil: Pencil
    fit: Fit
    gain: Gain
    reached: Tolerance
    """Before the latest step."""
    unmet: Flag
    """Whether that missed the tolerance."""

    @staticmethod
    def start(column: Column, gain: Gain, rows: int, lam: Scalar) -> "Progress":
        pencil, far = Pencil.blank(rows + 1, rows + 1, column.b.dtype, lam), jnp.full_like(lam, jnp.inf)
        return Progress(pencil, column.fit(pencil), gain, Tolerance(far, far), jnp.bool_(False))

    def coefficients(self, lam: Scalar) -> Inexact[Array, "2 k"]:
        """Those in W of x, and of its drift -dx / dlog(lam)."""
        return self.pencil.expand(jnp.stack([self.fit.y(lam), self.fit.drift(lam)]))


class Growth(eqx.Module):
    """How a basis grows: by a rough G^-1 r, for whichever of x and its drift is further from its tolerance."""

    inner: CG
    inverse: Inverse
    aim: Tolerance
    order: int = eqx.field(static=True)
    """The rule's. Above 1, its lambda depends on the drift."""

    def step(
        self,
        system: System,
        column: Column,
        basis: Basis,
        old: Progress,
        k: Index,
        lam: Scalar,
        passes: Index,
        seed: Vector,
        seeding: Flag,
        may_solve: Flag,
    ) -> tuple[Basis, Progress]:
        """Row k of the basis: from `seed` if `seeding`, and blank if the column has converged."""

        def direction() -> tuple[Vector, Progress]:
            r, reached, unmet = self._assess(system, column, basis, old, lam, passes)
            # In a block, a column that has converged is given zero, so that it holds up no other.
            s, gain = when(unmet & may_solve, lambda: self._solve(system, r * unmet, old.gain, lam), (r, old.gain))
            return s, old._replace(gain=gain, reached=reached, unmet=unmet)

        s, progress = when(~seeding, direction, (seed, old._replace(unmet=jnp.bool_(False))))

        def extend() -> tuple[Basis, Progress]:
            new = row_along(system, basis, k, s, lam, old.pencil.at(lam))
            pencil = Pencil.of(*basis.projections(k, new), lam)
            return new, progress._replace(pencil=pencil, fit=column.fit(pencil))

        nothing = Basis(jnp.zeros_like(column.b), system.zeros(), *blank(basis[2:]))
        return when(seeding | (progress.unmet & may_solve), extend, (nothing, progress))

    def _residuals(
        self, system: System, column: Column, basis: Basis, old: Progress, lam: Scalar
    ) -> tuple[Inexact[Array, "targets *n"], Float[Array, " targets"], Scalar]:
        """The residuals of x and, if the rule needs it, of its drift; their own norms; and |lam M x|."""
        y = old.coefficients(lam)[: 1 + (self.order > 1)]
        misfits = (-combine(y, basis.columns_of_H)).at[0, 0].add(column.beta)

        def target(source: Vector, inputs: Any) -> tuple[Vector, tuple[Vector, Scalar, Scalar]]:
            """The drift d solves G d = lam M x, so the pull of x is the `source` of the next."""
            y, misfit = inputs
            v = combine(y, basis.W)
            pull = lam * system.M.mv(v) - source
            r = system.A.rmv(combine(misfit, basis.U)) - pull
            return pull, (r, norm(v), norm(pull))

        residuals, sizes, pulls = lax.scan(target, system.zeros(), (y, misfits))[1]
        return residuals, sizes, pulls[0]

    def _assess(
        self, system: System, column: Column, basis: Basis, old: Progress, lam: Scalar, passes: Index
    ) -> tuple[Vector, Tolerance, Flag]:
        """The residual to work on next, the accuracy of x, and whether any work is needed."""
        residuals, sizes, pull = self._residuals(system, column, basis, old, lam)
        r_norms = jax.vmap(norm)(residuals)
        errors = old.gain.error(system, lam, r_norms) / nonzero(jnp.maximum(sizes, _LEAST_DRIFT * sizes[0]))
        reached = Tolerance(r_norms[0] / system.gradient_norm(lam), errors[0])

        as_probe = errors[0] / jnp.minimum(_PROBE_SLACK * self.aim.error, LARGEST_ERROR)
        excess = jnp.where(column.is_data, reached.over(self.aim), as_probe)
        excess = jnp.maximum(excess, r_norms[0] / nonzero(BALANCE * pull))[None]
        if self.order > 1:
            allowed = jnp.minimum(_DRIFT_SLACK[min(self.order, 3)] * self.aim.error, _LOOSEST_DRIFT)
            excess = jnp.append(excess, jnp.where(column.is_data, errors[1] / allowed, 0))
        excess = jnp.where(r_norms > rounding_floor(system, lam, column.beta, sizes[0], passes), excess, 0)
        # While lambda moves, corrections to x teach the drift for free.
        for_drift = (excess[-1] > excess[0]) & ((excess[0] <= 1) | (errors[0] < LARGEST_ERROR))
        return jnp.where(for_drift, residuals[-1], residuals[0]), reached, jnp.max(excess) > 1

    def _solve(self, system: System, r: Vector, gain: Gain, lam: Scalar) -> tuple[Vector, Gain]:
        rtol = _INNER_RTOL if self.inner.rtol is None else jnp.maximum(self.inner.rtol, 10 * eps(lam))
        max_steps = self.inner.max_steps or _INNER_STEPS
        s = self.inverse.approximate(system, lam, r, rtol, max_steps)
        size = norm(s)
        # CG breaks down on an indefinite G. Any direction will do to find that out.
        finite = jnp.isfinite(size)
        return jnp.where(finite, s / nonzero(size), r), gain.after(lam, norm(r), jnp.where(finite, size, 0))
