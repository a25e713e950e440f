"""A penalty that is known only by evaluating it: what a `Regularizer` or a `Denoiser` becomes inside a solve."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Float

from ..plumbing.arrays import (
    Scalar,
    Shape,
    Vector,
    abs2,
    cast,
    join,
    magnitude,
    pseudorandom,
    safe_divisor,
    split,
    sqrt,
    where,
)
from ..plumbing.closures import traced_for_loops
from .algebra import Diagonal
from .base import Hermitian, Known, Operator
from .penalty import Penalty
from .transforms import Cosine, Transform

_WINDOW = 100
"""The entries over which a noisy square is averaged. That leaves an error of about a tenth."""


class Evaluation(NamedTuple):
    value: Scalar
    gradient: Vector
    """Half the gradient, as M x is of x'Mx."""


Evaluate = Callable[[Vector], Evaluation]


class BlackBox(Penalty):
    evaluate: Evaluate
    """A pytree."""
    shape: Shape = eqx.field(static=True)
    steepest: Vector | float | None
    """None if the `gradient` is that of the `value`. A denoiser's need not be that of anything, but its slopes lie
    between 0 and this."""
    source: Any = eqx.field(static=True, default=None)
    """As in `Hoisted`."""
    scale_of: Callable[[Vector], Scalar] | None = None
    """A pytree. If it is given, `evaluate` takes x in units of this function of an estimate, until `scaled_to`."""

    def value(self, x: Vector) -> Scalar:
        return self.scaled_to(x).evaluate(x).value

    def scaled_to(self, x: Vector) -> "BlackBox":
        if self.scale_of is None:
            return self
        return dataclasses.replace(self, evaluate=Partial(_rescaled, self.evaluate, self.scale_of(x)), scale_of=None)

    def _times(self, factor: Scalar) -> Penalty:
        steepest = None if self.steepest is None else factor * self.steepest
        return dataclasses.replace(self, evaluate=Partial(_multiplied, self.evaluate, factor), steepest=steepest)

    def _of_leaf(self, leaf: Operator) -> Penalty:
        steepest = None if self.steepest is None else leaf.gram_diagonal(jnp.full(self.shape, self.steepest))
        scale_of = self.scale_of and Partial(_scale_of_leaf, self.scale_of, leaf)
        return BlackBox(Partial(_composed, self.evaluate, leaf), leaf.in_shape, steepest, self.source, scale_of)

    def _for_complex_data(self, real: bool) -> Penalty:
        if real:
            return self
        evaluate, scale_of = (
            Partial(_on_parts, self.evaluate),
            self.scale_of and Partial(_scale_of_parts, self.scale_of),
        )
        return dataclasses.replace(self, evaluate=evaluate, shape=(2, *self.shape), scale_of=scale_of)

    def _traced(self, dtype: Any) -> Penalty:
        traced = traced_for_loops(self.evaluate, jax.ShapeDtypeStruct(self.shape, dtype), source=self.source)
        return dataclasses.replace(self, evaluate=traced, steepest=cast(self.steepest, dtype), source=None)

    def surrogate(self, x: Vector, gradient: Vector | None, size: Vector) -> Operator:
        """A semidefinite M that is like the Jacobian of the `gradient` at x, for changes of this `size`.

        Given that `gradient`, it takes one evaluation. It takes no second derivative: that of a kink is zero, or huge.
        """
        if self.steepest is not None:
            return Diagonal(x.shape, self.steepest)
        v, gradient = pseudorandom(x.shape, x.dtype), self.evaluate(x).gradient if gradient is None else gradient
        # The zero makes this evaluation wait for that one, so that they share their memory.
        response = (self.evaluate(x + size * v + 0 * gradient).gradient - gradient) / size
        return _Resembling(v, where(jnp.isfinite(response), response, 0))


def _multiplied(evaluate: Evaluate, factor: Scalar, x: Vector) -> Evaluation:
    return Evaluation(*(factor * part for part in evaluate(x)))


def _composed(evaluate: Evaluate, leaf: Operator, x: Vector) -> Evaluation:
    value, gradient = evaluate(leaf.mv(x))
    return Evaluation(value, leaf.rmv(gradient))


def _on_parts(evaluate: Evaluate, x: Vector) -> Evaluation:
    value, gradient = evaluate(join(x))
    return Evaluation(value, split(gradient))


def _rescaled(evaluate: Evaluate, scale: Scalar, x: Vector) -> Evaluation:
    """scale^2 R(x / scale), which has the units of x'x."""
    value, gradient = evaluate(x / scale)
    return Evaluation(scale * (scale * value), scale * gradient)


def _scale_of_leaf(scale_of: Callable[[Vector], Scalar], leaf: Operator, x: Vector) -> Scalar:
    return scale_of(leaf.mv(x))


def _scale_of_parts(scale_of: Callable[[Vector], Scalar], x: Vector) -> Scalar:
    return scale_of(join(x))


def _local_ratio(top: Vector, bottom: Vector) -> Float[Array, "*n"]:
    """The root mean square of `top` over that of `bottom`, in a window about each entry."""
    long = [axis for axis, n in enumerate(top.shape) if n > 3]
    reach = round(_WINDOW ** (1 / max(len(long), 1)) / 2)

    def summed(v: Vector, axis: int) -> Vector:
        window = [2 * reach + 1 if a == axis else 1 for a in range(v.ndim)]
        return lax.reduce_window(v, 0.0, lax.add, window, v.ndim * [1], "SAME")

    top, bottom = (functools.reduce(summed, long, abs2(v)) for v in (top, bottom))
    return sqrt(top / safe_divisor(bottom))


class _Resembling(Hermitian):
    """A stationary operator that treats white noise as another does. Its `diagonal` is that one's local size."""

    noise: Vector
    response: Vector
    unit: Scalar

    def __init__(self, noise: Vector, response: Vector) -> None:
        super().__init__(noise.shape)
        self.unit = magnitude(response)
        self.noise, self.response = noise, response / self.unit

    def symbol(self, transform: Transform) -> Float[Array, "*n"]:
        return self.unit * _local_ratio(transform.amplitudes(self.response), transform.amplitudes(self.noise))

    def diagonal(self) -> Known:
        return self.unit * _local_ratio(self.response, self.noise)

    def mv(self, x: Vector) -> Vector:
        transform = Cosine(self.in_shape)
        return transform.multiplier(self.symbol(transform))(x)


class BlackBoxHessian(Hermitian):
    """Half the Hessian of a `BlackBox` at x. A preconditioner is told of its `surrogate`."""

    evaluate: Evaluate
    x: Vector
    surrogate: Operator

    def __init__(self, evaluate: Evaluate, x: Vector, surrogate: Operator) -> None:
        super().__init__(x.shape)
        self.evaluate, self.x, self.surrogate = evaluate, x, surrogate

    @property
    def explicit(self) -> bool:
        return False

    def mv(self, v: Vector) -> Vector:
        return jax.jvp(lambda x: self.evaluate(x).gradient, (self.x,), (v,))[1]

    def diagonal(self) -> Known:
        return self.surrogate.diagonal()

    def symbol(self, transform: Transform) -> Known:
        return self.surrogate.symbol(transform)
