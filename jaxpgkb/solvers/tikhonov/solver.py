"""The public face of the default solver."""

import math
from typing import Any

import jax.numpy as jnp

from ... import progress
from ...arrays import Scalar, constant, eps, is_concrete, is_single, norm, when
from ...krylov.audit import audit_minimiser
from ...krylov.basis import basis_size
from ...krylov.inner import CG, Direct, default_inner, is_small
from ...krylov.spectrum import Pencil
from ...krylov.system import System
from ...limits import number
from ...rules.base import ParameterRule
from ...rules.gcv import GCV
from ...rules.known import Fixed
from ...solution import History, Solution
from ...status import Code, Outcome, Status, flag, worst
from ..base import Solver
from ..problem import Problem
from ..request import Request
from .derivative import Optimum, Probes, differentiable
from .direct import Factorisation, whole_curve
from .engine import Engine, State, Tolerance
from .passes import Passes, converge
from .subspace import SEEDS, Subspace, draw_probes, most_probes

_CHEAP = 2048
"""Up to this many unknowns, more accuracy costs too little to matter."""


class Tikhonov(Solver):
    """Minimise |Ax - b|^2 + lam x'Mx to convergence, with lam chosen by `rule` for the whole problem.

    `rule` is `GCV`, `UPRE`, `Discrepancy`, `LCurve` or `Fixed`. The solve ends when the normal equations
    hold to `rtol` (by default 1e-6, or 1e-5 in float32) and the estimated error in x is small too. `alpha`
    is only the first lambda tried. `max_steps` defaults to 300, or 3000 with bounds or an edge penalty.
    Derivatives come from the optimality conditions of x and lam, in forward and reverse mode.

    Reference: the pGKB process of H. Li, SIAM J. Sci. Comput. 46(4), 2024, with a moving shift.
    """

    rtol: Scalar | None

    def __init__(
        self,
        rule: ParameterRule = GCV(),
        *,
        rtol: Any = None,
        alpha: Any = None,
        max_steps: int | None = None,
        inner: CG | Direct | None = None,
        keep_iterates: bool = False,
        progress: bool = False,
    ) -> None:
        super().__init__(rule, alpha, max_steps, inner, keep_iterates, progress)
        self.rtol = None if rtol is None else number("rtol", rtol)
        self._require_rule(ParameterRule, "GCV, UPRE, Discrepancy, LCurve or Fixed")
        if isinstance(rule, Fixed) and is_concrete(rule.lam) and rule.lam == 0:
            raise ValueError("Tikhonov needs lam above 0. For plain least squares, use SPR().")

    def valid(self) -> Any:
        valid = super().valid() & (self.rule.lam > 0 if isinstance(self.rule, Fixed) else True)
        return valid if self.rtol is None else valid & (self.rtol > 0)

    def _limit(self, quadratic: bool) -> int:
        return self.max_steps or (300 if quadratic else 3000)

    def storage(self, request: Request) -> int:
        m, n = request.A.shape
        columns = 1 + self.rule.needs_trace * most_probes(m, n)
        iterates = self.keep_iterates * self._limit(request.quadratic) * n
        return columns * (basis_size(m, n, _rows(m, n, request.quadratic)) + SEEDS * n) + iterates

    def run(self, problem: Problem) -> Solution:
        fixed, solver = constant((problem, self))
        system = fixed.at(fixed.guess)
        required, aim = solver._tolerances(system, fixed.quadratic)
        engine = solver._engine(fixed, system, aim)
        passes = converge(fixed, engine, solver._start(fixed, system, engine))
        state = passes.state
        if self.progress:
            progress.finish(state.steps)

        optimum = _optimum(fixed, engine, passes)
        x, lam, criterion = differentiable(problem, self.rule, optimum)
        residual_norm = norm(problem.system.A.mv(x) - problem.system.b)
        code = _verdict(passes, required, engine.max_steps, system.scale)
        if fixed.quadratic:
            code = when(code == Code.SUCCESS, lambda: solver._review(system, engine, optimum), code)
        return Solution(x, lam, state.steps, residual_norm, criterion, Status(code), constant(state.history))

    def _review(self, system: System, engine: Engine, at: Optimum) -> Outcome:
        """Second thoughts about a success, where they come cheap."""
        code = jnp.int32(Code.SUCCESS)
        if isinstance(at.trace, Pencil):
            code = self.rule.review(whole_curve(system, at.trace), at.lam, self.rule.reach(*at.trace.extremes())[0])
        # In single precision, rough solves can miss a direction in which G is nearly singular.
        if isinstance(engine, Subspace) and self.rtol is None and is_single(at.lam) and system.A.shape[1] <= _CHEAP:
            code = worst(code, audit_minimiser(system, at.preconditioner, at.x, at.lam))
        return code

    def _tolerances(self, system: System, quadratic: bool) -> tuple[Tolerance, Tolerance]:
        """What success requires, and what to aim for: by default more than that where it comes cheap."""
        if self.rtol is not None:
            return Tolerance.of(self.rtol), Tolerance.of(self.rtol)
        small = system.A.shape[1] <= (_CHEAP if quadratic else 512)
        if is_single(system.b):  # gradients need the extra digit
            required, aim = 1e-5, 1e-6 if small or quadratic else 1e-5
        else:
            required, aim = 1e-6, 1e-10 if small else 1e-6
        return Tolerance.of(jnp.full_like(system.unit, required)), Tolerance.of(jnp.full_like(system.unit, aim))

    def _engine(self, problem: Problem, system: System, aim: Tolerance) -> Engine:
        limit = 128 if problem.edges is not None else 512 if problem.bounds is not None else None
        exact_trace = self.rule.needs_trace and is_small(system, limit or 512)
        # An exact trace takes n products with A and M, and the solution then comes free.
        inner = self.inner or (Direct() if exact_trace else default_inner(system, limit))
        max_steps = self._limit(problem.quadratic)
        if isinstance(inner, Direct):
            return Factorisation(self.rule, aim, max_steps, self.progress)
        probes = system.b[None][:0]
        if self.rule.needs_trace and not exact_trace:
            probes = draw_probes(system, self.rule.probe_key())
        rows = _rows(*system.A.shape, problem.quadratic)
        return Subspace(
            self.rule,
            aim,
            max_steps,
            self.progress,
            inner,
            inner.prepare(system),
            probes,
            rows,
            exact_trace,
            problem.quadratic,
        )

    def _start(self, problem: Problem, system: System, engine: Engine) -> State:
        lam = (
            self.rule.lam if isinstance(self.rule, Fixed) else system.scale / 100 if self.alpha is None else self.alpha
        )
        x, far, no = problem.clip(system.zeros()), jnp.full_like(lam, jnp.inf), jnp.bool_(False)
        history = History.empty(engine.max_steps, x, self.keep_iterates)
        return State(
            x, lam, far, jnp.int32(0), no, Tolerance(far, far), no, jnp.int32(0), history, engine.start(system)
        )


