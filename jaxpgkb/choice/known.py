"""A lambda that is given leaves nothing to choose."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
from jax import lax

from ..derivatives.implicit import Hessian
from ..derivatives.local import Local
from ..linear.base import Preconditioner
from ..minimisers.accuracy import Tolerance
from ..minimisers.base import Descent, Iterate, Log
from ..plumbing.arrays import Scalar, where
from ..problem.scaled import ScaledProblem
from ..rules.base import ParameterRule
from .base import Found, Strategy
from .ladder import first_lambda_and_noise_gain

_STRIDE = 10
"""Newton's method approaches a small lambda by such factors, since an active set changes slowly."""


class Known(Strategy):
    tolerance: Tolerance
    descent: Descent
    preconditioner: Preconditioner
    budget: int | None = eqx.field(static=True, default=None)

    @property
    def name(self) -> str:
        return self.descent.minimiser.engine

    def storage(self, m: int, n: int) -> int:
        return self.descent.storage(m, n)

    def within(self, steps: int) -> "Known":
        return Known(self.tolerance, Descent(self.descent.minimiser.within(steps)), self.preconditioner, steps)

    def to_within(self, problem: ScaledProblem, error: Scalar) -> "Known":
        observed, descent = problem.fidelity.observed, self.descent
        if not problem.fidelity.masked:
            return dataclasses.replace(self, descent=Descent(descent.minimiser.to_within(error)))
        # In a gap in the data x moves slowly, so short steps do not show that it has arrived.
        has_gaps = ~jnp.all(observed)  # type: ignore[arg-type]
        minimiser = descent.minimiser.to_within(where(has_gaps, 0, error))
        return dataclasses.replace(self, descent=Descent(minimiser, descent.finisher, in_doubt=has_gaps))

    def run(self, problem: ScaledProblem, rule: ParameterRule, lam: Scalar, log: Log) -> Found:
        start = self.descent.start(problem, problem.start(), lam)
        if problem.bounds is None or problem.x0 is not None or self.descent.minimiser.first_order or self.budget:
            end, log, _ = self.descent.run(problem, lam, start, log)
        else:
            end, log = self._approached(problem, lam, start, log)
        local = Local(Hessian(self.preconditioner, self.tolerance.residual, self.budget))
        return Found(end.x, lam, end.code, end.accuracy, end.converged, log, local)

    def _approached(self, problem: ScaledProblem, goal: Scalar, start: Iterate, log: Log) -> tuple[Iterate, Log]:
        def advance(carry: tuple[Iterate, Log, Scalar]) -> tuple[Iterate, Log, Scalar]:
            lam = jnp.maximum(carry[2] / _STRIDE, goal)
            return *self.descent.run(problem, lam, *carry[:2])[:2], lam

        above = jnp.maximum(first_lambda_and_noise_gain(problem)[0], _STRIDE * goal)
        return lax.while_loop(lambda carry: problem.valid & (carry[2] > goal), advance, (start, log, above))[:2]
