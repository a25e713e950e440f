"""The rule chooses on the projection of pGKB, with alpha following lambda and rough inner solves.

Algorithm 1 extends its basis by G^-1 A'u. This extends the same basis, in the same scan, by G^-1 r, where r is the
residual of the normal equations. With alpha fixed and exact solves the two span one subspace, but r also mends
what a rough solve or a move of alpha has left, as in generalised Krylov subspace methods (J. Lampe, L. Reichel and
H. Voss, Linear Algebra Appl. 436, 2012).

b and each probe of the trace are a column, with a basis of its own. A scan ends when the bases are full, and the
next starts from the three vectors of `KEPT`.
"""

import dataclasses
import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..derivatives.implicit import Hessian
from ..derivatives.local import Series
from ..krylov.basis import Basis, basis_size
from ..krylov.recurrence import Report, scan
from ..linear.base import Traces
from ..linear.dense import DenseGSVD
from ..linear.gsvd import Spectrum, Trace
from ..linear.probes import Probes
from ..minimisers.accuracy import Tolerance
from ..minimisers.log import Log
from ..plumbing.arrays import Flag, Index, Scalar, Vector, clip, combine, entry, eps, literal, row, select, where
from ..plumbing.widths import map_in_turns, solves_at_once
from ..problem.scaled import ScaledProblem, System
from ..rules.base import ParameterRule
from ..solution import Code, Outcome, worst
from .base import Found, Strategy
from .column import KEPT, Column, Growth, StepContext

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
