"""Large problems: pGKB with alpha following lambda, loose inner solves and true projections.

Each step solves roughly with G = A'A + lam M on the residual of the normal equations, adds the result to the
basis, and lets the rule choose lam again on the projected problem. A rule that needs dof gets it from random
probes z, each solved for like b, since z'(z - A x_z) estimates m - dof. A pass ends when the basis is full,
and the next starts from a few vectors that sum it up.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from equinox.internal import unvmap_max
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact

from ...arrays import (
    Flag,
    Scalar,
    Vector,
    abs2,
    coefficients,
    combine,
    dot,
    eps,
    is_single,
    nonzero,
    norm,
    select,
    when,
)
from ...krylov.basis import Basis, Index, extend
from ...krylov.inner import CG, cg
from ...krylov.preconditioners import Preconditioner
from ...krylov.recurrence import blank, row, write
from ...krylov.spectrum import Fit, Pencil, Spectrum, Trace
from ...krylov.system import System
from ...status import Code, worst
from .direct import blank_pencil, factorise
from .engine import Engine, State, Tolerance

SEEDS = 3
"""A restart keeps x, its drift with lambda, and its last change."""


def most_probes(m: int, n: int) -> int:
    return min(max(2**17 // max(m, n), 1), 16)


def draw_probes(system: System, key: Array | None) -> Inexact[Array, "probes *m"]:
    shape = (most_probes(*system.A.shape), *system.b.shape)
    signs = jax.random.bernoulli(jax.random.key(0) if key is None else key, jnp.float32(0.5), shape)
    return jnp.where(system.observed, jnp.where(signs, 1, -1), 0).astype(system.b.dtype)


class Work(NamedTuple):
    """Column 0 is for b, and the others are for the probes."""

    seeds: Inexact[Array, "columns 3 *n"]
    gains: Float[Array, "columns 2"]
    """The largest lam |G^-1 r| / |r| yet seen, for x and its drift. Over lam, it turns a residual into an error.

    The latest would not do: a rough solve can miss the very directions in which the error hides.
    """
    counted: Bool[Array, " columns"]
    """Which columns have come near enough to their solutions to be believed."""
    active: Index
    passes: Index
    hurried: Flag
    """Whether the last move of lambda was cut short, so that it is not yet the rule's choice."""
    exact: Pencil | None
    """The factorisation of a small problem, for its trace."""

    @property
    def shares(self) -> Float[Array, " probes"]:
        """The weight of each probe in their mean."""
        return self.counted[1:] / nonzero(jnp.sum(self.counted[1:], dtype=self.gains.dtype))


class _Advance(NamedTuple):
    """What a step did to one column."""

    gains: Float[Array, " 2"]
    reached: Tolerance
    unmet: Flag


class Subspace(Engine):
    inner: CG
    preconditioner: Preconditioner
    probes: Inexact[Array, "probes *m"]
    rows: int = eqx.field(static=True)
    exact_trace: bool = eqx.field(static=True)
    quadratic: bool = eqx.field(static=True)
    """False if M or the free variables change from pass to pass."""

    def start(self, system: System) -> Work:
        columns, x = 1 + len(self.probes), system.zeros()
        seeds, gains = (jnp.zeros((columns, SEEDS, *x.shape), x.dtype), jnp.zeros((columns, 2), system.unit.dtype))
        exact = blank_pencil(system) if self.exact_trace else None
        counted = jnp.arange(columns) < 2
        return Work(seeds, gains, counted, jnp.sum(counted, dtype=jnp.int32), jnp.int32(0), jnp.bool_(False), exact)

    def fitted(self, system: System) -> Preconditioner:
        return self.preconditioner if self.quadratic else self.preconditioner.refit(system)

    def improve(self, system: System, state: State, window: Scalar) -> State:
        work = state.work._replace(seeds=state.work.seeds.at[0, 0].set(system.restrict(state.x)))
        defect = jnp.int32(Code.SUCCESS)
        if self.exact_trace:
            exact, defect = factorise(system)
            work = work._replace(exact=exact)
        state = _Pass(self, system, state.lam, window).run(state._replace(work=work, settled=jnp.bool_(False)))
        return state._replace(code=worst(state.code, defect))


