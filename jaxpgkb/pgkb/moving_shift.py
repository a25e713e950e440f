"""One right-hand side of pGKB: how far it has converged, and what to add to its basis.

The rule chooses on the projection of pGKB, with alpha following lambda and rough inner solves.

Algorithm 1 extends its basis by G^-1 A'u. This extends the same basis, in the same scan, by G^-1 r, where r is the
residual of the normal equations. With alpha fixed and exact solves the two span one subspace, but r also mends
what a rough solve or a move of alpha has left, as in generalised Krylov subspace methods (J. Lampe, L. Reichel and
H. Voss, Linear Algebra Appl. 436, 2012).

b and each probe of the trace are a column, with a basis of its own. A scan ends when the bases are full, and the
next starts from the three vectors of `KEPT`.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact

from ..derivatives.implicit import Hessian
from ..derivatives.local import Series
from ..linear.base import Preconditioner, Traces
from ..linear.cg import jax_cg
from ..linear.dense import DenseGSVD
from ..linear.gsvd import GSVD, Fit, Modes, Spectrum, Trace
from ..linear.preconditioners import CG
from ..linear.probes import PROBE_LOOSENESS, Probes
from ..minimisers.accuracy import LARGEST_ERROR, PENALTY_RTOL, InverseNorm, Tolerance, rounding_floor
from ..minimisers.base import Log
from ..plumbing.arrays import (
    Flag,
    Index,
    Scalar,
    Vector,
    blank,
    clip,
    combine,
    entry,
    eps,
    literal,
    norm,
    row,
    safe_divisor,
    select,
    when,
    where,
)
from ..plumbing.widths import map_in_turns, solves_at_once
from ..problem.scaled import ScaledProblem, System
from ..rules.base import ParameterRule
from ..selection.strategies import Found, Strategy
from ..solution import Code, Outcome, worst
from .basis import Basis, basis_size, row_along
from .process import Report, scan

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


_RADIUS, _RADIUS_AFTER_RESTART = 10, 5
"""The factor on lambda within which a subspace's curve is accurate. A restart keeps only three vectors."""
_UNSEEN = 100
"""The subspace shows only part of the spectrum, so the search reaches this factor beyond it."""


class _ProjectionState(NamedTuple):
    columns: Column
    lam: Scalar
    code: Outcome
    short_of_choice: Flag
    converged: Flag
    log: Log


