"""Black-box priors: any function as the prior, either a regulariser R(x) or a denoiser D(x).

Inside a solve, a `Regularizer` or a `Denoiser` becomes a `BlackBox`, which is known only by evaluating it. A
preconditioner needs a matrix, so a surrogate is fitted to one difference of the gradient along white noise. The
surrogate's symbol and diagonal are the gain on that noise, smoothed over frequency and over space.
"""

import abc
import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Float

from ..operators.algebra import Diagonal
from ..operators.base import Hermitian, Known, Operator
from ..operators.functions import ArrayCallable
from ..operators.inputs import as_array, is_tree, ravel, same_shape, shape_of
from ..operators.penalty import Penalty
from ..operators.transforms import Cosine, Transform
from ..plumbing.arrays import (
    Scalar,
    Shape,
    Vector,
    abs2,
    cast,
    dot,
    join,
    magnitude,
    pseudorandom,
    real_dtype,
    safe_divisor,
    split,
    sqrt,
    where,
)
from ..plumbing.closures import refuse_training_mode, traced_for_loops
from ..plumbing.limits import final

_WINDOW = 100
"""The surrogate averages the squared response to noise over about this many entries, which leaves an error of a tenth.
"""
_MOST_CHANNELS = 3
"""An axis that is no longer than this holds channels, such as colours, so the average does not run along it."""


class Evaluation(NamedTuple):
    """The value and the gradient of a black-box prior at one x."""

    value: Scalar
    gradient: Vector
    """Half the gradient, as M x is of x'Mx."""


Evaluate = Callable[[Vector], Evaluation]


class BlackBox(Penalty):
    """A penalty that is known only by its value and gradient at each x."""

    evaluate: Evaluate
    """The function from x to its `Evaluation`, as a pytree."""
    shape: Shape = eqx.field(static=True)
    steepest: Vector | float | None
    """A denoiser's greatest slope, or None if the `gradient` is that of the `value`.

    A denoiser's `gradient` need not be the gradient of anything, but its slopes lie between 0 and this bound.
    """
    source: Any = eqx.field(static=True, default=None)
    """The source of the function, which is passed on to `traced_for_loops`."""
    scale_of: Callable[[Vector], Scalar] | None = None
    """A function, as a pytree, from an estimate of x to the unit in which `evaluate` takes x. `scaled_to` applies it
    and leaves None."""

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
        evaluate = Partial(_on_parts, self.evaluate)
        scale_of = self.scale_of and Partial(_scale_of_parts, self.scale_of)
        return dataclasses.replace(self, evaluate=evaluate, shape=(2, *self.shape), scale_of=scale_of)

    def _traced(self, dtype: Any) -> Penalty:
        traced = traced_for_loops(self.evaluate, jax.ShapeDtypeStruct(self.shape, dtype), source=self.source)
        return dataclasses.replace(self, evaluate=traced, steepest=cast(self.steepest, dtype), source=None)

    def surrogate(self, x: Vector, gradient: Vector | None, size: Vector) -> Operator:
        """Return a semidefinite M that is like the Jacobian of the `gradient` at x, for changes of this `size`.

        If the `gradient` at x is given, only one more evaluation is needed. No second derivative is taken, since at a
        kink that is zero or huge.
        """
        if self.steepest is not None:
            return Diagonal(x.shape, self.steepest)
        v = pseudorandom(x.shape, x.dtype)
        gradient = self.evaluate(x).gradient if gradient is None else gradient
        # The zero makes the perturbed evaluation wait for the one at x, so that they share their memory.
        response = (self.evaluate(x + size * v + 0 * gradient).gradient - gradient) / size
        return _Surrogate(v, where(jnp.isfinite(response), response, 0))


def _multiplied(evaluate: Evaluate, factor: Scalar, x: Vector) -> Evaluation:
    """Evaluate the prior times a `factor`."""
    return Evaluation(*(factor * part for part in evaluate(x)))


def _composed(evaluate: Evaluate, leaf: Operator, x: Vector) -> Evaluation:
    """Evaluate the prior on one `leaf` of a pytree x."""
    value, gradient = evaluate(leaf.mv(x))
    return Evaluation(value, leaf.rmv(gradient))


def _on_parts(evaluate: Evaluate, x: Vector) -> Evaluation:
    """Evaluate the prior on a complex x that is stored as its real and imaginary parts."""
    value, gradient = evaluate(join(x))
    return Evaluation(value, split(gradient))


def _rescaled(evaluate: Evaluate, scale: Scalar, x: Vector) -> Evaluation:
    """Evaluate scale^2 R(x / scale), which has the units of x'x."""
    value, gradient = evaluate(x / scale)
    return Evaluation(scale * (scale * value), scale * gradient)


def _scale_of_leaf(scale_of: Callable[[Vector], Scalar], leaf: Operator, x: Vector) -> Scalar:
    return scale_of(leaf.mv(x))


def _scale_of_parts(scale_of: Callable[[Vector], Scalar], x: Vector) -> Scalar:
    return scale_of(join(x))


def _local_ratio(top: Vector, bottom: Vector) -> Float[Array, "*n"]:
    """The root mean square of `top` over that of `bottom`, in a window about each entry."""
    long = [axis for axis, n in enumerate(top.shape) if n > _MOST_CHANNELS]
    reach = round(_WINDOW ** (1 / max(len(long), 1)) / 2)

    def summed(v: Vector, axis: int) -> Vector:
        window = [2 * reach + 1 if a == axis else 1 for a in range(v.ndim)]
        return lax.reduce_window(v, 0.0, lax.add, window, v.ndim * [1], "SAME")

    top, bottom = (functools.reduce(summed, long, abs2(v)) for v in (top, bottom))
    return sqrt(top / safe_divisor(bottom))


