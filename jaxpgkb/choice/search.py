"""The choice of lambda on a curve: a coarse search over its whole range, and then a polish."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from ..curves import Curve
from ..plumbing.arrays import Flag, Index, Scalar, T, clip, literal, where, zeros_from
from ..rules.base import ParameterRule
from ..solution import Code, Outcome

_MOST_LOOKS = 20
"""A polish takes one to three on a table, and a few more by the secant method."""


def search(rule: ParameterRule, curve: Curve, low: Scalar, high: Scalar) -> tuple[Scalar, Outcome, Curve]:
    """The rule's lambda in this range, its outcome, and a curve that is exact and cheap there."""
    coarse = curve.coarse(low, high)
    lam, code = rule.choose(coarse, low, high)
    if coarse is curve:
        return lam, code, curve
    refined = jax.jit(lambda lam: curve.refined(lam, rule.order, jnp.log(high) - jnp.log(low)))  # traced only once

    def look(_: Curve, lam: Scalar) -> tuple[Curve, Scalar, Scalar]:
        model, window, exact_within = refined(lam)
        choice = rule.choose(model, lam * jnp.exp(-window), lam * jnp.exp(window))[0]
        return model, where(code == Code.SUCCESS, clip(choice, low, high), lam), exact_within

    model, lam = polish(look, zeros_from(refined, lam)[0], lam)
    # Where the criterion is nearly flat, the coarse curve can show a minimum that the true one lacks.
    at_an_end = (code == Code.SUCCESS) & ((lam <= low) | (lam >= high))
    return lam, where(at_an_end, literal(rule.caution), code), model


def polish(look: Callable[[T, Scalar], tuple[T, Scalar, Scalar]], seen: T, lam: Scalar) -> tuple[T, Scalar]:
    """Move lambda to the choice on a local model, until that lies where the model is exact.

    `look(seen, lam)` gives the model about lam, the choice on it, and the distance in log(lam) that is near enough.
    """

    def advance(carry: tuple[T, Scalar, Flag, Index]) -> tuple[T, Scalar, Flag, Index]:
        seen, lam, _, looks = carry
        seen, choice, near_enough = look(seen, lam)
        return seen, choice, jnp.abs(jnp.log(choice / lam)) > near_enough, looks + 1

    start = seen, lam, literal(True), literal(0)
    return lax.while_loop(lambda carry: carry[2] & (carry[3] < _MOST_LOOKS), advance, start)[:2]
