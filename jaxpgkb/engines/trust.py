"""A trust region in log(lambda), for the curve of a subspace."""

import math
from typing import NamedTuple

import jax.numpy as jnp

from ..arrays import Flag, Scalar
from ..rules.base import ParameterRule
from ..spectral.curve import Curve
from ..status import Outcome

_LOCAL_PACE = math.log(5)
"""How far a curve is believed that is true only at one lambda."""


class Choice(NamedTuple):
    lam: Scalar
    code: Outcome
    held: Flag
    """Whether the rule wanted to go further."""


def choose(rule: ParameterRule, curve: Curve, reach: tuple[Scalar, Scalar], lam: Scalar, radius: Scalar) -> Choice:
    """The rule's lambda within `reach`, or the point within `radius` of `lam` that is nearest to it."""
    if curve.anchor is not None:
        radius = jnp.where(jnp.isnan(curve.anchor), radius, jnp.minimum(radius, _LOCAL_PACE))
    wanted, code = rule.choose(curve, *reach)
    allowed = jnp.clip(wanted, lam * jnp.exp(-radius), lam * jnp.exp(radius))
    return Choice(allowed, jnp.where(allowed == wanted, code, 0), allowed != wanted)
