"""The jit around a solve, and its allowances for meshes and for compilers."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jaxlib

from ..arrays import is_concrete
from .request import Request

Layout = Callable[[Any, Any, Any], Any]
"""The result's partition specs, from those of a number per sample, of b, and of x."""


def compiled(fn: Callable[..., Any], layout: Layout, request: Request, *args: Any) -> Any:
    """`fn(request, *args)` under jit, with the compiler left to propagate shardings inside it."""
    arrays, rest = eqx.partition((request, *args), eqx.is_array)
    leaves, (others, structure) = jax.tree.leaves(arrays), jax.tree.flatten(rest)
    meshes = [*(jax.typeof(x).sharding.mesh for x in leaves), jax.sharding.get_abstract_mesh()]
    mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
    # This jaxlib's newer CPU code generator takes twice as long, for no faster code. Only an outermost jit
    # may have options.
    slow = jaxlib.__version__.startswith("0.10.") and jax.default_backend() == "cpu"
    outermost = slow and all(map(is_concrete, (*leaves, jax.numpy.negative(0))))
    return _jit(outermost)(arrays, fn, layout, mesh, tuple(others), structure)


@functools.cache
def _jit(old_emitters: bool) -> Callable[..., Any]:
    options = {"xla_cpu_use_fusion_emitters": False} if old_emitters else None
    return jax.jit(_call, static_argnums=(1, 2, 3, 4, 5), compiler_options=options)


def _call(arrays: Any, fn: Callable[..., Any], layout: Layout, mesh: Any, others: Any, structure: Any) -> Any:
    def call(arrays: Any) -> Any:
        return fn(*eqx.combine(arrays, jax.tree.unflatten(structure, others)))

    if mesh is None:
        return call(arrays)
    # CG raises on explicit axes, which `jax.make_mesh` gives.
    request = arrays[0]
    data = jax.typeof(request.arrays.b).sharding.spec
    batch = jax.P(*data[: request.stack[0]])
    specs = layout(batch, data, data if request.A.in_shape == request.A.out_shape else batch)
    with jax.sharding.use_abstract_mesh(mesh):
        return jax.sharding.auto_axes(call, out_sharding=specs)(arrays)
