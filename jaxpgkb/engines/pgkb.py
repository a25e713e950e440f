"""The general engine: pGKB with alpha following lambda, rough inner solves and true projections.

Algorithm 1 extends its basis by G^-1 A'u. This extends the same basis, in the same scan, by G^-1 r, where r is the
residual of the normal equations. With alpha fixed and exact solves the two span one subspace, but r also mends
what a rough solve or a move of alpha has left, as in generalised Krylov subspace methods (J. Lampe, L. Reichel and
H. Voss, Linear Algebra Appl. 436, 2012). After each step the rule chooses lambda on the projected problem.

b and each probe of the trace are a *column*, with a basis of its own. A pass ends when the bases are full, and the
next starts from the three vectors of `KEPT`.
"""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Inexact

from ..control.subspace import Choice, follow
from ..inverse.base import Inverse
from ..inverse.dense import DenseGSVD
from ..inverse.probed import Probed
from ..krylov.basis import Basis, basis_size
from ..krylov.recurrence import Report, scan
from ..krylov.rows import Written, combine
from ..model.system import System
from ..plumbing.arrays import Flag, Index, Scalar, T, Vector, put, row, when, zeros_from
from ..plumbing.internals import unvmap_max
from ..spectral.gsvd import Spectrum, Trace
from ..status import Outcome, worst
from .accuracy import InverseNorm
from .base import Engine, State
from .column import KEPT, Column, Enlargement, Progress


class _Work(NamedTuple):
    kept: Inexact[Array, "columns 3 *n"]
    inverse_norms: InverseNorm
    curve: Spectrum
    exact: DenseGSVD | None
    """The factorisation of a small problem, for its trace."""