class PGKB(Strategy):
    tolerance: Tolerance
    growth: Growth
    trace: DenseGSVD | Probes | None
    rows: int = eqx.field(static=True)

    @property
    def name(self) -> str:
        return "pgkb"

    def traces(self, system: System) -> Traces:
        assert self.trace is not None
        return self.trace

    @property
    def _probes(self) -> Probes | None:
        return self.trace if isinstance(self.trace, Probes) else None

    def storage(self, m: int, n: int) -> int:
        columns = 1 if self._probes is None else 1 + len(self._probes.z)
        return columns * (basis_size(m, n, self.rows) + KEPT * n)

    def run(self, problem: ScaledProblem, rule: ParameterRule, lam: Scalar, log: Log) -> Found:
        system, probes = problem.system, self._probes
        data = system.b[None] if probes is None else jnp.concatenate([system.b[None], probes.z])
        kept = jnp.zeros((len(data), KEPT, *system.A.in_shape), data.dtype)
        if problem.x0 is not None:
            kept = kept.at[0, 0].set(problem.x0)

        def unfinished(carry: tuple[_ProjectionState, Vector, Index]) -> Flag:
            state, _, restarts = carry
            spent = (state.code >= Code.NO_CONVERGENCE) | (restarts > 2 * log.max_steps)
            return problem.valid & ~(state.converged | spent)

        def fill(carry: tuple[_ProjectionState, Vector, Index]) -> tuple[_ProjectionState, Vector, Index]:
            return *self._scan(problem, rule, data, *carry), carry[2] + 1

        columns = Column.start(data, self.rows, lam)
        state = _ProjectionState(columns, lam, literal(Code.SUCCESS), literal(rule.known is None), literal(False), log)
        state, kept, _ = lax.while_loop(unfinished, fill, (state, kept, literal(0)))
        return self._found(system, rule, state, kept)

    def _scan(
        self,
        problem: ScaledProblem,
        rule: ParameterRule,
        data: Vector,
        state: _ProjectionState,
        kept: Vector,
        restarts: Index,
    ) -> tuple[_ProjectionState, Vector]:
        """Fill the bases, whose first rows come from `kept`; and give the vectors to keep next."""
        system = problem.system
        given_rows = where(restarts > 0, KEPT, int(problem.x0 is not None))

        def step(bases: Basis, state: _ProjectionState, k: Index) -> tuple[Basis, _ProjectionState, Report]:
            given, may_solve = k <= given_rows, state.log.steps_left > 0

            def grow(j: Index) -> tuple[Basis, Column]:
                basis, vector = jax.tree.map(lambda a: entry(a, j, 1), bases), entry(entry(kept, j), k - 1)
                turn = StepContext(k, state.lam, restarts, j == 0, given, may_solve)
                return self.growth.step(system, basis, row(state.columns, j), vector, turn)

            new, columns = map_in_turns(grow, np.arange(len(data), dtype=np.int32), solves_at_once(system.A.shape))
            stepped = jnp.any(columns.unconverged) & may_solve
            state = state._replace(columns=columns, converged=~(given | stepped))
            if rule.known is None:
                # Where no column had to grow, lambda is already the rule's choice on these very bases.
                asks = where(state.converged, state.short_of_choice & may_solve, ~given | (k == KEPT))
                first = stepped & (state.log.steps == 0) & (problem.x0 is None)
                state = self._followed(system, rule, state, asks, first, restarts > 0)
            state = state._replace(log=_logged(state, stepped, bases, new, k))
            return new, state, Report(literal(True), state.converged, state.code)

        bases, state, _ = scan(step, Basis.for_each(system, data, self.rows, restarts), state, literal(True))
        # x = W y, and likewise its derivative
        y = jax.vmap(lambda column: column.coefficients(state.lam))(state.columns)
        found = jax.vmap(combine, (0, 1))(y, bases.W)
        code = worst(state.code, jax.tree.map(lambda a: entry(a, 0, 1), bases).check())
        return state._replace(code=code), jnp.concatenate([found, found[:, :1] - kept[:, :1]], 1)

    def _followed(
        self, system: System, rule: ParameterRule, state: _ProjectionState, asks: Flag, first: Flag, restarted: Flag
    ) -> _ProjectionState:
        """With lambda moved towards the rule's choice, as far as the subspace can be believed."""
        curve, lam = self._curve(system, state.columns), state.lam
        low, high = curve.extremes()
        reach = rule.reach(jnp.minimum(low / _UNSEEN, lam / _RADIUS), jnp.maximum(high * _UNSEEN, lam * _RADIUS))
        limits = system.scale * eps(lam), system.scale / eps(lam) ** 0.75  # CG cannot work beyond these
        curve = dataclasses.replace(curve, accurate_near=where(restarted, lam, np.nan))
        wanted, code = rule.choose(curve, *(clip(end, *limits) for end in reach))
        # The first vector says nothing of lambda, so the second is found at another.
        wanted = where(first, 0, wanted)
        radius = where(restarted, _RADIUS_AFTER_RESTART, _RADIUS).astype(lam.dtype)
        allowed = clip(wanted, lam / radius, lam * radius)
        short = allowed != wanted
        lam, code, short = select(asks, (allowed, code * ~short, short), (lam, state.code, state.short_of_choice))
        log = state.log.with_search(short)
        return _ProjectionState(state.columns, lam, code, short, state.converged & ~asks, log)

    def _curve(self, system: System, columns: Column) -> Spectrum:
        fit, trace = row(columns.fit, 0), None
        if isinstance(self.trace, DenseGSVD):
            return Spectrum.exact(system.unit, system.size, fit, self.trace.gsvd.modes)
        if self.trace is not None:
            trace = Trace.estimated(jax.tree.map(lambda a: a[1:], columns.fit), system.signs - system.size)
        return Spectrum(system.unit, system.size, fit, trace)

    def _found(self, system: System, rule: ParameterRule, state: _ProjectionState, kept: Vector) -> Found:
        curve, lam, code, few_data_caution = self._curve(system, state.columns), state.lam, state.code, None
        hessian = Hessian(self.growth.preconditioner, self.tolerance.residual)
        if isinstance(self.trace, DenseGSVD):
            whole, defect = self.trace.curve(system)
            few_data_caution = functools.partial(rule.few_data_caution, whole, lam, rule.reach(*whole.extremes())[0])
            code, local = worst(code, defect), Series(hessian, curve.size, self.trace)
        else:
            local = Series(hessian, curve.size, probes=self.trace, fits=kept[1:, 0])
        return Found(
            x=kept[0, 0],
            lam=lam,
            code=code,
            accuracy=row(state.columns.accuracy, 0),
            converged=state.converged,
            log=state.log,
            local=local,
            short_of_choice=state.short_of_choice,
            curve=curve,
            near=curve,
            dof=None if curve.trace is None else curve.trace.terms(lam),
            few_data_caution=few_data_caution,
        )


def _logged(state: _ProjectionState, stepped: Flag, bases: Basis, new: Basis, k: Index) -> Log:
    log, lam, fit, x = state.log, state.lam, row(state.columns.fit, 0), None
    if log.history is not None and log.history.x is not None:
        y = row(state.columns, 0).coefficients(lam)[0]
        x = combine(y, bases.W[:, 0]) + y[k] * new.W[0]
    return log.after(stepped, *fit.terms(lam), lam, x, row(state.columns.accuracy.error, 0))
