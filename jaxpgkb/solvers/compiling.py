"""The jit around a solve, with a bounded store of compiled programs and support for meshes and host operators."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax

from ..operators.functions import with_handles
from ..plumbing.arrays import is_concrete, solver_settings
from ..plumbing.internals import compiler_options
from ..problem.request import Request
from .plan import compile_quickly

Layout = Callable[[Any, Any, Any, Any], Any]
"""A layout returns the partition specs of a result, given its shapes and three specs: that of one number per sample,
that of b, and that of x."""

_PROGRAMS = 32
"""This many compiled solves are kept. Each holds tens of MB and hundreds of the process's 65,530 memory maps."""


def unsplit(shapes: Any, *_: Any) -> Any:
    """Return specs that keep the whole result on every device. This function is a `Layout`."""
    return jax.tree.map(lambda _: jax.P(), shapes)


def is_eager(arguments: Any) -> bool:
    """Return whether a call is outside any jit, vmap or grad."""
    return all(map(is_concrete, (*jax.tree.leaves(arguments), jax.device_put(0))))


def compiled(fn: Callable[..., Any], layout: Layout, request: Request, *args: Any) -> Any:
    """Return `fn(request, *args)` under jit, with the compiler left to propagate shardings inside it."""
    outermost = is_eager((request, args))
    with with_handles(request, outermost) as (request, wait), solver_settings():
        arrays, rest = eqx.partition((request, *args), eqx.is_array)
        types = [jax.typeof(x) for x in jax.tree.leaves(arrays)]
        others, structure = jax.tree.flatten(rest)
        meshes = [*(t.sharding.mesh for t in types), jax.sharding.get_abstract_mesh()]
        mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
        # JAX allows options only on the outermost jit.
        options = tuple((compiler_options(compile_quickly(request)) or {}).items()) if outermost else ()
        result = _program(fn, layout, mesh, tuple(others), structure, tuple(types), options)(arrays)
        return jax.block_until_ready(result) if wait else result


@functools.lru_cache(_PROGRAMS)
def _program(
    fn: Callable[..., Any], layout: Layout, mesh: Any, others: Any, structure: Any, types: Any, options: Any
) -> Callable[[Any], Any]:
    """Return a separate jit for each program, `types` included, so that dropping the jit frees its executable."""

    def solve(arrays: Any) -> Any:
        return fn(*eqx.combine(arrays, jax.tree.unflatten(structure, others)))

    def on_mesh(arrays: Any) -> Any:
        # CG raises on the explicit axes that `jax.make_mesh` gives, so the solve runs with automatic axes.
        request = arrays[0]
        data = jax.typeof(request.arrays.b).sharding.spec
        batch = jax.P(*data[: request.stack[0]])
        once = jax.jit(solve)
        with jax.sharding.use_abstract_mesh(mesh):
            shapes = jax.eval_shape(jax.sharding.auto_axes(once, out_sharding=jax.P()), arrays)
            specs = layout(shapes, batch, data, data if _splits_alike(request, data, mesh) else batch)
            return jax.sharding.auto_axes(once, out_sharding=specs)(arrays)

    return jax.jit(solve if mesh is None else on_mesh, compiler_options=dict(options) or None)


def _splits_alike(request: Request, data: Any, mesh: Any) -> bool:
    """Return whether x can be split as b is: x has b's shape, or that shape with a margin that the devices divide."""
    A = request.A
    splits = zip(A.in_shape, data[request.stack[0] :], strict=False)
    margin = not A.bases and len(A.in_shape) == len(A.out_shape)
    return A.in_shape == A.out_shape or (margin and all(axis is None or n % mesh.size == 0 for n, axis in splits))