class PGKBEngine(Engine):
    name: ClassVar[str] = "pgkb"
    enlargement: Enlargement
    probes: Inexact[Array, "probes *m"]
    rows: int = eqx.field(static=True)
    exact_trace: bool = eqx.field(static=True)
    together: bool = eqx.field(static=True)
    """Whether the columns advance as one block. Otherwise they take turns, and one that has converged costs nothing."""

    def storage(self, m: int, n: int) -> int:
        return (1 + len(self.probes)) * (basis_size(m, n, self.rows) + KEPT * n)

    def inverse(self, system: System, state: State) -> Inverse:
        return self.enlargement.inverse

    def curve(self, system: System, state: State) -> Spectrum:
        return state.work.curve

    def trace(self, system: System, state: State | None) -> Inverse:
        if self.exact_trace:
            return DenseGSVD(system) if state is None else state.work.exact
        fits = None if state is None else [state.work.kept[1:, 0]]
        return Probed(self.enlargement.inverse, self.probes, self.aim.residual, fits)

    def review(self, system: System, state: State) -> Outcome:
        if not self.exact_trace:
            return super().review(system, state)
        curve = state.work.exact.curve(system)[0]
        return self.rule.review(curve, state.lam, self.rule.reach(*curve.extremes())[0])

    def start(self, system: System, state: State) -> _Work:
        columns, x, lam = 1 + len(self.probes), system.zeros(), state.lam
        exact = zeros_from(DenseGSVD, system) if self.exact_trace else None
        inverse_norms, kept = InverseNorm(jnp.zeros(columns, lam.dtype)), jnp.zeros((columns, KEPT, *x.shape), x.dtype)
        curve = zeros_from(lambda: self._curve(system, self._columns(system, inverse_norms, lam)[1], exact))
        return _Work(kept, inverse_norms, curve, exact)

    def improve(self, system: System, state: State, scope: None = None) -> State:
        old = state.work.kept.at[0, 0].set(state.x)
        exact = DenseGSVD(system) if self.exact_trace else None
        columns, progress = self._columns(system, state.work.inverse_norms, state.lam)

        def step(bases: Basis, carry: tuple[State, Progress], k: Index) -> tuple[Basis, tuple[State, Progress], Report]:
            state, progress = carry
            new, progress = self._grow(system, state, columns, old, bases, progress, k)
            curve = self._curve(system, progress, exact)
            state = self._move_lambda(system, state, progress, curve, k)
            state = self._record(system, state, progress, bases, new, k)
            return new, (state, progress), Report(jnp.bool_(True), state.settled, state.code)

        bases, carry = self._bases(system, columns, state.passes), (state._replace(work=None), progress)
        bases, (state, progress), reports = scan(step, bases, carry, jnp.bool_(True))
        # x = W y, and likewise its derivative. With the change in x, they start the next pass.
        y = jax.vmap(lambda p: p.coefficients(state.lam))(progress)
        count = 1 + unvmap_max(jnp.sum(reports.taken, dtype=jnp.int32))
        kept = self._each_column(lambda basis, y: combine(y, basis.W), bases, count, y)
        kept = jnp.concatenate([kept, kept[:, :1] - old[:, :1]], 1)
        curve = self._curve(system, progress, exact)
        code = worst(state.code, jax.tree.map(lambda a: a[:, 0], bases).check())
        return state._replace(
            x=kept[0, 0],
            criterion=self.rule.criterion(curve, state.lam),
            code=code if exact is None else worst(code, exact.defect),
            work=_Work(kept, progress.inverse_norm, curve, exact),
            dof=curve.dof(state.lam),
            residual_dof=curve.residual_dof(state.lam),
        )

    def _columns(self, system: System, inverse_norms: InverseNorm, lam: Scalar) -> tuple[Column, Progress]:
        """b and the probes, and where each stands with an empty basis."""
        columns = Column.stack(system, self.probes)
        return columns, jax.vmap(lambda one, norm: Progress.start(one, norm, self.rows, lam))(columns, inverse_norms)

    def _bases(self, system: System, columns: Column, passes: Index) -> Basis:
        """Empty ones, with the columns on their second axis."""
        first = jax.vmap(lambda column: Basis.start(system, column.b, self.rows))(columns)
        zero = jnp.minimum(passes, 0)  # traced, or XLA would hoist the zeros out of the loop as a second copy
        empty = jax.tree.map(lambda a: jnp.full(a.swapaxes(0, 1).shape, zero, a.dtype), first)
        return empty._replace(U=put(empty.U, 0, first.U[:, 0]))

    def _grow(
        self, system: System, state: State, columns: Column, kept: Vector, bases: Basis, progress: Progress, k: Index
    ) -> tuple[Basis, Progress]:
        """Row k of every basis."""
        restarting, may_solve = _restarting(state, k), state.steps < self.max_steps

        def grow(basis: Basis, column: Column, old: Progress, kept: Vector) -> tuple[Basis, Progress]:
            return self.enlargement.step(
                system, column, basis, old, k, state.lam, state.passes, kept, restarting, may_solve
            )

        return self._each_column(grow, bases, k, columns, progress, kept[:, jnp.minimum(k, KEPT) - 1])

    def _each_column(self, fn: Callable[..., T], bases: Basis, rows: Index, *args: Any) -> T:
        """`fn(basis, *args)` for each column, whose basis has so many `rows` written."""
        if self.together:
            return jax.vmap(fn, (1, *len(args) * [0]))(bases, *args)
        columns = jnp.arange(1 + len(self.probes), dtype=jnp.int32)
        return lax.map(lambda j: fn(_of_column(bases, j, rows), *row(args, j)), columns)

    def _curve(self, system: System, progress: Progress, exact: DenseGSVD | None) -> Spectrum:
        if exact is not None:
            return Spectrum.exact(system.unit, system.size, row(progress.fit, 0), exact.gsvd.modes)
        trace = None
        if len(self.probes):
            trace = Trace.estimated(jax.tree.map(lambda a: a[1:], progress.fit), system.signs - system.size)
        return Spectrum(system.unit, system.size, row(progress.fit, 0), trace)

    def _move_lambda(self, system: System, state: State, progress: Progress, curve: Spectrum, k: Index) -> State:
        """Let the rule move lambda, unless no column had to grow: lambda is then its choice on these very bases."""
        restarting, may_solve = _restarting(state, k), state.steps < self.max_steps
        unconverged = jnp.any(progress.unconverged)
        settled = ~restarting & ~(unconverged & may_solve)
        choice = Choice(state.lam, state.code, state.lam_clipped)
        if self.searches:
            asked = jnp.where(settled, state.lam_clipped & may_solve, ~restarting | (k == KEPT))
            first, restarted = unconverged & (state.steps == 0) & ~state.warm, state.passes > 0
            choice = when(asked, lambda: follow(self.rule, curve, state.lam, system.scale, first, restarted), choice)
            settled &= ~asked
        return state._replace(
            **choice._asdict(),
            reached=row(progress.reached, 0),
            settled=settled,
            steps=state.steps + (unconverged & may_solve),
        )

    def _record(self, system: System, state: State, progress: Progress, bases: Basis, new: Basis, k: Index) -> State:
        data, x = row(progress, 0), None
        if state.history.x is not None:
            y = data.coefficients(state.lam)[0]
            x = combine(y, bases.W[:, 0]) + y[k] * new.W[0]
        stepped = jnp.any(progress.unconverged) & ~state.settled
        return self.record(state, stepped, data.fit.misfit(state.lam), data.fit.penalty(state.lam), x)


def _of_column(bases: Basis, j: Index, k: Index) -> Basis:
    """Basis j, before its row k."""
    small = (lax.dynamic_index_in_dim(a, j, 1, False) for a in bases[2:])
    return Basis(Written(bases.U, j, k), Written(bases.W, j, k), *small)


def _restarting(state: State, k: Index) -> Flag:
    return ((state.passes > 0) & (k <= KEPT)) | (state.warm & (k == 1))
