"""The public face of the default solver."""

import dataclasses
import math
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ..arrays import Flag, Scalar, constant, eps, is_concrete, is_single, when
from ..engines.accuracy import Tolerance
from ..engines.base import Engine, State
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
from .base import Solver
from .bounds import not_pressed
from .derivative import Optimum, differentiable
from .evidence import minus_log_evidence, nullity
from .outer import Passes, begin, converge
from .plan import is_cheap, plan, required

_MAX_STEPS, _MAX_STEPS_IN_PASSES = 300, 3000
_FIRST_LAMBDA = 0.01
"""As a fraction of the lambda that balances A and M: above most answers, where the inner solves are still easy.
A reweighted model is searched only downhill, so it starts at the balance itself."""


class Tikhonov(Solver):
    """Minimise |Ax - b|^2 + lam x'Mx to convergence, with lam chosen by `rule` for the whole problem.

    `rule` is `GCV`, `Evidence`, `UPRE`, `Discrepancy`, `LCurve` or `Fixed`. The solve ends when the normal equations
    hold to `rtol` (by default 1e-6, or 1e-5 in float32) and the estimated error in x is small too. `alpha`
    is only the first lambda tried. `max_steps` defaults to 300, or 3000 with bounds or an edge penalty.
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
        max_steps = self.max_steps or (_MAX_STEPS if problem.quadratic else _MAX_STEPS_IN_PASSES)
        engine = plan(problem, self.rule, self.inner, self.rtol, max_steps=max_steps, show=self.progress)
        if isinstance(self.rule, Evidence):
            engine = eqx.tree_at(lambda e: e.rule.nullity, engine, nullity(engine, problem.system))
        return engine

    def run(self, problem: Problem, engine: Engine) -> State:
        fixed, (alpha, rtol) = problem.fixed(), constant((self.alpha, self.rtol))
        guesses = (engine.rule.known, alpha, (1 if fixed.reweighted else _FIRST_LAMBDA) * fixed.system.scale)
        lam = next(lam for lam in guesses if lam is not None)
        if engine.searches and fixed.lam0 is not None:
            lam = jnp.where(jnp.isfinite(fixed.lam0) & (fixed.lam0 > 0), fixed.lam0, lam)
        start = begin(fixed, engine, lam, self.keep_iterates)
        passes = constant(converge(fixed, engine, start, 2 * engine.max_steps + 1))

        code = _verdict(passes, required(fixed, rtol), rtol is not None, engine.max_steps, fixed.system.scale)
        if fixed.quadratic:
            code = jnp.where(code == Code.SUCCESS, engine.review(fixed.system, passes.state), code)
        optimum = Optimum.of(fixed, engine, passes)
        if (doubted := _doubted(fixed, engine, passes.state, rtol)) is not None:
            wanted = doubted & ((code == Code.SUCCESS) | (code == Code.LOW_PRECISION))
            optimum, code = when(wanted, lambda: _audit(fixed, engine, optimum, code), (optimum, code))
        if isinstance(self.rule, Evidence):
            x, lam, _ = differentiable(problem, engine.rule, optimum)
            criterion = minus_log_evidence(problem, optimum, x, lam)
        else:
            x, lam, criterion = differentiable(problem, self.rule, optimum)
        return passes.state._replace(x=x, lam=lam, criterion=criterion, code=code)


def _doubted(problem: Problem, engine: Engine, state: State, rtol: Scalar | None) -> Flag | None:
    """Whether to audit an iteration; None for never. A gap in the data hides an error from short inner solves."""
    exact = engine.direct and (problem.bounds is None or not is_single(state.lam))
    if exact or problem.reweighted or rtol is not None:
        return None
    if is_cheap(problem):
        return jnp.bool_(True)
    may_have_gaps = problem.system.observed is not None or problem.structures[0].opaque
    return state.passes > 1 if may_have_gaps and problem.quadratic and engine.name == "pgkb" else None


def _audit(problem: Problem, engine: Engine, at: Optimum, code: Outcome) -> tuple[Optimum, Outcome]:
    """One step of iterative refinement, which also tests the iteration's own estimate of its error."""
    system = at.system
    if problem.bounds is not None:
        system = dataclasses.replace(system, free=not_pressed(problem, at.x, at.lam))
    lacking, doubt = correction(system, CG().prepare(system) if engine.direct else at.inverse, at.x, at.lam)
    verdict = audit(system, at.x, at.lam, problem.clip(at.x + lacking) - at.x + doubt, is_cheap(problem))
    x = jnp.where(verdict == Code.SUCCESS, problem.clip(at.x + lacking), at.x)
    return dataclasses.replace(at, x=x), worst(code, verdict)


def _verdict(passes: Passes, required: Tolerance, insisted: bool, max_steps: int, scale: Scalar) -> Outcome:
    state = passes.state
    met = (state.reached.over(required) <= 1) & ~state.held
    at_floor = passes.done & (state.steps < max_steps)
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
