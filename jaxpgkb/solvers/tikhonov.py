"""The default solver."""

import dataclasses
import math
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np

from ..control.ladder import first_lambda
from ..engines.accuracy import Tolerance
from ..engines.base import Engine, State
from ..engines.newton import not_pressed
from ..engines.split import SplitEngine
from ..inverse.options import CG, Direct
from ..krylov.audit import TOLERABLE_SINGLE, audit, correction
from ..model.problem import Problem
from ..model.request import Request
from ..plumbing.arrays import Scalar, Vector, eps, is_concrete, stop_gradient, when
from ..plumbing.final import final
from ..plumbing.limits import number
from ..rules.base import ParameterRule, known_lambda
from ..rules.gcv import GCV
from ..status import Code, Outcome, flag, worst
from . import derivative, ladder_derivative
from .base import Solver
from .continuation import continuation
from .derivative import Optimum, normalised_curve
from .outer import restart
from .plan import is_cheap, needs_audit, plan, required

_MAX_STEPS, _MAX_STEPS_SPLIT = 300, 3000
"""About ten times what a hard problem takes."""
_FIRST_LAMBDA = 0.01
"""As a fraction of the lambda that balances A and M: above most answers, where the inner solves are still easy."""


@final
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
        if (lam := known_lambda(rule)) is not None and is_concrete(lam) and not np.any(np.asarray(lam)):
            raise ValueError("Tikhonov needs lam above 0. For plain least squares, use SPR().")

    def admit(self, request: Request) -> None:
        if request.M._lambda_shape and not self.rule._takes_several_lambdas:
            raise ValueError(f"{type(self.rule).__name__} cannot choose the lambdas of Penalties. Use Evidence or GCV.")

    def valid(self) -> Any:
        lam = known_lambda(self.rule)
        return super().valid() & (lam is None or lam > 0) & (self.rtol is None or self.rtol > 0)

    def _for_estimates(self, rule: ParameterRule, rtol: float | None) -> Solver:
        return Tikhonov(rule, rtol=rtol)

    def engine(self, problem: Problem) -> Engine:
        problem, self = problem.without_derivatives(), stop_gradient(self)
        max_steps = self.max_steps or (_MAX_STEPS if problem.quadratic else _MAX_STEPS_SPLIT)
        return plan(problem, self.rule, self.inner, self.rtol, max_steps=max_steps, show=self.progress)

    def run(self, problem: Problem, engine: Engine) -> State:
        """Iterate with no derivatives; judge the result; and then attach the derivatives of the optimum."""
        fixed, rule = problem.without_derivatives(), engine.rule if self.rule._is_likelihood else self.rule
        if fixed.quadratic:
            state = restart(fixed, engine, self._start(fixed, engine, _FIRST_LAMBDA * fixed.system.scale))
            state, code = self._judged(fixed, engine, stop_gradient(state))
            x, lam, criterion = derivative.differentiable(problem, rule, Optimum.of(fixed, engine, state))
        else:
            engine = self._split_engine(problem, engine)
            state, ladder = stop_gradient(continuation(fixed, engine, self._start(fixed, engine, first_lambda(fixed))))
            state, code = self._judged(fixed, engine, state)
            x, lam, criterion = ladder_derivative.differentiable(problem, rule, engine, state, ladder)
        if rule._is_likelihood:
            curve = normalised_curve(problem, Optimum.of(fixed, engine, state), x, lam)
            criterion, state = rule.criterion(curve, lam), state._replace(normalisation=stop_gradient(curve.at_centre))
            # Rounding may have confused small eigenvalues of M with zeros, and so spoilt the determinant.
            if (known := 0 if fixed.structures[1].definite else fixed.structures[1].nullity) is not None:
                code = worst(code, flag(jnp.abs(engine.rule.nullity - known) > 0.5, Code.LOW_PRECISION))
        return state._replace(x=x, lam=lam, criterion=criterion, code=code)

    def _split_engine(self, problem: Problem, engine: Engine) -> SplitEngine:
        """A user's engine is for quadratic problems, and serves the Newton steps of ours."""
        if isinstance(engine, SplitEngine):
            return engine
        own: Any = Tikhonov.engine(self, problem)
        return dataclasses.replace(own, users_engine=engine, polishes=True, trusted=False)

    def _start(self, problem: Problem, engine: Engine, usual: Scalar) -> State:
        lam = next(lam for lam in (known_lambda(engine.rule), stop_gradient(self.alpha), usual) if lam is not None)
        if engine.searches and problem.lam0 is not None:
            lam = jnp.where(jnp.isfinite(problem.lam0) & (problem.lam0 > 0), problem.lam0, lam)
        return State.start(problem, engine, lam, self.keep_iterates)

    def _judged(self, problem: Problem, engine: Engine, state: State) -> tuple[State, Outcome]:
        """The state after any audit, and the outcome. `state.code` stays the rule's, which the derivative goes by."""
        rtol = stop_gradient(self.rtol)
        code = _outcome(state, required(problem, rtol), rtol is not None, engine.max_steps, problem.system.scale)
        if problem.quadratic:
            code = jnp.where(code == Code.SUCCESS, engine.review(problem.system, state), code)
        if rtol is None and (wanted := needs_audit(problem, engine, state)) is not None:
            wanted &= (code == Code.SUCCESS) | (code == Code.LOW_PRECISION)
            x, code = when(wanted, lambda: _audit(problem, engine, state, code), (state.x, code))
            state = state._replace(x=x)
        return state, code


def _audit(problem: Problem, engine: Engine, state: State, code: Outcome) -> tuple[Vector, Outcome]:
    """One step of iterative refinement, which also tests the iteration's own estimate of its error."""
    system, x, lam = problem.system, state.x, state.lam
    if problem.bounds is not None:
        system = dataclasses.replace(system, free=not_pressed(problem, x, lam))
    dx, rounding = correction(system, engine.inverse(system, state), x, lam)
    verdict = audit(system, x, lam, problem.clip(x + dx) - x + rounding, is_cheap(problem))
    return jnp.where(verdict == Code.SUCCESS, problem.clip(x + dx), x), worst(code, verdict)


def _outcome(state: State, required: Tolerance, rtol_given: bool, max_steps: int, scale: Scalar) -> Outcome:
    met = (state.reached.over(required) <= 1) & ~state.lam_clipped
    at_floor = state.settled & (state.steps < max_steps)
    # Where rounding ends the solve, the residual says nothing of x, and counts only if the user has set rtol.
    tolerable = state.reached.error <= jnp.maximum(required.error, TOLERABLE_SINGLE)
    tolerable &= (state.reached.residual <= required.residual) | (not rtol_given)
    # A rule that found no answer drives lambda to where nothing converges; it is the cause to report.
    runaway = (state.code != Code.SUCCESS) & (jnp.abs(jnp.log(state.lam / scale)) > -0.5 * math.log(eps(scale)))
    return worst(
        state.code,
        flag(at_floor & ~tolerable, Code.LOW_PRECISION),
        flag(~at_floor & ~met & ~runaway, Code.NO_CONVERGENCE),
    )
