"""The choice of a strategy, and of its parts. Every threshold on the size of a problem is here."""

import dataclasses
import functools
from typing import Any

import jax.numpy as jnp

from ..derivatives.implicit import Hessian
from ..linear.banded import ExactBanded
from ..linear.base import Covariance, Given, Preconditioner
from ..linear.cg import step_limit
from ..linear.covariance import Sampled, with_coarse_levels
from ..linear.dense import Cholesky, DenseGSVD
from ..linear.preconditioners import CG, Direct
from ..linear.probes import Probes, Signs, draw_signs
from ..linear.sweep import Banded
from ..linear.transform import Diagonalised
from ..linear.unknown_boundary import UnknownBoundary
from ..minimisers.accuracy import Tolerance
from ..minimisers.admm import ADMM, FINEST
from ..minimisers.base import Descent
from ..minimisers.black_box import LBFGS, Equilibrium
from ..minimisers.cg import Refinement
from ..minimisers.linear_step import Circulant, TruncatedCG
from ..minimisers.newton import Newton
from ..operators.base import all_built_in
from ..operators.convolution import fast_grid
from ..operators.inputs import TreeShape
from ..operators.transforms import Fourier, Transform, first_basis
from ..penalties.edges import Sparsity, TotalVariation
from ..pgkb.moving_shift import PGKB, Growth
from ..plumbing.arrays import Flag, Scalar, clip, eps, is_single
from ..plumbing.closures import Hoisted
from ..plumbing.widths import widths
from ..problem.request import Request
from ..problem.scaled import ScaledProblem, System
from ..rules.base import ParameterRule
from ..selection.path_following import PathFollowing
from ..selection.points import Folds, PointSolver, draw_folds
from ..selection.strategies import Exact, Found, Known, Strategy

