"""The one limit on lambda: a trust region in its logarithm."""

import math
from typing import NamedTuple

import jax.numpy as jnp

from ..arrays import Flag, Scalar, select
from ..rules.base import ParameterRule
from ..spectral.curve import Curve
from ..status import Code, Outcome

_LOCAL_PACE = math.log(5)
"""How far a curve is believed that is true only at one lambda."""
_SHRINK, _GROW = 0.6, 1.5
_STREAK = 4
"""Moves in a row, all one way, after which lambda is taken to be travelling and not bouncing."""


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


class TrustRegion(NamedTuple):
    """The radius from pass to pass.

    dof jumps whenever a variable reaches its bound, so a rule may have no exact fixed point. Shrinking the radius
    at each reversal makes lambda settle on the jump.
    """

    radius: Scalar
    streak: Scalar
    """How many moves in a row went the same way, signed."""

    def reverses(self, move: Scalar) -> Flag:
        return move * self.streak < 0

    def after(self, move: Scalar, held: Flag, least: Scalar) -> "TrustRegion":
        streak = jnp.where(self.reverses(move), 0, self.streak) + jnp.sign(move)
        travelling = held & (move != 0) & (jnp.abs(streak) > _STREAK)
        factor = jnp.where(self.reverses(move), _SHRINK, jnp.where(travelling, _GROW, 1))
        return TrustRegion(jnp.maximum(factor * self.radius, least), streak)


def polished(rough: Choice, exact: Choice) -> Choice:
    """The choice on an exact curve near the `rough` one, if both are true minima."""
    return select((rough.code == Code.SUCCESS) & (exact.code == Code.SUCCESS), exact, rough)
