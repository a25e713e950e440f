"""Noise that is not Gaussian, as weights on the data that depend on the fit.

Each misfit has the gradient 2 w^2 r in the residual r, for some weights w. With w frozen at the current fit, weighted
least squares has that gradient too, so the solvers need only iterative reweighting. `Outliers` has the weights of
Student's t, and `Poisson` has the reciprocal of the predicted standard deviation.
"""

import functools
import math
from typing import Any, ClassVar, Literal

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from ..operators.inputs import as_array
from ..plumbing.arrays import (
    Flag,
    Scalar,
    Vector,
    abs2,
    clip,
    eps,
    join,
    magnitude,
    rsqrt,
    safe_divisor,
    stop_gradient,
    where,
)
from ..plumbing.limits import final, number

IGNORED = 1e-6
"""An ignored datum has this factor on its weight, which cannot be 0 since a trace probe is divided by it."""
_FREEDOM = 4
"""Student's t has the usual degrees of freedom, which lose under a tenth of the efficiency on Gaussian noise."""
_HALFWAY = {"real": 0.3745, "complex": 0.6101}
"""The mean of |z|^2 / (|z|^2 + this) is 1/2 for a standard normal z."""
_SCALE_STEPS = 16
"""Newton's method takes this many steps for the scale of `Outliers`. Each moves log(scale) by at most 1."""

Mask = Bool[Array, "*m"]
_DARKEST = 1e-3
"""A prediction below this share of the mean datum is given the variance of that share.

The weights then stay finite with no bound on x.
"""
_FEW_COUNTS = 0.1
"""Counts are few if neighbours differ by over this share of their sum, in the mean. Noise alone does that at 30."""


class Noise(eqx.Module):
    """A misfit whose gradient in the residual r is 2 weights^2 r. The model `for_data` defines those `weights`."""

    trusts_data: ClassVar[bool] = True
    """False if the solve must start from a flat x. An x made from the data would fit the outliers."""
    has_scale: ClassVar[bool] = False
    """Whether the model defines `scale`."""
    independent: ClassVar[bool] = False
    """True for counts, which share no noise. Such a model defines `deviances` and `has_few_counts`."""
    gaussian: ClassVar[bool] = False
    """True if each datum is fitted by least squares or not at all. ADMM then needs no help from Newton's method."""

    @property
    def reweights(self) -> Flag | bool:
        """False if all the weights are 1, whatever the fit."""
        return True

    def for_data(self, b: Vector, observed: Any) -> "Noise":
        """The model for one sample, whose data are 0 unless `observed`. If `observed` is None, all data count."""
        return self

    @property
    def starts_with_least_squares(self) -> bool:
        """Whether a least-squares fit is a better start than a flat x, if A cannot make a spike."""
        return False

    def weights(self, residual: Vector, prediction: Vector, scale: Scalar | None) -> Vector:
        """The weights for a weighted and whitened `residual`, and a `prediction` in the units of b."""
        raise NotImplementedError

    def proximal_weights(self, b: Vector, prediction: Vector, step: Vector, lagged: Vector) -> Vector:
        """The weights at the p that minimises `step` misfit(p) + |p - prediction|^2. By default, the last fit's."""
        return lagged

    def scale(self, residual: Vector, observed: Any) -> Scalar | None:
        """One number that the weights need, and that all the residuals decide together."""
        return None

    def deviances(self, b: Vector, prediction: Vector) -> Vector:
        """How badly each datum was predicted."""
        raise NotImplementedError

    def has_few_counts(self) -> Flag:
        """Whether the counts are few."""
        raise NotImplementedError

    def shares(self, prediction: Vector) -> Vector | float:
        """The expected share of each datum in the misfit: 1, or less if it can show no noise."""
        return 1.0

    def first_weights(self, b: Vector) -> Vector:
        """The weights to use before there is a fit."""
        return jnp.ones_like(b.real)

    def background_of(self, b: Vector) -> Vector | float:
        """What b holds besides A x."""
        return 0.0

    def admits(self, b: Vector) -> Flag | bool:
        """Whether the parameters of the model are valid, and could have given the data b."""
        return True


