"""The general engine: pGKB with alpha following lambda, rough inner solves and true projections.

Algorithm 1 extends its basis by G^-1 A'u. This extends the same basis, in the same scan, by G^-1 r, where r is the
residual of the normal equations. With alpha fixed and exact solves the two span one subspace, but r also mends
what a rough solve or a move of alpha has left. After each step the rule chooses lambda on the projected problem.

b and each probe of the trace are a *column*, with a basis of its own. A pass ends when the bases are full, and the
next starts from a few vectors that sum them up.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Inexact

from ..arrays import Flag, Index, Scalar, T, Vector, eps, put, row, select, when, zeros_from
from ..internals import unvmap_max
from ..inverse.base import Inverse
from ..krylov.basis import Basis, basis_size
from ..krylov.recurrence import Report, scan
from ..krylov.rows import Written, combine
from ..model.system import System
from ..spectral.pencil import Pencil, Spectrum, Trace
from ..spectral.probes import Probes, estimated_trace
from ..status import Code, Outcome, worst
from .accuracy import Gain
from .base import Engine, Freedom, State
from .column import SEEDS, Column, Growth, Progress
from .dense import factorise, whole_curve
from .trust import Choice, choose

_PACE = math.log(10)
"""A subspace built near one lambda is to be believed for about a decade around it."""
_UNSEEN = 100
"""The subspace shows only part of the spectrum, so the search reaches this factor beyond it."""


class _Work(NamedTuple):
    seeds: Inexact[Array, "columns 3 *n"]
    gains: Gain
    curve: Spectrum
    exact: Pencil | None
    """The factorisation of a small problem, for its trace."""


class PGKBEngine(Engine):
    name: ClassVar[str] = "pgkb"
    growth: Growth
    probes: Inexact[Array, "probes *m"]
    rows: int = eqx.field(static=True)
    exact_trace: bool = eqx.field(static=True)
    together: bool = eqx.field(static=True)
    """Whether the columns advance as one block. Otherwise they take turns, and one that has converged costs nothing."""

    def storage(self, m: int, n: int) -> int:
        return (1 + len(self.probes)) * (basis_size(m, n, self.rows) + SEEDS * n)

    def inverse(self, system: System, state: State) -> Inverse:
        return self.growth.inverse

    def curve(self, system: System, state: State) -> Spectrum:
        return state.work.curve

    def trace(self, system: System, state: State) -> Pencil | Probes:
        return state.work.exact or Probes(self.probes, state.work.seeds[1:, 0])

    def review(self, system: System, state: State) -> Outcome:
        pencil = state.work.exact
        if pencil is None:
            return super().review(system, state)
        return self.rule.review(whole_curve(system, pencil), state.lam, self.rule.reach(*pencil.modes.extremes())[0])

    def start(self, system: System, state: State) -> _Work:
        columns, x, lam = 1 + len(self.probes), system.zeros(), state.lam
        exact = Pencil.blank(*system.A.shape, x.dtype, lam) if self.exact_trace else None
        gains, seeds = Gain(jnp.zeros(columns, lam.dtype)), jnp.zeros((columns, SEEDS, *x.shape), x.dtype)
        curve = zeros_from(lambda: self._curve(system, self._columns(system, gains, lam)[1], exact))
        return _Work(seeds, gains, curve, exact)

    def improve(self, system: System, state: State, scope: None = None) -> State:
        old = state.work.seeds.at[0, 0].set(state.x)
        exact, defect = factorise(system) if self.exact_trace else (None, jnp.int32(Code.SUCCESS))
        columns, progress = self._columns(system, state.work.gains, state.lam)

        def step(bases: Basis, carry: tuple[State, Progress], k: Index) -> tuple[Basis, tuple[State, Progress], Report]:
            state, progress = carry
            new, progress = self._grow(system, state, columns, old, bases, progress, k)
            curve = self._curve(system, progress, exact)
            state = self._judge(system, state, progress, curve, k)
            state = self._record(system, state, progress, bases, new, k)
            return new, (state, progress), Report(jnp.bool_(True), state.settled, state.code)

        bases, carry = self._bases(system, columns, state.passes), (state._replace(work=None), progress)
        bases, (state, progress), reports = scan(step, bases, carry, jnp.bool_(True))
        y = jax.vmap(lambda p: p.coefficients(state.lam))(progress)
        count = 1 + unvmap_max(jnp.sum(reports.taken, dtype=jnp.int32))
        seeds = self._each_column(lambda basis, y: combine(y, basis.W), bases, count, y)
        seeds = jnp.concatenate([seeds, seeds[:, :1] - old[:, :1]], 1)
        curve = self._curve(system, progress, exact)
        return state._replace(
            freedom=Freedom(curve.dof(state.lam), curve.slack(state.lam)),
            x=seeds[0, 0],
            criterion=self.rule.criterion(curve, state.lam),
            code=worst(state.code, defect, jax.tree.map(lambda a: a[:, 0], bases).check()),
            work=_Work(seeds, progress.gain, curve, exact),
        )

    def _columns(self, system: System, gains: Gain, lam: Scalar) -> tuple[Column, Progress]:
        """b and the probes, and where each stands with an empty basis."""
        columns = Column.stack(system, self.probes)
        return columns, jax.vmap(lambda column, gain: Progress.start(column, gain, self.rows, lam))(columns, gains)

    def _bases(self, system: System, columns: Column, passes: Index) -> Basis:
        """Empty ones, with the columns on their second axis."""
        first = jax.vmap(lambda column: Basis.start(system, column.b, self.rows))(columns)
        zero = jnp.minimum(passes, 0)  # a plain zero would be laid out once, and kept as a spare copy of the bases
        empty = jax.tree.map(lambda a: jnp.full(a.swapaxes(0, 1).shape, zero, a.dtype), first)
        return empty._replace(U=put(empty.U, 0, first.U[:, 0]))

    def _grow(
        self, system: System, state: State, columns: Column, seeds: Vector, bases: Basis, progress: Progress, k: Index
    ) -> tuple[Basis, Progress]:
        """Row k of every basis."""
        seeding, may_solve = _seeding(state, k), state.steps < self.max_steps

        def grow(basis: Basis, column: Column, old: Progress, seed: Vector) -> tuple[Basis, Progress]:
            return self.growth.step(system, column, basis, old, k, state.lam, state.passes, seed, seeding, may_solve)

        return self._each_column(grow, bases, k, columns, progress, seeds[:, jnp.minimum(k, SEEDS) - 1])

    def _each_column(self, fn: Callable[..., T], bases: Basis, rows: Index, *args: Any) -> T:
        """`fn(basis, *args)` for each column, whose basis has so many `rows` written."""
        if self.together:
            return jax.vmap(fn, (1, *len(args) * [0]))(bases, *args)
        columns = jnp.arange(1 + len(self.probes), dtype=jnp.int32)
        return lax.map(lambda j: fn(_of_column(bases, j, rows), *row(args, j)), columns)

    def _curve(self, system: System, progress: Progress, exact: Pencil | None) -> Spectrum:
        trace = None if exact is None else Trace.exact(exact.modes, system.size)
        if len(self.probes):
            trace = estimated_trace(jax.tree.map(lambda a: a[1:], progress.fit), system.signs - system.size)
        return Spectrum(system.unit, system.size, row(progress.fit, 0), trace)

    def _judge(self, system: System, state: State, progress: Progress, curve: Spectrum, k: Index) -> State:
        """Let the rule move lambda, unless no column had to grow: lambda is then its choice on these very bases."""
        seeding, may_solve, unmet = _seeding(state, k), state.steps < self.max_steps, jnp.any(progress.unmet)
        settled = ~seeding & ~(unmet & may_solve)
        choice = Choice(state.lam, state.code, state.held)
        if self.rule.known is None:
            asked = jnp.where(settled, state.held & may_solve, ~seeding | (k == SEEDS))
            choice = when(asked, lambda: self._choose(system, state, progress, curve), choice)
            settled &= ~asked
        return state._replace(
            **choice._asdict(),
            reached=row(progress.reached, 0),
            settled=settled,
            steps=state.steps + (unmet & may_solve),
        )

    def _choose(self, system: System, state: State, progress: Progress, curve: Spectrum) -> Choice:
        local = state.passes > 0  # a restart keeps only three vectors
        curve = dataclasses.replace(curve, built_at=jnp.where(local, state.lam, jnp.nan))
        choice = choose(self.rule, curve, self._reach(system, curve, state), state.lam, jnp.full_like(state.lam, _PACE))
        # One vector says nothing of lambda, so the second is found at another lambda.
        first = (state.steps == 0) & ~state.warm
        instead = Choice(
            jnp.where(first, math.exp(-_PACE) * state.lam, state.lam), jnp.int32(Code.SUCCESS), jnp.bool_(True)
        )
        return select(jnp.any(progress.unmet) & first, instead, choice)

    def _reach(self, system: System, curve: Spectrum, state: State) -> tuple[Scalar, Scalar]:
        lam, (low, high) = state.lam, curve.fit.modes.extremes()
        low, high = self.rule.reach(
            jnp.minimum(low / _UNSEEN, lam * math.exp(-_PACE)), jnp.maximum(high * _UNSEEN, lam * math.exp(_PACE))
        )
        # CG cannot work at every lambda.
        least, most = system.scale * eps(lam), system.scale / eps(lam) ** 0.75
        return jnp.clip(low, least, most), jnp.clip(high, least, most)

    def _record(self, system: System, state: State, progress: Progress, bases: Basis, new: Basis, k: Index) -> State:
        data, x = row(progress, 0), None
        if state.history.x is not None:
            y = data.coefficients(state.lam)[0]
            x = combine(y, bases.W[:, 0]) + y[k] * new.W[0]
        stepped = jnp.any(progress.unmet) & ~state.settled
        return self.record(state, stepped, data.fit.misfit(state.lam), data.fit.penalty(state.lam), x)


def _of_column(bases: Basis, j: Index, k: Index) -> Basis:
    """Basis j, before its row k."""
    small = (lax.dynamic_index_in_dim(a, j, 1, False) for a in bases[2:])
    return Basis(Written(bases.U, j, k), Written(bases.W, j, k), *small)


def _seeding(state: State, k: Index) -> Flag:
    return ((state.passes > 0) & (k <= SEEDS)) | (state.warm & (k == 1))
