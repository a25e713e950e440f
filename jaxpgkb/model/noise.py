"""Noise that is not Gaussian, as weights on the data that depend on the fit."""

import abc
from typing import Any, ClassVar, Literal

import equinox as eqx
import jax.numpy as jnp
from jax import lax

from ..operators.inputs import as_array
from ..plumbing.arrays import (
    Flag,
    Scalar,
    Vector,
    abs2,
    clip,
    eps,
    magnitude,
    rsqrt,
    safe_divisor,
    stop_gradient,
    where,
)
from ..plumbing.final import final
from ..plumbing.limits import number

_FREEDOM = 4
"""Of Student's t: the usual choice, which loses under a tenth of the efficiency on Gaussian noise."""
_HALFWAY = 0.3745
"""The mean of z^2 / (z^2 + this) is 1/2 for a standard normal z."""
_SCALE_STEPS = 16
"""Of Newton's method for that scale. Each moves its logarithm by at most 1."""
_FEWEST_COUNTS = 0.05
"""A smaller mean is given this variance. That keeps the weights finite, and needs no bound on x."""


class Noise(eqx.Module):
    """A misfit whose gradient in the residual r is 2 weights^2 r. A subclass defines those `weights`."""

    trusts_data: ClassVar[bool] = True
    """False if the solve must start from a flat x. An x made from the data would fit the outliers."""
    has_scale: ClassVar[bool] = False
    """Whether it defines `scale`."""
    independent: ClassVar[bool] = False
    """True if the model rules out noise that data share. The default rule then makes no allowance for it."""
    gaussian: ClassVar[bool] = False
    """True if each datum is fitted by least squares or not at all. ADMM then needs no help from Newton's method."""

    @property
    def reweights(self) -> Flag | bool:
        """False if all the weights are 1, whatever the fit."""
        return True

    def for_data(self, b: Vector) -> "Noise":
        """The model for one sample."""
        return self

    @property
    def starts_plain(self) -> bool:
        """Whether a least-squares fit is a better start than a flat x, if A cannot make a spike."""
        return False

    @abc.abstractmethod
    def weights(self, residual: Vector, prediction: Vector, scale: Scalar | None) -> Vector:
        """`residual` has the user's weights and whitening in it; `prediction` is in the units of b."""

    def proximal_weights(self, b: Vector, prediction: Vector, step: Vector, lagged: Vector) -> Vector:
        """The weights at the p that minimises `step` misfit(p) + |p - prediction|^2. By default, the last fit's."""
        return lagged

    def scale(self, residual: Vector, observed: Any) -> Scalar | None:
        """One number that the weights need, and that all the residuals decide together."""
        return None

    def shares(self, prediction: Vector) -> Vector | float:
        """The expected share of each datum in the misfit: 1, or less if it can show no noise."""
        return 1.0

    def first_weights(self, b: Vector) -> Vector:
        """Those to use before there is a fit."""
        return jnp.ones_like(b.real)

    def background_of(self, b: Vector) -> Vector | float:
        """What b holds besides A x."""
        return 0.0

    def admits(self, b: Vector) -> Flag | bool:
        return True


