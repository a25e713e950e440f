"""The paper's two solvers, Algorithms 3 and 4. Both solve the projected problem after each pGKB step."""

import abc
import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..arrays import Flag, Scalar, Vector, combine, constant, dot, norm, sqrt, when
from ..krylov.audit import audit, correction, refinement
from ..krylov.basis import Basis, Index, Square, basis_size
from ..krylov.inner import CG, Direct, Inner
from ..krylov.process import pgkb_step
from ..krylov.projected import Givens, Projected
from ..krylov.recurrence import Report, recurrence, row, write
from ..krylov.system import System
from ..rules.base import HybridRule, StoppingRule
from ..rules.gcv import WGCV
from ..rules.known import Fixed
from ..solution import History, Solution
from ..status import Code, Outcome, Status, flag, worst
from .base import Solver
from .problem import Problem
from .request import Request

_PASSES = 60
"""The most passes of lagged diffusivity."""
_SETTLED = 1e-3
"""The relative change in x at which they end."""


class _Record(NamedTuple):
    """The iterate of a step, x = W y, and what the rule made of it."""

    y: Square
    residual_norm: Float[Array, " k"]
    penalty_norm: Float[Array, " k"]
    lam: Float[Array, " k"]
    criterion: Float[Array, " k"]
    settled: Float[Array, " k"]
    memory: Any


class _Projection(Solver):
    @abc.abstractmethod
    def _memory(self, alpha: Scalar) -> Any: ...

    @abc.abstractmethod
    def _record(self, records: _Record, problem: Projected, y: Vector) -> _Record:
        """This step's record. y is the solution of the projected problem at lam = 0."""

    @abc.abstractmethod
    def _pick(self, records: _Record, steps: Index, exhausted: Flag, unit: Scalar) -> tuple[Index, Outcome]: ...

    def _audit(
        self, system: System, basis: Basis, k: Index, x: Vector, lam: Scalar, inner: Inner, exhausted: Flag
    ) -> Outcome:
        """Whether x, the iterate of step k, is what it claims to be."""
        return audit(system, x, lam, refinement(system, basis, k, x, lam))

    def _steps(self, m: int, n: int) -> int:
        return min(self.max_steps or 200, m, n)

    def storage(self, request: Request) -> int:
        (m, n), steps = request.A.shape, self._steps(*request.A.shape)
        return basis_size(m, n, steps) + self.keep_iterates * steps * n

    def admit(self, request: Request) -> None:
        if request.arrays.bounds is not None:
            raise ValueError(f"{type(self).__name__} cannot honour bounds. Use Tikhonov(), the default solver.")

    def run(self, problem: Problem) -> Solution:
        if problem.edges is None:
            return self._iterate(problem.system, problem.sound, jnp.bool_(False), self.progress)

        def reweight(xs: Vector, k: Index, exact: Flag) -> tuple[Vector, Report]:
            found = self._iterate(problem.at(xs[k - 1]), jnp.bool_(True), exact, show=False)
            settled = norm(found.x - xs[k - 1]) <= _SETTLED * norm(found.x)
            return found.x, Report(jnp.bool_(True), settled | found.status.failed, found.status.code)

        start = jnp.zeros((_PASSES + 1, *problem.guess.shape), problem.guess.dtype).at[0].set(problem.guess)
        xs, reports = recurrence(reweight, start, problem.sound, self.progress)
        found = self._iterate(problem.at(xs[jnp.sum(reports.taken)]), problem.sound, jnp.bool_(False), self.progress)
        code = worst(found.status.code, flag(~jnp.any(reports.last), Code.PASSES_NOT_SETTLED))
        return dataclasses.replace(found, status=Status(code))

    def _iterate(self, system: System, start: Flag, always_exact: Flag, show: bool) -> Solution:
        alpha = system.scale if self.alpha is None else self.alpha
        total, beta = self._steps(*system.A.shape), norm(system.b)
        inner = Inner.of(system, self.inner)
        pgkb = pgkb_step(system, alpha, inner)

        def step(rows: tuple[Basis, Givens, _Record], k: Index, exact: Flag) -> tuple[Any, Report]:
            basis, givens, records = rows
            new, report = pgkb(basis, k, exact | always_exact)
            rotation, independent = givens.update(k, new.columns_of_H, beta)
            small = basis._replace(
                columns_of_H=basis.columns_of_H.at[k].set(new.columns_of_H),
                columns_of_K=basis.columns_of_K.at[k].set(new.columns_of_K),
            )
            least = system.unit * beta * norm(rotation.q[:1])
            size = (k + 1).astype(beta.dtype)
            projected = Projected(system.unit, size, small.H, small.K, beta, alpha, k, least, system.size)
            record = self._record(records, projected, rotation.y)
            report = Report(report.taken & independent, report.last | (record.settled > 0), report.code)
            return (new, rotation, record), report

        basis = Basis.start(system, system.b, total)
        column, memory = basis.m_sizes, self._memory(alpha)
        memories = jax.tree.map(lambda v: jnp.zeros((total + 1, *jnp.shape(v)), column.dtype), memory)
        lams = column.at[0].set(self.rule.lam) if isinstance(self.rule, Fixed) else column
        records = _Record(basis.H, column.at[0].set(beta), column, lams, column, column, write(memories, 0, memory))
        (basis, _, records), reports = recurrence(step, (basis, Givens.start(basis.H), records), start, show)

        taken = jnp.sum(reports.taken, dtype=jnp.int32)
        exhausted = ((taken < total) | jnp.any(reports.last)) & (records.settled[taken] == 0)
        k, code = self._pick(constant(records), taken, exhausted, system.unit)
        code = worst(flag(beta > 0, code), jnp.max(reports.code), basis.check())
        last = row(records, k)
        x = combine(last.y, basis.W)

        promising = start & (taken > 0) & (code == Code.SUCCESS)
        answer = constant((system, basis, k, x, last.lam))
        code = when(promising, lambda: self._audit(*answer, inner, exhausted), code)

        def pad(values: Vector) -> Vector:
            return jnp.where(reports.taken.reshape(-1, *(1,) * (values.ndim - 1)), values[1:], jnp.nan)

        iterates = pad(combine(records.y, basis.W)) if self.keep_iterates else None
        history = History(pad(records.residual_norm), pad(records.penalty_norm), pad(records.lam), iterates)
        return Solution(x, last.lam, k, last.residual_norm, last.criterion, Status(code), history)


