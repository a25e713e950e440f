"""Penalties that let a few features of x be large: its edges, or its spikes.

Each is a `Term`: a sum over sites of a potential of |K x|, where K takes differences or transform coefficients. The
potential is quadratic below a threshold and grows more slowly above it. Its slope over 2 |K x| is the `weight` of the
quadratic penalty that has the same gradient.
"""

from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..operators.algebra import Diagonal
from ..operators.base import Operator, conform
from ..operators.convert import as_operator, needs_shape
from ..operators.inputs import as_axes, as_shape, as_tree_shape
from ..operators.sites import Features, Sites
from ..operators.structure import Structure
from ..operators.terms import Term
from ..operators.wavelet import Wavelet, WaveletDetails
from ..plumbing.arrays import (
    Scalar,
    Shape,
    Vector,
    abs2,
    is_concrete,
    literal,
    magnitude,
    mean,
    rsqrt,
    safe_divisor,
    sqrt,
    where,
)
from ..plumbing.limits import final, number
from .quadratic import GradientPenalty, Gram, real_weights

_CLIP_DEVIATIONS = 6
"""In `spread`, a value counts as at most this many deviations from the centre, which trades bias for robustness."""
_CLIP_ROUNDS = 12
"""`spread` clips x and finds its deviation anew this many times, which trades time for accuracy."""
_ENOUGH_ENTRIES = 2**20
"""A larger x is thinned out first. This many entries fix its spread to a tenth of a percent."""
_LEAST_SPREAD = 1e-6
"""An x that varies by less than this share of its largest entry is constant, but for rounding."""


