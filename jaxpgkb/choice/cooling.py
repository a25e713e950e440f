"""A floor under lambda, for a linearisation that is far from the answer."""

from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from ..curves import Curve
from ..plumbing.arrays import Scalar, where
from ..rules.base import ParameterRule
from ..rules.known import Discrepancy
from ..solution import Code, Outcome


def _as_in_rule(name: str) -> Any:
    return property(lambda self: getattr(self.rule, name))


class Continuation(ParameterRule):
    """The larger of two lambdas: that of `rule`, and that at which the residual falls to the `floor`.

    Reference: M. Hanke, Inverse Problems 13, 1997.
    """

    rule: ParameterRule
    floor: Discrepancy

    needs_trace, thoroughness, caution = map(_as_in_rule, ("needs_trace", "thoroughness", "caution"))
    order, assumes_white, nullity = map(_as_in_rule, ("order", "assumes_white", "nullity"))
    _is_likelihood, _takes_held_out = map(_as_in_rule, ("_is_likelihood", "_takes_held_out"))

    def choose(self, curve: Curve, low: Scalar, high: Scalar) -> tuple[Scalar, Outcome]:
        (lam, code), (least, accuracy) = self.rule.choose(curve, low, high), self.floor.choose(curve, low, high)
        # With no root, the floor is either never met, or met by the null space of M alone.
        raised = (least > lam) & ((accuracy == Code.SUCCESS) | (self.floor.slope(curve, least) < 0))
        return where(raised, least, lam), where(raised, accuracy, code)

    def slope(self, curve: Curve, lam: Scalar) -> Scalar:
        return jnp.minimum(self.rule.slope(curve, lam), self.floor.slope(curve, lam))

    def criterion(self, curve: Curve, lam: Scalar) -> Scalar:
        return self.rule.criterion(curve, lam)

    def reach(self, low: Scalar, high: Scalar) -> tuple[Scalar, Scalar]:
        return self.rule.reach(low, high)

    def few_data_caution(self, curve: Curve, lam: Scalar, low: Scalar) -> Outcome:
        return self.rule.few_data_caution(curve, lam, low)

    def valid(self) -> Any:
        return self.rule.valid()

    def probe_key(self) -> PRNGKeyArray | None:
        return self.rule.probe_key()

    def probe_count(self) -> int | None:
        return self.rule.probe_count()

    def in_units_of(self, lam: Scalar) -> Self:
        return eqx.tree_at(lambda continued: continued.rule, self, self.rule.in_units_of(lam))

    def _parts(self) -> list[ParameterRule]:
        return self.rule._parts()

    def _with_nullity(self, nullity: Scalar) -> Self:
        return eqx.tree_at(lambda continued: continued.rule, self, self.rule._with_nullity(nullity))
