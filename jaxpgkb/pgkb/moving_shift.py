"""pGKB with a shift alpha that follows lambda, which the default solver runs on large quadratic problems.

The task is to minimise |Ax - b|^2 + lam x'Mx while a rule chooses lam. Li's preconditioned Golub-Kahan
bidiagonalization (pGKB) builds an orthonormal basis U for the data and a basis W for x. It extends W by G^-1 A'u, where
u is the last vector of U, and G = A'A + alpha M. Here alpha is the current lambda, and step k = 1, 2, ... is

    r = A'b - (A'A + lam M) x    the residual of the normal equations
    s = G^-1 r                   by CG, to a loose tolerance
    W = [W, s]                   G-orthonormalised, with A W = U H and K = W'MW
    lam, x = W y                 by the rule, on the projected problem

Row 0 of U is b / |b|, and step k fills row k of both bases, so H is upper Hessenberg. With alpha fixed and exact
solves, this spans the same subspace as pGKB. But r also corrects the error that an inexact solve or a move of alpha has
left, as in generalised Krylov subspace methods.

A column is one right-hand side: b, or one of the random probes that estimate the degrees of freedom (dof). Each column
has its own basis, and all share lambda. When the bases are full, each restarts from `KEPT` vectors. `Growth` extends
the basis of one column, and `PGKB` runs all the columns and moves lambda. The iteration ends when no column needs
another vector and lambda is the rule's choice, or when the iteration budget is spent. `Tikhonov` then checks the
result.

References: H. Li, SIAM J. Sci. Comput. 46(4), 2024, Algorithm 1; J. Lampe, L. Reichel and H. Voss, Linear Algebra Appl.
436, 2012.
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
"""A restart keeps this many vectors: x, dx / dlog(lam), and the change in x since the last restart."""
_INNER_RTOL = 0.1
"""An inner solve has this tolerance by default. The basis makes up for so loose a solve more cheaply than further steps
of CG would."""
_INNER_STEPS = 64
"""An inner solve takes at most this many steps by default. With far fewer, an ill-conditioned G fills the basis and
forces restarts."""
_DERIVATIVE_LOOSENESS = {2: 120, 3: 10}
"""dx / dlog(lam) may be this many times less accurate than x, for each `Growth.order`. An error in that derivative
enters GCV's slope at second order, but the L-curve's curvature at first order."""
_LEAST_DERIVATIVE = 1e-3
"""The error of dx / dlog(lam) is measured against this share of |x| if the derivative is smaller than that."""
_LOOSEST_DERIVATIVE = 0.1
"""The relative error of dx / dlog(lam) may never exceed this, however loose the tolerance on x is."""
_RADIUS = 10
"""One step moves lambda by at most this factor, within which the curve of a subspace is accurate."""
_RADIUS_AFTER_RESTART = 5
"""This smaller factor replaces `_RADIUS` after a restart, which keeps only three vectors."""
_SEARCH_MARGIN = 100
"""The subspace shows only part of the spectrum, so the search for lambda extends this factor beyond that part."""
_LARGEST_LAMBDA_POWER = 0.75
"""Lambda stays between eps and eps to minus this power, times the lambda that balances A and M. CG fails beyond."""


class Column(NamedTuple):
    """The projected problem of one right-hand side, and how far its solution has converged."""

    beta: Scalar
    """The right-hand side has this norm, so the data of the projected problem are beta e_1."""
    gsvd: GSVD
    fit: Fit
    inverse_norm: InverseNorm
    accuracy: Tolerance
    """The accuracy holds the residual and the estimated error of x before the latest step."""
    unconverged: Flag
    """A column is unconverged if x, or a derivative that the rule needs, missed its tolerance at the last check."""

    @staticmethod
    def start(data: Inexact[Array, "columns *m"], rows: int, lam: Scalar) -> "Column":
        """Return the columns for all right-hand sides in `data`, stacked, as they are with empty bases."""
        count = len(data)
        alpha = jnp.broadcast_to(lam, count)
        zeros = literal(np.zeros((count, rows + 1)), lam.dtype)
        infinite = literal(count * [np.inf], lam.dtype)
        modes = Modes(zeros, zeros + 1, alpha)
        square = literal(np.zeros((count, rows + 1, rows + 1)), data.dtype)
        beta = jax.vmap(norm)(data)
        gsvd = GSVD(modes, square, square, zeros[:, 0])
        fit = Fit(modes, square[:, 0], beta * beta)
        return Column(
            beta, gsvd, fit, InverseNorm(zeros[:, 0]), Tolerance(infinite, infinite), literal(count * [False])
        )

    def coefficients(self, lam: Scalar) -> Inexact[Array, "2 k"]:
        """Return the coefficients in W of x and of dx / dlog(lam)."""
        y, modes = self.fit.y(lam), self.fit.modes
        return self.gsvd.expand(jnp.stack([y, -modes.damping(lam) * y / modes.eigenvalues(lam)]))


class StepContext(NamedTuple):
    """What the step of one column needs to know of the outer iteration."""

    k: Index
    lam: Scalar
    restarts: Index
    is_data: Flag
    """The column of b is the data, and every other column is a probe."""
    is_kept: Flag
    """A kept vector is x0 or comes from a restart, and so needs no solve."""
    may_solve: Flag
    """A column may solve with G until the iteration budget is spent."""


class Growth(eqx.Module):
    """The step that extends one basis by an approximation to G^-1 r.

    The residual r is that of x or of dx / dlog(lam), usually whichever is further from its tolerance.
    """

    inner: CG
    preconditioner: Preconditioner
    tolerance: Tolerance
    order: int = eqx.field(static=True)
    """The rule's `order`, which is 1 for the discrepancy principle, 2 for GCV and 3 for the L-curve. Above 1, the
    rule's choice depends on dx / dlog(lam), so that derivative has to converge too."""

    def step(
        self, system: System, basis: Basis, old: Column, kept: Vector, context: StepContext
    ) -> tuple[Basis, Column]:
        """Return row k of the basis, which is zero if the column has converged, and the updated column."""
        k, lam = context.k, context.lam
        r, accuracy, unconverged = self._assess(system, basis, old, context)
        unconverged &= ~context.is_kept
        solves = unconverged & context.may_solve

        def extend() -> tuple[Basis, GSVD, InverseNorm]:
            # s = G^-1 r, to a loose tolerance. A column that needs no solve is given r = 0, so that it does not delay
            # the columns that are solved with it.
            s, inverse_norm = self._solve(system, r * solves, old.inverse_norm, lam)
            # w_k is s, made G-orthogonal to W. Then A W = U H and K = W'MW give the projected problem.
            new = row_along(system, basis, k, where(context.is_kept, kept, s), lam, old.gsvd.at(lam))
            return new, GSVD.of(*basis.projections(k, new), lam), select(solves, inverse_norm, old.inverse_norm)

        new, gsvd, inverse_norm = when(context.is_kept | solves, extend, (blank(basis), old.gsvd, old.inverse_norm))
        fit = gsvd.fit(old.beta * np.eye(len(gsvd.Z), dtype=r.dtype)[0])
        return new, Column(old.beta, gsvd, fit, inverse_norm, accuracy, unconverged)

    def _residuals(
        self, system: System, basis: Basis, old: Column, lam: Scalar
    ) -> tuple[Inexact[Array, "targets *n"], Float[Array, "targets 3"]]:
        """Return the residual r of v = x and, if the rule needs it, of v = dx / dlog(lam), with three norms each.

        The norms are |r|, |v| and that of the penalty's term in r, which for x is |lam M x|.
        """
        targets = 2 if self.order > 1 else 1
        y = old.coefficients(lam)[:targets]
        # b - A W y = U (beta e_1 - H y), and the derivative has no b.
        misfits = old.beta * np.eye(1, y.size, dtype=lam.dtype).reshape(y.shape) - combine(y, basis.columns_of_H)

        def residual(previous: Vector, inputs: Any) -> tuple[Vector, Any]:
            # For x: r = A'(b - A x) - lam M x. For d = dx / dlog(lam): r = -A'A d - lam M (d + x).
            v, misfit = inputs
            gradient = lam * system.M.mv(v) + previous
            r = system.A.rmv(misfit) - gradient
            return gradient, (r, jnp.stack([norm(r), norm(v), norm(gradient)]))

        return lax.scan(residual, system.zeros(), (combine(y, basis.W), combine(misfits, basis.U)))[1]

    def _assess(
        self, system: System, basis: Basis, old: Column, context: StepContext
    ) -> tuple[Vector, Tolerance, Flag]:
        """Return the residual to reduce next, the accuracy of x, and whether the column has yet to converge."""
        lam, tolerance = context.lam, self.tolerance
        residuals, norms = self._residuals(system, basis, old, lam)
        r_norm, x_norm, gradient_norm = jnp.unstack(entry(norms, 0))
        floor = rounding_floor(system, lam, old.beta, x_norm, context.restarts)
        gain = old.inverse_norm.estimate(system, lam)
        accuracy = Tolerance(r_norm / system.gradient_norm, gain * r_norm / safe_divisor(x_norm))

        # An excess is the factor by which a quantity misses its tolerance. A residual at the level of rounding has
        # none.
        probe_excess = accuracy.error / jnp.minimum(PROBE_LOOSENESS * tolerance.error, LARGEST_ERROR)
        excess = where(context.is_data, accuracy.over(tolerance), probe_excess)
        # r must also be small beside lam M x. Otherwise, with a small lambda, x could be wrong where only M acts.
        excess = jnp.maximum(excess, r_norm / safe_divisor(PENALTY_RTOL * gradient_norm)) * (r_norm > floor)
        if self.order <= 1:
            return entry(residuals, 0), accuracy, excess > 1

        r_norm, size, _ = jnp.unstack(entry(norms, 1))
        allowed = jnp.minimum(_DERIVATIVE_LOOSENESS[min(self.order, 3)] * tolerance.error, _LOOSEST_DERIVATIVE)
        error = gain * r_norm / safe_divisor(jnp.maximum(size, _LEAST_DERIVATIVE * x_norm))
        derivative_excess = where(context.is_data & (r_norm > floor), error / allowed, 0)
        # The residual of x has priority while the error of x is large. As lambda moves, the corrections to x also span
        # the derivative.
        for_derivative = (derivative_excess > excess) & ((excess <= 1) | (accuracy.error < LARGEST_ERROR))
        next_residual = entry(residuals, for_derivative.astype(np.int32))
        return next_residual, accuracy, jnp.maximum(excess, derivative_excess) > 1

    def _solve(self, system: System, r: Vector, inverse_norm: InverseNorm, lam: Scalar) -> tuple[Vector, InverseNorm]:
        """Return the direction of an approximation to G^-1 r, and the updated estimate of |G^-1|."""
        rtol = _INNER_RTOL if self.inner.rtol is None else jnp.maximum(self.inner.rtol, 10 * eps(lam))
        limit = self.inner.max_steps or _INNER_STEPS
        s = jax_cg(lambda v: system.normal(v, lam), r, self.preconditioner.at(lam), rtol, limit)
        size = norm(s)
        # CG breaks down on an indefinite G. The basis then grows along r, since any direction will do to detect that.
        finite = jnp.isfinite(size)
        direction = where(finite, s / safe_divisor(size), r)
        return direction, inverse_norm.after(lam, norm(r), where(finite, size, 0))