def spread(x: Vector) -> Scalar:
    """The standard deviation of x, unmoved by a few wild entries: Huber's proposal 2 (Ann. Math. Statist. 35, 1964)."""
    if x.size >= 2 * _ENOUGH_ENTRIES:
        x = lax.slice_in_dim(x, None, None, x.size // _ENOUGH_ENTRIES, int(np.argmax(x.shape)))
    unit = magnitude(x)
    x = x / unit

    def refine(carry: tuple[Vector, Scalar], _: None) -> tuple[tuple[Vector, Scalar], None]:
        # Clip x to centre +- _CLIP_DEVIATIONS spread, and take the mean and the deviation of that.
        centre, deviation = carry
        offsets = x - centre
        reach = _CLIP_DEVIATIONS * deviation
        if jnp.iscomplexobj(x):
            offsets *= jnp.minimum(reach / safe_divisor(sqrt(abs2(offsets))), 1)
        else:
            offsets = where(jnp.abs(offsets) > reach, jnp.sign(offsets) * reach, offsets)
        shift = mean(offsets)
        return (centre + shift, sqrt(mean(abs2(offsets - shift)))), None

    spread = lax.scan(refine, (mean(x), jnp.ones_like(unit)), length=_CLIP_ROUNDS)[0][1]
    return unit * jnp.maximum(spread, _LEAST_SPREAD)


def _smoothed_absolute(size: Sites, beta: Any) -> Sites:
    """1 / sqrt(size^2 + beta^2), in a form that does not overflow."""
    scale = 1 / beta
    return rsqrt(1 + (size * scale) ** 2) * scale


class _Thresholded(Term):
    """A term whose weights begin to fall at a threshold. By default that is in proportion to x."""

    _threshold_field: ClassVar[str]
    """The name of the field that holds the threshold."""
    _fraction: ClassVar[float]
    """The default threshold, as a fraction of `_typical`."""

    def _typical(self, x: Vector) -> Scalar:
        return spread(x)

    def scaled_to(self, x: Vector) -> Term:
        if getattr(self, self._threshold_field) is not None:
            return self
        threshold = self._fraction * self._typical(x)
        return eqx.tree_at(lambda p: getattr(p, self._threshold_field), self, threshold, is_leaf=lambda v: v is None)


def _steps(spacing: Any, shape: Shape) -> Float[Array, " ndim"] | None:
    """The grid's step along each axis, or None if no `spacing` is given."""
    if spacing is None:
        return None
    steps = spacing if isinstance(spacing, tuple | list) or np.ndim(spacing) else len(shape) * [spacing]
    if len(steps) != len(shape) or any(map(np.ndim, steps)):
        raise ValueError(f"spacing must be one step, or one for each axis of {shape}. The grid has to be even.")
    return jnp.stack([number("spacing", step) for step in steps])


class EdgePenalty(_Thresholded):
    """A gradient penalty whose weights fall where x is steep. It has one feature for each of its `axes`."""

    spacing: Float[Array, " ndim"] | None = eqx.field(default=None, kw_only=True)
    axes: tuple[int, ...] = eqx.field(static=True, kw_only=True)
    flat: ClassVar[bool] = True

    @property
    def _unweighted(self) -> GradientPenalty:
        return GradientPenalty(self.in_shape, axes=self.axes)

    def _structure(self) -> Structure:
        return Structure(flat=True, nullity=self._unweighted.structure().nullity)

    def _own_steps(self, like: Vector) -> Float[Array, " axes"]:
        assert self.spacing is not None
        return self.spacing[np.array(self.axes)].astype(like.real.dtype)

    def _per_step(self, values: Features) -> Features:
        """Each axis's `values` over its step."""
        if self.spacing is None:
            return values
        return values / self._own_steps(values).reshape(-1, *len(self.in_shape) * [1])

    def _typical(self, x: Vector) -> Scalar:
        return spread(x) if self.spacing is None else spread(x) / jnp.min(self._own_steps(x))

    def features(self, x: Vector) -> Features:
        def differences(axis: int) -> Vector:
            after = [(0, int(a == axis), 0) for a in range(x.ndim)]
            return lax.pad(jnp.diff(x, axis=axis), literal(0, x.dtype), after)

        return self._per_step(jnp.stack([differences(axis) for axis in self.axes]))

    def adjoint(self, flux: Features) -> Vector:
        each = dict(zip(self.axes, jnp.unstack(self._per_step(flux)), strict=True))
        if all(self.in_shape[axis] == 1 for axis in self.axes):
            return jnp.zeros(self.in_shape, flux.dtype)
        return self._unweighted.transposed_differences(lambda axis, _: lax.slice_in_dim(each[axis], 0, -1, axis=axis))

    def quadratic(self, weights: Features) -> GradientPenalty:
        weights = self._per_step(self._per_step(weights))
        ndim = len(self.in_shape)
        if weights.ndim > ndim > len(self.axes):  # GradientPenalty has a row of weights for every axis.
            each = dict(zip(self.axes, jnp.unstack(weights), strict=True))
            weights = jnp.stack([each.get(axis, jnp.zeros_like(weights[0])) for axis in range(ndim)])
        return GradientPenalty(self.in_shape, weights=weights, axes=self.axes)

    def _gram(self, dtype: Any) -> Operator:
        return self.quadratic(jnp.ones((), dtype))


@final
class TotalVariation(EdgePenalty):
    """R(x) = 2 sum weights sqrt(|gradient x|^2 + beta^2), with forward differences and none across the edge.

    It suits flat regions with sharp edges. `value(x)` is R, and `linearize(x)` the quadratic M that has its gradient at
    x.

    Args:
        shape: that of x.
        beta: in the units of the gradient. The default is 1% of the standard deviation of a first estimate of x, over
            the least step. That estimate is one step of steepest descent, with a few wild entries clipped.
        spacing: the step along each axis of x, by which the differences are divided.
        weights: a factor on each pixel's term, in an array that broadcasts to x. It can be differentiated.
        axes: those along which differences are taken; by default all. For frames, `axes=0` couples them in time, and
            `axes=(1, 2)` treats each alone. Add the two to have both.

    Example:
        ```python
        step = 1.0 * (jnp.arange(100) > 50)
        b = step + 0.1 * jax.random.normal(jax.random.key(0), (100,))
        assert jnp.std(pg.solve(pg.Identity(100), b, pg.TotalVariation(100)).x - step) < 0.06
        ```
    """

    beta: Scalar | None
    weights: Float[Array, "*n"] | None
    _threshold_field: ClassVar[str] = "beta"
    _fraction: ClassVar[float] = 0.01

    def __init__(
        self, shape: Any, beta: Any = None, spacing: Any = None, *, weights: Any = None, axes: Any = None
    ) -> None:
        self.in_shape = as_shape(shape)
        self.beta = None if beta is None else number("beta", beta)
        self.spacing = _steps(spacing, self.in_shape)
        self.axes = tuple(sorted(as_axes(axes, self.in_shape)))
        self.weights = None if weights is None else _pixel_weights(weights, self.in_shape)

    def _structure(self) -> Structure:
        return super()._structure() if self.weights is None else Structure(flat=True)  # A weight may be zero.

    def _resized(self, shape: Shape) -> "TotalVariation":
        """This penalty, which must have no weights, for an x of another shape."""
        return TotalVariation(shape, self.beta, None if self.spacing is None else list(self.spacing), axes=self.axes)

    def _weighted(self, values: Sites) -> Sites:
        return values if self.weights is None else self.weights.astype(values.dtype) * values

    def weight(self, size: Sites) -> Sites:
        return self._weighted(_smoothed_absolute(size, self.beta))

    def _potential(self, size: Sites) -> Sites:
        return self._weighted(2 * jnp.hypot(size, self.beta))  # type: ignore[arg-type]


def _pixel_weights(weights: Any, shape: Shape) -> Float[Array, "*n"]:
    """The weights of `TotalVariation`, which must broadcast to `shape`, and be finite and not negative."""

    def broadcasts(given: Shape) -> bool:
        return len(given) <= len(shape) and all(n in (1, m) for n, m in zip(given[::-1], shape[::-1], strict=False))

    weights = real_weights(weights, broadcasts, f"real, and broadcast to x's shape {shape}")
    if is_concrete(weights) and not np.all(np.isfinite(weights) & (np.asarray(weights) >= 0)):
        raise ValueError("weights must be finite and not negative. Pass a network's output through softplus or exp.")
    # A traced weight that is negative becomes NaN, which a solve reports.
    return where(weights < 0, np.nan, weights)


@final
class PeronaMalik(EdgePenalty):
    """R(x) = threshold^2 sum log(1 + |gradient x|^2 / threshold^2).

    It keeps contrast better than `TotalVariation`. It is not convex, so `solve` finds a local minimum.

    Args:
        shape: that of x.
        threshold: in the units of the gradient. The default is ten times the `beta` of `TotalVariation`.
        spacing: the step along each axis, by which the differences are divided.
    """

    threshold: Scalar | None
    _threshold_field: ClassVar[str] = "threshold"
    _fraction: ClassVar[float] = 0.1

    def __init__(self, shape: Any, threshold: Any = None, spacing: Any = None) -> None:
        self.in_shape = as_shape(shape)
        self.spacing = _steps(spacing, self.in_shape)
        self.axes = as_axes(None, self.in_shape)
        self.threshold = None if threshold is None else number("threshold", threshold)

    def weight(self, size: Sites) -> Sites:
        return 1 / (1 + (size / self.threshold) ** 2)  # type: ignore[operator]

    def _potential(self, size: Sites) -> Sites:
        return self.threshold**2 * jnp.log1p((size / self.threshold) ** 2)  # type: ignore[operator]


@final
class Sparsity(_Thresholded):
    """R(x) = 2 sum sqrt(|transform @ x|^2 + beta^2), a smoothed 1-norm.

    With a `Wavelet`, R ignores a constant in x: the mean of the coarsest band is left out, and x is not padded.

    Args:
        shape: that of x.
        transform: an operator on x, such as `Wavelet`, or anything that `as_operator` takes. None is x itself.
        beta: in the units of `transform @ x`. The default is 0.1% of its largest entry at a first estimate of x.
    """

    transform: Operator | None
    beta: Scalar | None
    _threshold_field: ClassVar[str] = "beta"
    _fraction: ClassVar[float] = 1e-3

    def __init__(self, shape: Any, transform: Any = None, beta: Any = None) -> None:
        self.in_shape = as_tree_shape(shape)
        self.beta = None if beta is None else number("beta", beta)
        if transform is not None:
            transform = as_operator(transform, self.in_shape if needs_shape(transform) else None)
            transform = conform(transform, self.in_shape, transform.out_shape)
        self.transform = transform

    @property
    def _map(self) -> Operator | None:
        """The operator K that gives the features; None for the identity."""
        return WaveletDetails(self.transform) if isinstance(self.transform, Wavelet) else self.transform

    @property
    def flat(self) -> bool:  # type: ignore[override]
        return self._map is not None and self._map.structure().flat

    def _structure(self) -> Structure:
        return Structure(opaque=self._map is not None and self._map.structure().opaque, flat=self.flat)

    def _typical(self, x: Vector) -> Scalar:
        return safe_divisor(jnp.max(sqrt(abs2(self.features(x) / magnitude(x))))) * magnitude(x)

    def features(self, x: Vector) -> Features:
        return (x if self._map is None else self._map.mv(x))[None]

    def adjoint(self, flux: Features) -> Vector:
        return self._map.rmv(flux[0]) if isinstance(self._map, WaveletDetails) else super().adjoint(flux)

    def weight(self, size: Sites) -> Sites:
        return _smoothed_absolute(size, self.beta)

    def _potential(self, size: Sites) -> Sites:
        return 2 * jnp.hypot(size, self.beta)  # type: ignore[arg-type]

    def quadratic(self, weights: Features) -> Operator:
        if self._map is None:
            return Diagonal(self.in_shape, weights.reshape(self.in_shape))
        sites = self._map.out_shape
        return Gram(Diagonal(sites, sqrt(weights.reshape(sites))) @ self._map)

    def _gram(self, dtype: Any) -> Operator:
        return (
            Diagonal(self.in_shape) if self._map is None or isinstance(self._map, WaveletDetails) else Gram(self._map)
        )
