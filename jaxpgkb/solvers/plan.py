"""The choice of an engine. Every threshold on the size of a problem is here."""

import functools
from typing import Any

import jax.numpy as jnp

from ..arrays import Scalar, Vector, is_single
from ..engines.accuracy import Tolerance
from ..engines.admm import Splitting
from ..engines.banded import BandedEngine
from ..engines.base import Engine
from ..engines.cg import CGEngine
from ..engines.column import Growth
from ..engines.dense import DenseEngine, factorise
from ..engines.pgkb import PGKBEngine
from ..engines.split import ADMM, SplitEngine
from ..engines.transform import TransformEngine
from ..inverse.banded import Banded, ExactBanded
from ..inverse.base import Cholesky, Inverse
from ..inverse.circulant import Circulant
from ..inverse.diagonal import Diagonalised
from ..inverse.framed import Framed
from ..inverse.options import CG, Direct
from ..model.problem import Problem
from ..model.request import Request
from ..model.system import System
from ..operators.algebra import Diagonal
from ..operators.convolution import Convolution, fast_grid
from ..operators.edges import TotalVariation
from ..operators.several import Penalties
from ..operators.transforms import Fourier, Transform, first_basis
from ..rules.base import ParameterRule
from ..rules.evidence import Evidence
from ..spectral.probes import draw_probes
from ..widths import widths

_DENSE_STORED = 2048
"""Unknowns, if A is a dense matrix already: its products are slow too."""
_DENSE = 512
"""Unknowns, if A has to be formed."""
_DENSE_COSTLY = 1200
"""Unknowns, if the alternative is hundreds of iterative solves: for a log determinant, or for several lambdas."""
_DENSE_ENTRIES = 2**25
"""Entries of A, which may be tall."""
_CHEAP = 2048
_PROBED_DATA, _PROBED_DATA_SPLIT, _MOST_PROBES = 2**14, 2**12, 16
"""The probes hold about this many signs in all, which fixes the value of GCV to 2%, or on a ladder to 4%."""
_ROWS = {2**13: 24, 2**21: 16, float("inf"): 6}
"""The length of a basis, by the greatest m + n: long where it is cheap, and short where memory is the limit."""
_FEW_DATA = 2048
"""Up to this many data, an exact engine checks that they can tell noise from signal."""
_UNBINNED = 2048
"""Coefficients in a transform, beyond which the search starts on a summary of them."""
_WIDEST_BAND = 12
"""Taps in a kernel. A sweep costs their square, and an FFT nothing more."""
_BORDER = 2**20
"""Entries in the covariates. Each column takes sweeps of its own."""
_CAPACITANCE = 32
"""The vectors that the capacitance matrices of `Framed` may fill."""
_SWEEPS = {2**14: 48, float("inf"): 24}
"""How many lambdas the banded engine takes in a sweep, by the greatest n."""
_SHARING = 256
"""Samples that run together at least, if they share a factorisation that costs as much as that many of them."""
_RTOL = {"single": (1e-5, 1e-6), "double": (1e-6, 1e-10)}
"""What success requires by default, and what to aim for where that is cheap."""


def _fits(system: System, limit: int) -> bool:
    m, n = system.A.shape
    return n <= limit and m * n <= _DENSE_ENTRIES


def default_inner(system: System) -> CG | Direct:
    """`Direct` if the entries of A and M are known and few, otherwise `CG`."""
    A, M = system.A.structure(), system.M.structure()
    limit = _DENSE_STORED if A.dense else _DENSE
    return Direct() if not (A.opaque or M.opaque) and _fits(system, limit) else CG()


