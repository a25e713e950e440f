"""A user's functions and networks, in a form that JAX's transformations can see into.

`Hoisted` makes the arrays that a function closes over explicit, so that jit and custom derivatives see them. The
modules of flax's nnx need checks of their own, since unlike other pytrees they change in place and hold state.
"""

import functools
import hashlib
import sys
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.custom_derivatives import zero_from_primal
from jaxtyping import Array, PyTree

from .arrays import T
from .internals import ClosedJaxpr, Jaxpr, Literal, WrappedFun, eval_jaxpr
from .rewriting import Rewrite, fast_convolution, rewritten, with_forward_mode

TRAINING_MODE = (
    "The network is in training mode, so it changes its state at every call, as Dropout and BatchNorm do. A solve "
    "needs one fixed function: call network.eval() first."
)
"""This message refuses a network that has state."""

_DERIVATIVE_RULES = ("custom_jvp_call", "custom_vjp_call")
"""The parameters of these primitives hold functions that JAX makes anew at each tracing."""


def _is_instance(value: Any, name: str) -> bool:
    """Return whether `value` is of the nnx class `name`. Flax is no dependency, so it is not imported here."""
    nnx = sys.modules.get("flax.nnx")
    return nnx is not None and isinstance(value, getattr(nnx, name))


def _is_variable(value: Any) -> bool:
    return _is_instance(value, "Variable")


def is_module(value: Any) -> bool:
    """Return whether `value` is an nnx module that is a pytree."""
    return _is_instance(value, "Module") and not jax.tree_util.all_leaves([value])


def is_mutation_error(error: Exception) -> bool:
    """Return whether flax raised `error` because a traced function changed a module that it closes over."""
    return type(error).__name__ == "TraceContextError"


def refuse_training_mode(tree: Any, message: str = TRAINING_MODE) -> None:
    """Raise `ValueError` if `tree` holds an nnx Dropout or BatchNorm that is in training mode."""
    for module in filter(is_module, jax.tree.leaves(tree, is_leaf=is_module)):
        for _, layer in sys.modules["flax.nnx"].iter_graph(module):
            drops = _is_instance(layer, "Dropout") and not layer.deterministic and layer.rate > 0
            updates_averages = _is_instance(layer, "BatchNorm") and not layer.use_running_average
            if drops or updates_averages:
                raise ValueError(message)


def trainable(tree: Any) -> Any:
    """Return a mask of the leaves to train: the floating-point arrays, but of nnx's variables only each `Param`."""

    def marked(node: Any) -> Any:
        wanted = _is_instance(node, "Param") or not _is_variable(node)
        return jax.tree.map(lambda leaf: wanted and eqx.is_inexact_array(leaf), node)

    return jax.tree.map(marked, tree, is_leaf=_is_variable)


def refuse_shared_parameters(tree: Any) -> None:
    """Raise `ValueError` if a module is held at two places. A pytree has it twice, and only one would be trained."""
    parameters = [id(node) for node in jax.tree.leaves(tree, is_leaf=_is_variable) if _is_instance(node, "Param")]
    if len(set(parameters)) < len(parameters):
        raise ValueError(
            "params holds one nnx module at two places, which tune would train apart. Hold it once, and write "
            "Regularizer(self.network) where you solve; or train with nnx.Optimizer."
        )


def _content(value: Any, source: Hashable) -> Hashable:
    """Return a key for all that decides what a jaxpr, or a part of one, computes.

    The text of a jaxpr would not do, since it leaves out the arrays of an inner jit.
    """
    if isinstance(value, ClosedJaxpr | Jaxpr):
        jaxpr = getattr(value, "jaxpr", value)
        return _equations(jaxpr, source), _content(list(getattr(value, "consts", ())), source)
    if isinstance(value, tuple | list):
        return tuple(_content(v, source) for v in value)
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    if hasattr(value, "__array__") and not isinstance(value, type):
        array = np.asarray(value)
        return array.dtype, array.shape, hashlib.blake2b(array.tobytes()).digest()
    return value if isinstance(value, Hashable) else object()


