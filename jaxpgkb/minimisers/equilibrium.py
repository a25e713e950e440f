"""The x at which a `Denoiser` balances the data, at a given lambda. There may be no objective to descend.

    S(x) = x + G^-1 (A'(b - A x) - lam (x - D(x))),    where G = A'A + lam I

That is the fixed-point iteration of Y. Romano, M. Elad and P. Milanfar, SIAM J. Imaging Sci. 10(4), 2017. Anderson's
method speeds it up.
"""

import dataclasses
from typing import ClassVar

from ..linear.anderson import Anderson
from ..plumbing.arrays import Scalar, Vector, dot, norm
from ..problem.scaled import ScaledProblem
from ..solution import Code, flag, worst
from .base import Iterate
from .first_order import FirstOrder, FirstOrderPoint, FirstOrderState

_ANDERSON_DEPTH = 5
"""The steps that it remembers."""
_DRIFT = 2
"""An x whose residual is this many times as long as the data, and that is still being repelled, will not come back."""


class Equilibrium(FirstOrder):
    engine: ClassVar[str] = "anderson"

    def _no_past(self, x: Vector) -> Anderson:
        return Anderson.empty(_ANDERSON_DEPTH, x)

    def step(
        self, problem: ScaledProblem, lam: Scalar, old: Iterate, state: FirstOrderState
    ) -> tuple[Iterate, FirstOrderState]:
        here = state.here
        model = dataclasses.replace(problem.lagged_model(here.x), free=here.free(problem))
        correction = state.preconditioner.solve_loosely(model, lam, model.restrict(here.descent))
        image = problem.clip(here.x + correction)
        step = image - here.x
        there = FirstOrderPoint.at(problem, lam, problem.clip(state.past.mixed(image, step)))
        # Anderson's method would converge even to a fixed point that repels. Plain steps leave it, as they should.
        attracts = dot(there.x - here.x, here.descent - there.descent) > 0
        new, progress = self._judged(problem, old, there, step, state.progress, stalled=False)
        drifts = ~attracts & (norm(new.residual) > _DRIFT * norm(problem.fidelity.b))
        code = worst(new.code, flag(drifts, Code.DIVERGED))
        new = new._replace(code=code, converged=new.converged | (code == Code.DIVERGED))
        return new, FirstOrderState(there, state.preconditioner, progress, state.past.after(image, step, attracts))
