"""Quadratic penalties from a bank of filters, and a network that sets their weights from an estimate of the image.

A `FilterPenalty` is M = the sum over filters F of F' diag(w) F, which is semidefinite since w >= 0.

A `LearnedPenalty` is a small convolutional network that maps the local differences of an image to the logarithms of w,
so that it can lower the weights across edges and texture. This is lagged diffusivity with a learned diffusivity:
whatever the network has learned, each solve is quadratic and has one minimiser. `solvers/several.py` arranges those
solves.

Reference: C. R. Vogel and M. E. Oman, SIAM J. Sci. Comput. 17(1), 1996, for lagged diffusivity.
"""

import functools
import importlib.resources
import itertools
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from ..operators.base import Hermitian, Known, transpose
from ..operators.inputs import as_array
from ..operators.penalty import Penalty
from ..operators.structure import Structure
from ..operators.transforms import Transform, along
from ..plumbing.arrays import Flag, Scalar, Shape, Vector, White, abs2, combine, magnitude, safe_divisor, sqrt
from ..plumbing.limits import count, final
from .archive import read_archive
from .quadratic import checked_weights

_BLANK = 1e-3
"""Taps that hold under this share of a filter's energy count as blank, and may lie beyond the edge of x. The test fades
in, so that training sees no jump."""

OPPONENT = np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[3], [2], [6]])
"""Brightness and two differences of colour: an orthonormal basis in which photographs are nearly uncorrelated."""
_SHARED_EDGES = np.array([[1, 0, 0], [0.3, 0.7, 0], [0.3, 0, 0.7]])
"""This matrix mixes the log weights of the `OPPONENT` channels, since colour changes where brightness does."""
_USUAL_NOISE = 0.04
"""If the noise is not given, it is taken to be this share of the image's standard deviation."""
_MIDDLE_LOG_WEIGHT = -4
"""The logarithms of a noise-aware penalty's weights are centred on this value."""
_LOG_WEIGHT_RANGE = 6
"""The logarithms of the weights stay within this distance of their centre, which keeps G well conditioned."""
# Stored penalties were trained with the next three constants and the two before, so none of them can change.
_LOG_WEIGHT_RANGE_IF_UNAWARE = 5
"""Without `noise_aware`, the logarithms of the weights stay within this distance of zero."""
_INPUT_GAIN_IF_UNAWARE = 10
"""Without `noise_aware`, this factor brings the differences of an image with a standard deviation of 1 to about 1."""
_OUTPUT_GAIN = 4
"""This factor on the last layer of a noise-aware network lets outputs of about 1 span the range of the log weights."""


