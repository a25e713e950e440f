"""Nonlinear forward models, and their Jacobians as linear operators.

The Gauss-Newton method needs products with the Jacobian J of the model f and with its transpose. For a JAX function,
`linearised` tries forward mode, then reverse mode, and forms J entry by entry if neither gives a map that JAX can
transpose. For NumPy code, a `Simulator` calls the user's own function and Jacobian on the host.
"""

import copy
from collections.abc import Callable
from typing import Any, ClassVar, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from ..plumbing.arrays import LinearMap, Shape, Vector, cast, combine, is_concrete, join, split
from ..plumbing.closures import Hoisted
from ..plumbing.limits import final, require_memory
from ..plumbing.rewriting import NO_SUCH_MODE
from .base import Operator
from .convert import Dense, named_operator
from .functions import ArrayCallable, Function
from .inputs import as_tree_shape, ravel, shape_of, unravel

MISPLACED = (
    "A NonLinear has no adjoint and no matrix. It serves as the whole of A in solve or posterior: put any further map "
    "inside its f."
)
"""This message refuses a `NonLinear` where a linear operator is needed."""


def linearised(f: LinearMap, x: Vector) -> LinearMap:
    """Return the map v -> J(x) v, in a form that JAX can transpose.

    Both modes are tried, since a `while_loop` has forward mode alone, and a `custom_vjp` has reverse mode alone.
    """
    for products in (_by_forward_mode, _by_reverse_mode):
        try:
            J = products(f, x)
            # Tracing a product with the transpose raises an error if JAX cannot transpose J.
            jax.eval_shape(lambda v, J=J: (pair := jax.vjp(J, v))[1](pair[0]), x)
            return J
        except NO_SUCH_MODE:
            continue
    return _by_entries(f, x)


def _by_forward_mode(f: LinearMap, x: Vector) -> LinearMap:
    return jax.linearize(f, x)[1]


def _by_reverse_mode(f: LinearMap, x: Vector) -> LinearMap:
    """Return the map v -> J(x) v as the transpose of the pullback."""
    y, pullback = jax.vjp(f, x)
    transposed = jax.linear_transpose(lambda y: pullback(y)[0], y)
    return lambda v: transposed(v)[0]


def _by_entries(f: LinearMap, x: Vector) -> LinearMap:
    """Return v -> J(x) v by a dense J, for a derivative that cannot be transposed, as of an adaptive ODE solver."""
    into, back = (split, join) if jnp.iscomplexobj(x) else (lambda v: v, lambda v: v)
    parts = into(x)
    y = jax.eval_shape(lambda x: into(f(x)), x)
    remedy = "Give f both modes of differentiation: write a while_loop as a scan, or a custom_vjp as a custom_jvp."
    require_memory(f"The {y.size} x {parts.size} Jacobian of f", y.size * parts.size, parts.dtype, remedy)
    try:
        J = jax.jacrev(lambda v: into(f(back(v))))(parts)
    except NO_SUCH_MODE:
        J = jax.jacfwd(lambda v: into(f(back(v))))(parts)
    return lambda v: back(combine(J.reshape(*y.shape, -1), into(v).ravel()))


@final
class NonLinear(Function):
    """A forward model f, in place of A in `solve` and `posterior`. `model @ x` is f(x).

    The start is `x0`, else `prior_mean`, else zero. `max_steps` (100 by default), `steps`, `history` and `progress`
    count the steps of Gauss-Newton. `SPR`, `Hybrid` and a `LearnedPenalty` are refused, and so is a sum or product with
    a model: put that inside f.

    Args:
        f: a JAX function of x. The arrays that it closes over are differentiated.
        shape: the shape of x, which may be a pytree, as in `as_operator`.
        jacobian: if given, both functions take NumPy arrays and run on the host. It returns an array, a SciPy sparse
            matrix or a `LinearOperator`, with a row for each datum and a column for each unknown, in C order.

    Example:
        ```python
        t = jnp.linspace(0, 1, 40)
        b = jnp.exp(t) + 0.02 * jax.random.normal(jax.random.key(0), (40,))
        sol = pg.solve(pg.NonLinear(jnp.exp, 40), b, pg.GradientPenalty(40))
        assert jnp.abs(sol.x - t).max() < 0.05
        ```
    """

    _call: ClassVar[str] = "NonLinear(f, shape)"
    _for_numpy: ClassVar[str] = "pass jacobian=, so that both run on the host"

    def __init__(self, f: Callable[..., Any], shape: Any, jacobian: Callable[..., Any] | None = None) -> None:
        if not callable(f) or not (jacobian is None or callable(jacobian)):
            raise TypeError("f and jacobian must be functions of x. A linear model needs no NonLinear.")
        self.in_shape = as_tree_shape(shape)
        self.adjoint = None
        self.fn = _JaxModel(f, self.in_shape, False) if jacobian is None else Simulator(f, jacobian, self.in_shape)  # type: ignore[assignment]
        self.out_shape = shape_of(self._output()) if jacobian is None else ()

    @property
    def simulator(self) -> "Simulator | None":
        return self.fn if isinstance(self.fn, Simulator) else None

    def for_data(self, shape: Shape, real: bool) -> "NonLinear":
        """Return the model for one solve with a b of this `shape`. If x is `real`, f is never given a complex x."""
        new = copy.copy(self)
        host = self.simulator
        if host is None:
            vars(new).update(fn=_JaxModel(self.fn.whole(), self.in_shape, real))  # type: ignore[union-attr]
        else:
            vars(new).update(fn=Simulator(host.f, host.jacobian, self.in_shape, shape, real), out_shape=shape)
        return new

    def jacobian_at(self, x: Vector, reuse: bool = False) -> Operator:
        """Return the Jacobian at x. With `reuse`, a simulator returns the last Jacobian that it made."""
        if self.simulator is not None:
            return self.simulator.linearised(x, reuse).reshape(self.in_shape, self.out_shape)
        return _Jacobian(self.in_shape, self.out_shape, Hoisted(linearised(lambda x: self.fn(x), x), x))

    def is_real(self, dtype: Any) -> bool:
        """Return whether f is real for an x of this dtype. A simulator is taken to be as real as its data."""
        x = jax.ShapeDtypeStruct(self.in_shape, dtype)
        return self.simulator is not None or jax.eval_shape(lambda x: self.fn(x), x).dtype.kind != "c"

    def rmv(self, y: Vector) -> NoReturn:
        raise TypeError(MISPLACED)

    def to_dense(self, dtype: Any = float) -> NoReturn:
        raise TypeError(MISPLACED)