_DENSE_STORED = 2048
"""Unknowns, if A is a dense matrix already: its products are slow too."""
_DENSE = 512
"""Unknowns, if A has to be formed."""
_DENSE_COSTLY = 1200
"""Unknowns, if the alternative is hundreds of iterative solves: for a determinant, error bars or several lambdas."""
_DENSE_ENTRIES = 2**25
"""Entries of A, which may be tall."""
_SMALL = 2048
"""Unknowns, up to which more digits and an audit cost less than compiling does."""
_LARGE_FOR_BLACK_BOX = 2**15
"""Unknowns, above which a network's evaluations take longer than compiling them well does."""
_PROBED_DATA, _PROBED_DATA_SPLIT, _MOST_PROBES = 2**14, 2**12, 16
"""The probes hold about this many signs in all, which fixes the value of GCV to 2%, or on a ladder to 4%."""
_FOLDED_DATA = 2**15
"""Cross-validation takes as many folds as fit about this many data in all."""
_AVERAGED = 2**14
"""Data, over which the errors that ADMM leaves average out. With fewer, it must go further for as smooth a lambda."""
_POWER_FOR_LAMBDA = 1.5
"""Below that size, ADMM's tolerance falls as this power of it if lambda is chosen."""
_ERRATIC, _FINEST_FOR_BLACK_BOX = 3, 1e-5
"""The error that L-BFGS leaves is not smooth in the problem, so it goes this much further; but by default, no further
than the second."""
_ROWS = {2**13: 24, 2**21: 16, float("inf"): 6}
"""The length of a basis, by the greatest m + n: long where it is cheap, and short where memory is the limit."""
_UNBINNED = 2048
"""Coefficients in a transform, beyond which the search starts on a summary of them."""
_WIDEST_BAND = 12
"""Taps in a kernel. A sweep costs their square, and an FFT nothing more."""
_BORDER = 2**20
"""Entries in the covariates. Each column takes sweeps of its own."""
_CAPACITANCE = 32
"""The vectors that the capacitance matrices of `UnknownBoundary` may fill."""
_SWEEPS = {2**14: 48, float("inf"): 24}
"""How many lambdas the banded engine takes in a sweep, by the greatest n."""
_SHARING = 256
"""The fewest samples to run together if they share a factorisation, which costs about as much as this many."""
_NEWTON_RTOL, _NEWTON_STEPS = 0.03, 200
"""For CG on the Hessian of a large problem."""
_FAINT = 0.6
"""The power of eps, beside the lambda that balances A and M, below which a gap in the data may be left unfilled."""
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
    if shared and request.quadratic and alike and request.model is None and not request.M._lambda_shape:
        return max(room // (m + n), _SHARING if factorised else 1)
    return 1 if skips else max(room // (m + n) // (n if factorised else 1), 1)


def compile_quickly(request: Request) -> bool:
    """False only where many products repay a slower compilation.

    That is so for a large split problem whose A is no FFT, and for a black box on a large picture.
    """
    if request.black_boxes and request.A.shape[1] > _LARGE_FOR_BLACK_BOX:
        return False
    structure = request.structures[0]
    return request.quadratic or request.A.shape[1] <= _SMALL or structure.convolution or request.A._is_by_fft()


def is_small(problem: ScaledProblem) -> bool:
    """Whether more accuracy, and an audit of the answer, cost too little to matter."""
    return problem.system.A.shape[1] <= _SMALL


def required(problem: ScaledProblem, rtol: Scalar | None) -> Tolerance:
    """What success requires."""
    default = _RTOL["single" if is_single(problem.system.b) or problem.reweighted else "double"][0]
    return Tolerance.of(jnp.full_like(problem.system.unit, default) if rtol is None else rtol)


def outer_tolerances(request: Request, rtol: Scalar | None) -> tuple[Tolerance, Tolerance]:
    """What Gauss-Newton aims for, and what its success requires."""
    b, reweighted = request.arrays.b, request.noise is not None or not request.M._is_quadratic
    default = _RTOL["single" if is_single(b) or reweighted else "double"][0]
    cheap = request.A.shape[1] <= _SMALL and not request.simulated
    tolerance = _RTOL["single" if is_single(b) else "double"][1] if cheap else default
    wanted, needed = (Tolerance.of(jnp.asarray(v if rtol is None else rtol, b.dtype)) for v in (tolerance, default))
    return wanted, needed


def solves_loosely(request: Request) -> bool:
    """Whether the early linear problems of Gauss-Newton are worth a looser tolerance."""
    return request.quadratic and request.A.shape[1] > _SMALL


def _transform(problem: ScaledProblem) -> Transform | None:
    """The basis in which both A and M are diagonal, if there is one."""
    a, m = problem.structures
    basis = first_basis(a.transforms & m.transforms)
    return None if basis is None else basis(problem.system.A.in_shape)


def symmetry_matters(request: Request, rule: ParameterRule, inner: CG | Direct | None) -> bool:
    """Whether a traced kernel, if it is symmetric, gets an exact trace in place of an estimated one."""
    a, m = request.structures
    opens_a_basis = bool(request.bases_of_a[1] & m.transforms) and not a.transforms & m.transforms
    estimated = rule.needs_trace and request.A.shape[1] > _DENSE and inner is None
    return opens_a_basis and estimated and request.quadratic and request.is_least_squares and not request.complex_data


def _band(problem: ScaledProblem) -> tuple[int, int] | None:
    """The band of A, if it is short and M is made of differences."""
    (a, m), system = problem.structures, problem.system
    if a.band is None or m.order is None or jnp.iscomplexobj(system.b) or len(system.A.out_shape) > 1:
        return None
    border = 0 if problem.fidelity.columns is None else problem.fidelity.columns.size
    return a.band if max(sum(a.band), m.order) < _WIDEST_BAND and border <= _BORDER else None


def _swept(problem: ScaledProblem) -> tuple[int, int] | None:
    """`_band`, unless the problem is small and has a kernel. The dense engine is as quick, with more checks."""
    band = _band(problem)
    return None if band is None or (any(band) and _fits(problem.system, _DENSE)) else band


def _structured(problem: ScaledProblem) -> functools.partial[Any] | None:
    """The means to factorise G by the structure of A and M, if there are any."""
    n = problem.system.A.shape[1]
    if (transform := _transform(problem)) is not None:
        return functools.partial(Diagonalised, transform=transform, large=n > _UNBINNED)
    return None if (band := _swept(problem)) is None else _sweeps(band, n)


def _sweeps(band: tuple[int, int], n: int) -> functools.partial[Any]:
    return functools.partial(ExactBanded, band=band, table_size=next(p for size, p in _SWEEPS.items() if n <= size))


def _has_unknown_boundary(problem: ScaledProblem) -> bool:
    """Whether A is a blur with an unknown boundary and no weights, and M knows its symbol on a larger grid."""
    A, M, grid = problem.system.A, problem.system.M, fast_grid(problem.system.A.in_shape)
    if (
        problem.structures[1].opaque
        or A._unknown_boundary_taps() is None
        or (symbol := M.symbol(Fourier(grid))) is None
    ):
        return False
    small = sum((size - n) ** 2 / size for size, n in zip(grid, A.out_shape, strict=True)) <= _CAPACITANCE
    return small and all(n in (1, size) for n, size in zip(jnp.shape(symbol)[::-1], grid[::-1], strict=False))


def _preconditioner(problem: ScaledProblem, inner: CG) -> Preconditioner:
    if inner.automatic and (band := _band(problem)) is not None:
        return Banded(problem.system, band)
    if inner.automatic and _has_unknown_boundary(problem):
        return UnknownBoundary.of(problem.system)
    return inner.prepare(problem.system, varying=problem.fidelity.noise is not None)


def _signs(system: System, rule: ParameterRule, total: int) -> Signs | None:
    count = rule.probe_count() or min(max(rule.thoroughness * total // system.A.shape[0], 1), _MOST_PROBES)
    return draw_signs(count, system, rule.probe_key()) if rule.needs_trace else None


def _hessian_factors(
    problem: ScaledProblem, rule: ParameterRule, inner: CG | Direct | None
) -> Cholesky | Banded | None:
    """A factorisation that is cheap enough to make anew at every step, if there is one."""
    system, (a, _) = problem.system, problem.structures
    if not isinstance(inner, Direct):
        if inner is not None or (rule.needs_trace and rule.probe_count() is not None):
            return None
        # The sweep has no log determinant on an active set.
        if (band := _swept(problem)) is not None and not (rule._is_likelihood and problem.bounds is not None):
            return Banded(system, band)
        # No transform is likely to precondition a matrix, or a function of a plain vector.
        unstructured = a.dense or (a.opaque and len(system.A.in_shape) == 1)
        if not _fits(system, _DENSE_STORED if unstructured else _DENSE):
            return None
    return Cholesky(system, (problem.fidelity.noise is not None, problem.prior is not None))


def _first_order_tolerance(problem: ScaledProblem, tolerance: Tolerance, finest: Scalar | float) -> Tolerance:
    share = min(problem.system.A.shape[0] / _AVERAGED, 1) ** 0.5
    return tolerance._replace(error=jnp.maximum(share * tolerance.error, finest))


def _admm(problem: ScaledProblem, inner: CG, tolerance: Tolerance, chooses_lambda: bool) -> ADMM:
    """With a circulant for its linear solve, if one suits A without its weights."""
    usual = _first_order_tolerance(problem, tolerance, FINEST)
    if chooses_lambda:  # On a small problem, more steps cost little, and lambda then follows its own derivative.
        share = (max(problem.system.A.shape) / _AVERAGED) ** _POWER_FOR_LAMBDA
        if share < 1:
            usual = usual._replace(error=clip(share * tolerance.error, FINEST, usual.error))
    tolerance = usual
    if inner.automatic and problem.fidelity.unweighted is not None and not jnp.iscomplexobj(problem.system.b):
        admm = ADMM.of(problem, tolerance, unweighted=True)
        if Circulant.suits(admm.A, (system := admm.system(problem, admm.scales)).M):
            return dataclasses.replace(admm, linear_step=Circulant.of(system))
    admm = ADMM.of(problem, tolerance, unweighted=False)
    return dataclasses.replace(admm, linear_step=TruncatedCG(inner.prepare(admm.system(problem, admm.scales))))


def _newton(problem: ScaledProblem, preconditioner: Preconditioner, tolerance: Tolerance, to_the_end: bool) -> Newton:
    x = problem.first_estimate
    limits = (eps(x) ** 0.5, step_limit(x)) if to_the_end else (_NEWTON_RTOL, _NEWTON_STEPS)
    return Newton(tolerance, preconditioner, *limits)


def _iterative_descent(
    problem: ScaledProblem,
    inner: CG,
    preconditioner: Preconditioner,
    tolerance: Tolerance,
    rtol_given: bool,
    chooses_lambda: bool,
) -> Descent:
    """ADMM, followed by Newton's method where it may need that."""
    system, a = problem.system, problem.structures[0]
    # ADMM's estimate of its error holds to three digits, if the data have no gaps, and A and the penalty are ours.
    more_digits = rtol_given or is_small(problem) or not (problem.reweighted or is_single(system.b))
    # The preconditioner knows an operator's own mask, as that of `Sense`, but not the gaps that weights leave.
    has_weights = jnp.ndim(problem.fidelity.weights) > 0 or problem.fidelity.unweighted is None
    in_doubt = (system.masked and has_weights) or a.opaque or bool(a.transforms and not all_built_in(system.A))
    in_doubt |= any(term._is_users for term in problem.terms)
    checked = more_digits or in_doubt
    # It can be slow where few unknowns are free, or the problem is not convex.
    kinds = {type(term._unwrapped) for term in problem.terms}
    plain = kinds in ({TotalVariation}, {TotalVariation, Sparsity}) and not isinstance(system.A.in_shape, TreeShape)
    plain &= problem.bounds is None and problem.fidelity.gaussian
    newton = None if plain and not checked else _newton(problem, preconditioner, tolerance, is_small(problem))
    return Descent(_admm(problem, inner, tolerance, chooses_lambda), newton, checked)


def _point_solver(
    problem: ScaledProblem, rule: ParameterRule, descent: Descent, factors: Cholesky | Banded | None
) -> PointSolver:
    noise, m = problem.fidelity.noise, problem.system.A.shape[0]
    signs = _signs(problem.system, rule, _PROBED_DATA_SPLIT) if factors is None else None
    if noise is None or not (noise.independent and rule._takes_held_out):
        return PointSolver(descent, signs, factors if rule.needs_trace else None)
    folds = draw_folds(rule.probe_count() or max(_FOLDED_DATA // m, 1), problem, rule.probe_key())
    return Folds(descent, signs, factors, folds, noise.has_few_counts())


def _for_any_problem(
    problem: ScaledProblem, rule: ParameterRule, inner: CG | Direct | None, tolerance: Tolerance, rtol_given: bool
) -> Strategy:
    system, factors, factorise = problem.system, _hessian_factors(problem, rule, inner), None
    if factors is None:
        inner = inner if isinstance(inner, CG) else CG()
        preconditioner = _preconditioner(problem, inner)
        descent = _iterative_descent(problem, inner, preconditioner, tolerance, rtol_given, rule.known is None)
    else:
        preconditioner, descent = factors, Descent(_newton(problem, factors, tolerance, to_the_end=True))
        factorise = _sweeps(factors.band, system.A.shape[1]) if isinstance(factors, Banded) else DenseGSVD
    if rule.known is not None:
        return Known(tolerance, descent, preconditioner)
    return PathFollowing(tolerance, _point_solver(problem, rule, descent, factors), preconditioner, factorise)


def _for_black_box(
    problem: ScaledProblem, rule: ParameterRule, inner: CG | Direct | None, tolerance: Tolerance, rtol_given: bool
) -> Strategy:
    """Its Hessian is not known, so a factorisation can only precondition."""
    system, noisy = problem.system, problem.fidelity.noise is not None
    if isinstance(inner, Direct) or (inner is None and _fits(system, _DENSE)):
        preconditioner: Preconditioner = Cholesky(system, (noisy, True))
    else:
        preconditioner = (inner or CG()).prepare(system, noisy)
    own_tolerance = _first_order_tolerance(
        problem, tolerance._replace(error=tolerance.error / _ERRATIC), 0.0 if rtol_given else _FINEST_FOR_BLACK_BOX
    )
    descent = Descent((LBFGS if problem.has_objective else Equilibrium)(own_tolerance, preconditioner, rtol_given))
    if not rtol_given:  # the derivative need be no better than x
        tolerance = required(problem, None)
    if rule.known is not None:
        return Known(tolerance, descent, preconditioner)
    return PathFollowing(tolerance, _point_solver(problem, rule, descent, None), preconditioner, None)


def _for_quadratic(
    problem: ScaledProblem, rule: ParameterRule, inner: CG | Direct | None, tolerance: Tolerance, rtol_given: bool
) -> Strategy:
    system = problem.system
    if inner is None and (factorise := _structured(problem)) is not None:
        return Exact(tolerance, factorise(system))
    # An exact trace takes n products with A and M, even if they are functions, and the solution then comes free.
    limit = _DENSE_COSTLY if rule._is_likelihood and inner is None else _DENSE
    small_trace = rule.needs_trace and rule.probe_count() is None and _fits(system, limit)
    inner = inner or (Direct() if small_trace else default_inner(system))
    if isinstance(inner, Direct):
        return Exact(tolerance, DenseGSVD(system))

    preconditioner = _preconditioner(problem, inner)
    # CG that the user cuts short needs a subspace to make up for it.
    if rule.known is not None and not inner.has_limits:
        fixed = Given(Hoisted(preconditioner.at(rule.known), system.zeros()))
        refinement = Refinement(tolerance, fixed)
        if is_small(problem) and not rtol_given:
            refinement = Refinement(tolerance, fixed, eps(system.b) ** 0.6)
        return Known(tolerance, Descent(refinement), fixed)

    trace: DenseGSVD | Probes | None = None
    if small_trace:
        trace = DenseGSVD(system)
    elif (signs := _signs(system, rule, _PROBED_DATA)) is not None:
        trace = Probes(signs, Hessian(preconditioner, tolerance.residual))
    rows = next(rows for size, rows in _ROWS.items() if sum(system.A.shape) <= size)
    return PGKB(tolerance, Growth(inner, preconditioner, tolerance, rule.order), trace, rows)


def plan(
    problem: ScaledProblem,
    rule: ParameterRule,
    inner: CG | Direct | None,
    rtol: Scalar | None,
    steps: int | None = None,
) -> Strategy:
    """The strategy of `Tikhonov`, with any budget of `steps`."""
    single, given = is_single(problem.system.b), rtol is not None
    if not given and (is_small(problem) or (single and problem.quadratic)):  # float32 gradients need the extra digit
        rtol = jnp.full_like(problem.system.unit, _RTOL["single" if single else "double"][1])
    make = _for_quadratic if problem.quadratic else _for_black_box if problem.has_black_box else _for_any_problem
    strategy = make(problem, rule, inner, required(problem, rtol), given)
    return strategy if steps is None else strategy.within(steps)


def needs_refinement_check(problem: ScaledProblem, strategy: Strategy, found: Found) -> Flag | None:
    """Whether to check x by iterative refinement; None for never."""
    factorised = isinstance(found.local.hessian.preconditioner, Cholesky | Banded)
    if isinstance(strategy, Exact) or problem.reweighted:
        return None
    if problem.bounds is not None and factorised and not is_single(found.lam):
        return None
    if is_small(problem):
        return jnp.bool_(True)
    if not (problem.system.masked or problem.structures[0].opaque):
        return None
    # An error in a gap in the data can hide in the rounding, or after a restart from short inner solves.
    faint = found.lam < eps(found.lam) ** _FAINT * problem.system.scale
    return faint | (found.log.steps >= strategy.rows) if isinstance(strategy, PGKB) else faint


def may_share_null_space(problem: ScaledProblem, request: Request, strategy: Strategy) -> Flag | bool:
    """Whether A and M could vanish together on more than constants, with nothing else to find that out."""
    (m, n), M, structure = request.A.shape, problem.system.M, problem.structures[1]
    found_otherwise = isinstance(strategy, Exact) or (is_small(problem) and problem.quadratic)
    # A blur hides no x of small support, unless x runs past the frame. It hides no polynomial of low degree either.
    sees_all = request.structures[0].convolution and not problem.system.masked
    sees_all &= m == n or structure.nullity is not None
    connected = structure.flat and structure.nullity == 1
    connected |= any(term._structure().nullity == 1 for term in problem.terms)
    if found_otherwise or sees_all or connected or structure.definite or problem.has_black_box:
        return False
    return jnp.logical_not(M._ignores_only_constants() | M._is_definite())


def preconditioner_for(problem: ScaledProblem, inner: CG | Direct | None) -> Preconditioner:
    """One for any lambda."""
    return inner.prepare(problem.system) if isinstance(inner, Direct) else _preconditioner(problem, inner or CG())


def factorises_for_ratios(problem: ScaledProblem, rule: ParameterRule) -> bool:
    """Whether the search for the lambdas of `Penalties` should factorise, where one solve would iterate."""
    return problem.quadratic and rule.probe_count() is None and _fits(problem.system, _DENSE_COSTLY)


def covariance(problem: ScaledProblem, lam: Scalar, inner: CG | Direct | None) -> Covariance:
    """For a quadratic problem. One factorisation replaces dozens of solves, so it pays even if A is a function."""
    system = problem.system
    if inner is None and (kind := _structured(problem)) is not None:
        return kind(system)
    limit = _DENSE_STORED if problem.structures[0].dense else _DENSE_COSTLY
    if isinstance(inner, Direct) or (inner is None and _fits(system, limit)):
        return DenseGSVD(system)
    inner = inner or CG()
    precondition = _preconditioner(problem, inner).at(lam)
    if inner.automatic and system.A.bases and _band(problem) is None:  # sharded x and exact sweeps take no levels
        precondition = with_coarse_levels(precondition, lambda v: system.normal(v, lam), system.zeros())
    return Sampled(Given(Hoisted(precondition, system.zeros())), system, lam, is_small(problem))
