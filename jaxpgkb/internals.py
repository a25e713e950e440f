"""All that we use of JAX and equinox beyond their stable interfaces, so that an upgrade touches one file."""

import os

import jax
import jaxlib
from equinox.internal import unvmap_any, unvmap_max, while_loop
from jax.core import ShapedArray, Tracer, eval_jaxpr
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Primitive
from jax.extend.linear_util import WrappedFun
from jax.interpreters import ad, batching, mlir

__all__ = [
    "ClosedJaxpr",
    "Jaxpr",
    "Literal",
    "Primitive",
    "ShapedArray",
    "Tracer",
    "WrappedFun",
    "ad",
    "batching",
    "eval_jaxpr",
    "mlir",
    "unvmap_any",
    "unvmap_max",
    "while_loop",
]

_JAXLIB = tuple(map(int, jaxlib.__version__.split(".")[:2]))


def batched_lapack_hangs() -> bool:
    """Before 0.12, the CPU kernels for a batch of matrices wait for the thread pool that they run on."""
    return _JAXLIB < (0, 12) and jax.default_backend() == "cpu"


def compiler_options() -> dict[str, bool | int] | None:
    """Those that halve the time to compile on a CPU with 0.10, for no slower code. A user's XLA_FLAGS win."""
    if _JAXLIB != (0, 10) or jax.default_backend() != "cpu":
        return None
    options = {
        "xla_cpu_use_fusion_emitters": False,
        "xla_cpu_parallel_codegen_split_count": os.cpu_count() or 1,
        "xla_backend_optimization_level": 1,
    }
    return {name: value for name, value in options.items() if name not in os.environ.get("XLA_FLAGS", "")}
