"""The validated arguments of a solve, as a `Request`, and how a function is mapped over its samples.

The data b may be a stack of samples, each of which is a problem of its own with the same A and M. The samples are
spread over the devices, and are solved in turns if only so many may be held at once.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..operators.base import Operator
from ..operators.convolution import is_convolution
from ..operators.inputs import map_stack, unravel
from ..operators.nonlinear import NonLinear, is_model, models_in
from ..operators.penalty import Penalty
from ..operators.structure import Structure
from ..penalties.black_box import BlackBox
from ..plumbing.arrays import Scalar, Shape, Vector, clip, is_concrete, join, split
from ..plumbing.widths import groups
from .noise import Noise


def map_in_chunks(fn: Callable[..., Any], axes: tuple[int, int], at_once: int | None) -> Callable[..., Any]:
    """`map_stack`, with at most `at_once` samples at a time on each device."""
    before, after = axes
    trailing, leading = range(-after, 0), range(before, before + after)

    def chunked(*args: Any) -> Any:
        shape = jax.tree.leaves(args)[0].shape
        shape = shape[:before] + shape[len(shape) - after :]
        total = math.prod(shape)
        if at_once is None or not isinstance(total, int) or total <= at_once:  # An exported size may be a symbol.
            return map_stack(fn, axes)(*args)
        devices = jax.device_count() if before and shape[0] % jax.device_count() == 0 else 1
        share = total // devices
        turns, width = groups(share, at_once)

        def grouped(v: Array) -> Array:
            """The samples of v, arranged by turn and then by device and place.

            A device keeps its own samples, and repeats its last sample to fill its turns.
            """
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
            """The results in the layout of the stack, without the padding that `grouped` added."""
            v = v[None] if devices * width == 1 else v.swapaxes(0, 1)
            v = v.reshape(devices, turns * width, *v.shape[2:])[:, :share].reshape(*shape, *v.shape[2:])
            return jnp.moveaxis(v, leading, trailing)

        turn = fn if devices * width == 1 else jax.vmap(fn)
        return jax.tree.map(collect, lax.map(lambda args: turn(*args), jax.tree.map(grouped, args)))

    return chunked


def _first_sample(stacked: Array, axes: tuple[int, int]) -> Array:
    """The first sample of a stack, which has `axes` before and after the axes of one sample."""
    before, after = axes
    leading = (0,) * before
    trailing = (0,) * after
    return stacked[*leading, ..., *trailing]


def kept_split(A: Operator, b: Array, axes: tuple[int, int]) -> Operator:
    """A, with convolutions that keep the sharding of b, if each sample of b is split across devices."""
    sharding = b.sharding if is_concrete(b) else jax.typeof(b).sharding
    shard = sharding.shard_shape(b.shape)[axes[0] : b.ndim - axes[1]]
    if shard == A.out_shape:
        return A

    return jax.tree.map(lambda op: op.split_into(shard) if is_convolution(op) else op, A, is_leaf=is_convolution)


class Arrays(eqx.Module):
    """The arguments that have an entry per sample of a stack."""

    b: Vector
    weights: Vector | None = None
    prior_mean: Vector | None = None
    bounds: tuple[Vector, Vector] | None = None
    covariates: Vector | None = None
    """The covariates, one column after another on the first axis of each sample."""
    x0: Vector | None = None
    lam0: Vector | None = None
    offset: Vector | None = None
    """The constant term that a linearised model adds to A x."""


class Request(eqx.Module):
    """A user's problem after input validation, in the user's units. The arrays may hold a stack of samples."""

    A: Operator
    M: Penalty
    arrays: Arrays
    stack: tuple[int, int] = eqx.field(static=True)
    """How many axes of b lie before and after those of one sample."""
    structures: tuple[Structure, Structure] = eqx.field(static=True)
    """The structures of A and M, found outside the jit, where their values can still be seen."""
    whiten: Operator | None = None
    noise: Noise | None = None
    split: bool = eqx.field(static=True, default=False)
    """Whether x is the real and imaginary parts of the user's."""
    complex_data: bool = eqx.field(static=True, default=False)
    """Whether b is the real and imaginary parts of the user's data."""
    shared: tuple[str, ...] = eqx.field(static=True, default=())
    """Which of `weights` and `covariates` are the same for all samples, and so change A alike."""
    devices: int = eqx.field(static=True, default=1)
    """The number of devices that hold b, or of all devices if b is traced."""
    bases_of_a: tuple[frozenset[Any], frozenset[Any]] = eqx.field(static=True, default=(frozenset(), frozenset()))
    """The transforms that diagonalise A however its traced kernels change; and those that do if they are symmetric."""
    x_shape: Shape = eqx.field(static=True, default=())
    """The shape of one sample's x, as the user knows it."""

    @property
    def black_boxes(self) -> list[BlackBox]:
        return [part for part in self.M._summands if isinstance(part, BlackBox)]

    def unravel(self, x: Any, more_axes: int = 0) -> Any:
        """A result as the user's pytree, if x is one. The result has `more_axes` before the axes of a sample."""
        return unravel(self.x_shape, x, self.stack[0] + more_axes)

    @property
    def quadratic(self) -> bool:
        return self.M._is_quadratic and self.arrays.bounds is None and self.noise is None

    @property
    def is_least_squares(self) -> bool:
        """Whether the misfit is just |Ax - b|^2."""
        return all(v is None for v in (self.arrays.weights, self.arrays.covariates, self.whiten, self.noise))

    def with_bases(self, bases: frozenset[Any]) -> "Request":
        """The request with `bases` as the transforms that diagonalise A, unless A is in real form."""
        a, m = self.structures
        return self if self.complex_data else dataclasses.replace(self, structures=(a._replace(transforms=bases), m))

    def with_one_lambda(self, lam: Vector) -> tuple["Request", Scalar]:
        """The request with any `Penalties` added up at `lam`, and the single lambda of that sum."""
        M, lam = self.M._with_one_lambda(lam)
        return dataclasses.replace(self, M=M), lam

    def map(self, fn: Callable[..., Any], *more: Any, at_once: int | None = None) -> Any:
        """`fn(request, *more)` for each sample, with so many `at_once`. What all the samples share is computed once."""
        first: dict[str, Any] = {name: _first_sample(getattr(self.arrays, name), self.stack) for name in self.shared}

        def one(arrays: Arrays, *more: Any) -> Any:
            return fn(dataclasses.replace(self, arrays=dataclasses.replace(arrays, **first), stack=(0, 0)), *more)

        return map_in_chunks(one, self.stack, at_once)(self.arrays, *more)

    def from_internal(self, x: Vector) -> Vector:
        """One sample's x, as the user knows it."""
        return join(x) if self.split else x

    def to_internal(self, x: Vector) -> Vector:
        """One sample's x as the solvers hold it, which may be as real and imaginary parts."""
        return split(x) if self.split else x

    def clip(self, x: Vector) -> Vector:
        return x if self.arrays.bounds is None else clip(x, *self.arrays.bounds)

    def started_at(self, x: Vector, lam: Scalar) -> "Request":
        """The request with a warm start at x, and at `lam` if there is a single lambda."""
        lam0 = None if self.M._lambda_shape else lam
        return dataclasses.replace(self, arrays=dataclasses.replace(self.arrays, x0=x, lam0=lam0))

    @property
    def model(self) -> NonLinear | None:
        """The non-linear model in A, or None if A is linear."""
        return next(iter(models_in(self.A)), None)

    @property
    def simulated(self) -> bool:
        """Whether the model runs on the host."""
        return self.model is not None and self.model.simulator is not None

    def linearised(self, x: Vector, value: Vector | None = None, reuse: bool = False) -> "Request":
        """One sample's problem with f(y) replaced by f(x) + J (y - x). `value` is f(x), if that is known."""
        assert self.model is not None
        at = self.from_internal(x).reshape(self.model.in_shape)
        J = self.model.jacobian_at(at + 0j if self.complex_data else at, reuse)
        A = jax.tree.map(lambda op: J if is_model(op) else op, self.A, is_leaf=is_model)
        arrays = dataclasses.replace(self.arrays, offset=(self.A.mv(x) if value is None else value) - A.mv(x))
        return dataclasses.replace(self, A=A, arrays=arrays, structures=(A.structure(), self.structures[1]))
