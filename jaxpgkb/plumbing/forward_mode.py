"""Forward mode for a function that has a `custom_vjp`.

A Hessian product is the forward derivative of a gradient, and JAX refuses that for a `custom_vjp`. But the backward
rule is a linear map, and its transpose is the forward rule.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jax.custom_derivatives import SymbolicZero

from .internals import Var, eval_jaxpr

NO_SUCH_MODE = AssertionError, NotImplementedError, TypeError, ValueError
"""What JAX raises if it cannot differentiate or transpose a function. It has no one class for that."""


def with_forward_mode(eqn: Any) -> Any:
    """A `Rewrite` that turns a `custom_vjp` into a `custom_jvp`."""
    if eqn.primitive.name != "custom_vjp_call":
        return eqn
    closed = eqn.params["call_jaxpr"]
    body, outputs = closed.jaxpr, [Var(v.aval) for v in eqn.outvars]
    alone = body.replace(eqns=[eqn.replace(invars=body.invars, outvars=outputs)], outvars=outputs)

    def original(*args: Any) -> list[Any]:
        return eval_jaxpr(alone, closed.consts, *args)

    both_modes = jax.custom_jvp(lambda *args: eval_jaxpr(body, closed.consts, *args))
    both_modes.defjvp(lambda primals, tangents: _by_transposing(original, primals, tangents), symbolic_zeros=True)
    (new,) = jax.make_jaxpr(lambda *args: both_modes(*args))(*(v.aval for v in eqn.invars)).eqns
    return eqn.replace(primitive=new.primitive, params=new.params)


def _by_transposing(fn: Callable[..., list[Any]], primals: Any, tangents: Any) -> tuple[Any, Any]:
    # The rule may have closed over some of the arguments, so only those that change are differentiated.
    moves = [not isinstance(tangent, SymbolicZero) for tangent in tangents]
    (moving, still), changes = eqx.partition(list(primals), moves), eqx.filter(list(tangents), moves)

    def of_moving(moving: list[Any]) -> list[Any]:
        return fn(*eqx.combine(moving, still))

    try:
        results, pullback = jax.vjp(of_moving, moving)
        return results, jax.linear_transpose(pullback, results)((changes,))[0]
    except NO_SUCH_MODE:  # A rule that clips is not linear. Reverse mode can still use it as it stands.
        return jax.jvp(of_moving, (moving,), (changes,))
