"""The paths at which earlier releases had the operators and penalties, so that imports and pickles still find them."""

import sys
import types

from .operators import algebra, base
from .operators.adapters import convert, functions, host, matrices
from .operators.forward import convolution, diffusion, tomography
from .operators.penalties import edges, learned, quadratic, several, storage

_SOURCES = {
    "adapters": convert,
    "algebra": base,
    "base": algebra,
    "convolution": convolution,
    "diffusion": diffusion,
    "edges": edges,
    "functions": functions,
    "host": host,
    "learned": learned,
    "matrices": matrices,
    "penalties": quadratic,
    "radon": tomography,
    "several": several,
    "storage": storage,
    "tomography": tomography,
}
"""For each earlier module of `operators`, the one that now has what it had."""


def keep_old_paths() -> None:
    for name, source in _SOURCES.items():
        path = f"{base.__package__}.{name}"
        module = sys.modules.setdefault(path, types.ModuleType(path))
        setattr(sys.modules[str(base.__package__)], name, module)
        for key, value in vars(source).items():
            vars(module).setdefault(key, value)
