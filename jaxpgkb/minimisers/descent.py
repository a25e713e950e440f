"""One minimiser, or two in turn."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ..plumbing.arrays import Flag, Scalar, Vector, literal, where
from ..plumbing.closures import as_constant
from ..problem.scaled import ScaledProblem
from .accuracy import Tolerance
from .base import Budget, Iterate, Minimiser, converge
from .log import Log

_LOOSE_BUDGET = 0.045
"""The most steps of a gradual minimiser in a rough solve, times the tolerance on x: 15 by default."""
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
        return 3 * m + 4 * n if self.minimiser.first_order else 0

    def start(self, problem: ScaledProblem, x: Vector, lam: Scalar) -> Iterate:
        return Iterate.at(problem, x)._replace(memory=self.minimiser.memory(problem, x, lam))

    def budget(self, log: Log, loose: Any = False) -> Budget:
        """That of the first minimiser."""
        left, tolerance = log.steps_left.astype(self.minimiser.tolerance.error.dtype), self.minimiser.tolerance
        whole = left if self.finisher is None else jnp.minimum(_MOST_STEPS, left // 2)
        if loose is False:
            return Budget(whole)
        part = jnp.minimum(_LOOSE_BUDGET / tolerance.error, _MOST_STEPS) if self.minimiser.first_order else _MOST_STEPS
        if (factor := self.minimiser.cold_start_factor) != 1:
            part = where(log.steps == 0, factor * part, part)
        return Budget(where(loose, jnp.minimum(part, left), whole), loose)

    def run(
        self, problem: ScaledProblem, lam: Scalar, start: Iterate, log: Log, budget: Budget | None = None
    ) -> tuple[Iterate, Log, Scalar]:
        """x at lam, with no derivative; and the number of steps that the first minimiser took."""
        return as_constant(lambda: self._run(problem, lam, start, log, budget))

    def _run(
        self, problem: ScaledProblem, lam: Scalar, start: Iterate, log: Log, budget: Budget | None
    ) -> tuple[Iterate, Log, Scalar]:
        budget, unknown = budget or self.budget(log), literal(np.inf, lam.dtype)
        unconverged = {"converged": literal(False), "accuracy": Tolerance(unknown, unknown)}
        found, log, length = converge(self.minimiser, problem, lam, start._replace(**unconverged), log, budget)
        if self.finisher is not None:
            found = found._replace(**unconverged) if self.always_finishes else found
            found = found if self.in_doubt is None else found._replace(converged=found.converged & ~self.in_doubt)
            # A solve that follows another is finished only if that one needs it always.
            skips = budget.loose if self.always_finishes else jnp.logical_or(budget.loose, budget.is_perturbed)
            rest = Budget(where(skips, 0, log.steps_left), is_perturbed=budget.is_perturbed, silent=budget.silent)
            found, log, _ = converge(self.finisher, problem, lam, found, log, rest)
        return found, log, length
