"""One minimiser, or two in turn."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ..model.problem import ScaledProblem
from ..plumbing.arrays import Flag, Scalar, Vector, literal, where
from ..plumbing.closures import as_constant
from .accuracy import Tolerance
from .base import Effort, Iterate, Minimiser, converge
from .first_order import FirstOrder
from .log import Log

_ROUGH_EFFORT = 0.045
"""The most steps of a gradual minimiser in a rough solve, times the tolerance on x: 15 by default."""
_FROM_COLD = 4
"""The factor on that for the first solve with a black box. Cut short, it would put a false minimum on the curve."""
_MOST_STEPS = 100
"""In any rough solve, and before a `finisher` takes over."""


class Descent(eqx.Module):
    minimiser: Minimiser
    finisher: Minimiser | None = None
    """It takes over where the first has not settled, unless the solve is rough."""
    always_finishes: bool = eqx.field(static=True, default=False)
    """Whether it checks the first even so."""
    in_doubt: Flag | None = None
    """The same, where only the values of the problem can tell."""

    def storage(self, m: int, n: int) -> int:
        """How many numbers an iterate holds, with ADMM's copies."""
        return 3 * m + 4 * n if self.minimiser.gradual else 0

    def start(self, problem: ScaledProblem, x: Vector, lam: Scalar) -> Iterate:
        return Iterate.at(problem, x)._replace(memory=self.minimiser.memory(problem, x, lam))

    def effort(self, log: Log, rough: Any = False) -> Effort:
        """That of the first minimiser."""
        left, aim = log.steps_left.astype(self.minimiser.aim.error.dtype), self.minimiser.aim
        whole = left if self.finisher is None else jnp.minimum(_MOST_STEPS, left // 2)
        if rough is False:
            return Effort(whole)
        part = jnp.minimum(_ROUGH_EFFORT / aim.error, _MOST_STEPS) if self.minimiser.gradual else _MOST_STEPS
        if isinstance(self.minimiser, FirstOrder):
            part = where(log.steps == 0, _FROM_COLD * part, part)
        return Effort(where(rough, jnp.minimum(part, left), whole), rough)

    def run(
        self, problem: ScaledProblem, lam: Scalar, start: Iterate, log: Log, effort: Effort | None = None
    ) -> tuple[Iterate, Log, Scalar]:
        """x at lam, with no derivative; and the number of steps that the first minimiser took."""
        return as_constant(lambda: self._run(problem, lam, start, log, effort))

    def _run(
        self, problem: ScaledProblem, lam: Scalar, start: Iterate, log: Log, effort: Effort | None
    ) -> tuple[Iterate, Log, Scalar]:
        effort, unknown = effort or self.effort(log), literal(np.inf, lam.dtype)
        unsettled = {"settled": literal(False), "reached": Tolerance(unknown, unknown)}
        found, log, length = converge(self.minimiser, problem, lam, start._replace(**unsettled), log, effort)
        if self.finisher is not None:
            found = found._replace(**unsettled) if self.always_finishes else found
            found = found if self.in_doubt is None else found._replace(settled=found.settled & ~self.in_doubt)
            # A solve that follows another is finished only if that one needs it always.
            skips = effort.rough if self.always_finishes else jnp.logical_or(effort.rough, effort.follows)
            rest = Effort(where(skips, 0, log.steps_left), follows=effort.follows, silent=effort.silent)
            found, log, _ = converge(self.finisher, problem, lam, found, log, rest)
        return found, log, length
