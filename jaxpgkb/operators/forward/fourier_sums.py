"""Fourier sums between a grid and points off it, which the library nufftax computes by interpolation.

With q = pixel - shape // 2 and the points k_j in cycles per pixel, the two sums are transposes of each other:

    at the points:  y_j = sum_q x_q exp(-2 pi i k_j . q)
    on the grid:    x_q = sum_j y_j exp(-2 pi i k_j . q)

They are one JAX primitive here, since nufftax's own rules for `vmap` fall short. Two nested maps raise an error, and a
map over the points gives an infinite gradient at any point that lies on the grid. The primitive takes any leading axes,
and the sums along those run in turns, which bounds the memory.

Reference: A. H. Barnett, J. Magland and L. af Klinteberg, SIAM J. Sci. Comput. 41(5), 2019.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float, Inexact

from ...plumbing.arrays import Index, Shape, Vector, entry, is_single
from ...plumbing.internals import Primitive, ShapedArray, ad, batching, mlir
from ...plumbing.rewriting import rewriting
from ...plumbing.widths import map_in_turns, widths
from ..transforms import along

Points = Float[Array, "*leading samples ndim"]
"""Their leading axes broadcast to those of the values that are summed."""

_ACCURACY_IN_SINGLE = 1e-5
"""The relative error that nufftax is asked for in float32. Rounding in the points leaves about as much."""
_ACCURACY_IN_DOUBLE = 1e-9
"""The same in float64. The cost of a sum grows as the number of digits, to the power ndim."""


def at_points(images: Inexact[Array, "..."], points: Points) -> Complex[Array, "*leading samples"]:
    """The sums at the points, for images on the last axes."""
    return _bind(images, points, images.shape[-points.shape[-1] :], to_points=True)


def on_grid(samples: Inexact[Array, "*leading samples"], points: Points, shape: Shape) -> Complex[Array, "..."]:
    """The adjoint of `at_points`, for images of `shape`."""
    return _bind(samples.conj(), points, shape, to_points=False).conj()


def _bind(values: Vector, points: Points, shape: Shape, to_points: bool) -> Vector:
    values = values.astype(jnp.result_type(values, points, 1j))
    missing_axes = len(_leading(values, shape, to_points)) - (points.ndim - 2)
    points = jnp.expand_dims(points, range(missing_axes)).astype(values.real.dtype)
    return _sums.bind(values, points, shape=shape, to_points=to_points)


def _leading(values: Any, shape: Shape, to_points: bool) -> Shape:
    return values.shape[: -len(shape) if to_points else -1]


def _result_type(values: Any, points: Any, *, shape: Shape, to_points: bool) -> ShapedArray:
    own_shape = points.shape[-2:-1] if to_points else shape
    return ShapedArray(_leading(values, shape, to_points) + own_shape, values.dtype)


def _one_sum(values: Vector, points: Points, shape: Shape, to_points: bool) -> Vector:
    # Importing nufftax starts JAX's backend, which a user may have yet to configure. These two modules hold its plain
    # JAX functions, which a rewrite can see into.
    from nufftax.transforms import nufft1, nufft2

    # nufftax lists the axes from the last to the first.
    angles, sizes = jnp.unstack(2 * np.pi * points, axis=-1)[::-1], shape[::-1]
    options = {"isign": -1, "eps": _ACCURACY_IN_SINGLE if is_single(values) else _ACCURACY_IN_DOUBLE}
    if to_points:
        return getattr(nufft2, f"nufft{len(shape)}d2")(*angles, values, **options)
    return getattr(nufft1, f"nufft{len(shape)}d1")(*angles, values, sizes if len(shape) > 1 else sizes[0], **options)


@functools.partial(jax.jit, static_argnames=("shape", "to_points"))
def _all_sums(values: Vector, points: Points, *, shape: Shape, to_points: bool) -> Vector:
    leading, result = _leading(values, shape, to_points), _result_type(values, points, shape=shape, to_points=to_points)
    sets = points.reshape(-1, *points.shape[-2:])
    set_of_each = np.broadcast_to(np.arange(len(sets), dtype=np.int32).reshape(points.shape[:-2]), leading).ravel()

    def one(item: tuple[Vector, Index]) -> Vector:
        return _one_sum(item[0], sets[0] if len(sets) == 1 else entry(sets, item[1]), shape, to_points)

    items = values.reshape(math.prod(leading), *values.shape[len(leading) :]), set_of_each
    # The interpolation kernel covers about six grid points along each axis.
    at_once = widths().entries // (points.shape[-2] * 6 ** len(shape))
    return rewriting(lambda: map_in_turns(one, items, at_once), _rounding_each_product)().reshape(result.shape)


def _rounding_each_product(equation: Any) -> Any:
    """A `Rewrite`, which keeps a product from being fused with a following sum.

    XLA works out each point's place on the grid twice, for the indices and for the weights. If only one of the two
    has a fused multiply-add, they can be a whole cell apart for a point near the grid, which gives errors of 50%.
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
    # d exp(-2 pi i k . q) = -2 pi i (dk . q) exp(-2 pi i k . q)
    sums, total = functools.partial(_sums.bind, shape=shape, to_points=to_points), 0
    for axis, dk in enumerate(jnp.unstack(change, axis=-1)):
        q = along(axis, len(shape), np.arange(shape[axis], dtype=points.dtype) - shape[axis] // 2)
        total += dk * sums(q * values, points) if to_points else q * sums(dk * values, points)
    return -2j * np.pi * jnp.asarray(total)


def _transposed(cotangent: Any, _: Any, points: Points, *, shape: Shape, to_points: bool) -> list[Any]:
    return [_sums.bind(ad.instantiate_zeros(cotangent), points, shape=shape, to_points=not to_points), None]


def _batched(arguments: Any, axes: Any, **parameters: Any) -> tuple[Vector, int]:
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