@final
class FilterPenalty(Hermitian):
    """x'Mx = the sum over `filters` of |weights| times the squared response, wherever the filter fits.

    The response at i is the sum over j of `filter[j] * x[i + j]`. M is positive semidefinite for any values.

    Args:
        filters: of shape (count, *window).
        shape: that of x.
        weights: of that shape, or with one more leading axis that has an entry per filter.
        overhang: whether the blank margin of a filter, its taps with under 0.1% of its energy, may lie beyond the edge.
            Otherwise a difference that is padded to fill its window would leave the border with no penalty.
    """

    filters: Float[Array, "count *window"]
    weights: Float[Array, "..."] | None
    overhang: bool = eqx.field(static=True)

    def __init__(self, filters: Any, shape: Any, weights: Any = None, overhang: bool = True) -> None:
        super().__init__(shape)
        filters = as_array("filters", filters)
        self.overhang = bool(overhang)
        self.filters = filters[None] if filters.ndim == len(self.in_shape) else filters
        if self.filters.ndim != len(self.in_shape) + 1 or np.any(np.greater(self._window, self.in_shape)):
            raise ValueError(
                f"filters must have shape (count, *window), with a window that fits in {self.in_shape}, "
                f"but has shape {filters.shape}."
            )
        self.weights = checked_weights(weights, self.in_shape, len(self.filters))

    def structure(self) -> Structure:
        return Structure(semidefinite=True, stencil=self.weights is None)

    @property
    def _window(self) -> Shape:
        return self.filters.shape[1:]

    @property
    def _margins(self) -> list[int]:
        """How far the window may overhang, along each axis."""
        return [self.overhang * (k - 1) for k in self._window]

    @property
    def _places(self) -> Shape:
        """The number of positions of the window along each axis."""
        return tuple(n - k + 1 + 2 * m for n, k, m in zip(self.in_shape, self._window, self._margins, strict=True))

    def _extended(self, x: Vector) -> Vector:
        """Return x with the margins that the window may overhang."""
        return jnp.pad(x, [(m, m) for m in self._margins], "edge") if self.overhang else x

    def _fits(self, axis: int) -> Float[Array, "count ..."]:
        """Return, for each filter and each position along this axis, 1 if all the taps that overhang are blank, and 0
        if not.
        """
        k, n, ndim = self._window[axis], self.in_shape[axis], len(self.in_shape)
        energies = abs2(self.filters / magnitude(self.filters))
        energies = jnp.sum(energies, [1 + a for a in range(ndim) if a != axis])
        pixels = np.arange(k)[:, None] + np.arange(1 - k, n)
        outside = combine(energies, jnp.asarray((pixels < 0) | (pixels >= n), energies.dtype))
        fits = jnp.maximum(1 - outside / safe_divisor(_BLANK * jnp.sum(energies, 1, keepdims=True)), 0) ** 2
        return jax.vmap(functools.partial(along, axis, ndim))(fits)

    def _sizes_of_weights(self) -> Float[Array, "count *n"]:
        """Return |weights|, for every filter and every entry of x."""
        weights = jnp.ones((), self.filters.real.dtype) if self.weights is None else jnp.abs(self.weights)
        return jnp.broadcast_to(weights, (len(self.filters), *self.in_shape))

    def _strength(self) -> Float[Array, "count *places"]:
        """The weight on each filter's squared response, at each position of the window."""
        full = jax.vmap(self._extended)(self._sizes_of_weights())
        fits = map(self._fits, range(len(self.in_shape))) if self.overhang else ()
        return functools.reduce(jnp.multiply, fits, full[:, *map(slice, self._places)])

    def _spread(self, filters: Vector, responses: Vector) -> Vector:
        """The transpose of correlating with `filters`."""
        taps = jnp.tensordot(filters, responses, (0, 0), precision="highest")
        margins = ([(i, k - 1 - i) for i, k in zip(j, self._window, strict=True)] for j in np.ndindex(self._window))
        total = functools.reduce(jnp.add, map(jnp.pad, taps.reshape(-1, *self._places), margins))
        return transpose(self._extended, self.in_shape, total)

    def mv(self, x: Vector) -> Vector:
        x = self._extended(x)
        shifted = jnp.stack([lax.slice(x, j, np.add(j, self._places).tolist()) for j in np.ndindex(self._window)])
        responses = combine(self.filters.reshape(len(self.filters), -1), shifted)
        return self._spread(self.filters.conj(), self._strength() * responses)

    def _has_root(self) -> Flag | bool:
        return True

    def _root_product(self, white: White) -> Vector:
        noise = jnp.stack([white(self._places) for _ in self.filters])
        return self._spread(self.filters.conj(), sqrt(self._strength()) * noise)

    def diagonal(self) -> Known:
        return self._spread(abs2(self.filters), self._strength())

    def symbol(self, transform: Transform) -> Known:
        means = jax.vmap(jnp.mean)(self._sizes_of_weights())
        return combine(means, jax.vmap(transform.power)(self.filters.conj()))


def _differences() -> Float[Array, "8 3 3"]:
    """First and second differences across, down and along both diagonals."""
    filters = np.zeros((2, 4, 3, 3))
    filters[:, :, 1, 1] = [[-1], [-1]]
    for f, (i, j) in enumerate([(0, 1), (1, 0), (1, 1), (1, -1)]):
        filters[0, f, 1 + i, 1 + j] = 1
        filters[1, f, 1 + i, 1 + j] = filters[1, f, 1 - i, 1 - j] = 0.5
    return jnp.asarray(filters.reshape(8, 3, 3))