def _penalty_norm(problem: Projected, y: Vector) -> Scalar:
    return sqrt(dot(y, combine(y, problem.K.T)))


class SPR(_Projection):
    """Minimise |Ax - b| over the pGKB subspace, and regularise by stopping early (Algorithm 3).

    `rule` is `Discrepancy`, `LCurve`, or None for exactly `max_steps` steps. `alpha` is the shift in
    G = A'A + alpha M: a smaller one takes fewer, coarser steps. `lam` is reported as 0. The gradient is that
    of the steps taken, in reverse mode.

    Reference: H. Li, SIAM J. Sci. Comput. 46(4), A2607-A2633, 2024.
    """

    def __init__(
        self,
        rule: StoppingRule | None = None,
        *,
        alpha: Any = None,
        max_steps: int = 200,
        inner: CG | Direct | None = None,
        keep_iterates: bool = False,
        progress: bool = False,
    ) -> None:
        super().__init__(rule, alpha, max_steps, inner, keep_iterates, progress)
        self._require_rule(StoppingRule | None, "Discrepancy, LCurve or None")

    def _memory(self, alpha: Scalar) -> None:
        return None

    def _record(self, records: _Record, problem: Projected, y: Vector) -> _Record:
        k, unit, least = problem.steps, problem.unit, problem.least_residual_norm
        penalty, zero = _penalty_norm(problem, y), jnp.zeros_like(least)
        if self.rule is None:
            return _Record(y, least / unit, penalty, zero, least, zero, None)
        residuals, penalties = (
            (unit * records.residual_norm).at[k].set(least),
            unit * records.penalty_norm.at[k].set(penalty),
        )
        stop = self.rule.stop(residuals[1:], penalties[1:], k)
        return _Record(y, least / unit, penalty, zero, self.rule.score(least), zero + stop, None)

    def _pick(self, records: _Record, steps: Index, exhausted: Flag, unit: Scalar) -> tuple[Index, Outcome]:
        if self.rule is None:
            return steps, jnp.int32(Code.SUCCESS)
        # If no step could be taken, the rule judges x = 0.
        residuals = jnp.where(steps > 0, records.residual_norm[1:], records.residual_norm[0])
        return self.rule.pick(unit * residuals, unit * records.penalty_norm[1:], steps)


class Hybrid(_Projection):
    """Minimise |Ax - b|^2 + lam x'Mx over the pGKB subspace, with lam set anew at each step (Algorithm 4).

    `rule` is `WGCV`, `SecantUpdate` or `Fixed`. The gradient is that of the steps taken, through the choice
    of lam, in reverse mode.

    Reference: H. Li, SIAM J. Sci. Comput. 46(4), A2607-A2633, 2024.
    """

    def __init__(
        self,
        rule: HybridRule = WGCV(),
        *,
        alpha: Any = None,
        max_steps: int = 200,
        inner: CG | Direct | None = None,
        keep_iterates: bool = False,
        progress: bool = False,
    ) -> None:
        super().__init__(rule, alpha, max_steps, inner, keep_iterates, progress)
        self._require_rule(HybridRule, "WGCV, SecantUpdate or Fixed")

    def _memory(self, alpha: Scalar) -> Any:
        return self.rule.start(alpha if self.alpha is None else jnp.ones_like(alpha))

    def _record(self, records: _Record, problem: Projected, y: Vector) -> _Record:
        memory, lam, criterion, settled = self.rule.update(row(records.memory, problem.steps - 1), problem)
        y, residual = problem.y(lam), sqrt(problem.misfit(lam))
        return _Record(y, residual, _penalty_norm(problem, y), lam, criterion, jnp.zeros_like(lam) + settled, memory)

    def _pick(self, records: _Record, steps: Index, exhausted: Flag, unit: Scalar) -> tuple[Index, Outcome]:
        final = (records.settled[steps] > 0) | (exhausted & self.rule.trusts_exhaustion)
        return steps, flag(~final, Code.STOP_NOT_MET)

    def _audit(
        self, system: System, basis: Basis, k: Index, x: Vector, lam: Scalar, inner: Inner, exhausted: Flag
    ) -> Outcome:
        error = refinement(system, basis, k, x, lam)
        whole = exhausted | isinstance(self.rule, Fixed)  # these two endings promise the minimiser over all x
        error = when(whole, lambda: error + correction(system, inner.preconditioner, x + error, lam), error)
        return audit(system, x, lam, error)