class _ProjectionState(NamedTuple):
    """The state that the iteration carries from step to step, and across restarts."""

    columns: Column
    lam: Scalar
    code: Outcome
    short_of_choice: Flag
    """Lambda is short of the rule's choice until a step is able to move it all the way there."""
    converged: Flag
    """Whether no more steps are wanted or allowed. This is also true once the iteration budget is spent."""
    log: Log


class PGKB(Strategy):
    """The strategy that finds x and lambda together, by pGKB with a moving shift and restarts."""

    tolerance: Tolerance
    growth: Growth
    trace: DenseGSVD | Probes | None
    """The rule's dof comes from this factorisation or these probes. None means that no dof is needed."""
    rows: int = eqx.field(static=True)
    """A basis is full, and restarts, when it holds this many vectors."""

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
            # A cycle may move lambda and log no step, so the restarts need a limit of their own.
            gives_up = (state.code >= Code.NO_CONVERGENCE) | (restarts > 2 * log.max_steps)
            return problem.valid & ~(state.converged | gives_up)

        def fill_bases(carry: tuple[_ProjectionState, Vector, Index]) -> tuple[_ProjectionState, Vector, Index]:
            return *self._scan(problem, rule, data, *carry), carry[2] + 1

        columns = Column.start(data, self.rows, lam)
        state = _ProjectionState(columns, lam, literal(Code.SUCCESS), literal(rule.known is None), literal(False), log)
        state, kept, _ = lax.while_loop(unfinished, fill_bases, (state, kept, literal(0)))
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
        """Fill the bases once, starting from the vectors in `kept`. Return the state and the vectors to keep next."""
        system = problem.system
        kept_rows = where(restarts > 0, KEPT, int(problem.x0 is not None))

        def step(bases: Basis, state: _ProjectionState, k: Index) -> tuple[Basis, _ProjectionState, Report]:
            is_kept = k <= kept_rows
            may_solve = state.log.steps_left > 0

            def grow(j: Index) -> tuple[Basis, Column]:
                basis = jax.tree.map(lambda a: entry(a, j, 1), bases)
                vector = entry(entry(kept, j), k - 1)
                context = StepContext(k, state.lam, restarts, j == 0, is_kept, may_solve)
                return self.growth.step(system, basis, row(state.columns, j), vector, context)

            new, columns = map_in_turns(grow, np.arange(len(data), dtype=np.int32), solves_at_once(system.A.shape))
            stepped = jnp.any(columns.unconverged) & may_solve
            state = state._replace(columns=columns, converged=~(is_kept | stepped))
            if rule.known is None:
                # If no column has grown, the rule's choice has not changed, and lambda moves only if it fell short.
                catches_up = state.short_of_choice & may_solve
                # After a restart, the rule waits until all the kept vectors are back in the bases.
                has_all_kept = ~is_kept | (k == KEPT)
                consults_rule = where(state.converged, catches_up, has_all_kept)
                first = stepped & (state.log.steps == 0) & (problem.x0 is None)
                state = self._move_lambda(system, rule, state, consults_rule, first, restarts > 0)
            state = state._replace(log=_logged(state, stepped, bases, new, k))
            return new, state, Report(literal(True), state.converged, state.code)

        bases, state, _ = scan(step, Basis.for_each(system, data, self.rows, restarts), state, literal(True))
        # x = W y, and dx / dlog(lam) = W dy / dlog(lam)
        y = jax.vmap(lambda column: column.coefficients(state.lam))(state.columns)
        x_and_derivative = jax.vmap(combine, (0, 1))(y, bases.W)
        basis_of_b = jax.tree.map(lambda a: entry(a, 0, 1), bases)
        code = worst(state.code, basis_of_b.check())
        change_in_x = x_and_derivative[:, :1] - kept[:, :1]
        return state._replace(code=code), jnp.concatenate([x_and_derivative, change_in_x], 1)

    def _move_lambda(
        self,
        system: System,
        rule: ParameterRule,
        state: _ProjectionState,
        consults_rule: Flag,
        first: Flag,
        restarted: Flag,
    ) -> _ProjectionState:
        """Return the state with lambda moved towards the rule's choice, as far as the subspace is accurate.

        Lambda moves only if `consults_rule`. `first` marks the step that found the first vector of the basis.
        """
        curve, lam = self._curve(system, state.columns), state.lam
        low, high = curve.extremes()
        reach = rule.reach(
            jnp.minimum(low / _SEARCH_MARGIN, lam / _RADIUS), jnp.maximum(high * _SEARCH_MARGIN, lam * _RADIUS)
        )
        limits = system.scale * eps(lam), system.scale / eps(lam) ** _LARGEST_LAMBDA_POWER
        # After a restart the subspace is accurate only near lam, so the rule takes the first minimum downhill.
        curve = dataclasses.replace(curve, accurate_near=where(restarted, lam, np.nan))
        wanted, code = rule.choose(curve, *(clip(end, *limits) for end in reach))
        # The first vector says nothing of lambda, so lambda falls as far as one step allows.
        wanted = where(first, 0, wanted)
        radius = where(restarted, _RADIUS_AFTER_RESTART, _RADIUS).astype(lam.dtype)
        allowed = clip(wanted, lam / radius, lam * radius)
        short = allowed != wanted
        moved = allowed, code * ~short, short  # The rule's outcome counts only at the lambda that it chose.
        lam, code, short = select(consults_rule, moved, (lam, state.code, state.short_of_choice))
        log = state.log.with_search(short)
        return _ProjectionState(state.columns, lam, code, short, state.converged & ~consults_rule, log)

    def _curve(self, system: System, columns: Column) -> Spectrum:
        """Return the curve of the projected problem of b, with dof from `trace` if there is one."""
        fit = row(columns.fit, 0)
        trace = None
        if isinstance(self.trace, DenseGSVD):
            return Spectrum.exact(system.unit, system.size, fit, self.trace.gsvd.modes)
        if self.trace is not None:
            probe_fits = jax.tree.map(lambda a: a[1:], columns.fit)
            covariate_count = system.observed_count - system.size
            trace = Trace.estimated(probe_fits, covariate_count)
        return Spectrum(system.unit, system.size, fit, trace)

    def _found(self, system: System, rule: ParameterRule, state: _ProjectionState, kept: Vector) -> Found:
        """Return the result of the iteration, with the local model that its derivatives need."""
        curve = self._curve(system, state.columns)
        lam, code = state.lam, state.code
        few_data_caution = None
        hessian = Hessian(self.growth.preconditioner, self.tolerance.residual)
        if isinstance(self.trace, DenseGSVD):
            whole, defect = self.trace.curve(system)
            few_data_caution = functools.partial(rule.few_data_caution, whole, lam, rule.reach(*whole.extremes())[0])
            code = worst(code, defect)
            local = Series(hessian, curve.size, self.trace)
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
    """Return the log with step k added if it `stepped`. The row `new` has not yet been written into `bases`."""
    log, lam = state.log, state.lam
    fit = row(state.columns.fit, 0)
    x = None
    if log.history is not None and log.history.x is not None:
        y = row(state.columns, 0).coefficients(lam)[0]
        x = combine(y, bases.W[:, 0]) + y[k] * new.W[0]
    return log.after(stepped, *fit.terms(lam), lam, x, row(state.columns.accuracy.error, 0))
