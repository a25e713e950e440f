"""The Fourier transform of an image at points off the grid, as in radial or spiral MRI and in interferometry.

With q = pixel - shape // 2 and the points k_j in cycles per pixel, these two sums are transposes of each other:

    at the points:  y_j = sum_q x_q exp(-2 pi i k_j . q)
    on the grid:    x_q = sum_j y_j exp(-2 pi i k_j . q)

The library nufftax computes the sums by interpolation. Both sums are one JAX primitive here, since nufftax's own rules
for `vmap` fall short: two nested maps raise an error, and a map over the points gives an infinite gradient at any point
that lies on the grid. The primitive takes any leading axes, and works through them a group at a time, which bounds the
memory.

The matrix A'A is Toeplitz: its entry for the pixels p and q is t(p - q), where t(d) = sum_j exp(2 pi i k_j . d) / n for
n pixels. So a product with A'A is a convolution with t, which takes two FFTs on a grid of twice the size and no
interpolation. The preconditioner uses the circulant that is nearest to A'A. The eigenvalues of that circulant are the
density of the points, smoothed to the resolution of the grid, so it does the work of a density compensation and leaves
the misfit unchanged.

Reference for the sums: A. H. Barnett, J. Magland and L. af Klinteberg, SIAM J. Sci. Comput. 41(5), 2019.

Reference for the circulant: T. F. Chan, SIAM J. Sci. Stat. Comput. 9(4), 1988.
"""

import functools
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float, Inexact

from ..plumbing.arrays import Index, Shape, Vector, abs2, entry, is_concrete, is_single
from ..plumbing.internals import Primitive, ShapedArray, ad, batching, mlir
from ..plumbing.limits import final
from ..plumbing.rewriting import rewriting
from ..plumbing.widths import map_in_turns, widths
from .base import Known, Operator
from .inputs import as_array, as_shape
from .transforms import Fourier, Transform, along, fold

Points = Float[Array, "*leading samples ndim"]
"""The coordinates of points, whose leading axes broadcast to the leading axes of the values that are summed."""

_ACCURACY_IN_SINGLE = 1e-5
"""In float32, nufftax is asked for this relative error. Rounding in the points leaves about as much."""
_ACCURACY_IN_DOUBLE = 1e-9
"""In float64, nufftax is asked for this relative error. A sum's cost grows as the digits to the power ndim."""

_LARGEST_POINT = 0.5 * (1 + 1e-5)
"""A coordinate may reach half a cycle per pixel, with room for the rounding in a user's trajectory."""
_UNIT_ADVICE = (
    "points must be finite and in cycles per pixel, from -0.5 to 0.5. Divide those of sigpy or BART, which are in "
    "cycles per field of view, by the image's shape. Divide radians by 2 pi."
)
"""This message refuses points that are out of range, and names the usual mistakes of unit."""


def at_points(images: Inexact[Array, "..."], points: Points) -> Complex[Array, "*leading samples"]:
    """Return the sums at the points, for images on the last axes."""
    return _bind(images, points, images.shape[-points.shape[-1] :], to_points=True)


def on_grid(samples: Inexact[Array, "*leading samples"], points: Points, shape: Shape) -> Complex[Array, "..."]:
    """Return the adjoint of `at_points` applied to the samples, as images of `shape`."""
    return _bind(samples.conj(), points, shape, to_points=False).conj()


def _bind(values: Vector, points: Points, shape: Shape, to_points: bool) -> Vector:
    """Return the primitive's sums, after matching the dtypes and the leading axes of the values and the points."""
    values = values.astype(jnp.result_type(values, points, 1j))
    missing_axes = len(_leading(values, shape, to_points)) - (points.ndim - 2)
    points = jnp.expand_dims(points, range(missing_axes)).astype(values.real.dtype)
    return _sums.bind(values, points, shape=shape, to_points=to_points)