def _rows(m: int, n: int, quadratic: bool) -> int:
    """The size of the basis. It is rebuilt whenever M or the free variables change, so then it is short."""
    if not quadratic:
        return SEEDS + 2
    return 6 if m + n > 2**21 else 16 if m + n > 2**13 else 24


def _verdict(passes: Passes, required: Tolerance, max_steps: int, scale: Scalar) -> Outcome:
    state = passes.state
    near = state.reached.residual <= required.residual
    met = near & (state.reached.error <= required.error) & ~state.held
    at_floor = passes.done & (state.steps < max_steps)
    imprecise = at_floor & ~(near & (state.reached.error <= jnp.maximum(required.error, 5e-3)))
    # A rule that found no answer drives lambda to where nothing converges; it is the cause to report.
    astray = (state.code != Code.SUCCESS) & (jnp.abs(jnp.log(state.lam / scale)) > -0.5 * math.log(eps(scale)))
    unconverged = ~at_floor & ~met & ~astray
    return worst(state.code, flag(imprecise, Code.LOW_PRECISION), flag(unconverged, Code.NO_CONVERGENCE))


def _optimum(problem: Problem, engine: Engine, passes: Passes) -> Optimum:
    state, system = passes.state, problem.at(passes.state.x)
    preconditioner = trace = state.work
    if isinstance(engine, Subspace):
        preconditioner = engine.fitted(system)
        trace = state.work.exact or Probes(engine.probes, state.work.seeds[1:, 0], state.work.shares)
    free = pinned = None
    if problem.bounds is not None:
        pinned = passes.flipped & state.held & (jnp.sum(passes.flipped) == 1)
        free = (passes.free & (problem.bounds[0] < state.x) & (state.x < problem.bounds[1])) | pinned
    stationary = (state.code == Code.SUCCESS) | (state.code == Code.SHARED_NULL_SPACE)
    return Optimum(
        state.x,
        state.lam,
        state.criterion,
        free,
        stationary,
        pinned,
        trace if engine.rule.needs_trace else None,
        preconditioner,
        system.normal_norm(state.lam),
        engine.aim.residual,
    )
