"""The solvers `SPR` and `Hybrid`, which run Algorithms 3 and 4 of the paper.

The algorithms themselves are in `pgkb.algorithms`. This module sets them up, checks their answer, and records their
history. One run of an algorithm is called a pass. A quadratic problem takes one pass. Any other is solved by lagged
diffusivity, in which each pass solves the quadratic problem that has the weights of the last x.

Reference: H. Li, SIAM J. Sci. Comput. 46(4), A2607-A2633, 2024.
"""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from ..linear.preconditioners import CG, Direct
from ..pgkb.algorithms import PaperRun, Process, check_steps, hybrid, inner_solve, is_differentiated, natural_alpha, spr
from ..pgkb.basis import basis_size
from ..plumbing.arrays import (
    Flag,
    Index,
    Scalar,
    Vector,
    combine,
    literal,
    norm,
    row,
    safe_divisor,
    stop_gradient,
    when,
    where,
)
from ..plumbing.internals import while_loop
from ..plumbing.limits import final
from ..problem.request import Request
from ..problem.scaled import ScaledProblem, System
from ..rules.base import HybridRule, ParameterRule, StoppingRule
from ..rules.wgcv import WGCV
from ..solution import Code, History, Outcome, flag, worst
from .base import Solver
from .plan import default_inner
from .result import Answer
from .tikhonov import Tikhonov

_MAX_PASSES = 60
"""Lagged diffusivity gives up after this many passes, which bounds the cost of a problem that converges slowly."""
_PASS_TOLERANCE = 1e-3
"""Lagged diffusivity ends once a pass changes x by at most this share. A smaller share takes more passes."""


class _Pass(NamedTuple):
    """The result of Algorithm 3 or 4."""

    x: Vector
    lam: Scalar
    criterion: Scalar
    code: Outcome
    steps: Index
    history: History


class _Projection(Solver):
    """The base class of `SPR` and `Hybrid`, which both project the problem on the subspace of pGKB."""

    economies: ClassVar[str] = "Lower max_steps, drop keep_iterates, solve fewer samples at once, or use Tikhonov()."
    _hybrid: ClassVar[bool] = False

    def _for_estimates(self, rule: ParameterRule, rtol: float | None) -> Solver:
        return Tikhonov(rule, rtol=rtol)

    def admit(self, request: Request) -> None:
        if request.black_boxes:
            raise ValueError(
                f"{type(self).__name__} needs an M, which a Regularizer or Denoiser lacks. Use Tikhonov()."
            )
        if request.M._lambda_shape and (self.rule is None or self.rule.known is None):
            raise ValueError(f"{type(self).__name__} cannot choose the lambdas of Penalties. Use Tikhonov().")
        if request.arrays.x0 is not None:
            raise ValueError(f"The steps of {type(self).__name__} start from prior_mean, so it takes no x0.")
        if request.arrays.bounds is not None:
            raise ValueError(f"{type(self).__name__} cannot honour bounds. Use Tikhonov(), the default solver.")

    def run(self, problem: ScaledProblem, request: Request) -> Answer:
        steps = min(self.max_steps or 200, *problem.system.A.shape)
        problem = self._within_memory(problem, request, basis_size(*request.A.shape, steps), steps)
        inner = self.inner or default_inner(problem.system)
        tight = is_differentiated((problem, self))
        x = problem.start()
        zero = jnp.zeros_like(problem.system.unit)
        integer_zero = literal(0)
        start = _Pass(x, zero, zero, integer_zero, integer_zero, History.empty(steps, x, self.keep_iterates))

        def one_pass(system: System) -> _Pass:
            return self._pass(system, inner, tight, steps)

        if problem.quadratic:
            end = when(problem.valid, lambda: one_pass(problem.system), start)
        else:
            end = _lagged_diffusivity(problem, one_pass, start)
        return Answer(*end, engine="pgkb")

    def _pass(self, system: System, inner: CG | Direct, tight: Flag, steps: int) -> _Pass:
        """Return the checked result of one run of Algorithm 3 or 4 on a quadratic problem."""
        alpha = natural_alpha(system) if self.alpha is None else self.alpha
        preconditioner = inner.prepare(stop_gradient(system))
        process = Process(system, alpha, inner_solve(system, alpha, inner, preconditioner, tight), steps, self.progress)
        mu_0 = alpha if self.alpha is None else jnp.ones_like(alpha)
        run, k, code = hybrid(process, self.rule, mu_0, self.budgeted) if self._hybrid else spr(process, self.rule)
        past = run.iterates
        found = row(past, k)
        x = combine(found.y, run.basis.W)  # line 17 of Algorithm 4
        code = worst(flag(past.residual_norm[0] > 0, code), jnp.max(run.reports.code), run.basis.check())

        def checked(system: System, run: PaperRun, x: Vector, lam: Scalar) -> Outcome:
            precondition = preconditioner.at(lam) if self._hybrid else None
            # Algorithm 4 promises the minimiser over all x if the subspace is exhausted, or if it converges at a
            # given lambda.
            converges_at_given_lambda = self._hybrid and self.rule.known is not None and not self.budgeted
            whole = run.exhausted | converges_at_given_lambda
            return check_steps(system, precondition, run, k, x, lam, whole)

        answer = stop_gradient((system, run, x, found.lam))
        code = when((run.taken > 0) & (code == Code.SUCCESS), lambda: checked(*answer), code)
        iterates = combine(past.y, run.basis.W) if self.keep_iterates else None
        # The history leaves out row 0, which belongs to x = 0, and has NaN for the steps that were not taken.
        history = jax.tree.map(
            lambda v: where(run.reports.taken.reshape(-1, *(1,) * (v.ndim - 1)), v[1:], jnp.nan),
            History(past.residual_norm, past.penalty_norm, past.lam, iterates),
        )
        return _Pass(x, found.lam, found.criterion, code, k, history)