@final
class Outliers(Noise):
    """Heavy tails: Student's t with 4 degrees of freedom, at a scale s that is estimated from the residual.

    The misfit is 4 s^2 sum log(1 + r^2 / (4 s^2)), which is |r|^2 where r is small. It is not convex, so the start
    matters, and a jump in x can move by a sample or two. s is a smooth median of |r|, scaled to be the deviation of
    Gaussian noise.

    Args:
        side: "above" or "below" if the outliers lie only on that side of the fit, as peaks do on a baseline. The misfit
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
    def starts_with_least_squares(self) -> bool:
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
        halfway = _HALFWAY["complex" if jnp.iscomplexobj(residual) else "real"]
        unit = magnitude(residual)
        squares = abs2(residual / unit).ravel()
        share = (jnp.ones_like(residual.real) * observed).ravel()
        squares = squares + eps(unit) ** 2
        share = share / safe_divisor(jnp.sum(share))

        # s solves mean(u) = 1/2, where u = r^2 / (r^2 + halfway s^2). Newton's method in log(s^2):
        def newton(log_variance: Scalar, squares: Vector) -> Scalar:
            u = squares / (squares + halfway * jnp.exp(log_variance))
            return log_variance + clip((jnp.sum(share * u) - 0.5) / safe_divisor(jnp.sum(share * u * (1 - u))), -2, 2)

        fixed = stop_gradient(squares)
        root = lax.fori_loop(0, _SCALE_STEPS, lambda _, v: newton(v, fixed), jnp.sum(share * jnp.log(fixed)))
        return unit * jnp.exp(newton(newton(root, squares), squares) / 2)  # Two more steps give derivatives.


class OutliersInRealForm(Noise):
    """`Outliers` for complex data whose real and imaginary parts are stacked.

    Both parts of a datum get the weight of its modulus. Weighed apart, they would make the answer depend on the phase.
    """

    of_complex_data: Outliers
    trusts_data: ClassVar[bool] = False
    has_scale: ClassVar[bool] = True

    @property
    def starts_with_least_squares(self) -> bool:
        return self.of_complex_data.starts_with_least_squares

    def weights(self, residual: Vector, prediction: Vector, scale: Scalar | None) -> Vector:
        assert scale is not None
        weights = self.of_complex_data.weights(join(residual), join(prediction), math.sqrt(2) * scale)
        return jnp.broadcast_to(weights, residual.shape)

    def scale(self, residual: Vector, observed: Any) -> Scalar:
        """The scale of the real or the imaginary part, which has half of the variance."""
        either_part = jnp.any(jnp.broadcast_to(observed, residual.shape), axis=0)
        return self.of_complex_data.scale(join(residual), either_part) / math.sqrt(2)


def neighbours(values: Vector, observed: Mask | None, axis: int) -> tuple[Vector, Vector]:
    """Each datum, and the last observed one before it along `axis`. Where there is no pair, either is NaN."""
    if observed is not None:
        values = where(observed, values, jnp.nan)
    earlier = values
    if observed is not None:
        places = where(observed, lax.broadcasted_iota(jnp.int32, values.shape, axis), 0)
        earlier = jnp.take_along_axis(values, lax.cummax(places, axis), axis, mode="promise_in_bounds")
    return lax.slice_in_dim(values, 1, None, axis=axis), lax.slice_in_dim(earlier, 0, -1, axis=axis)


@final
class Poisson(Noise):
    """Counts: b has the mean A x + `background`, and the variance `gain` times that mean, plus `read_noise` squared.

    The misfit is the deviance, which is near the sum of r^2 / variance. A mean below a thousandth of the mean datum is
    given the variance of that. It adds no bound on x. Read noise counts as further background, as in D. L. Snyder, A.
    M. Hammoud and R. L. White, J. Opt. Soc. Am. A 10(5), 1993.

    Args:
        gain: what one count adds to b. With no read noise, a wrong one only rescales lambda.
        background: a number or an array like b, in its units. Give an offset here, and do not subtract it from b.
        read_noise: its standard deviation, in the units of b.

    Example:
        ```python
        t = jnp.linspace(0, 1, 100)
        counts = jax.random.poisson(jax.random.key(0), 20 * jnp.sin(3 * t))
        sol = pg.solve(pg.Identity(100), counts, pg.GradientPenalty(100, 2), noise=pg.Poisson())
        assert jnp.abs(sol.x - 20 * jnp.sin(3 * t)).mean() < 1.5
        ```
    """

    gain: Scalar
    background: Vector
    read_noise: Scalar

    def __init__(self, gain: Any = 1, background: Any = 0, read_noise: Any = 0) -> None:
        self.gain, self.read_noise = number("gain", gain), number("read_noise", read_noise, zero=True)
        self.background = as_array("background", background)

    def for_data(self, b: Vector, observed: Any) -> "Counts":
        shift = (self.read_noise / self.gain) ** 2
        counts = b / self.gain + shift
        usual = safe_divisor(jnp.mean(jnp.abs(counts), where=observed))
        return Counts(self.gain, shift, usual, _roughness(stop_gradient(counts), observed) > _FEW_COUNTS)

    def background_of(self, b: Vector) -> Vector:
        try:
            return jnp.broadcast_to(self.background, b.shape)
        except ValueError:
            shape = self.background.shape
            raise ValueError(f"background has shape {shape}, but must be one number or of shape {b.shape}.") from None

    def admits(self, b: Vector) -> Flag:
        valid = (self.gain > 0) & jnp.isfinite(self.gain + self.read_noise)
        return valid & ((self.read_noise > 0) | jnp.all(b >= 0))


def _roughness(counts: Vector, observed: Any) -> Scalar:
    """The mean of |a - b| / (a + b) over neighbours, where two zeros count as 1.

    Noise adds as much along every axis, so the axis with the least has the least of the signal in it.
    """

    def along(axis: int) -> Scalar:
        a, b = neighbours(jnp.abs(counts), observed, axis)
        return jnp.nanmean(where(a + b == 0, 1, jnp.abs(a - b) / (a + b)).ravel())

    return functools.reduce(jnp.fmin, map(along, range(counts.ndim)))


class Counts(Noise):
    """The `Poisson` model, with the statistics of one sample's data."""

    gain: Scalar
    shift: Scalar
    """The counts that would have the variance of the read noise."""
    usual: Scalar
    """The mean count of a datum."""
    few_counts: Flag
    """Whether the counts are few, whatever their gain."""
    independent: ClassVar[bool] = True

    @property
    def fewest(self) -> Scalar:
        """The least count that is used as a variance."""
        return _DARKEST * self.usual

    def _in_counts(self, value: Vector) -> Vector:
        return value / self.gain + self.shift

    def _weights(self, counts: Vector) -> Vector:
        return rsqrt(jnp.maximum(counts, self.fewest)) / self.gain

    def weights(self, residual: Vector, prediction: Vector, scale: Scalar | None) -> Vector:
        return self._weights(self._in_counts(prediction))

    def proximal_weights(self, b: Vector, prediction: Vector, step: Vector, lagged: Vector) -> Vector:
        # In counts the minimiser c solves c - prediction = t (b - c) / c, a quadratic. Of its root's two forms, take
        # the one that does not cancel.
        t = step / self.gain / self.gain
        half = (self._in_counts(prediction) - t) / 2
        product = t * jnp.maximum(self._in_counts(b), 0)
        far = jnp.abs(half) + jnp.sqrt(half * half + product)
        return self._weights(where(half > 0, far, product / safe_divisor(far)))

    def deviances(self, b: Vector, prediction: Vector) -> Vector:
        """The deviance of each datum, with the mean count added to both the datum and its prediction.

        Otherwise a few stray counts in the dark would decide lambda.
        """
        # 2 (c - n - n log(c / n)), for n counts where c are expected
        n, c = (jnp.maximum(self._in_counts(v), 0) + self.usual for v in (b, prediction))
        return 2 * (c - n - n * jnp.log1p((c - n) / n))

    def has_few_counts(self) -> Flag:
        return self.few_counts

    def shares(self, prediction: Vector) -> Vector:
        return clip(self._in_counts(prediction) / self.fewest, 0, 1)

    def first_weights(self, b: Vector) -> Vector:
        return jnp.full_like(b, self._weights(self.usual))