def is_model(op: Any) -> bool:
    return isinstance(op, NonLinear)


def models_in(tree: Any) -> list[NonLinear]:
    """Return every `NonLinear` in `tree`."""
    return list(filter(is_model, jax.tree.leaves(tree, is_leaf=is_model)))


class _JaxModel(ArrayCallable):
    """A forward model that is written in JAX. If `real` is set, the model is given only the real part of x."""

    real: bool = eqx.field(static=True)

    def __init__(self, f: Callable[..., Any], shape: Shape, real: bool) -> None:
        super().__init__(f, shape)
        self.real = real

    def on_tree(self, x: Vector) -> Any:
        return super().on_tree(x.real if self.real else x)

    def __call__(self, x: Vector) -> Vector:
        return ravel(self.result(x))


class _Jacobian(Operator):
    """The Jacobian of a JAX model at one point."""

    product: Hoisted
    """The map v -> J v, which holds the arrays that were computed once at the point of linearisation."""

    @property
    def explicit(self) -> bool:
        return False

    def mv(self, x: Vector) -> Vector:
        return self.product(x)


class Simulator:
    """A user's NumPy model and its Jacobian, which are called directly for a concrete x, and otherwise by callback."""

    def __init__(
        self,
        f: Callable[..., Any],
        jacobian: Callable[..., Any],
        in_shape: Shape,
        shape: Shape | None = None,
        real: bool = False,
    ) -> None:
        self.f, self.jacobian, self.real = f, jacobian, real
        self.in_shape, self.shape = in_shape, shape
        self.last: Operator | None = None

    def _argument(self, x: Any) -> Any:
        """Return a copy of x that the user may change, in the double precision that most simulators expect."""
        dtype = complex if np.iscomplexobj(x) and not self.real else float
        return unravel(self.in_shape, np.array(x.real if self.real else x, dtype))

    def _value(self, x: Any) -> np.ndarray:
        """Return f(x) in the shape of the data, or NaN if x is not finite."""
        value = self.f(self._argument(x)) if np.all(np.isfinite(x)) else np.full(self.shape or (), np.nan)
        value = np.concatenate(jax.tree.leaves(value), None) if isinstance(value, dict) else np.asarray(value)
        if self.shape is not None and value.size != np.prod(self.shape):
            raise ValueError(
                f"f returns shape {value.shape}, but b has {self.shape}. With jacobian=, b is one sample: loop over a "
                "stack."
            )
        with np.errstate(over="ignore"):
            return value.reshape(self.shape or value.shape).astype(x.dtype, casting="same_kind")

    def _matrix(self, x: Any) -> Any:
        """Return the user's Jacobian at x with its shape checked, or a zero matrix if x is not finite."""
        shape = int(np.prod(self.shape or ())), x.size
        matrix = self.jacobian(self._argument(x)) if np.all(np.isfinite(x)) else scipy.sparse.csr_array(shape)
        if np.shape(matrix) == (*(self.shape or ()), *x.shape) and np.shape(matrix) != shape:
            matrix = np.reshape(matrix, shape)
        if tuple(np.shape(matrix)) != shape:
            raise ValueError(f"jacobian returns shape {np.shape(matrix)}, but needs {shape}: data by unknowns.")
        return matrix

    def __call__(self, x: Vector) -> Vector:
        if is_concrete(x):
            return jnp.asarray(self._value(np.asarray(x)))
        if self.shape is None:
            raise TypeError("With jacobian=, the shape of f(x) is known only from b. Under jit, use it in solve.")
        return _callback(self._value, self.shape, x)

    def linearised(self, x: Vector, reuse: bool) -> Operator:
        """Return the Jacobian at x as an operator. With `reuse` and a concrete x, the last Jacobian serves."""
        if not is_concrete(x):  # Only an array can come back from a callback.
            shape = int(np.prod(self.shape or ())), x.size
            return Dense(_callback(lambda x: np.asarray(self._matrix(x) @ np.eye(x.size), x.dtype), shape, x))
        if not reuse or self.last is None:
            self.last = cast(named_operator("jacobian", self._matrix(np.asarray(x))), x.dtype)
        return self.last


def _callback(fn: Callable[[np.ndarray], np.ndarray], shape: Shape, x: Vector) -> Vector:
    result = jax.ShapeDtypeStruct(shape, x.dtype)
    return jax.pure_callback(lambda x: fn(np.asarray(x)), result, x, vmap_method="sequential")
