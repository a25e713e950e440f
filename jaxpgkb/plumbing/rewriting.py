"""Rewrites of a traced program, one equation at a time.

They reach the programs inside `jit`, loops, conditionals and checkpoints. JAX traces a custom derivative only when it
is needed, so those are rewritten then.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax

from .internals import ClosedJaxpr, Jaxpr, WrappedFun, eval_jaxpr, wrap_init

Rewrite = Callable[[Any], Any]
"""Maps an equation to one with the same inputs and outputs."""


def rewritten(program: Any, rewrite: Rewrite) -> Any:
    """A jaxpr with `rewrite` applied to every equation. A tuple or list may hold jaxprs, and the rest is left alone."""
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
    """A custom derivative. The backward rule of a `custom_vjp` acts on arrays, and the others return a jaxpr."""
    if name == "bwd":
        return wrap_init(rewriting(rule.call_wrapped, rewrite), debug_info=rule.debug_info)
    return wrap_init(lambda *args: rewritten(rule.call_wrapped(*args), rewrite), debug_info=rule.debug_info)


def rewriting(fn: Callable[..., Any], rewrite: Rewrite) -> Callable[..., Any]:
    """`fn`, which is traced and rewritten at each call."""

    def call(*args: Any) -> Any:
        closed, shapes, rest = eqx.filter_make_jaxpr(lambda *args: fn(*args))(*args)
        arrays = filter(eqx.is_array, jax.tree.leaves(args))
        results = eval_jaxpr(rewritten(closed.jaxpr, rewrite), closed.consts, *arrays)
        return eqx.combine(jax.tree.unflatten(jax.tree.structure(shapes), results), rest)

    return call