def samples_at_once(request: Request, shared: bool = True) -> int:
    """How many samples of a stack to run together. Each waits for the slowest, which only shared work repays.

    If nothing is `shared`, each sample of a small problem holds matrices of its own.
    """
    (m, n), (room, *_, skips), arrays = request.A.shape, widths(), request.arrays
    alike = all(getattr(arrays, name) is None or name in request.shared for name in ("weights", "covariates"))
    factorised = n <= (_DENSE_STORED if request.structures[0].dense else _DENSE)
    if shared and request.quadratic and alike and not isinstance(request.M, Penalties):
        return max(room // (m + n), _SHARING if factorised else 1)
    return 1 if skips else max(room // (m + n) // (n if factorised else 1), 1)


def hasty(request: Request) -> bool:
    """Whether to compile quickly rather than well. The split engine takes many products, but an FFT is a call."""
    return request.quadratic or request.A.shape[1] <= _CHEAP or isinstance(request.A, Convolution | Diagonal)


def is_cheap(problem: Problem) -> bool:
    """Whether more accuracy, and an audit of the answer, cost too little to matter."""
    return problem.system.A.shape[1] <= _CHEAP


def required(problem: Problem, rtol: Scalar | None) -> Tolerance:
    """What success requires."""
    default = _RTOL["single" if is_single(problem.system.b) or problem.reweighted else "double"][0]
    return Tolerance.of(jnp.full_like(problem.system.unit, default) if rtol is None else rtol)


def _transform(problem: Problem) -> Transform | None:
    """The basis in which both A and M are diagonal, if there is one."""
    a, m = problem.structures
    basis = first_basis(a.transforms & m.transforms)
    return None if basis is None else basis(problem.system.A.in_shape)


def _band(problem: Problem) -> tuple[int, int] | None:
    """The band of A, if it is short and M is made of differences."""
    (a, m), system = problem.structures, problem.system
    if a.band is None or m.order is None or jnp.iscomplexobj(system.b) or len(system.A.out_shape) > 1:
        return None
    border = 0 if problem.fidelity.columns is None else problem.fidelity.columns.size
    return a.band if max(sum(a.band), m.order) < _WIDEST_BAND and border <= _BORDER else None


def _swept(problem: Problem) -> tuple[int, int] | None:
    """`_band`, unless the problem is small and has a kernel. The dense engine is as quick then, and sees more."""
    band = _band(problem)
    return None if band is None or (any(band) and _fits(problem.system, _DENSE)) else band


def _exact(problem: Problem, options: dict[str, Any]) -> Engine | None:
    """An engine that uses the structure of A and M."""
    n = problem.system.A.shape[1]
    if (transform := _transform(problem)) is not None:
        return TransformEngine(**options, transform=transform, binned=n > _UNBINNED)
    if (band := _swept(problem)) is not None:
        options["reviews"] = False
        return BandedEngine(**options, band=band, points=next(p for size, p in _SWEEPS.items() if n <= size))
    return None


def _framed(problem: Problem) -> bool:
    """Whether A is a blur with an unknown boundary and no weights, and M knows its symbol on a larger grid."""
    A, M, grid = problem.system.A, problem.system.M, fast_grid(problem.system.A.in_shape)
    if problem.structures[1].opaque or A.framed_taps() is None or (symbol := M.symbol(Fourier(grid))) is None:
        return False
    small = sum((size - n) ** 2 / size for size, n in zip(grid, A.out_shape, strict=True)) <= _CAPACITANCE
    return small and all(n in (1, size) for n, size in zip(jnp.shape(symbol)[::-1], grid[::-1], strict=False))


def _preconditioner(problem: Problem, inner: CG) -> Inverse:
    if inner.automatic and (band := _band(problem)) is not None:
        return Banded(problem.system, band)
    if inner.automatic and _framed(problem):
        return Framed.of(problem.system)
    return inner.prepare(problem.system, varying=problem.fidelity.noise is not None)


def _probes(system: System, rule: ParameterRule, signs: int) -> Vector:
    count = rule.probe_count() or min(max(rule.thoroughness * signs // system.A.shape[0], 1), _MOST_PROBES)
    return draw_probes(count * rule.needs_trace, system.b.shape, system.b.dtype, system.observed, rule.probe_key())


def _factorisation(problem: Problem, rule: ParameterRule, inner: CG | Direct | None) -> Inverse | None:
    """For a problem that is not quadratic, if one is cheap enough to repeat at every step."""
    system, (a, _) = problem.system, problem.structures
    cholesky = functools.partial(Cholesky, system, (problem.fidelity.noise is not None, problem.term is not None))
    if inner is not None or (rule.needs_trace and rule.probe_count() is not None):
        return cholesky() if isinstance(inner, Direct) else None
    # The sweep has no log determinant on an active set.
    if (band := _swept(problem)) is not None and not (isinstance(rule, Evidence) and problem.bounds is not None):
        return Banded(system, band)
    # No transform is likely to precondition a matrix, or a function of a plain vector.
    unstructured = a.dense or (a.opaque and len(system.A.in_shape) == 1)
    return cholesky() if _fits(system, _DENSE_STORED if unstructured else _DENSE) else None


def _split(problem: Problem, inner: CG | Direct | None, insisted: bool, options: dict[str, Any]) -> SplitEngine:
    system, rule, cheap = problem.system, options["rule"], is_cheap(problem)
    if (factors := _factorisation(problem, rule, inner)) is not None:
        return SplitEngine(
            **options, admm=None, newton=factors, probes=None, polishes=True, trusted=False, thorough=True
        )
    inner = inner or CG()
    assert isinstance(inner, CG)
    splitting = None
    if inner.automatic and problem.fidelity.unweighted is not None and not jnp.iscomplexobj(system.b):
        splitting = Splitting.of(problem, unweighted=True)
    if splitting is not None and Circulant.suits(splitting.A, splitting.system(splitting.scales).M):
        admm = ADMM(splitting, Circulant.of(splitting.system(splitting.scales)))
    else:
        splitting = Splitting.of(problem, unweighted=False)
        admm = ADMM(splitting, inner.prepare(splitting.system(splitting.scales)))
    # ADMM vouches for three digits, and not for those in a gap in the data.
    tight = insisted or cheap or not (problem.reweighted or is_single(system.b))
    trusted = not (tight or system.observed is not None or problem.structures[0].opaque)
    # It can crawl where few unknowns are free, or the problem is not convex.
    plain = isinstance(problem.term, TotalVariation) and problem.bounds is None and problem.fidelity.noise is None
    polishes = not (trusted and plain)
    probes = _probes(system, rule, _PROBED_DATA_SPLIT) if rule.needs_trace else None
    newton = _preconditioner(problem, inner)
    return SplitEngine(
        **options, admm=admm, newton=newton, probes=probes, polishes=polishes, trusted=trusted, thorough=cheap
    )


def plan(
    problem: Problem, rule: ParameterRule, inner: CG | Direct | None, rtol: Scalar | None, **options: Any
) -> Engine:
    """The engine for `Tikhonov`. `options` are its `max_steps` and `show`."""
    system, quadratic, single = problem.system, problem.quadratic, is_single(problem.system.b)
    (m, n), insisted = system.A.shape, rtol is not None
    cheap = not insisted and is_cheap(problem)
    if cheap or (not insisted and single and quadratic):  # in float32, gradients need the extra digit
        rtol = jnp.full_like(system.unit, _RTOL["single" if single else "double"][1])
    aim = required(problem, rtol)
    options |= {"rule": rule, "aim": aim, "quadratic": quadratic}
    if not quadratic:
        return _split(problem, inner, insisted, options)
    exact: dict[str, Any] = options | {"reviews": min(m, n) <= _FEW_DATA}
    if inner is None and (engine := _exact(problem, exact)) is not None:
        return engine

    # An exact trace takes n products with A and M, even if they are functions, and the solution then comes free.
    limit = _DENSE_COSTLY if isinstance(rule, Evidence) and inner is None else _DENSE
    exact_trace = rule.needs_trace and rule.probe_count() is None and _fits(system, limit)
    inner = inner or (Direct() if exact_trace else default_inner(system))
    if isinstance(inner, Direct):
        return DenseEngine(**exact)
    inverse = _preconditioner(problem, inner)
    # CG that the user cuts short needs a subspace to make up for it.
    if rule.known is not None and inner.max_steps is None:
        return CGEngine(**options, preconditioner=inverse.fixed_at(rule.known, system.zeros()), thorough=cheap)
    probes = _probes(system, rule, _PROBED_DATA)
    return PGKBEngine(
        **options,
        growth=Growth(inner, inverse, aim, rule.order),
        probes=probes[:0] if exact_trace else probes,
        rows=next(rows for size, rows in _ROWS.items() if m + n <= size),
        exact_trace=exact_trace,
        together=not widths().skips,
    )


def factorises_for_ratios(problem: Problem, rule: ParameterRule) -> bool:
    """Whether the search for the lambdas of `Penalties` should factorise, where one solve would iterate."""
    return problem.quadratic and rule.probe_count() is None and _fits(problem.system, _DENSE_COSTLY)


def inverse_for_covariance(problem: Problem, lam: Scalar, inner: CG | Direct | None) -> Inverse:
    """For a quadratic problem. One factorisation replaces dozens of solves, so it pays even if A is a function."""
    system = problem.system
    if inner is None and (transform := _transform(problem)) is not None:
        return Diagonalised(system, transform)
    if inner is None and (band := _swept(problem)) is not None:
        return ExactBanded(system, band)
    limit = _DENSE_STORED if problem.structures[0].dense else _DENSE
    if isinstance(inner, Direct) or (inner is None and _fits(system, limit)):
        return factorise(system)[0]
    return _preconditioner(problem, inner or CG()).fixed_at(lam, system.zeros())