class _Pass:
    """The steps between two restarts."""

    def __init__(self, engine: Subspace, system: System, lam: Scalar, window: Scalar) -> None:
        self.engine, self.system = engine, system
        self.near = lam * jnp.exp(-window), lam * jnp.exp(window)
        self.preconditioner = engine.fitted(system)
        self.gradient_norm = system.gradient_norm(lam)
        b = system.b if system.offset is None else system.b - system.A.mv(system.offset)
        self.rhs = jnp.concatenate([b[None], engine.probes])
        self.betas = jax.vmap(norm)(self.rhs)
        self.pull = None if system.offset is None else system.M.mv(system.offset)

    def run(self, state: State) -> State:
        engine, first = self.engine, state.work.passes == 0
        bases = jax.vmap(lambda b: Basis.start(self.system, b, engine.rows))(self.rhs)
        # The fit of an empty basis, without compiling the factorisations a second time.
        fits = jax.tree.map(jnp.zeros_like, jax.eval_shape(self._fit, bases, state.lam))
        fits = eqx.tree_at(lambda f: (f.pencil.alpha, f.pencil.s2), fits, replace_fn=lambda v: v + state.lam)

        def unfinished(carry: tuple[Index, State, Basis, Fit]) -> Flag:
            return (carry[0] <= engine.rows) & ~carry[1].settled

        def step(carry: tuple[Index, State, Basis, Fit]) -> tuple[Index, State, Basis, Fit]:
            k, state, bases, fits = carry
            return k + 1, *self._step(k, state, bases, fits, first)

        old = state.work.seeds[:, 0]
        _, state, bases, fits = lax.while_loop(unfinished, step, (jnp.int32(1), state, bases, fits))
        seeds = jax.vmap(lambda fit, W: combine(fit.solution(state.lam), W))(fits, bases.W)
        seeds = jnp.concatenate([seeds, (seeds[:, 0] - old)[:, None]], 1)
        return state._replace(
            x=self._offset(seeds[0, 0], 0),
            code=worst(state.code, row(bases, 0).check()),
            work=state.work._replace(seeds=seeds, passes=state.work.passes + 1),
        )

    def _offset(self, x: Vector, column: Index | int) -> Vector:
        return x if self.system.offset is None else x + jnp.where(column == 0, self.system.offset, 0)

    def _fit(self, bases: Basis, alpha: Scalar) -> Fit:
        def fit(basis: Basis, beta: Scalar, pull: Vector | None, base: Scalar | None) -> Fit:
            return Fit.of(Pencil.of(basis.H, basis.K, alpha), jnp.zeros_like(basis.H[0]).at[0].set(beta), pull, base)

        pulls = energies = None
        if self.pull is not None and self.system.offset is not None:
            pulls = jnp.zeros_like(bases.columns_of_H[:, 0]).at[0].set(coefficients(bases.W[0], self.pull))
            energies = jnp.zeros_like(self.betas).at[0].set(dot(self.system.offset, self.pull))
        return jax.vmap(fit)(bases, self.betas, pulls, energies)

    def _curve(self, fits: Fit, work: Work) -> Spectrum:
        system, probes = self.system, row(fits, slice(1, None))
        if work.exact is not None:
            trace = Trace.exact(work.exact, system.size)
        else:
            weights, p = work.shares[:, None] * abs2(probes.data), probes.pencil
            trace = Trace(p.c**2, p.s2, fits.pencil.alpha[0], weights, jnp.sum(work.shares * probes.floor))
        return Spectrum(system.unit, system.size, row(fits, 0), trace)

    def _grow(self, k: Index, state: State, bases: Basis, fits: Fit, seeding: Flag) -> tuple[Basis, _Advance]:
        """Row k of each active column: from a seed, from a rough solve, or blank if it has converged."""
        work, lam = state.work, state.lam

        def grow(j: Index, carry: tuple[Basis, _Advance]) -> tuple[Basis, _Advance]:
            bases, advances = carry
            fit, live = row(fits, j), j < work.active
            s, advance = when(
                live & ~seeding,
                lambda: self._direction(j, row(bases, j), fit, lam, work, state.steps < self.engine.max_steps),
                (self.system.restrict(work.seeds[j, jnp.minimum(k, SEEDS) - 1]), row(advances, j)),
            )
            new = when(
                live & jnp.any(s != 0),
                lambda: extend(self.system, row(bases, j), k, s, lam, fit.pencil.inverse(lam))[0],
                blank(row(bases, 0)),
            )
            return write(bases, (j, k), new), write(advances, j, advance)

        zeros = jnp.zeros_like(self.betas)
        idle = _Advance(work.gains, Tolerance(zeros, zeros + jnp.inf), zeros > 0)
        return lax.fori_loop(0, unvmap_max(work.active) if len(zeros) > 1 else 1, grow, (bases, idle))

    def _step(self, k: Index, state: State, bases: Basis, fits: Fit, first: Flag) -> tuple[State, Basis, Fit]:
        """Grow the bases, then choose lambda again."""
        engine, old, lam = self.engine, state.work, state.lam
        seeding, may_solve = ~first & (k <= SEEDS), state.steps < engine.max_steps
        bases, advances = self._grow(k, state, bases, fits, seeding)
        fits, errors, unmet = self._fit(bases, lam), advances.reached.error, jnp.any(advances.unmet)
        met = ~seeding & ~unmet

        counted = old.counted | (errors < 0.05) | (met & (jnp.arange(len(errors)) < old.active))
        work = old._replace(gains=advances.gains, counted=counted)
        curve = self._curve(fits, work)
        moved, code, held, hurried = self._move(curve, lam, first, rough=unmet & jnp.any(counted & (errors > 0.5)))
        if engine.rule.order > 1:  # one vector says nothing of the drift, and a second shift is the way to learn
            moved, hurried = select(first & (k == 1) & unmet, (lam / 10, jnp.bool_(True)), (moved, hurried))
        active = jnp.where(met | (~hurried & (errors[0] < 0.05)), self._columns(curve, moved, work), old.active)

        same_probes = jnp.all(counted == old.counted) & (active == old.active)
        settled = (met & ~hurried & ~old.hurried & same_probes) | (~seeding & ~may_solve)
        lam = jnp.where(settled | (seeding & (k < SEEDS)), lam, moved)
        state = state._replace(
            lam=lam,
            criterion=engine.rule.criterion(curve, lam),
            code=code,
            held=held | ((hurried | old.hurried) & ~may_solve),
            reached=select(seeding, state.reached, row(advances.reached, 0)),
            settled=settled,
            work=work._replace(active=active, hurried=hurried),
        )
        x = None if state.history.x is None else self._offset(combine(curve.fit.solution(lam)[0], bases.W[0]), 0)
        return engine.log(state, unmet & may_solve, curve, x), bases, fits

    def _move(self, curve: Spectrum, lam: Scalar, first: Flag, rough: Flag) -> tuple[Scalar, Index, Flag, Flag]:
        """The next lambda, the rule's outcome, and whether the caller's window or our own pace held it back."""
        rounding, scale, rule = eps(lam), self.system.scale, self.engine.rule
        low, high = curve.fit.pencil.extremes()
        # The subspace shows only part of the spectrum, and CG cannot work at every lambda.
        low, high = rule.reach(jnp.minimum(low, 10 * lam) / 100, jnp.maximum(high, lam / 10) * 100)
        low, high = (jnp.clip(v, scale * rounding, scale / rounding**0.75) for v in (low, high))
        # After a restart the projected problem is to be believed only near the last lambda.
        pace = jnp.where(first, 10, 3)
        reach = select(first, (low, high), (jnp.clip(lam / 4, low, high), jnp.clip(lam * 4, low, high)))
        wanted, code, held = self.engine.choose(curve, reach, self.near)
        moved = (
            jnp.clip(wanted, jnp.where(rough, lam, lam / pace), jnp.where(rough & (rule.order > 1), lam, lam * pace))
            if rule.order > 0
            else wanted
        )
        return moved, code, held, moved != wanted

    def _columns(self, curve: Spectrum, lam: Scalar, work: Work) -> Index:
        """How many columns the trace calls for. One probe estimates dof with variance below 2 dof (m - dof) / m."""
        dof, slack = jnp.maximum(curve.dof(lam), 1), jnp.maximum(curve.slack(lam), 1)
        deviation = 0.05 * jnp.minimum(dof, slack)
        if self.engine.quadratic:  # also 1.5% in GCV's value, which may be the loss that tunes A or M
            deviation = jnp.minimum(deviation, 0.0075 * slack)
        probes = jnp.ceil(2 * dof * slack / curve.size / deviation**2)
        probes = jnp.minimum(probes, len(self.engine.probes)).astype(jnp.int32)
        return jnp.maximum(work.active, 1 + probes)

    def _residuals(self, j: Index, basis: Basis, fit: Fit, lam: Scalar) -> tuple[Vector, Vector, Float[Array, " 3"]]:
        """The residuals of column j's x and of its drift; and the norms of x, the drift and lam M x."""
        system, y = self.system, fit.solution(lam)
        x = self._offset(combine(y[0], basis.W), j)
        misfit = combine((-combine(y[0], basis.columns_of_H)).at[0].add(self.betas[j]), basis.U)
        pull = lam * system.M.mv(x)

        def drift_residual() -> tuple[Vector, Scalar]:
            drift, A_drift = combine(y[1], basis.W), combine(combine(y[1], basis.columns_of_H), basis.U)
            return system.restrict(pull - lam * system.M.mv(drift) - system.A.rmv(A_drift)), norm(drift)

        # A criterion that is minimised depends on the drift, so that must converge too.
        needed = (j == 0) & (self.engine.rule.order > 1)
        other, drift_norm = when(needed, drift_residual, (jnp.zeros_like(x), jnp.zeros_like(lam)))
        return system.restrict(system.A.rmv(misfit) - pull), other, jnp.stack([norm(x), drift_norm, norm(pull)])

    def _direction(
        self, j: Index, basis: Basis, fit: Fit, lam: Scalar, work: Work, may_solve: Flag
    ) -> tuple[Vector, _Advance]:
        """A rough correction to column j, for x or for its drift, unless both meet their tolerances."""
        system, aim, order = self.system, self.engine.aim, self.engine.rule.order
        residual, other, (x_norm, drift_norm, pull_norm) = self._residuals(j, basis, fit, lam)
        residuals = jnp.stack([norm(residual), norm(other)])
        gains = jnp.where(work.gains[j] > 0, work.gains[j] / lam, 1 / eps(lam) / system.normal_norm(lam))
        gains = jnp.maximum(gains, 1 / system.normal_norm(lam))
        errors = gains * residuals / nonzero(jnp.stack([x_norm, jnp.maximum(drift_norm, 1e-3 * x_norm)]))
        reached = Tolerance(residuals[0] / self.gradient_norm, errors[0])

        # Each error over its tolerance. However loose rtol is, the residual must be small beside lam M x, or the
        # rule would judge the iteration's error and not the noise: an early probe lets lambda collapse.
        data = jnp.maximum(reached.residual / aim.residual, errors[0] / aim.error)
        # With fewer data, a few unresolved modes of a probe are enough to move lambda, and its gradient more.
        looser = 10 if self.engine.quadratic and len(self.engine.probes) > 2 else 30
        probe = errors[0] / jnp.minimum(looser * aim.error, 0.01)
        main = jnp.maximum(jnp.where(j == 0, data, probe), residuals[0] / nonzero(0.1 * pull_norm))
        drift = errors[1] / jnp.minimum((120 if order == 2 else 10) * aim.error, 0.1)
        # What rounding allows is not known in advance, so expect less of it with each restart.
        hopeful = system.a_norm * self.betas[j] + lam * system.m_norm * x_norm
        floor = jnp.minimum(
            hopeful * 2.0 ** jnp.minimum(work.passes + 1, 40), 8 * (hopeful + system.a_norm**2 * x_norm)
        )
        excess = jnp.where(residuals > eps(lam) * floor, jnp.stack([main, drift]), 0)
        unmet = jnp.max(excess) > 1
        # While lambda moves, corrections to x teach the drift for free.
        target = ((excess[1] > 1) & ((excess[0] <= 1) | ((errors[0] < 0.01) & (excess[1] > 3 * excess[0])))).astype(int)

        def solve() -> tuple[Vector, Float[Array, " 2"]]:
            s = self._solve_roughly(jnp.where(target == 0, residual, other), lam, work.passes)
            # In single precision the residual ends as white rounding noise, which the largest gain overrates.
            remembered = work.gains[j, target] / (4 if is_single(lam) else 1)
            gain = jnp.maximum(lam * norm(s) / nonzero(residuals[target]), remembered)
            return s, work.gains[j].at[target].set(gain)

        s, gains = when(unmet & may_solve, solve, (jnp.zeros_like(residual), work.gains[j]))
        return s, _Advance(gains, reached, unmet)

    def _solve_roughly(self, rhs: Vector, lam: Scalar, passes: Index) -> Vector:
        system, inner, precondition = self.system, self.engine.inner, self.preconditioner.at(lam)
        s = cg(
            lambda v: system.normal(v, lam),
            rhs,
            lambda r: system.restrict(precondition(r)),
            0.1 if inner.rtol is None else jnp.maximum(inner.rtol, 10 * eps(lam)),
            inner.max_steps or 20 * 2 ** jnp.minimum(passes * self.engine.quadratic, 4),  # restarts mean a hard G
        )
        # CG breaks down on an indefinite G. Any direction will do to find that out.
        return jnp.where(jnp.all(jnp.isfinite(s)), s, rhs / system.normal_norm(lam))
