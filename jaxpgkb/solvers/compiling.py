"""The jit around a solve: a bounded store of programs, and allowances for meshes and host operators."""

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
"""The partition specs of a result, from its shapes and the specs of a number per sample, of b, and of x."""

_PROGRAMS = 32
"""How many compiled solves are kept. Each holds tens of MB and hundreds of the process's 65,530 memory maps."""


def unsplit(shapes: Any, *_: Any) -> Any:
    """The `Layout` that keeps the whole result on every device."""
    return jax.tree.map(lambda _: jax.P(), shapes)


def is_eager(arguments: Any) -> bool:
    """Whether a call is outside any jit, vmap or grad."""
    return all(map(is_concrete, (*jax.tree.leaves(arguments), jax.device_put(0))))


def compiled(fn: Callable[..., Any], layout: Layout, request: Request, *args: Any) -> Any:
    """`fn(request, *args)` under jit, with the compiler left to propagate shardings inside it."""
    outermost = is_eager((request, args))
    with with_handles(request, outermost) as (request, wait), solver_settings():
        arrays, rest = eqx.partition((request, *args), eqx.is_array)
        types, (others, structure) = [jax.typeof(x) for x in jax.tree.leaves(arrays)], jax.tree.flatten(rest)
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
    """A jit of its own for each program, `types` included, so that dropping it frees the executable."""

    def solve(arrays: Any) -> Any:
        return fn(*eqx.combine(arrays, jax.tree.unflatten(structure, others)))

    def on_mesh(arrays: Any) -> Any:  # CG raises on explicit axes, which `jax.make_mesh` gives
        request = arrays[0]
        data = jax.typeof(request.arrays.b).sharding.spec
        batch, once = jax.P(*data[: request.stack[0]]), jax.jit(solve)
        with jax.sharding.use_abstract_mesh(mesh):
            shapes = jax.eval_shape(jax.sharding.auto_axes(once, out_sharding=jax.P()), arrays)
            specs = layout(shapes, batch, data, data if _splits_alike(request, data, mesh) else batch)
            return jax.sharding.auto_axes(once, out_sharding=specs)(arrays)

    return jax.jit(solve if mesh is None else on_mesh, compiler_options=dict(options) or None)


def _splits_alike(request: Request, data: Any, mesh: Any) -> bool:
    """Whether x can be split as b is: it has b's shape, or b's with a margin that the devices divide too."""
    A = request.A
    splits = zip(A.in_shape, data[request.stack[0] :], strict=False)
    margin = not A.bases and len(A.in_shape) == len(A.out_shape)
    return A.in_shape == A.out_shape or (margin and all(axis is None or n % mesh.size == 0 for n, axis in splits))
