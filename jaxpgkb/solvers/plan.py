"""The choice of an engine. Every threshold on the size of a problem is here."""

from typing import Any

import jax.numpy as jnp

from ..arrays import Scalar, is_single
from ..engines.accuracy import Tolerance
from ..engines.base import Engine
from ..engines.cg import CGEngine
from ..engines.column import SEEDS, Growth
from ..engines.dense import DenseEngine
from ..engines.pgkb import PGKBEngine
from ..inverse.options import CG, Direct
from ..model.problem import Problem
from ..model.system import System
from ..rules.base import ParameterRule
from ..spectral.probes import draw_probes

# A factorisation costs n^3, so the more often it is repeated, the smaller n has to be.
_DENSE_STORED = 2048
"""Unknowns, if A is a dense matrix already: its products are slow too."""
_DENSE = 512
"""Unknowns, if A has to be formed, or bounds call for a factorisation at each pass."""
_DENSE_REWEIGHTED = 128
"""Unknowns, with the hundreds of passes of an edge penalty."""
_DENSE_ENTRIES = 2**25
"""Entries of A, which may be tall."""
_CHEAP, _CHEAP_IN_PASSES = 2048, 512
_PROBED_DATA, _PROBED_DATA_IN_PASSES, _MOST_PROBES = 2**14, 2**12, 16
"""The probes hold about this many signs in all, which fixes the value of GCV to 2%, or in passes to 4%."""
_ROWS = {2**13: 24, 2**21: 16, float("inf"): 6}
"""The length of a basis, by the greatest m + n: long where it is cheap, and short where memory is the limit."""
_ROWS_IN_PASSES = SEEDS + 2
"""A basis is rebuilt whenever M or the free variables change, so then it is short."""
_RTOL = {"single": (1e-5, 1e-6), "double": (1e-6, 1e-10)}
"""What success requires by default, and what to aim for where that is cheap."""


def _fits(system: System, limit: int) -> bool:
    m, n = system.A.shape
    return n <= limit and m * n <= _DENSE_ENTRIES


def default_inner(system: System, limit: int | None = None) -> CG | Direct:
    """`Direct` if the entries of A and M are known and few, otherwise `CG`."""
    A, M = system.A.structure(), system.M.structure()
    limit = limit or (_DENSE_STORED if A.dense else _DENSE)
    return Direct() if not (A.opaque or M.opaque) and _fits(system, limit) else CG()


def is_cheap(problem: Problem) -> bool:
    """Whether more accuracy, and an audit of the answer, cost too little to matter."""
    return problem.system.A.shape[1] <= (_CHEAP if problem.quadratic else _CHEAP_IN_PASSES)


def required(problem: Problem, rtol: Scalar | None) -> Tolerance:
    """What success requires."""
    default = _RTOL["single" if is_single(problem.system.b) else "double"][0]
    return Tolerance.of(jnp.full_like(problem.system.unit, default) if rtol is None else rtol)


def plan(
    problem: Problem, rule: ParameterRule, inner: CG | Direct | None, rtol: Scalar | None, **options: Any
) -> Engine:
    """The engine for `Tikhonov`. `options` are its `max_steps` and `show`."""
    system, quadratic, single = problem.system, problem.quadratic, is_single(problem.system.b)
    m, n = system.A.shape
    cheap = rtol is None and is_cheap(problem)
    if cheap or (rtol is None and single and quadratic):  # in float32, gradients need the extra digit
        rtol = jnp.full_like(system.unit, _RTOL["single" if single else "double"][1])
    aim = required(problem, rtol)
    options |= {"rule": rule, "aim": aim, "quadratic": quadratic}

    limit = _DENSE_REWEIGHTED if problem.term is not None else None if quadratic else _DENSE
    # An exact trace takes n products with A and M, even if they are functions, and the solution then comes free.
    exact_trace = rule.needs_trace and _fits(system, limit or _DENSE)
    inner = inner or (Direct() if exact_trace else default_inner(system, limit))
    if isinstance(inner, Direct):
        return DenseEngine(**options)
    # CG that the user cuts short needs a subspace to make up for it.
    if rule.known is not None and inner.max_steps is None:
        inverse = inner.prepare(system)
        inverse = inverse.fixed_at(rule.known, system.zeros()) if problem.term is None else inverse
        return CGEngine(**options, preconditioner=inverse, thorough=cheap)

    count = min(max((_PROBED_DATA if quadratic else _PROBED_DATA_IN_PASSES) // m, 1), _MOST_PROBES)
    count *= rule.needs_trace and not exact_trace
    return PGKBEngine(
        **options,
        growth=Growth(inner, inner.prepare(system), aim, rule.order, quadratic),
        probes=draw_probes(count, system.b.shape, system.b.dtype, system.observed, rule.probe_key()),
        rows=next(rows for size, rows in _ROWS.items() if m + n <= size) if quadratic else _ROWS_IN_PASSES,
        exact_trace=exact_trace,
    )