def _leading(values: Any, shape: Shape, to_points: bool) -> Shape:
    """Return the shape of the axes of `values` that come before one image, or before one vector of samples."""
    return values.shape[: -len(shape) if to_points else -1]


def _result_type(values: Any, points: Any, *, shape: Shape, to_points: bool) -> ShapedArray:
    own_shape = points.shape[-2:-1] if to_points else shape
    return ShapedArray(_leading(values, shape, to_points) + own_shape, values.dtype)


def _one_sum(values: Vector, points: Points, shape: Shape, to_points: bool) -> Vector:
    """Return nufftax's sums for one image or one vector of samples."""
    # Importing nufftax starts JAX's backend, which a user may have yet to configure. The modules imported here hold
    # nufftax's unwrapped JAX functions, which a rewrite can see into.
    from nufftax.transforms import nufft1, nufft2

    # nufftax lists the axes from the last to the first.
    angles, sizes = jnp.unstack(2 * np.pi * points, axis=-1)[::-1], shape[::-1]
    options = {"isign": -1, "eps": _ACCURACY_IN_SINGLE if is_single(values) else _ACCURACY_IN_DOUBLE}
    if to_points:
        return getattr(nufft2, f"nufft{len(shape)}d2")(*angles, values, **options)
    return getattr(nufft1, f"nufft{len(shape)}d1")(*angles, values, sizes if len(shape) > 1 else sizes[0], **options)


@functools.partial(jax.jit, static_argnames=("shape", "to_points"))
def _all_sums(values: Vector, points: Points, *, shape: Shape, to_points: bool) -> Vector:
    """Return the sums for every index of the leading axes. This function implements the primitive."""
    leading = _leading(values, shape, to_points)
    result = _result_type(values, points, shape=shape, to_points=to_points)
    sets = points.reshape(-1, *points.shape[-2:])
    set_of_each = np.broadcast_to(np.arange(len(sets), dtype=np.int32).reshape(points.shape[:-2]), leading).ravel()

    def one(item: tuple[Vector, Index]) -> Vector:
        return _one_sum(item[0], sets[0] if len(sets) == 1 else entry(sets, item[1]), shape, to_points)

    items = values.reshape(math.prod(leading), *values.shape[len(leading) :]), set_of_each
    # The interpolation kernel covers about six grid points along each axis.
    at_once = widths().entries // (points.shape[-2] * 6 ** len(shape))
    return rewriting(lambda: map_in_turns(one, items, at_once), _rounding_each_product)().reshape(result.shape)


def _rounding_each_product(equation: Any) -> Any:
    """Return `equation`, rewritten so that a real product cannot be fused with a following sum.

    XLA works out each point's place on the grid twice, for the indices and for the weights. If only one computation has
    a fused multiply-add, the results can be a whole cell apart for a point near the grid, which gives errors of 50%.
    """
    is_real_product = equation.primitive is lax.mul_p and equation.outvars[0].aval.dtype.kind == "f"
    return equation.replace(primitive=_rounded_product) if is_real_product else equation


def _round_product(x: Vector, y: Vector, **parameters: Any) -> Vector:
    product = lax.mul_p.bind(x, y, **parameters)
    return lax.max(product, jnp.finfo(product.dtype).min)  # This changes no number, but the compiler cannot know that.


_rounded_product = Primitive("jaxpgkb_rounded_product")
_rounded_product.def_effectful_abstract_eval(lax.mul_p.abstract_eval)
mlir.register_lowering(_rounded_product, mlir.lower_fun(_round_product, multiple_results=False))


