"""The three kinds of rule, one per solver. Subclass one to write a rule of your own."""

import abc
import functools
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ..curves import Curve, log_derivative
from ..linear.gsvd import Projected
from ..plumbing.arrays import Flag, Index, Scalar, eps, literal
from ..solution import Code, Outcome, flag
from .search import ScoreAndSlope, minimise

Norms = Float[Array, " max_steps"]


class Rule(eqx.Module):
    def valid(self) -> Any:
        """Whether the rule's numbers make sense. Asked at run time, since they may be traced."""
        return True

    @property
    def known(self) -> Scalar | None:
        """Lambda, if the rule has it before it sees any data."""
        return None

    def in_units_of(self, lam: Scalar) -> Self:
        """The rule for a problem whose lambda is counted in multiples of `lam`."""
        return self


class StoppingRule(Rule):
    """For `SPR`: picks a step. Entry k - 1 of each array belongs to step k."""

    def stop(self, residual_norms: Norms, penalty_norms: Norms, step: Index) -> Flag:
        """Whether to take no further step."""
        return jnp.bool_(False)

    def pick(self, residual_norms: Norms, penalty_norms: Norms, steps: Index) -> tuple[Index, Outcome]:
        """The step to return, out of the `steps` taken, and the outcome."""
        return steps, flag(~self.stop(residual_norms, penalty_norms, steps), Code.STOP_NOT_MET)

    def score(self, residual_norm: Scalar) -> Scalar:
        """What `Solution.criterion` reports."""
        return residual_norm


class HybridRule(Rule):
    """For `Hybrid`: sets lambda at each step, and says when it has settled."""

    @property
    def trusts_exhaustion(self) -> bool:
        """Whether the answer is final once the subspace has stopped growing, though the rule has not stopped."""
        return True

    @abc.abstractmethod
    def start(self, lam: Scalar) -> Any:
        """The rule's memory before step 1: a pytree of floats. `lam` is a first guess."""

    @abc.abstractmethod
    def update(self, memory: Any, problem: Projected) -> tuple[Any, Scalar, Scalar, Flag]:
        """The new memory, this step's lambda, the criterion there, and whether to stop."""


class ParameterRule(Rule):
    """For `Tikhonov`: lambda is the global minimiser of `criterion`, the one method that a subclass needs."""

    needs_trace: ClassVar[bool] = True
    """Set to False if the criterion does not use `curve.dof`, to save its cost."""
    order: ClassVar[int] = 3
    """How many derivatives of x in lambda the gradient needs: 2 if the criterion differentiates nothing."""
    assumes_white: ClassVar[bool] = False
    """Set to True for a caution when the residual is plainly not white noise."""
    thoroughness: ClassVar[int] = 1
    """The factor on the data that the automatic probes hold."""
    caution: ClassVar[Code] = Code.FLAT_CRITERION
    """The outcome when there is no minimum inside the range."""
    _is_likelihood: ClassVar[bool] = False
    """Whether the criterion is minus a log likelihood per datum. It then needs the curve's `normalisation`."""
    _takes_several_lambdas: ClassVar[bool] = False
    """Whether it can serve `Penalties`."""
    _takes_held_out: ClassVar[bool] = False
    """Whether it has a use for the curve's `held_out`."""

    @abc.abstractmethod
    def criterion(self, curve: Curve, lam: Scalar) -> Scalar: ...

    def objective(self, curve: Curve, lam: Scalar) -> Scalar:
        """What the search compares: the criterion, or an increasing function of it that cannot overflow."""
        return self.criterion(curve, lam)

    def slope(self, curve: Curve, lam: Scalar) -> Scalar:
        """The optimality condition: it crosses zero upwards at the lambda wanted."""
        return log_derivative(lambda lam: self.objective(curve, lam), lam)

    def score_and_slope(self, curve: Curve, lam: Scalar) -> ScoreAndSlope:
        return ScoreAndSlope(self.objective(curve, lam), self.slope(curve, lam))

    def probe_key(self) -> PRNGKeyArray | None:
        """The key for estimating traces; None for the fixed default."""
        return None

    def probe_count(self) -> int | None:
        """How many probes to estimate them from; None for the automatic number."""
        return None

    def _parts(self) -> list["ParameterRule"]:
        """Itself, and any rule that it holds."""
        return [self]

    def _with_nullity(self, nullity: Scalar) -> Self:
        """A likelihood that knows the dimension of M's null space."""
        return eqx.tree_at(lambda rule: rule.nullity, self, nullity)

    def reach(self, low: Scalar, high: Scalar) -> tuple[Scalar, Scalar]:
        """The range to search, given the extreme squared generalised singular values."""
        margin = eps(low) ** 0.5
        return low * margin, high / margin

    def bias(self, curve: Curve) -> Scalar | None:
        """How far to favour the larger lambda among rival minima of a positive objective, as a power of lambda."""
        return None

    def choose(self, curve: Curve, low: Scalar, high: Scalar) -> tuple[Scalar, Outcome]:
        lam, inside = minimise(functools.partial(self.score_and_slope, curve), curve, low, high, self.bias(curve))
        return lam, flag(~inside, self.caution)

    def few_data_caution(self, curve: Curve, lam: Scalar, low: Scalar) -> Outcome:
        """A caution about `lam`, if any. It is called only where the curve is exact all the way down to `low`."""
        return literal(Code.SUCCESS)


class ProbingRule(ParameterRule):
    """A rule with the fields `key` and `probes`, by which the user sets the estimate of a trace."""

    key: eqx.AbstractVar[PRNGKeyArray | None]
    probes: eqx.AbstractVar[int | None]
    assumes_white: ClassVar[bool] = True

    def probe_key(self) -> PRNGKeyArray | None:
        return self.key

    def probe_count(self) -> int | None:
        return self.probes
