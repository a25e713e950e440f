"""Rewrites of a user's traced program, one equation at a time.

A rewrite reaches the programs inside `jit`, loops, conditionals and checkpoints. JAX traces a custom derivative only
when it is needed, so such a rule is rewritten at that time.

`with_forward_mode` gives forward mode to a function that has a `custom_vjp`. A Hessian product is the forward
derivative of a gradient, and JAX refuses that for a `custom_vjp`. But the backward rule is a linear map, and its
transpose is the forward rule.

`fast_convolution` keeps convolutions fast inside a loop on a CPU. XLA's fast kernels take an image as (batch, *space,
channel) and a filter as (*space, in, out). Outside a loop XLA transposes the operands to suit them. Inside a loop XLA
does not, and falls back on code that is ten times as slow (https://github.com/jax-ml/jax/issues/12868). Equinox's
layers have another layout, and so has the transpose of every convolution.

So each convolution becomes the primitive `_convolution`, which differs from JAX's own in two ways: on a CPU it is
lowered with the transposes written out, and its derivatives and batches are again made of this primitive. Hessian
products and gradients in the weights are therefore fast too, whenever they are derived.
"""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

from .internals import ClosedJaxpr, Jaxpr, Primitive, Var, WrappedFun, ad, batching, eval_jaxpr, mlir, wrap_init

Rewrite = Callable[[Any], Any]
"""A rewrite maps an equation to another with the same inputs and outputs."""

NO_SUCH_MODE = AssertionError, NotImplementedError, TypeError, ValueError
"""JAX raises one of these errors if it cannot differentiate or transpose a function, having no one class for that."""

_FEW_CHANNELS = 4
"""With no more pairs of input and output channels than this, simple loops beat the fast kernels, which copy the
image once for each tap. A single blur and a depthwise layer have so few."""
_TILE_SIDES = (1, 2, 4)
"""A tile has the largest of these sides that `_LANES` allows."""
_LANES = 32
"""The pixels of a tile have at most this many output channels together. More would only add work."""
_ORDINARY = lax.conv_general_dilated_p
"""This primitive is JAX's own convolution."""
_convolution = Primitive("jaxpgkb_convolution")
"""This primitive replaces JAX's convolution. Its rules are registered at the end of the file."""


def rewritten(program: Any, rewrite: Rewrite) -> Any:
    """Return a jaxpr with `rewrite` applied to every equation.

    A tuple or list is searched for jaxprs, and any other value is left alone.
    """
    done: dict[int, Any] = {}  # A function that is called twice must stay one program, or it is compiled twice.

    def visit(value: Any) -> Any:
        if type(value) in (tuple, list):
            return type(value)(map(visit, value))
        if not isinstance(value, Jaxpr | ClosedJaxpr):
            return value
        if id(value) not in done:
            if isinstance(value, Jaxpr):
                done[id(value)] = value.replace(eqns=[*map(equation, value.eqns)])
            else:
                done[id(value)] = value.replace(jaxpr=visit(value.jaxpr))
        return done[id(value)]

    def equation(eqn: Any) -> Any:
        params = {
            name: _rule(name, value, rewrite) if isinstance(value, WrappedFun) else visit(value)
            for name, value in eqn.params.items()
        }
        return rewrite(eqn.replace(params=params))

    return visit(program)


def _rule(name: str, rule: WrappedFun, rewrite: Rewrite) -> WrappedFun:
    """Return a custom derivative rule, rewritten. A backward rule acts on arrays, and other rules return a jaxpr."""
    if name == "bwd":
        return wrap_init(rewriting(rule.call_wrapped, rewrite), debug_info=rule.debug_info)
    return wrap_init(lambda *args: rewritten(rule.call_wrapped(*args), rewrite), debug_info=rule.debug_info)


def rewriting(fn: Callable[..., Any], rewrite: Rewrite) -> Callable[..., Any]:
    """Return a version of `fn` that is traced and rewritten at each call."""

    def call(*args: Any) -> Any:
        closed, shapes, rest = eqx.filter_make_jaxpr(lambda *args: fn(*args))(*args)
        arrays = filter(eqx.is_array, jax.tree.leaves(args))
        results = eval_jaxpr(rewritten(closed.jaxpr, rewrite), closed.consts, *arrays)
        return eqx.combine(jax.tree.unflatten(jax.tree.structure(shapes), results), rest)

    return call


