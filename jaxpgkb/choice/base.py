"""What every way to find x and lambda takes, and what it returns."""

import abc
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx

from ..curves import Curve
from ..derivatives.local import Local
from ..linear.base import Traces
from ..minimisers.accuracy import Tolerance
from ..minimisers.base import Log
from ..plumbing.arrays import Flag, Scalar, Vector
from ..problem.scaled import ScaledProblem, System
from ..rules.base import ParameterRule
from ..solution import Outcome
from .rungs import Counted


class Found(NamedTuple):
    """x and lambda, with no derivatives."""

    x: Vector
    lam: Scalar
    code: Outcome
    """The rule's outcome, or a fault that the iteration met."""
    accuracy: Tolerance
    converged: Flag
    """Whether more steps at this lambda are pointless."""
    log: Log
    local: Local
    """All that the derivatives need."""
    short_of_choice: Flag | bool = False
    """Whether lambda is not yet where the rule wants it."""
    curve: Curve | None = None
    """What the rule saw."""
    near: Curve | None = None
    """A curve that is accurate at lambda. Without one, the criterion follows from x alone."""
    dof: tuple[Scalar, Scalar] | None = None
    """dof and m - dof, if they were found."""
    few_data_caution: Callable[[], Outcome] | None = None
    """Gives any caution that the rule adds to a success."""


class Strategy(eqx.Module):
    """`plan` makes one for each problem."""

    tolerance: eqx.AbstractVar[Tolerance]

    @property
    @abc.abstractmethod
    def name(self) -> str:
        """What `Solution.engine` says."""

    @abc.abstractmethod
    def run(self, problem: ScaledProblem, rule: ParameterRule, lam: Scalar, log: Log) -> Found:
        """`lam` is the known one, or the first to try."""

    def within(self, steps: int) -> "Strategy":
        """The same for a known lambda, held to a budget of steps in the solve and in its derivative."""
        return self

    def to_within(self, problem: ScaledProblem, error: Scalar) -> "Strategy":
        """The same for a known lambda, content with this relative `error` in x. Its derivative is no less exact."""
        return self

    def for_lambda_alone(self, counted: Counted) -> "Strategy":
        """The same with sums over the `counted` data, and with x solved no further than the rule needs."""
        return self

    def traces(self, system: System) -> Traces:
        """For a rule that is a likelihood."""
        raise NotImplementedError

    def storage(self, m: int, n: int) -> int:
        """How many numbers it holds beside a few vectors."""
        return 0