def _change_with_points(change: Points, values: Vector, points: Points, *, shape: Shape, to_points: bool) -> Vector:
    """Return the derivative of the sums along a `change` in the points."""
    # d exp(-2 pi i k . q) = -2 pi i (dk . q) exp(-2 pi i k . q)
    sums = functools.partial(_sums.bind, shape=shape, to_points=to_points)
    total = 0
    for axis, dk in enumerate(jnp.unstack(change, axis=-1)):
        q = along(axis, len(shape), np.arange(shape[axis], dtype=points.dtype) - shape[axis] // 2)
        total += dk * sums(q * values, points) if to_points else q * sums(dk * values, points)
    return -2j * np.pi * jnp.asarray(total)


def _transposed(cotangent: Any, _: Any, points: Points, *, shape: Shape, to_points: bool) -> list[Any]:
    """Return the cotangent of the values, which is the sum in the opposite direction."""
    return [_sums.bind(ad.instantiate_zeros(cotangent), points, shape=shape, to_points=not to_points), None]


def _batched(arguments: Any, axes: Any, **parameters: Any) -> tuple[Vector, int]:
    """Return the sums under `vmap`, with the mapped axis as a new first axis, and the position of that axis."""
    values, points = (v[None] if a is None else jnp.moveaxis(v, a, 0) for v, a in zip(arguments, axes, strict=True))
    values = jnp.broadcast_to(values, (max(len(values), len(points)), *values.shape[1:]))
    return _sums.bind(values, points, **parameters), 0


_sums = Primitive("jaxpgkb_fourier_sums")
_sums.def_impl(_all_sums)
_sums.def_abstract_eval(_result_type)
mlir.register_lowering(_sums, mlir.lower_fun(_all_sums, multiple_results=False))
ad.defjvp(_sums, lambda change, _, points, **parameters: _sums.bind(change, points, **parameters), _change_with_points)
ad.primitive_transposes[_sums] = _transposed
batching.primitive_batchers[_sums] = _batched


def checked_points(points: Any, ndim: int, advice: str = "") -> Points:
    """Return a user's points in `ndim` dimensions, validated. Traced points are checked when the program runs."""
    given = points
    points = as_array("points", points)
    if not 1 <= ndim <= 3:
        raise ValueError(f"The transform at points takes 1 to 3 dimensions, not {ndim}.")
    points = points[:, None] if points.ndim == ndim == 1 else points
    if points.ndim < 2 or points.shape[-1] != ndim or points.size == 0 or jnp.iscomplexobj(points):
        raise ValueError(
            f"points must be real, of shape (samples, {ndim}), but is {points.dtype}{list(points.shape)}. Its last "
            f"axis holds one coordinate for each axis that is transformed, in the order of those axes. {advice}".strip()
        )
    if not is_concrete(given if hasattr(given, "dtype") else points):
        return eqx.error_if(points, ~jnp.all(jnp.abs(points) <= _LARGEST_POINT), _UNIT_ADVICE)
    largest = np.max(np.abs(np.asarray(given)))
    if not largest <= _LARGEST_POINT:
        raise ValueError(f"{_UNIT_ADVICE} These reach {largest:.4g}.")
    return points


class Toeplitz(eqx.Module):
    """The matrix A'A for one or more sets of points, whose leading axes broadcast against those of the images."""

    spectrum: Float[Array, "..."]
    """The FFT of t on a grid of twice the size, which is real since t is Hermitian wherever a product uses it."""
    grid: Shape = eqx.field(static=True)

    @staticmethod
    def of(points: Points, grid: Shape) -> "Toeplitz":
        """Return A'A for these points and images of the shape `grid`."""
        axes = tuple(range(-len(grid), 0))
        lags = tuple(2 * n for n in grid)
        # t(d) = sum_j exp(2 pi i k_j . d) / n,  with d = 0 moved to the origin
        t = jnp.fft.ifftshift(on_grid(jnp.ones_like(points[..., 0]), points, lags), axes) / math.prod(grid)
        return Toeplitz(jnp.fft.fftn(t, axes=axes).real, grid)

    @property
    def _axes(self) -> tuple[int, ...]:
        return tuple(range(-len(self.grid), 0))

    def __call__(self, images: Inexact[Array, "..."]) -> Complex[Array, "..."]:
        """Return A'A times each image.

        Each axis is padded only when its turn comes, and cut as soon as it is done, which saves a quarter of the work.
        """
        for axis, n in zip(self._axes, self.grid, strict=True):
            images = jnp.fft.fft(images, 2 * n, axis)
        images = self.spectrum * images
        for axis, n in zip(self._axes[::-1], self.grid[::-1], strict=True):
            images = lax.slice_in_dim(jnp.fft.ifft(images, axis=axis), 0, n, axis=axis)
        return images

    def symbol(self, maps: Inexact[Array, "coils *n"]) -> Float[Array, "*n"]:
        """Return the eigenvalues of the nearest circulant, if x is multiplied by each map before its transform."""
        axes = self._axes
        lags = self.spectrum.shape[-len(self.grid) :]
        # r(d) = the sum over the coils and the pixels q of conj(map(q + d)) map(q) / n
        r = jnp.fft.ifftn(jnp.sum(abs2(jnp.fft.fftn(maps, lags, axes)), 0), axes=axes).conj() / math.prod(self.grid)
        # The circulant's first column sums t(d) r(d) over the lags d that are equal modulo the grid.
        column = jnp.fft.ifftn(self.spectrum, axes=axes) * r
        return jnp.fft.fftn(fold(column, column.shape[: -len(axes)] + self.grid), axes=axes).real


@final
class NUFFT(Operator):
    """The Fourier transform of x at any points: y_j = sum_p x_p exp(-2 pi i points_j . (p - shape // 2)) / sqrt(n).

    The sum is over the n pixels p. At points on the grid, it is the centred unitary DFT of `Sense`. Its relative error
    is about 1e-9 in float64. In float32 it is about 2e-5, and passes 1e-4 on an axis of over 2,000 pixels, as the
    points themselves are rounded. A solve needs no density compensation.

    Args:
        shape: the shape of x, with 1 to 3 axes.
        points: of shape (samples, ndim), in cycles per pixel, from -0.5 to 0.5. Column i belongs to axis i of x. The
            samples may lie on several axes, such as (spokes, readout), and y then does too. Points are differentiable.

    Example:
        ```python
        A = pg.NUFFT(16, jnp.array([[0.0], [0.1]]))
        assert jnp.abs((A @ jnp.ones(16))[0] - 4) < 1e-4
        ```
    """

    points: Points
    _toeplitz: Toeplitz | None
    """The matrix A'A, or None until a solve prepares it, since a stored A'A would not follow a change in the points."""

    def __init__(self, shape: Any, points: Any) -> None:
        self.in_shape = as_shape(shape)
        self.points = checked_points(points, len(self.in_shape))
        self.out_shape = self.points.shape[:-1]
        self._toeplitz = None

    @property
    def _flat_points(self) -> Points:
        return self.points.reshape(-1, len(self.in_shape))

    def mv(self, x: Vector) -> Vector:
        return at_points(x, self._flat_points).reshape(self.out_shape) / self.shape[1] ** 0.5

    def rmv(self, y: Vector) -> Vector:
        return on_grid(y.ravel(), self._flat_points, self.in_shape) / self.shape[1] ** 0.5

    def prepared(self) -> Operator:
        toeplitz = Toeplitz.of(self._flat_points, self.in_shape)
        return eqx.tree_at(lambda A: A._toeplitz, self, toeplitz, is_leaf=lambda v: v is None)

    def _normal(self, x: Vector) -> Vector:
        return super()._normal(x) if self._toeplitz is None else self._toeplitz(x)

    @property
    def bases(self) -> tuple[type[Transform], ...]:
        return (Fourier,)

    def gram_diagonal(self, weights: Vector) -> Known:
        return jnp.full(self.in_shape, jnp.sum(weights) / self.shape[1])

    def gram_symbol(self, transform: Transform) -> Known:
        if transform != Fourier(self.in_shape):
            return None
        toeplitz = self._toeplitz or Toeplitz.of(self._flat_points, self.in_shape)
        return toeplitz.symbol(jnp.ones((1, *self.in_shape), self.points.dtype))
