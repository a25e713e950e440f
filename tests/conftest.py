import gc
import os
from pathlib import Path

# The suite's time goes into compiling, not running. Two devices are for the tests of sharding.
os.environ["XLA_FLAGS"] = "--xla_backend_optimization_level=0 --xla_force_host_platform_device_count=2"
os.environ["XLA_FLAGS"] += " --xla_llvm_disable_expensive_passes=true --xla_cpu_parallel_codegen_split_count=1"
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ["MPLBACKEND"] = "Agg"

import jax
import jaxlib
import pytest

if jaxlib.__version__.startswith("0.10."):
    os.environ["XLA_FLAGS"] += " --xla_cpu_use_fusion_emitters=false"
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_traceback_in_locations_limit", 0)
gc.set_threshold(200_000, 50, 100)  # tracing makes many objects, and few that are garbage


collect_ignore = ["end_to_end"]  # those need a process with none of these settings


def pytest_collection_modifyitems(items):
    slow = set(Path(__file__).with_name("slow.txt").read_text().splitlines())
    for item in items:
        if f"{item.path.name}::{item.name}" in slow:
            item.add_marker("slow")


@pytest.fixture
def in_32_bits():
    """JAX as users start it."""
    jax.config.update("jax_enable_x64", False)


@pytest.fixture(autouse=True)
def in_64_bits_afterwards():
    """Some experiments change the precision."""
    yield
    jax.config.update("jax_enable_x64", True)
