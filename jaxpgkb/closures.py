"""Functions with their closed-over arrays made explicit, so that jit and custom derivatives see them."""

from collections.abc import Callable, Hashable
from typing import Any

import equinox as eqx
import jax
from jaxtyping import Array, PyTree


class _Program:
    """A jaxpr that compares equal to another tracing of the same function, so jit can reuse its work."""

    def __init__(self, jaxpr: Any, out_tree: Any, source: Hashable | None) -> None:
        self.jaxpr, self.out_tree = jaxpr, out_tree
        self.key = object() if source is None else (source, str(jaxpr))

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Program) and self.key == other.key


class Hoisted(eqx.Module):
    """`fn` traced on arguments like `examples`: a pytree whose leaves are the arrays that it closed over.

    Two tracings with the same `source` and the same program are one to jit.
    """

    consts: list[Array]
    program: _Program = eqx.field(static=True)

    def __init__(self, fn: Callable[..., PyTree], *examples: PyTree, source: Hashable | None = None) -> None:
        # The lambda defeats JAX's tracing cache, which would miss a variable that has been rebound.
        closed, out = jax.make_jaxpr(lambda *args: fn(*args), return_shape=True)(*examples)
        self.consts = [c if isinstance(c, jax.Array) else jax.numpy.asarray(c) for c in closed.consts]
        self.program = _Program(closed.jaxpr, jax.tree.structure(out), source)

    def __call__(self, *args: PyTree) -> PyTree:
        out = jax.core.eval_jaxpr(self.program.jaxpr, self.consts, *jax.tree.leaves(args))
        return jax.tree.unflatten(self.program.out_tree, out)
