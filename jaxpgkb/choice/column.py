"""One right-hand side of pGKB: how far it has converged, and what to add to its basis."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact

from ..krylov.basis import Basis, row_along
from ..linear.base import Preconditioner
from ..linear.cg import jax_cg
from ..linear.gsvd import GSVD, Fit, Modes
from ..linear.preconditioners import CG
from ..linear.probes import PROBE_LOOSENESS
from ..minimisers.accuracy import LARGEST_ERROR, PENALTY_RTOL, InverseNorm, Tolerance, rounding_floor
from ..plumbing.arrays import (
    Flag,
    Index,
    Scalar,
    Vector,
    blank,
    combine,
    entry,
    eps,
    literal,
    norm,
    safe_divisor,
    select,
    when,
    where,
)
from ..problem.scaled import System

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
    beta: Scalar
    """The norm of its data. Those of the projected problem are beta e_1."""
    gsvd: GSVD
    fit: Fit
    inverse_norm: InverseNorm
    accuracy: Tolerance
    """Before the latest step."""
    unconverged: Flag
    """Whether that missed the tolerance."""

    @staticmethod
    def start(data: Inexact[Array, "columns *m"], rows: int, lam: Scalar) -> "Column":
        """All of them, with empty bases."""
        count, alpha = len(data), jnp.broadcast_to(lam, len(data))
        zeros, far = literal(np.zeros((count, rows + 1)), lam.dtype), literal(count * [np.inf], lam.dtype)
        modes, square = Modes(zeros, zeros + 1, alpha), literal(np.zeros((count, rows + 1, rows + 1)), data.dtype)
        beta = jax.vmap(norm)(data)
        gsvd, fit = GSVD(modes, square, square, zeros[:, 0]), Fit(modes, square[:, 0], beta * beta)
        return Column(beta, gsvd, fit, InverseNorm(zeros[:, 0]), Tolerance(far, far), literal(count * [False]))

    def coefficients(self, lam: Scalar) -> Inexact[Array, "2 k"]:
        """Those in W of x, and of dx / dlog(lam)."""
        y, modes = self.fit.y(lam), self.fit.modes
        return self.gsvd.expand(jnp.stack([y, -modes.damping(lam) * y / modes.eigenvalues(lam)]))


class StepContext(NamedTuple):
    """The circumstances of one column at one step."""

    k: Index
    lam: Scalar
    restarts: Index
    is_data: Flag
    """False for a probe."""
    given: Flag
    """Whether the new vector is one that was kept."""
    may_solve: Flag


class Growth(eqx.Module):
    """How a basis grows: by a rough G^-1 r, for whichever of x and dx / dlog(lam) is further from its tolerance."""

    inner: CG
    preconditioner: Preconditioner
    tolerance: Tolerance
    order: int = eqx.field(static=True)
    """The rule's. Above 1, its lambda depends on dx / dlog(lam)."""

    def step(self, system: System, basis: Basis, old: Column, kept: Vector, turn: StepContext) -> tuple[Basis, Column]:
        """Row k of the basis, which is blank if the column has converged."""
        k, lam = turn.k, turn.lam
        r, accuracy, unconverged = self._assess(system, basis, old, turn)
        unconverged &= ~turn.given
        solves = unconverged & turn.may_solve

        def extend() -> tuple[Basis, GSVD, InverseNorm]:
            # s = G^-1 r, roughly. In a block, a column that needs none is given zero, so that it holds up no other.
            s, inverse_norm = self._solve(system, r * solves, old.inverse_norm, lam)
            # w_k is s, made G-orthogonal to W. Then A W = U H and K = W'MW give the projected problem.
            new = row_along(system, basis, k, where(turn.given, kept, s), lam, old.gsvd.at(lam))
            return new, GSVD.of(*basis.projections(k, new), lam), select(solves, inverse_norm, old.inverse_norm)

        new, gsvd, inverse_norm = when(turn.given | solves, extend, (blank(basis), old.gsvd, old.inverse_norm))
        fit = gsvd.fit(old.beta * np.eye(len(gsvd.Z), dtype=r.dtype)[0])
        return new, Column(old.beta, gsvd, fit, inverse_norm, accuracy, unconverged)

    def _residuals(
        self, system: System, basis: Basis, old: Column, lam: Scalar
    ) -> tuple[Inexact[Array, "targets *n"], Float[Array, "targets 3"]]:
        """The residuals r of x and, if the rule needs it, of dx / dlog(lam); each with |r|, its norm and |lam M x|."""
        y = old.coefficients(lam)[: 1 + (self.order > 1)]
        # b - A W y = U (beta e_1 - H y), and the derivative has no b.
        misfits = old.beta * np.eye(1, y.size, dtype=lam.dtype).reshape(y.shape) - combine(y, basis.columns_of_H)

        def residual(previous: Vector, inputs: Any) -> tuple[Vector, Any]:
            # For x: r = A'(b - A x) - lam M x. For d = dx / dlog(lam): r = -A'A d - lam M (d + x).
            v, misfit = inputs
            gradient = lam * system.M.mv(v) + previous
            r = system.A.rmv(misfit) - gradient
            return gradient, (r, jnp.stack([norm(r), norm(v), norm(gradient)]))

        return lax.scan(residual, system.zeros(), (combine(y, basis.W), combine(misfits, basis.U)))[1]

    def _assess(self, system: System, basis: Basis, old: Column, turn: StepContext) -> tuple[Vector, Tolerance, Flag]:
        """The residual to work on next, the accuracy of x, and whether any work is needed."""
        lam, tolerance = turn.lam, self.tolerance
        residuals, norms = self._residuals(system, basis, old, lam)
        r_norm, x_norm, gradient_norm = jnp.unstack(entry(norms, 0))
        floor = rounding_floor(system, lam, old.beta, x_norm, turn.restarts)
        gain = old.inverse_norm.estimate(system, lam)
        accuracy = Tolerance(r_norm / system.gradient_norm, gain * r_norm / safe_divisor(x_norm))

        # The factor by which each misses its tolerance
        as_probe = accuracy.error / jnp.minimum(PROBE_LOOSENESS * tolerance.error, LARGEST_ERROR)
        excess = where(turn.is_data, accuracy.over(tolerance), as_probe)
        excess = jnp.maximum(excess, r_norm / safe_divisor(PENALTY_RTOL * gradient_norm)) * (r_norm > floor)
        if self.order <= 1:
            return entry(residuals, 0), accuracy, excess > 1
        r_norm, size, _ = jnp.unstack(entry(norms, 1))
        allowed = jnp.minimum(_DERIVATIVE_LOOSENESS[min(self.order, 3)] * tolerance.error, _LOOSEST_DERIVATIVE)
        error = gain * r_norm / safe_divisor(jnp.maximum(size, _LEAST_DERIVATIVE * x_norm))
        of_derivative = where(turn.is_data & (r_norm > floor), error / allowed, 0)
        # x comes first. While lambda moves, the corrections to x span dx / dlog(lam) too.
        for_derivative = (of_derivative > excess) & ((excess <= 1) | (accuracy.error < LARGEST_ERROR))
        return entry(residuals, for_derivative.astype(np.int32)), accuracy, jnp.maximum(excess, of_derivative) > 1

    def _solve(self, system: System, r: Vector, inverse_norm: InverseNorm, lam: Scalar) -> tuple[Vector, InverseNorm]:
        rtol = _INNER_RTOL if self.inner.rtol is None else jnp.maximum(self.inner.rtol, 10 * eps(lam))
        limit = self.inner.max_steps or _INNER_STEPS
        s = jax_cg(lambda v: system.normal(v, lam), r, self.preconditioner.at(lam), rtol, limit)
        size = norm(s)
        # CG breaks down on an indefinite G. Any direction will do to find that out.
        finite = jnp.isfinite(size)
        direction = where(finite, s / safe_divisor(size), r)
        return direction, inverse_norm.after(lam, norm(r), where(finite, size, 0))
