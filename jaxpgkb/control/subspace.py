"""A trust region in log(lambda), for the curve of a subspace."""

import dataclasses
import math
from typing import NamedTuple

import jax.numpy as jnp

from ..plumbing.arrays import Flag, Scalar, eps, select
from ..rules.base import ParameterRule
from ..spectral.curve import Curve
from ..spectral.gsvd import Spectrum
from ..status import Code, Outcome
from .search import search

_RADIUS, _RADIUS_AFTER_RESTART = math.log(10), math.log(5)
"""How far the curve is accurate from the lambda at which the subspace was built. A restart keeps only three vectors."""
_UNSEEN = 100
"""The subspace shows only part of the spectrum, so the search reaches this factor beyond it."""


class Choice(NamedTuple):
    lam: Scalar
    code: Outcome
    lam_clipped: Flag
    """Whether the rule wanted to go further."""


def trust_step(rule: ParameterRule, curve: Curve, reach: tuple[Scalar, Scalar], lam: Scalar, radius: Scalar) -> Choice:
    """The rule's lambda within `reach`, or the point within `radius` of `lam` that is nearest to it."""
    wanted, code, _ = search(rule, curve, *reach)
    allowed = jnp.clip(wanted, lam * jnp.exp(-radius), lam * jnp.exp(radius))
    return Choice(allowed, jnp.where(allowed == wanted, code, 0), allowed != wanted)


def follow(rule: ParameterRule, curve: Spectrum, lam: Scalar, scale: Scalar, first: Flag, restarted: Flag) -> Choice:
    """The next lambda, on a subspace built near `lam`. `scale` is the lambda that balances A and M."""
    (low, high), factor = curve.extremes(), math.exp(_RADIUS)
    low, high = rule.reach(jnp.minimum(low / _UNSEEN, lam / factor), jnp.maximum(high * _UNSEEN, lam * factor))
    limits = scale * eps(lam), scale / eps(lam) ** 0.75  # CG cannot work beyond these
    curve = dataclasses.replace(curve, accurate_near=jnp.where(restarted, lam, jnp.nan))
    radius = jnp.where(restarted, _RADIUS_AFTER_RESTART, _RADIUS).astype(lam.dtype)
    choice = trust_step(rule, curve, (jnp.clip(low, *limits), jnp.clip(high, *limits)), lam, radius)
    # The `first` vector says nothing of lambda, so the second is found at another lambda.
    return select(first, Choice(lam / factor, jnp.int32(Code.SUCCESS), jnp.bool_(True)), choice)