def _equations(jaxpr: Any, source: Hashable) -> Hashable:
    """Return a key for the equations of `jaxpr`, with its variables numbered in order of appearance."""
    numbers: dict[Any, int] = {}

    def name(v: Any) -> Hashable:
        return v.aval, _content(v.val, source) if isinstance(v, Literal) else numbers.setdefault(v, len(numbers))

    def equation(eqn: Any) -> Hashable:
        def parameter(value: Any) -> Hashable:
            lazy = eqn.primitive.name in _DERIVATIVE_RULES and not isinstance(value, ClosedJaxpr | Jaxpr | int)
            return source if lazy or isinstance(value, WrappedFun) else _content(value, source)

        parameters = tuple((key, parameter(value)) for key, value in eqn.params.items())
        return eqn.primitive, parameters, tuple(map(name, (*eqn.invars, *eqn.outvars)))

    inputs = tuple(map(name, (*jaxpr.constvars, *jaxpr.invars)))
    return inputs, tuple(map(equation, jaxpr.eqns)), tuple(map(name, jaxpr.outvars))


class _Program:
    """A jaxpr that compares equal to any other that computes the same, so that jit can reuse its work."""

    def __init__(self, jaxpr: Any, out_tree: Any, source: Hashable | None) -> None:
        self.jaxpr, self.out_tree = jaxpr, out_tree
        self.key = object() if source is None else (out_tree, _equations(jaxpr, source))

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Program) and self.key == other.key


class Hoisted(eqx.Module):
    """A function traced on arguments like `examples`, as a pytree whose leaves are the arrays that it closed over.

    Given a `source`, jit treats tracings with the same program as equal. The source takes the place of any custom
    derivative rules, which cannot be compared. Each of the `rewrites` is applied to the program.
    """

    consts: list[Array]
    program: _Program = eqx.field(static=True)

    def __init__(
        self,
        fn: Callable[..., PyTree],
        *examples: PyTree,
        source: Hashable | None = None,
        rewrites: Sequence[Rewrite] = (),
    ) -> None:
        # The lambda defeats JAX's tracing cache, which would miss a variable that has been rebound.
        closed, out = jax.make_jaxpr(lambda *args: fn(*args), return_shape=True)(*examples)
        self.consts = [c if isinstance(c, jax.Array) else jax.numpy.asarray(c) for c in closed.consts]
        self.program = _Program(functools.reduce(rewritten, rewrites, closed.jaxpr), jax.tree.structure(out), source)

    def __call__(self, *args: PyTree) -> PyTree:
        out = eval_jaxpr(self.program.jaxpr, self.consts, *jax.tree.leaves(args))
        return jax.tree.unflatten(self.program.out_tree, out)


def traced_for_loops(fn: Callable[..., PyTree], *examples: PyTree, source: Hashable | None = None) -> Hoisted:
    """Return a user's function as a solve's loops run it: with fast convolutions, and both modes of differentiation."""
    try:
        return Hoisted(fn, *examples, source=source, rewrites=(fast_convolution, with_forward_mode))
    except Exception as error:
        if is_mutation_error(error):
            raise ValueError(TRAINING_MODE) from error
        raise


def as_constant(work: Callable[[], T]) -> T:
    """Return `work()`, with no derivative. JAX's passes for a gradient see one equation, and trace no loop again."""
    hoisted = Hoisted(work)
    run = jax.jit(Hoisted.__call__)
    call = jax.custom_jvp(run)

    def no_change(primals: Any, _: Any) -> tuple[T, Any]:
        result = call(*primals)
        return result, zero_from_primal(result, symbolic_zeros=True)

    call.defjvp(no_change, symbolic_zeros=True)
    return call(hoisted)


def without_mesh() -> Any:
    """Return a context for tracing with no mesh. A jaxpr remembers its mesh, and with none runs inside a solve too."""
    return jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ()))