@final
class LearnedPenalty(Penalty):
    """A convolutional network that maps a first estimate of an image to a positive semidefinite M.

    `model(image)` is a `FilterPenalty`: eight learned 3 x 3 filters, with weights that the network sets per pixel.

    The model itself can serve as M too. Total variation then gives a first estimate and the level of the noise, which
    is raised if the residual shows smooth errors. Two solves follow, each with the M that the network makes from the
    one before. For a `noise_aware` model in grey, with `GCV`, these use the lambda that it was trained for, and `dof`,
    `noise_std` and `criterion` are the first solve's. Otherwise the rule chooses lambda in the last.

    Args:
        width: the channels in each layer.
        depth: the number of layers.
        scale: what the image is divided by first. None is its own standard deviation.
        key: seeds the first weights.
        channels: 1, or 3 for colours on the last axis. M then penalises brightness and two differences of colour.
        noise_aware: whether it is called as `model(image, noise_std)`, and measures the image against the noise. M then
            has no units, and training can put the best lambda near 1 at every level of noise.
    """

    layers: list[eqx.nn.Conv2d]
    filters: Float[Array, "8 3 3"]
    scale: float | None = eqx.field(static=True)
    channels: int = eqx.field(static=True)
    noise_aware: bool = eqx.field(static=True)
    _is_learned: ClassVar[bool] = True

    def __init__(
        self,
        *,
        width: int = 16,
        depth: int = 4,
        scale: float | None = None,
        key: PRNGKeyArray | None = None,
        channels: int = 1,
        noise_aware: bool = False,
    ) -> None:
        if channels not in (1, 3):
            raise ValueError(f"channels must be 1 for grey or 3 for colour, but is {channels!r}.")
        self.filters = _differences()
        self.scale = scale
        self.channels = channels
        self.noise_aware = bool(noise_aware)
        sizes = [len(self.filters), *(count("depth", depth) - 1) * [count("width", width)], len(self.filters)]
        keys = jax.random.split(jax.random.key(0) if key is None else key, depth)
        self.layers = [eqx.nn.Conv2d(*pair, 3, key=k) for pair, k in zip(itertools.pairwise(sizes), keys, strict=True)]

    @staticmethod
    def pretrained(channels: int = 1) -> "LearnedPenalty":
        """A noise-aware penalty, trained on photographs with many blurs, masks and levels of noise."""
        with importlib.resources.as_file(importlib.resources.files("jaxpgkb") / "pretrained.npz") as path:
            return read_archive(path, lambda stored: LearnedPenalty(**stored["arguments"] | {"channels": channels}))

    def arguments(self) -> dict[str, Any]:
        """The arguments that build a penalty of this design."""
        size = {"width": self.layers[0].out_channels, "depth": len(self.layers)}
        return size | {"scale": self.scale, "channels": self.channels, "noise_aware": self.noise_aware}

    @jax.default_matmul_precision("highest")
    def __call__(self, image: Any, noise_std: Any = None) -> FilterPenalty:
        image = as_array("image", image)
        if image.ndim < 2 or image.shape[2:] != (3,) * (self.channels > 1) or jnp.iscomplexobj(image):
            wanted = "2-D" if self.channels == 1 else "of shape (rows, columns, 3)"
            raise ValueError(f"image must be real and {wanted}, but is {image.dtype}{list(image.shape)}. Use jax.vmap.")
        scaled = (image / self._unit(image, noise_std)).astype(self.filters.dtype)
        filters = self.filters - jnp.mean(self.filters, (1, 2), keepdims=True)
        if self.channels == 1:
            logs = self._log_weights(scaled)
        else:
            opponent, mix = (v.astype(scaled.dtype) for v in (OPPONENT, _SHARED_EDGES))
            logs = jnp.tensordot(mix, jax.vmap(self._log_weights)(jnp.tensordot(opponent, scaled, (1, 2))), 1)
            logs = jnp.broadcast_to(logs.reshape(-1, *image.shape[:2], 1), (3 * len(filters), *image.shape))
            filters = jnp.einsum("oc,fij->ofijc", opponent, filters).reshape(-1, 3, 3, 3)
        return FilterPenalty(
            filters.astype(image.dtype), image.shape, jnp.exp(logs).astype(image.dtype), overhang=False
        )

    def value(self, x: Any) -> Scalar:
        """x'Mx, with the M that the network makes from x."""
        return self(x).value(x)

    def linearize(self, x: Any) -> FilterPenalty:
        return self(x)

    def _structure(self) -> Structure:
        return Structure(semidefinite=True, flat=True)

    def _for_complex_data(self, real: bool) -> Penalty:
        raise ValueError("LearnedPenalty needs real data. Call it on a first estimate, and pass the M that it gives.")

    def _unit(self, image: Float[Array, "..."], noise_std: Any) -> Scalar | float:
        """The number by which the image is divided before the network sees it."""
        if self.noise_aware and noise_std is not None:
            return noise_std
        spread = magnitude(image) * jnp.sqrt(safe_divisor(jnp.var(image / magnitude(image))))
        return (spread if self.scale is None else self.scale) * (_USUAL_NOISE if self.noise_aware else 1)

    def _log_weights(self, image: Float[Array, "rows columns"]) -> Float[Array, "8 rows columns"]:
        """Return the logarithm of each filter's weight, at each pixel of one channel."""
        # The image is padded so that output i is centred on the filter's window that starts at i.
        depth = len(self.layers)
        padded = jnp.pad(image, (depth, depth + 2), "edge")
        slopes = jax.lax.conv(padded[None, None], _differences().astype(image.dtype)[:, None], (1, 1), "VALID")[0]
        h = slopes = jnp.arcsinh(slopes) if self.noise_aware else _INPUT_GAIN_IF_UNAWARE * slopes
        for layer in self.layers[:-1]:
            h = jax.nn.gelu(layer(h))
        if not self.noise_aware:
            return _LOG_WEIGHT_RANGE_IF_UNAWARE * jnp.tanh(self.layers[-1](h) / 2)
        # cosh(arcsinh(s)) = sqrt(1 + s^2), so the last term gives the weights of total variation before training.
        logs = _OUTPUT_GAIN * self.layers[-1](h) + 1 - jnp.log(jnp.cosh(slopes[:, depth:-depth, depth:-depth]))
        return _MIDDLE_LOG_WEIGHT + _LOG_WEIGHT_RANGE * jnp.tanh(logs / _LOG_WEIGHT_RANGE)