@final
class Outliers(Noise):
    """Heavy tails: Student's t with 4 degrees of freedom, at a scale s that is estimated from the residual.

    The misfit is 4 s^2 sum log(1 + r^2 / (4 s^2)), which is |r|^2 where r is small. It is not convex, so the start
    matters. s is a smooth median of |r|, scaled to be the deviation of Gaussian noise.

    `side` is "above" or "below" if the outliers lie only on that side of the fit, as peaks do on a baseline. The misfit
    on the other side is then |r|^2.

    Reference: K. L. Lange, R. J. A. Little and J. M. G. Taylor, J. Amer. Statist. Assoc. 84, 1989.
    """

    side: Literal["above", "below"] | None = eqx.field(static=True, default=None)
    trusts_data: ClassVar[bool] = False
    has_scale: ClassVar[bool] = True

    def __init__(self, side: Literal["above", "below"] | None = None) -> None:
        if side not in (None, "above", "below"):
            raise ValueError(f'side must be "above", "below" or None, not {side!r}.')
        self.side = side

    @property
    def starts_plain(self) -> bool:
        return self.side is None

    def _outward(self, residual: Vector) -> Vector:
        """The part of the residual that may be an outlier."""
        if self.side is None:
            return residual
        return jnp.maximum(residual, 0) if self.side == "above" else jnp.minimum(residual, 0)

    def weights(self, residual: Vector, prediction: Vector, scale: Scalar | None) -> Vector:
        # weights^2 = 1 / (1 + r^2 / (4 s^2))
        return rsqrt(1 + abs2(self._outward(residual) / scale) / _FREEDOM)  # type: ignore[operator]

    def scale(self, residual: Vector, observed: Any) -> Scalar:
        unit = magnitude(residual)
        squares, share = abs2(residual / unit).ravel(), (jnp.ones_like(residual.real) * observed).ravel()
        squares, share = squares + eps(unit) ** 2, share / safe_divisor(jnp.sum(share))

        # s solves mean(u) = 1/2, where u = r^2 / (r^2 + _HALFWAY s^2). Newton's method in log(s^2):
        def newton(log_variance: Scalar, squares: Vector) -> Scalar:
            u = squares / (squares + _HALFWAY * jnp.exp(log_variance))
            return log_variance + clip((jnp.sum(share * u) - 0.5) / safe_divisor(jnp.sum(share * u * (1 - u))), -2, 2)

        fixed = stop_gradient(squares)
        root = lax.fori_loop(0, _SCALE_STEPS, lambda _, v: newton(v, fixed), jnp.sum(share * jnp.log(fixed)))
        return unit * jnp.exp(newton(newton(root, squares), squares) / 2)  # these two carry the derivatives


@final
class Poisson(Noise):
    """Counts: b has the mean A x + `background`, and the variance `gain` times that mean, plus `read_noise` squared.

    All are in the units of b, so `gain` is what one count adds to b. The misfit is the deviance, which is near the
    sum of r^2 / variance. Read noise counts as further background, as in D. L. Snyder, A. M. Hammoud and R. L. White,
    J. Opt. Soc. Am. A 10(5), 1993.
    """

    independent: ClassVar[bool] = True
    gain: Scalar
    background: Vector
    read_noise: Scalar

    def __init__(self, gain: Any = 1, background: Any = 0, read_noise: Any = 0) -> None:
        self.gain, self.read_noise = number("gain", gain), number("read_noise", read_noise, zero=True)
        self.background = as_array("background", background)

    def _counts(self, value: Vector) -> Vector:
        return value / self.gain + (self.read_noise / self.gain) ** 2

    def _weights(self, counts: Vector) -> Vector:
        return rsqrt(jnp.maximum(counts, _FEWEST_COUNTS)) / self.gain

    def weights(self, residual: Vector, prediction: Vector, scale: Scalar | None) -> Vector:
        return self._weights(self._counts(prediction))

    def proximal_weights(self, b: Vector, prediction: Vector, step: Vector, lagged: Vector) -> Vector:
        # In counts the minimiser c solves c - prediction = t (b - c) / c, a quadratic. Of its root's two forms, take
        # the one that does not cancel.
        t = step / self.gain / self.gain
        half, product = (self._counts(prediction) - t) / 2, t * jnp.maximum(self._counts(b), 0)
        far = jnp.abs(half) + jnp.sqrt(half * half + product)
        return self._weights(where(half > 0, far, product / safe_divisor(far)))

    def shares(self, prediction: Vector) -> Vector:
        return clip(self._counts(prediction) / _FEWEST_COUNTS, 0, 1)

    def first_weights(self, b: Vector) -> Vector:
        return self.weights(b, (jnp.abs(b) + jnp.mean(jnp.abs(b))) / 2, None)

    def background_of(self, b: Vector) -> Vector:
        try:
            return jnp.broadcast_to(self.background, b.shape)
        except ValueError:
            shape = self.background.shape
            raise ValueError(f"background has shape {shape}, but must be one number or of shape {b.shape}.") from None

    def admits(self, b: Vector) -> Flag:
        valid = (self.gain > 0) & jnp.isfinite(self.gain + self.read_noise)
        return valid & ((self.read_noise > 0) | jnp.all(b >= 0))