def with_forward_mode(eqn: Any) -> Any:
    """Return `eqn`, turned into a `custom_jvp` if it is a `custom_vjp`."""
    if eqn.primitive.name != "custom_vjp_call":
        return eqn
    closed = eqn.params["call_jaxpr"]
    body = closed.jaxpr
    outputs = [Var(v.aval) for v in eqn.outvars]
    alone = body.replace(eqns=[eqn.replace(invars=body.invars, outvars=outputs)], outvars=outputs)

    def original(*args: Any) -> list[Any]:
        return eval_jaxpr(alone, closed.consts, *args)

    both_modes = jax.custom_jvp(lambda *args: eval_jaxpr(body, closed.consts, *args))
    both_modes.defjvp(lambda primals, tangents: _by_transposing(original, primals, tangents), symbolic_zeros=True)
    (new,) = jax.make_jaxpr(lambda *args: both_modes(*args))(*(v.aval for v in eqn.invars)).eqns
    return eqn.replace(primitive=new.primitive, params=new.params)


def _by_transposing(fn: Callable[..., list[Any]], primals: Any, tangents: Any) -> tuple[Any, Any]:
    """Return the results of `fn` and their tangents, by transposing its backward rule."""
    # The rule may have closed over some of the arguments, so only those that change are differentiated.
    moves = [not isinstance(tangent, SymbolicZero) for tangent in tangents]
    moving, still = eqx.partition(list(primals), moves)
    changes = eqx.filter(list(tangents), moves)

    def of_moving(moving: list[Any]) -> list[Any]:
        return fn(*eqx.combine(moving, still))

    try:
        results, pullback = jax.vjp(of_moving, moving)
        return results, jax.linear_transpose(pullback, results)((changes,))[0]
    except NO_SUCH_MODE:  # A rule that clips is not linear. Reverse mode can still use it as it stands.
        return jax.jvp(of_moving, (moving,), (changes,))


def fast_convolution(eqn: Any) -> Any:
    """Return `eqn`, with the fast primitive if it is a convolution."""
    return eqn.replace(primitive=_convolution) if eqn.primitive is _ORDINARY else eqn


def with_fast_convolutions(fn: Callable[..., Any]) -> Callable[..., Any]:
    return rewriting(fn, fast_convolution)


def _on_cpu(image: Array, filters: Array, **params: Any) -> Array:
    """Return the convolution, with each group by itself in the fast layout. XLA's groups are several times slower."""
    image_axes, filter_axes, result_axes = params["dimension_numbers"]
    batch, channel = image_axes[:2]
    outputs, inputs = filter_axes[:2]
    new_channel = result_axes[1]
    groups = params["feature_group_count"] * params["batch_group_count"]
    if filters.shape[inputs] * filters.shape[outputs] <= _FEW_CHANNELS * groups:
        return _ORDINARY.bind(image, filters, **params)
    images = jnp.split(image, groups, channel if params["feature_group_count"] > 1 else batch)
    params |= {"feature_group_count": 1, "batch_group_count": 1, "out_sharding": None}
    results = map(functools.partial(_channels_last, **params), images, jnp.split(filters, groups, outputs))
    return jnp.concatenate([*results], new_channel)


def _channels_last(image: Array, filters: Array, *, dimension_numbers: Any, **params: Any) -> Array:
    """Return the convolution of one group, by transposing to the layout of the fast kernels and back."""
    (batch, channel, *space), (outputs, inputs, *taps), (new_batch, new_channel, *new_space) = dimension_numbers
    ndim = len(space)
    of_image = (0, ndim + 1, *range(1, ndim + 1))
    of_filters = (ndim + 1, ndim, *range(ndim))
    image = jnp.transpose(image, (batch, *space, channel))
    filters = jnp.transpose(filters, (*taps, inputs, outputs))
    result = _in_tiles(
        image, filters, dimension_numbers=lax.ConvDimensionNumbers(of_image, of_filters, of_image), **params
    )
    return jnp.transpose(result, np.argsort((new_batch, *new_space, new_channel)).tolist())


