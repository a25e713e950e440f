"""The derivative of a solve that failed: NaN if the loss uses its result, and zero if the loss masks it.

In training, one failed solve in a batch should be seen, but a user who masks it by its status should get a clean
gradient from the others. Ordinary differentiation cannot do both, since zero times NaN is NaN. So the derivative of a
failed solve is cut off at its inputs, and a NaN is put in by another path, only where the cotangent is not zero. For
the same reason, a failed solve returns a finite placeholder in place of NaN while it is being differentiated.

`in_any_mode` does this for `Tikhonov`, with a rule in forward mode that JAX can transpose. `in_reverse_mode` does it
for `SPR` and `Hybrid`, which have a derivative in reverse mode alone.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from ..plumbing.arrays import Flag, Vector, solver_settings, where
from ..plumbing.closures import Hoisted
from ..plumbing.internals import no_forward_mode
from ..solution import Solution

_PLACEHOLDER = 0.739
"""A failed solve returns this value while it is differentiated. A loss that was stationary at the placeholder would
look as if it masked the result, so the value is not a round number such as 0 or 1."""


def answers(solution: Solution) -> tuple[Any, ...]:
    """Return the fields of a solution that have derivatives."""
    found = solution.x, solution.lam, solution.residual_norm, solution.criterion, solution.coefficients
    return tuple(v for v in (*found, solution.dof, solution.noise_std) if v is not None)


def _with_placeholder(solution: Solution, value: float = _PLACEHOLDER) -> Solution:
    failed = solution.status.failed
    return eqx.tree_at(answers, solution, replace_fn=lambda v: where(failed & jnp.isnan(v), value, v))


def _nan_where_used(failed: Flag, cotangent: Vector) -> Vector:
    return where(failed & (cotangent != 0), jnp.nan, 0).astype(cotangent.dtype)


def _split(solve: Hoisted, moves: Any) -> tuple[Callable[[Any], Any], Any]:
    """Return `solve` as a function of the arrays that have tangents, and those arrays. `moves` marks them.

    The function returns two pytrees: the floating-point arrays of the solution, and the rest of it.
    """
    moving, still = eqx.partition(solve, moves)
    return lambda moving: eqx.partition(eqx.combine(moving, still)(), eqx.is_inexact_array), moving


@eqx.filter_custom_jvp
def in_any_mode(solve: Hoisted) -> Solution:
    """The result of `solve()`, with derivatives in forward and reverse mode that allow for failure."""
    # A placeholder of NaN changes no value. It is put in because JAX fails if, under vmap, a result is batched only in
    # the rule for its derivative.
    return _with_placeholder(solve(), jnp.nan)


@in_any_mode.def_jvp
@solver_settings()
def _jvp(primals: Any, tangents: Any) -> tuple[Solution, Any]:
    moves = jax.tree.map(lambda _, t: t is not None, primals[0], tangents[0])
    floats, linear, rest = jax.linearize(*_split(primals[0], moves), has_aux=True)
    solution, tangent = eqx.combine(floats, rest), eqx.filter(tangents[0], moves)
    failed = solution.status.failed
    total = sum(jnp.sum(t).real for t in jax.tree.leaves(tangent))

    def with_nan_if_used(change: Vector) -> Vector:
        """Return `change` plus 0, or plus NaN after a failure.

        The transpose has to look at the cotangent, which only `custom_linear_solve` allows. Its right-hand side is
        `total`, so that the NaN reaches every input.
        """
        return change + lax.custom_linear_solve(
            lambda v: v,
            jnp.broadcast_to(total, change.shape).astype(change.dtype),
            lambda _, v: _nan_where_used(failed, jnp.ones_like(v)),
            lambda _, v: _nan_where_used(failed, v),
        )

    change = linear(jax.tree.map(lambda t: where(failed, 0, t), tangent))
    return _with_placeholder(solution), eqx.tree_at(answers, change, replace_fn=with_nan_if_used)


def in_reverse_mode(solve: Hoisted) -> Solution:
    """The result of `solve()`, with a reverse-mode derivative that allows for failure."""
    message = "SPR and Hybrid have reverse-mode first derivatives only. Use jax.grad or jax.jacrev, or Tikhonov."
    return _reverse(jax.tree.map(lambda v: no_forward_mode(v, message) if eqx.is_inexact_array(v) else v, solve))


@eqx.filter_custom_vjp
def _reverse(solve: Hoisted) -> Solution:
    # The leaves must be arrays, as in `_forward`. JAX 0.7 returns a constant as a literal, which equinox sets apart.
    # And under vmap the same leaves must be batched, as `in_any_mode` explains.
    return jax.tree.map(jnp.asarray, _with_placeholder(solve(), jnp.nan))


@_reverse.def_fwd
def _forward(moves: Any, solve: Hoisted) -> tuple[Solution, Any]:
    floats, pullback, rest = jax.vjp(*_split(solve, moves), has_aux=True)
    solution = eqx.combine(floats, rest)
    return _with_placeholder(solution), (pullback, floats, solution.status.failed)


@_reverse.def_bwd
def _backward(saved: Any, cotangent: Any, moves: Any, solve: Hoisted) -> Any:
    pullback, floats, failed = saved
    cotangent = jax.tree.map(lambda v, c: jnp.zeros_like(v) if c is None else c, floats, cotangent)
    nan_if_used = sum(jnp.sum(_nan_where_used(failed, v)).real for v in answers(cotangent))
    return jax.tree.map(lambda v: where(failed, nan_if_used, v).astype(v.dtype), pullback(cotangent)[0])
