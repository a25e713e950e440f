"""Every use of JAX and equinox beyond their stable interfaces, so that an upgrade touches one file."""

import os
from typing import Any

import jax
import jaxlib
from equinox.internal import unvmap_any, unvmap_max, while_loop
from jax.core import ShapedArray, Tracer, eval_jaxpr
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Primitive, Var
from jax.extend.linear_util import WrappedFun, wrap_init
from jax.interpreters import ad, batching, mlir

__all__ = [
    "ClosedJaxpr",
    "Jaxpr",
    "Literal",
    "Primitive",
    "ShapedArray",
    "Tracer",
    "Var",
    "WrappedFun",
    "ad",
    "batching",
    "eval_jaxpr",
    "mlir",
    "unvmap_any",
    "unvmap_max",
    "while_loop",
    "wrap_init",
]

_JAXLIB = tuple(map(int, jaxlib.__version__.split(".")[:2]))
"""These are the major and minor version numbers of jaxlib."""


def batched_lapack_hangs() -> bool:
    """Return whether the CPU kernels for a batch of matrices wait for their own thread pool, as before jaxlib 0.12."""
    return _JAXLIB < (0, 12) and jax.default_backend() == "cpu"


def compiler_options(compile_quickly: bool = True) -> dict[str, Any] | None:
    """Return XLA's options for a CPU, or None. A user's XLA_FLAGS win. `compile_quickly` gives up some run speed."""
    if jax.default_backend() != "cpu" or not (0, 10) <= _JAXLIB <= (0, 12):  # An unknown option is an error.
        return None
    # The default schedule holds twice the memory, and fresh pages cost more than its concurrency gains.
    options: dict[str, Any] = {"xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"}
    if compile_quickly and _JAXLIB == (0, 10):
        # These options halve the time to compile, but slow down sweeps and gathers.
        options |= {
            "xla_cpu_use_fusion_emitters": False,
            "xla_cpu_parallel_codegen_split_count": os.cpu_count() or 1,
            "xla_backend_optimization_level": 1,
        }
    return {name: value for name, value in options.items() if name not in os.environ.get("XLA_FLAGS", "")}


def _refuse(*_: Any, message: str) -> Any:
    raise NotImplementedError(message)


_tangent = Primitive("tangent_to_be_transposed")
"""This primitive marks a tangent that may be transposed, but raises an error if it is evaluated."""
_tangent.def_impl(_refuse)
_tangent.def_abstract_eval(lambda t, message: t)
mlir.register_lowering(_tangent, _refuse)
ad.deflinear2(_tangent, lambda cotangent, _, message: [cotangent])
batching.defvectorized(_tangent)


def no_forward_mode(x: Any, message: str) -> Any:
    """Return x, with a tangent that raises `message` if it is ever computed rather than transposed."""
    same = jax.custom_jvp(lambda x: x)
    same.defjvp(lambda primals, tangents: (primals[0], _tangent.bind(tangents[0], message=message)))
    return same(x)