def _in_tiles(image: Array, filters: Array, **params: Any) -> Array:
    """Return the convolution of an image whose channels are last, computed tile by tile where that is faster.

    Few output channels leave most lanes of the fast kernel's matrix product idle. So each pixel of a small tile gets
    channels of its own, whose filters are shifted copies, and the convolution strides from tile to tile.
    """
    *taps, inputs, outputs = filters.shape
    ndim = len(taps)
    padding = params["padding"]
    sizes = [n + sum(ends) - k + 1 for n, ends, k in zip(image.shape[1:-1], padding, taps, strict=True)]
    side = max(side for side in _TILE_SIDES if side == 1 or side**ndim * outputs <= _LANES)
    dense = {*params["window_strides"], *params["lhs_dilation"], *params["rhs_dilation"]} == {1}
    if side == 1 or not dense or any(np.less(sizes, taps)):  # A gradient in the weights has vast filters to copy.
        return _ORDINARY.bind(image, filters, **params)

    # shifted[t, j] = filters[t - j], for the tap t and the pixel j of a tile, along each axis
    shifted = jnp.pad(filters, [(side - 1, side - 1)] * ndim + [(0, 0)] * 2)
    for axis, k in enumerate(taps):
        copies = [lax.slice_in_dim(shifted, start, start + k + side - 1, axis=axis) for start in reversed(range(side))]
        shifted = jnp.stack(copies, -2)
    shifted = shifted.reshape(*shifted.shape[:ndim], inputs, -1)

    whole_tiles = tuple((before, after + -n % side) for (before, after), n in zip(padding, sizes, strict=True))
    tiles = _ORDINARY.bind(image, shifted, **params | {"window_strides": ndim * (side,), "padding": whole_tiles})
    batch, *counts, _ = tiles.shape
    interleaved = [axis for d in range(1, ndim + 1) for axis in (d, d + ndim)]
    tiles = tiles.reshape(batch, *counts, *ndim * [side], outputs).transpose(0, *interleaved, 2 * ndim + 1)
    return tiles.reshape(batch, *(side * count for count in counts), outputs)[:, *map(slice, sizes)]


def _transpose(cotangent: Any, image: Any, filters: Any, **params: Any) -> list[Any]:
    """Return the cotangent of whichever operand is unknown, by fast convolutions."""
    in_image = ad.is_undefined_primal(image)
    unknown, known = (image.aval, filters) if in_image else (filters.aval, image)

    def transposed(cotangent: Array, known: Array) -> Array:
        def linear(v: Array) -> Array:
            return _ORDINARY.bind(*((v, known) if in_image else (known, v)), **params)

        return jax.linear_transpose(linear, unknown)(cotangent)[0]

    result = with_fast_convolutions(transposed)(ad.instantiate_zeros(cotangent), jnp.asarray(known))
    return [result, None] if in_image else [None, result]


def _batched(operands: Any, axes: Any, **params: Any) -> tuple[Array, int]:
    ordinary = jax.vmap(functools.partial(_ORDINARY.bind, **params), tuple(axes))
    return with_fast_convolutions(ordinary)(*map(jnp.asarray, operands)), 0


_convolution.def_impl(_ORDINARY.bind)
_convolution.def_effectful_abstract_eval(_ORDINARY.abstract_eval)
mlir.register_lowering(_convolution, mlir.lower_fun(_ORDINARY.bind, multiple_results=False))
mlir.register_lowering(_convolution, mlir.lower_fun(_on_cpu, multiple_results=False), platform="cpu")
ad.defjvp(
    _convolution,
    lambda change, _, filters, **params: _convolution.bind(change, filters, **params),
    lambda change, image, _, **params: _convolution.bind(image, change, **params),
)
ad.primitive_transposes[_convolution] = _transpose
batching.primitive_batchers[_convolution] = _batched