def _lagged_diffusivity(problem: ScaledProblem, one_pass: Callable[[System], _Pass], start: _Pass) -> _Pass:
    """Return the last pass, after solving afresh with the weights of the last x until x stops changing.

    Reverse mode goes through every pass.
    """

    def reweight(carry: tuple[_Pass, Flag, Index]) -> tuple[_Pass, Flag, Index]:
        # x_{k+1} = argmin |Ax - b|^2 + lam x'M(x_k) x, by a few steps
        old, _, passes = carry
        new = one_pass(problem.lagged_model(old.x))
        change = stop_gradient(norm(new.x - old.x) / safe_divisor(norm(new.x)))
        return new, (passes > 0) & (change <= _PASS_TOLERANCE), passes + 1

    def unfinished(carry: tuple[_Pass, Flag, Index]) -> Flag:
        latest, converged, _ = carry
        return problem.valid & ~converged & (latest.code < Code.NO_CONVERGENCE)

    carry = start, jnp.bool_(False), literal(0)
    end, converged, _ = while_loop(unfinished, reweight, carry, max_steps=_MAX_PASSES, kind="checkpointed")
    return end._replace(code=worst(end.code, flag(~converged, Code.PASSES_NOT_SETTLED)))


@final
class SPR(_Projection):
    """Minimise |Ax - b| over the pGKB subspace, and regularise by stopping early (Algorithm 3).

    `lam` is reported as 0. The gradient is that of the steps taken, in reverse mode.

    Args:
        rule: `Discrepancy`, `LCurve`, or None for exactly `max_steps` steps.
        alpha: the shift in G = A'A + alpha M. A smaller one takes fewer, coarser steps. The default is |A|^2 over the
            root mean square eigenvalue of M.
        max_steps: the most steps, which are never more than there are data or unknowns.
        inner: `CG()` or `Direct()`, to solve with G. The default is `Direct()` if A and M are small and not functions.
        keep_iterates: whether to keep each x in `history.x`.
        progress: whether to show a progress bar, which works inside `jit` too.

    Example:
        ```python
        p = pg.problems.shaw(64)
        sol = pg.solve(p.A, p.b, p.M, pg.SPR(pg.Discrepancy(p.noise_norm, 1.05)))
        assert p.error(sol.x) < 0.3
        ```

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


@final
class Hybrid(_Projection):
    """Minimise |Ax - b|^2 + lam x'Mx over the pGKB subspace, with lam set anew at each step (Algorithm 4).

    The gradient is that of the steps taken, through the choice of lam, in reverse mode.

    Args:
        rule: `WGCV`, `SecantUpdate` or `Fixed`.
        alpha: as in `SPR`.
        steps: take exactly so many, with no stopping test, and accept the result.
        max_steps: the most steps in which to meet the rule's stopping test; by default 200.
        inner: as in `SPR`.
        keep_iterates: as in `SPR`.
        progress: as in `SPR`.

    Reference: H. Li, SIAM J. Sci. Comput. 46(4), A2607-A2633, 2024.
    """

    _hybrid: ClassVar[bool] = True

    def __init__(
        self,
        rule: HybridRule = WGCV(),
        *,
        alpha: Any = None,
        steps: int | None = None,
        max_steps: int | None = None,
        inner: CG | Direct | None = None,
        keep_iterates: bool = False,
        progress: bool = False,
    ) -> None:
        super().__init__(rule, alpha, max_steps, inner, keep_iterates, progress, steps)  # type: ignore[misc, arg-type]
        self._require_rule(HybridRule, "WGCV, SecantUpdate or Fixed")
