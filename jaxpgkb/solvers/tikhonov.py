"""The public face of the default solver."""

import dataclasses
import math
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ..arrays import Flag, Scalar, Vector, constant, eps, is_concrete, is_single, when
from ..engines.accuracy import Tolerance
from ..engines.base import Engine, State
from ..engines.newton import not_pressed
from ..engines.split import SplitEngine
from ..inverse.options import CG, Direct
from ..krylov.audit import TOLERABLE_SINGLE, audit, correction
from ..limits import number
from ..model.problem import Problem
from ..model.request import Request
from ..operators.several import Penalties
from ..rules.base import ParameterRule
from ..rules.evidence import Evidence
from ..rules.gcv import GCV
from ..rules.known import Fixed
from ..status import Code, Outcome, flag, worst
from . import derivative, ladder, ladder_derivative
from .base import Solver
from .derivative import Optimum
from .evidence import minus_log_evidence, nullity
from .outer import begin, restart
from .plan import is_cheap, plan, required

_MAX_STEPS, _MAX_STEPS_SPLIT = 300, 3000
_FIRST_LAMBDA = 0.01
"""As a fraction of the lambda that balances A and M: above most answers, where the inner solves are still easy."""


class Tikhonov(Solver):
    """Minimise |Ax - b|^2 + lam x'Mx to convergence, with lam chosen by `rule` for the whole problem.

    `rule` is `GCV`, `Evidence`, `UPRE`, `Discrepancy`, `LCurve` or `Fixed`. The solve ends when the normal equations
    hold to `rtol` (by default 1e-6, or 1e-5 in float32) and the estimated error in x is small too. `alpha`
    is only the first lambda tried. `max_steps` defaults to 300, or 3000 for the split engine.
    Derivatives come from the optimality conditions of x and lam, in forward and reverse mode.

    Reference: the pGKB process of H. Li, SIAM J. Sci. Comput. 46(4), 2024, with a moving shift.
    """

    rtol: Scalar | None
    minimises: ClassVar[bool] = True
    economies: ClassVar[str] = "Drop keep_iterates, solve fewer samples at once, use float32, or solve it in tiles."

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
        self._require_rule(ParameterRule, "GCV, Evidence, UPRE, Discrepancy, LCurve or Fixed")
        if rule.known is not None and is_concrete(rule.known) and not np.any(np.asarray(rule.known)):
            raise ValueError("Tikhonov needs lam above 0. For plain least squares, use SPR().")

    def admit(self, request: Request) -> None:
        if isinstance(request.M, Penalties) and not isinstance(self.rule, GCV | Evidence | Fixed):
            raise ValueError(f"{type(self.rule).__name__} cannot choose the lambdas of Penalties. Use Evidence or GCV.")

    def valid(self) -> Any:
        valid = super().valid() & (self.rule.known is None or self.rule.known > 0)
        return valid if self.rtol is None else valid & (self.rtol > 0)

    def engine(self, problem: Problem) -> Engine:
        problem, self = problem.fixed(), constant(self)
        max_steps = self.max_steps or (_MAX_STEPS if problem.quadratic else _MAX_STEPS_SPLIT)
        engine = plan(problem, self.rule, self.inner, self.rtol, max_steps=max_steps, show=self.progress)
        if isinstance(self.rule, Evidence):
            engine = eqx.tree_at(lambda e: e.rule.nullity, engine, nullity(engine, problem.system))
        return engine

    def run(self, problem: Problem, engine: Engine) -> State:
        fixed, (alpha, rtol) = problem.fixed(), constant((self.alpha, self.rtol))
        if not (fixed.quadratic or isinstance(engine, SplitEngine)):
            own = Tikhonov.engine(self, problem)
            assert isinstance(own, SplitEngine)
            engine = dataclasses.replace(own, lender=engine, polishes=True, trusted=False)
        usual = _FIRST_LAMBDA * fixed.system.scale if fixed.quadratic else ladder.first_lambda(fixed)
        lam = next(lam for lam in (engine.rule.known, alpha, usual) if lam is not None)
        if engine.searches and fixed.lam0 is not None:
            lam = jnp.where(jnp.isfinite(fixed.lam0) & (fixed.lam0 > 0), fixed.lam0, lam)
        state, rungs = begin(fixed, engine, lam, self.keep_iterates), None
        if not isinstance(engine, SplitEngine):
            state = restart(fixed, engine, state)
        elif engine.searches:
            state, rungs = ladder.choose(fixed, engine, state)
        else:
            state = ladder.reach(fixed, engine, state)
        state, rungs = constant((state, rungs))

        code = _verdict(state, required(fixed, rtol), rtol is not None, engine.max_steps, fixed.system.scale)
        if fixed.quadratic:
            code = jnp.where(code == Code.SUCCESS, engine.review(fixed.system, state), code)
        if (doubted := _doubted(fixed, engine, state, rtol)) is not None:
            wanted = doubted & ((code == Code.SUCCESS) | (code == Code.LOW_PRECISION))
            x, code = when(wanted, lambda: _audit(fixed, engine, state, code), (state.x, code))
            state = state._replace(x=x)
        rule = engine.rule if isinstance(self.rule, Evidence) else self.rule
        if isinstance(engine, SplitEngine):
            x, lam, criterion = ladder_derivative.differentiable(problem, rule, engine, state, rungs)
        else:
            x, lam, criterion = derivative.differentiable(problem, rule, Optimum.of(fixed, engine, state))
        if isinstance(rule, Evidence):
            criterion = minus_log_evidence(problem, Optimum.of(fixed, engine, state), x, lam)
        return state._replace(x=x, lam=lam, criterion=criterion, code=code)


