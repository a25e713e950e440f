"""Refusals that come before any work: numbers out of range, requests too large for memory, and subclasses.

Built-in classes are final, as equinox's are. Their shortcuts would not hold for a subclass that changed them.
"""

import math
import os
from pathlib import Path
from typing import Any, NoReturn, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .arrays import Flag, Scalar, is_concrete

_ALWAYS_AVAILABLE = 2**22
"""A request for fewer bytes than this is not checked. Reading the limits on memory would take a tenth of the time of
so small a solve."""
_CGROUPS = Path("/sys/fs/cgroup")
"""Linux keeps the limits of its control groups under this folder."""
_OWN_CGROUPS = Path("/proc/self/cgroup")
"""This file names the control groups of the running process."""

Class = TypeVar("Class", bound=type)


def number(name: str, value: Any, *, zero: bool = False) -> Scalar:
    """Return `value` as a JAX scalar. A value that is not traced must be finite and positive, or 0 if `zero`."""
    if np.ndim(value) != 0 or jnp.iscomplexobj(value):
        raise ValueError(f"{name} must be one real number. To try several values, use jax.vmap.")
    known = float(np.asarray(value)) if is_concrete(value) else 1.0  # Comparing a JAX array inside jit would trace it.
    if not (math.isfinite(known) and (known > 0 or (zero and known == 0))):
        raise ValueError(f"{name} must be finite and {'at least' if zero else 'above'} 0, but is {value}.")
    return jnp.asarray(value, dtype=None if hasattr(value, "dtype") and value.dtype.kind == "f" else float)


def setting(name: str, value: Any, *, zero: bool = False) -> Any:
    """Return `value` checked by `number`, as a Python float unless traced, so that an optimiser leaves it alone."""
    checked = number(name, value, zero=zero)
    return float(value) if is_concrete(value) else checked


def count(name: str, value: Any) -> int:
    """Return `value` as an int, after checking that it is a whole number of at least 1."""
    if not isinstance(value, int | np.integer) or value < 1:
        raise ValueError(f"{name} must be a whole number of at least 1 (not traced), but is {value!r}.")
    return int(value)


def _container_limits() -> list[int]:
    """Return the memory limits of this process's control group and of each group above it, in versions 2 and 1."""
    lines = _OWN_CGROUPS.read_text().splitlines() if os.access(_OWN_CGROUPS, os.R_OK) else []
    own = [Path(line.split(":", 2)[2].lstrip("/")) for line in lines]
    groups = {Path(), *own, *(parent for group in own for parent in group.parents)}
    files = [_CGROUPS / group / "memory.max" for group in groups]
    files += [_CGROUPS / "memory" / group / "memory.limit_in_bytes" for group in groups]
    texts = (path.read_text().strip() for path in files if os.access(path, os.R_OK))
    return [int(text) for text in texts if text.isdigit()]


def available_bytes(devices: int) -> float:
    """Return the memory of so many devices, or infinity if unknown. CPUs share that of their hosts or containers."""
    stats = jax.local_devices()[0].memory_stats() or {}
    if "bytes_limit" in stats:
        return stats["bytes_limit"] * devices
    if os.name != "posix":
        return math.inf
    import resource

    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), *_container_limits()]
    if (address_space := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
        limits.append(address_space - _address_space_in_use())
    return min(limits) * math.ceil(devices / jax.local_device_count())


def _address_space_in_use() -> int:
    status = Path("/proc/self/statm")
    return int(status.read_text().split()[0]) * os.sysconf("SC_PAGE_SIZE") if status.exists() else 0


def require_memory(what: str, numbers: int, dtype: Any, remedy: str, devices: int = 1) -> None:
    """Raise `MemoryError`, naming `what` and the `remedy`, if so many `numbers` would not fit in memory."""
    needed = numbers * np.dtype(dtype).itemsize
    if not isinstance(needed, int) or needed < _ALWAYS_AVAILABLE:  # An exported size may be a symbol.
        return
    if needed > (available := available_bytes(devices)):
        raise MemoryError(
            f"{what} needs {needed / 1e9:,.1f} GB, but there are {available / 1e9:,.1f} GB of memory. {remedy}"
        )


def require_memory_per_sample(flag: Flag, what: str, numbers: int, dtype: Any, remedy: str, devices: int) -> Flag:
    """Return `flag`, after `require_memory` for `numbers` times the size of every `vmap` that batches `flag`."""
    require_memory(what, numbers, dtype, remedy, devices)
    same = jax.custom_batching.custom_vmap(lambda flag: flag)

    @same.def_vmap
    def batched(size: int, axes: list[bool], flag: Flag) -> tuple[Flag, bool]:
        return require_memory_per_sample(flag, what, size * numbers, dtype, remedy, devices), axes[0]

    return same(flag)


def final(cls: Class) -> Class:
    """Return `cls`, made to refuse any subclass with an error that says what to do instead."""

    def refuse(subclass: type, **_: Any) -> NoReturn:
        raise TypeError(
            f"{cls.__name__} is final, so {subclass.__name__} cannot subclass it. Hold one in a field, compose "
            "operators with @ and +, or subclass Operator, Term or ParameterRule."
        )

    cls.__init_subclass__ = classmethod(refuse)  # type: ignore[assignment, method-assign]
    return cls


def is_built_in(cls: type) -> bool:
    return cls.__module__.partition(".")[0] == __name__.partition(".")[0]


def holds_subclass(tree: Any) -> bool:
    """Return whether any module in `tree` is of a class that a user wrote."""

    def is_users(node: Any) -> bool:
        return isinstance(node, eqx.Module) and not is_built_in(type(node))

    return any(map(is_users, jax.tree.leaves(tree, is_leaf=is_users)))
