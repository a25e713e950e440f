"""Refusals that come before any work: numbers out of range, and requests too large for memory."""

import math
import os
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .arrays import Flag, Scalar, is_concrete

_CONTAINER_LIMITS = Path("/sys/fs/cgroup/memory.max"), Path("/sys/fs/cgroup/memory/memory.limit_in_bytes")


def number(name: str, value: Any, *, zero: bool = False) -> Scalar:
    """`value` as a traced scalar. If it is known now, it must be finite and positive (or `zero`)."""
    if np.ndim(value) != 0 or jnp.iscomplexobj(value):
        raise ValueError(f"{name} must be one real number. To try several values, use jax.vmap.")
    known = float(np.asarray(value)) if is_concrete(value) else 1.0  # comparing a JAX array inside jit would trace it
    if not (math.isfinite(known) and (known > 0 or (zero and known == 0))):
        raise ValueError(f"{name} must be finite and {'at least' if zero else 'above'} 0, but is {value}.")
    return jnp.asarray(value, dtype=None if hasattr(value, "dtype") and value.dtype.kind == "f" else float)


def count(name: str, value: Any) -> int:
    if not isinstance(value, int | np.integer) or value < 1:
        raise ValueError(f"{name} must be a whole number of at least 1 (not traced), but is {value!r}.")
    return int(value)


def available_bytes() -> float:
    """The memory of all devices; for CPUs, which share it, of their hosts or containers. Infinite if unknown."""
    stats = jax.local_devices()[0].memory_stats() or {}
    if "bytes_limit" in stats:
        return stats["bytes_limit"] * jax.device_count()
    try:
        physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):
        return math.inf
    limits = (path.read_text().strip() for path in _CONTAINER_LIMITS if os.access(path, os.R_OK))
    return min([physical, *(int(limit) for limit in limits if limit.isdigit())]) * jax.process_count()


def require_memory(what: str, numbers: int, dtype: Any, remedy: str) -> None:
    needed, available = numbers * np.dtype(dtype).itemsize, available_bytes()
    if isinstance(needed, int) and needed > available:  # an exported size may be a symbol
        raise MemoryError(
            f"{what} needs {needed / 1e9:,.1f} GB, but there are {available / 1e9:,.1f} GB of memory. {remedy}"
        )


def require_memory_per_sample(flag: Flag, what: str, numbers: int, dtype: Any, remedy: str) -> Flag:
    """`require_memory`, multiplied by the size of every `vmap` that `flag` is batched over. Returns `flag`."""
    require_memory(what, numbers, dtype, remedy)
    same = jax.custom_batching.custom_vmap(lambda flag: flag)

    @same.def_vmap
    def batched(size: int, axes: list[bool], flag: Flag) -> tuple[Flag, bool]:
        return require_memory_per_sample(flag, what, size * numbers, dtype, remedy), axes[0]

    return same(flag)