def _doubted(problem: Problem, engine: Engine, state: State, rtol: Scalar | None) -> Flag | None:
    """Whether to audit an iteration; None for never. A gap in the data hides an error from short inner solves."""
    factorised = isinstance(engine, SplitEngine) and engine.admm is None and not is_single(state.lam)
    if engine.direct or factorised or problem.reweighted or rtol is not None:
        return None
    if is_cheap(problem):
        return jnp.bool_(True)
    may_have_gaps = problem.system.observed is not None or problem.structures[0].opaque
    return state.passes > 1 if may_have_gaps and problem.quadratic and engine.name == "pgkb" else None


def _audit(problem: Problem, engine: Engine, state: State, code: Outcome) -> tuple[Vector, Outcome]:
    """One step of iterative refinement, which also tests the iteration's own estimate of its error."""
    system, x, lam = problem.system, state.x, state.lam
    if problem.bounds is not None:
        system = dataclasses.replace(system, free=not_pressed(problem, x, lam))
    lacking, doubt = correction(system, engine.inverse(system, state), x, lam)
    verdict = audit(system, x, lam, problem.clip(x + lacking) - x + doubt, is_cheap(problem))
    return jnp.where(verdict == Code.SUCCESS, problem.clip(x + lacking), x), worst(code, verdict)


def _verdict(state: State, required: Tolerance, insisted: bool, max_steps: int, scale: Scalar) -> Outcome:
    met = (state.reached.over(required) <= 1) & ~state.held
    at_floor = state.settled & (state.steps < max_steps)
    # Where rounding ends the solve, the residual says nothing of x, and counts only if the user has set rtol.
    tolerable = state.reached.error <= jnp.maximum(required.error, TOLERABLE_SINGLE)
    tolerable &= (state.reached.residual <= required.residual) | (not insisted)
    # A rule that found no answer drives lambda to where nothing converges; it is the cause to report.
    runaway = (state.code != Code.SUCCESS) & (jnp.abs(jnp.log(state.lam / scale)) > -0.5 * math.log(eps(scale)))
    return worst(
        state.code,
        flag(at_floor & ~tolerable, Code.LOW_PRECISION),
        flag(~at_floor & ~met & ~runaway, Code.NO_CONVERGENCE),
    )
