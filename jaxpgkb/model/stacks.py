"""How the samples of a stack, and the parts of one sample, are spread over time and over devices."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..operators.base import Operator
from ..operators.convolution import is_convolution
from ..operators.inputs import map_stack
from ..plumbing.arrays import is_concrete
from ..plumbing.widths import groups


def map_in_chunks(fn: Callable[..., Any], axes: tuple[int, int], at_once: int | None) -> Callable[..., Any]:
    """`map_stack`, with at most `at_once` samples at a time on each device."""
    before, after = axes
    trailing, leading = range(-after, 0), range(before, before + after)

    def chunked(*args: Any) -> Any:
        shape = jax.tree.leaves(args)[0].shape
        shape = shape[:before] + shape[len(shape) - after :]
        total = math.prod(shape)
        if at_once is None or not isinstance(total, int) or total <= at_once:  # an exported size may be a symbol
            return map_stack(fn, axes)(*args)
        devices = jax.device_count() if before and shape[0] % jax.device_count() == 0 else 1
        share = total // devices
        turns, width = groups(share, at_once)

        def grouped(v: Array) -> Array:
            """By turn, then by device and place. A device keeps its own samples, and repeats its last to fill up."""
            v = jnp.moveaxis(v, trailing, leading)
            sample = v.shape[before + after :]
            v = jnp.pad(
                v.reshape(devices, share, *sample),
                [(0, 0), (0, turns * width - share), *len(sample) * [(0, 0)]],
                "edge",
            )
            v = v.reshape(devices * width, turns, *sample)
            return v[0] if devices * width == 1 else v.swapaxes(0, 1)

        def collect(v: Array) -> Array:
            v = v[None] if devices * width == 1 else v.swapaxes(0, 1)
            v = v.reshape(devices, turns * width, *v.shape[2:])[:, :share].reshape(*shape, *v.shape[2:])
            return jnp.moveaxis(v, leading, trailing)

        turn = fn if devices * width == 1 else jax.vmap(fn)
        return jax.tree.map(collect, lax.map(lambda args: turn(*args), jax.tree.map(grouped, args)))

    return chunked


def kept_split(A: Operator, b: Array, axes: tuple[int, int]) -> Operator:
    """A, with convolutions that keep the sharding of b, if each sample of b is split across devices."""
    sharding = b.sharding if is_concrete(b) else jax.typeof(b).sharding
    shard = sharding.shard_shape(b.shape)[axes[0] : b.ndim - axes[1]]
    if shard == A.out_shape:
        return A

    return jax.tree.map(lambda op: op.split_into(shard) if is_convolution(op) else op, A, is_leaf=is_convolution)