class _Surrogate(Hermitian):
    """A stationary operator with the spectrum of a `response` to white `noise`, and its local gain as `diagonal`."""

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
    """Half the Hessian of a `BlackBox` at x. Its diagonal and symbol, which only preconditioners use, are the
    `surrogate`'s.
    """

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


class _FunctionPenalty(Penalty):
    """A penalty that holds a user's function, and becomes a `BlackBox` once the shape of x is known."""

    function: ArrayCallable
    _steepest: ClassVar[float | None]

    def __init__(self, fn: Callable[[Any], Any]) -> None:
        if not callable(fn) or isinstance(fn, type | Operator):
            raise TypeError(f"{type(self).__name__} takes a function of x, or a module, not {type(fn).__name__}.")
        self.function = ArrayCallable(fn)

    @property
    def fn(self) -> Callable[[Any], Any]:
        return self.function.whole()

    @staticmethod
    @abc.abstractmethod
    def _evaluate(fn: ArrayCallable, x: Vector) -> Evaluation: ...

    def _on_shape(self, shape: Shape) -> Penalty:
        refuse_training_mode(self.function)
        function, source = ArrayCallable(self.fn, shape), None
        with contextlib.suppress(TypeError):  # A flax module that is bound to its variables has no hash.
            hash(function.rest)
            source = function.rest
        return BlackBox(Partial(self._evaluate, function), shape, self._steepest, source)


def _called(name: str, fn: ArrayCallable, x: Vector) -> Any:
    """fn(x), with advice added to any error from the function of the class `name`."""
    try:
        return fn.on_tree(x)
    except jax.errors.JAXTypeError as error:
        advice = "Write it with jax.numpy"
        if name == "Denoiser":
            advice += ', or run it on the host: lambda x: jax.pure_callback(fn, x, x, vmap_method="sequential")'
        raise TypeError(f"JAX cannot trace the function of this {name}. {advice}.") from error
    except (TypeError, ValueError, IndexError) as error:
        raise ValueError(
            f"The function of this {name} does not take x, which has shape {fn.shape} and dtype {x.dtype}: {error}\n"
            "If a network needs an axis for its channels, add it, as in lambda x: network(x[None])."
        ) from error


@final
class Regularizer(_FunctionPenalty):
    """Any differentiable penalty: minimise the misfit + lam fn(x).

    It may have biases. It need not be convex, and `solve` then finds a local minimum. It should be smooth.

    Args:
        fn: a JAX function, or an equinox or flax module, from x to a real number. It is given x in the user's units, in
            whatever shape or pytree A takes. The arrays that it holds or closes over are differentiated.

    Example:
        ```python
        p = pg.problems.shaw(64)
        prior = pg.Regularizer(lambda x: jnp.sum(jnp.sqrt(jnp.diff(x) ** 2 + 0.1**2)))
        assert p.error(pg.solve(p.A, p.b, prior).x) < 0.3
        ```
    """

    _steepest: ClassVar[None] = None

    def value(self, x: Any) -> Scalar:
        return jnp.reshape(self.fn(x), ())

    @staticmethod
    def _evaluate(fn: ArrayCallable, x: Vector) -> Evaluation:
        def value(x: Vector) -> Scalar:
            found = _called("Regularizer", fn, x)
            if found is None or is_tree(found) or jnp.size(found) != 1 or jnp.result_type(found).kind not in "fV":
                raise TypeError(
                    f"The function of a Regularizer must return one real scalar, but returns "
                    f"{jax.tree.map(jax.typeof, found)}. Sum it, or take its real part. If it returns a cleaner x, "
                    "use Denoiser."
                )
            return jnp.reshape(found, ()).astype(real_dtype(x))

        found, gradient = jax.value_and_grad(value)(x)
        return Evaluation(found, gradient.conj() / 2)


@final
class Denoiser(_FunctionPenalty):
    """Regularisation by denoising: solve A'(Ax - b) + lam (x - fn(x)) = 0.

    The Jacobian of `fn` need not be symmetric, so this is a deep equilibrium layer too. The iteration converges if `fn`
    brings no two images further apart. `value` is x'(x - fn(x)).

    Args:
        fn: as in `Regularizer`, but from x to a cleaner x of the same shape.

    Example:
        ```python
        p = pg.problems.shaw(64)
        smooth = pg.Denoiser(lambda x: jnp.convolve(x, jnp.array([0.25, 0.5, 0.25]), "same"))
        assert p.error(pg.solve(p.A, p.b, smooth).x) < 0.3
        ```

    Reference: Y. Romano, M. Elad and P. Milanfar, SIAM J. Imaging Sci. 10(4), 2017.
    """

    _steepest: ClassVar[float] = 1.0

    def value(self, x: Any) -> Scalar:
        return self._evaluate(ArrayCallable(self.fn, shape_of(x)), as_array("x", ravel(x))).value

    @staticmethod
    def _evaluate(fn: ArrayCallable, x: Vector) -> Evaluation:
        cleaner = _called("Denoiser", fn, x)
        if not same_shape(shape_of(cleaner), fn.shape) or jnp.iscomplexobj(ravel(cleaner)) > jnp.iscomplexobj(x):
            raise TypeError(
                f"The function of a Denoiser must return a cleaner x, of shape {fn.shape} and dtype {x.dtype}, but "
                f"returns {jax.tree.map(jax.typeof, cleaner)}. If it returns a number, use Regularizer."
            )
        removed = x - ravel(cleaner).astype(x.dtype)
        return Evaluation(dot(x, removed), removed)
