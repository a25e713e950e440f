"""The choice of an engine for `Tikhonov`, and of the engine's parts, from a problem's size and structure.

Throughout, A has m rows and n columns, and G = A'A + lam M. For a quadratic problem, `plan` takes the first engine that
applies. An `inner` from the user skips steps 1 and 2, and decides step 3.

    1. transform (`Diagonalised`), if one cosine or Fourier basis makes both A and M diagonal.
    2. banded (`ExactBanded`), if A is a short band and M is made of differences. If A is not diagonal and n is at
       most `_DENSE`, step 3 serves instead.
    3. dense (`DenseGSVD`), if n is within the limit that applies (`_DENSE`, `_DENSE_STORED` or `_DENSE_COSTLY`), and
       either the entries of A and M are known, or the rule needs a trace and the user has set no number of probes.
    4. cg (`Refinement`), if lambda is given and the user has put no limits on CG.
    5. pgkb (`PGKB`) otherwise.

Any other problem is solved by one descent if lambda is given, and along a regularisation path if it is not. It is
called reweighted if it has a noise model or a penalty that is not quadratic. Bounds alone do not make it so.

    6. A black-box prior takes lbfgs (`LBFGS`) if the problem has an objective, and otherwise anderson (`Equilibrium`).
    7. The rest take split. That engine is `Newton` alone if the Hessian is small or banded. Otherwise it is `ADMM`,
       followed by `Newton` where ADMM may fall short.

The default tolerances are `_REQUIRED_RTOL` and `_TIGHT_RTOL`, below. `required` gives what success requires, `plan`
sets the tolerance that an engine works to, and `outer_tolerances` gives both for Gauss-Newton. `_admm` and
`_for_black_box` adjust the tolerance for their first-order methods.

The other public functions make the remaining choices that depend on size: how to run a stack of samples, how to
compile, which checks of the answer are worth their cost, and how to find error bars.
"""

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
"""The most unknowns for a dense factorisation if A is already a dense matrix, whose products are slow too."""
_DENSE = 512
"""The most unknowns for a dense factorisation if A has to be formed first."""
_DENSE_COSTLY = 1200
"""The most unknowns for a dense factorisation that replaces hundreds of iterative solves, as for a determinant,
error bars or several lambdas."""
_DENSE_ENTRIES = 2**25
"""The most entries of A in a dense factorisation. A tall A can be too large even with few unknowns."""
_SMALL = 2048
"""Up to this many unknowns, more digits and a check by iterative refinement cost less than compiling does."""
_LARGE_FOR_BLACK_BOX = 2**15
"""Above this many unknowns, a network's evaluations take longer than compiling them well does."""
_PROBED_DATA = 2**14
"""A probe is a vector of m random signs. The probes of a quadratic problem hold about this many signs in all, which
fixes the value of GCV to 2%."""
_PROBED_DATA_ON_PATH = 2**12
"""The probes on a regularisation path hold about this many signs in all, which fixes the value of GCV to 4%."""
_MOST_PROBES = 16
"""The default number of probes is at most this. Each further probe steadies the trace, but costs a solve."""
_FOLDED_DATA = 2**15
"""Cross-validation solves as many of its five folds as hold about this many data in all, and at least one."""
_DATA_TO_AVERAGE = 2**14
"""The errors that ADMM leaves average out over this many data. With fewer, ADMM must go further for as smooth a
lambda."""
_POWER_FOR_LAMBDA = 1.5
"""If lambda is chosen, ADMM's tolerance falls as this power of a problem's size below `_DATA_TO_AVERAGE`."""
_BLACK_BOX_TIGHTENING = 3
"""The error that L-BFGS leaves is not smooth in the problem, so its tolerance is divided by this factor."""
_FINEST_FOR_BLACK_BOX = 1e-5
"""By default, the tolerance on x for a black-box prior is no finer than this, since each digit costs evaluations."""
_BASIS_ROWS = {2**13: 24, 2**21: 16, float("inf"): 6}
"""The length of a pGKB basis, by the greatest m + n. A basis is long where it costs little, and short where memory
is the limit."""
_UNBINNED = 2048
"""With more coefficients than this in a transform, the search for lambda starts on a histogram of them."""
_WIDEST_BAND = 12
"""The banded engine takes at most this many taps in a convolution. A sweep costs their square, and an FFT nothing more.
"""
_MOST_COVARIATE_ENTRIES = 2**20
"""The banded engine takes at most this many entries in the covariates, since each column takes sweeps of its own."""
_CAPACITANCE_VECTORS = 32
"""The capacitance matrices of `UnknownBoundary` may fill the memory of this many vectors."""
_LAMBDAS_PER_SWEEP = {2**14: 48, float("inf"): 24}
"""The banded engine takes this many lambdas in a sweep, by the greatest n."""
_FEWEST_SHARING = 256
"""At least this many samples run together if they share a factorisation, which costs about as much as they do."""
_NEWTON_RTOL = 0.03
"""The tolerance of CG on the Hessian of a large problem trades the cost of a Newton step against its accuracy."""
_NEWTON_STEPS = 200
"""CG on the Hessian of a large problem takes at most this many steps, which bounds the cost of a Newton step."""
_SMALL_LAMBDA_POWER = 0.6
"""Below eps to this power, times the lambda that balances A and M, a gap in the data may be left unfilled."""
_REFINEMENT_POWER = 0.6
"""By default, the `cg` engine refines a small problem to eps to this power, since the further digits cost little."""
_REQUIRED_RTOL = {"single": 1e-5, "double": 1e-6}
"""By default, success requires this relative residual. A reweighted problem takes the value for single precision."""
_TIGHT_RTOL = {"single": 1e-6, "double": 1e-10}
"""By default, a solve goes on to this relative residual where the further digits cost little."""


def _fits_dense(system: System, limit: int) -> bool:
    """Return whether A has at most `limit` unknowns, and few enough entries to store."""
    m, n = system.A.shape
    return n <= limit and m * n <= _DENSE_ENTRIES


def default_inner(system: System) -> CG | Direct:
    """Return `Direct` if the entries of A and M are known and few, and otherwise `CG`."""
    A, M = system.A.structure(), system.M.structure()
    limit = _DENSE_STORED if A.dense else _DENSE
    return Direct() if not (A.opaque or M.opaque) and _fits_dense(system, limit) else CG()


def samples_at_once(request: Request, shared: bool = True) -> int:
    """Return how many samples of a stack to run together.

    Each sample waits for the slowest, and only shared work repays that wait. If `shared` is false, each sample of a
    small problem holds matrices of its own.
    """
    m, n = request.A.shape
    backend = widths()
    room = backend.entries // (m + n)  # So many samples keep the backend busy.
    alike = all(getattr(request.arrays, name) is None or name in request.shared for name in ("weights", "covariates"))
    factorised = n <= (_DENSE_STORED if request.structures[0].dense else _DENSE)
    has_one_lambda = not request.M._lambda_shape
    if shared and request.quadratic and alike and request.model is None and has_one_lambda:
        return max(room, _FEWEST_SHARING if factorised else 1)
    # A CPU skips the work of a sample that has converged, but only if the samples run one at a time.
    return 1 if backend.skips else max(room // (n if factorised else 1), 1)


def compile_quickly(request: Request) -> bool:
    """Return whether to compile quickly, at some cost in the speed of the program.

    Many products repay a slower compilation for a large split problem whose A is no FFT, and for a black-box prior
    on a large picture.
    """
    if request.black_boxes and request.A.shape[1] > _LARGE_FOR_BLACK_BOX:
        return False
    structure = request.structures[0]
    return request.quadratic or request.A.shape[1] <= _SMALL or structure.convolution or request.A._is_by_fft()


def is_small(problem: ScaledProblem) -> bool:
    """Return whether more accuracy, and a check by iterative refinement, cost too little to matter."""
    return problem.system.A.shape[1] <= _SMALL


def required(problem: ScaledProblem, rtol: Scalar | None) -> Tolerance:
    """Return the tolerance that success requires: that of `rtol`, or else the default."""
    default = _REQUIRED_RTOL["single" if is_single(problem.system.b) or problem.reweighted else "double"]
    return Tolerance.of(jnp.full_like(problem.system.unit, default) if rtol is None else rtol)


def outer_tolerances(request: Request, rtol: Scalar | None) -> tuple[Tolerance, Tolerance]:
    """Return the tolerance that Gauss-Newton works to, and the tolerance that its success requires."""
    b = request.arrays.b
    reweighted = request.noise is not None or not request.M._is_quadratic
    default = _REQUIRED_RTOL["single" if is_single(b) or reweighted else "double"]
    digits_cost_little = request.A.shape[1] <= _SMALL and not request.simulated
    tolerance = _TIGHT_RTOL["single" if is_single(b) else "double"] if digits_cost_little else default
    wanted, needed = (Tolerance.of(jnp.asarray(v if rtol is None else rtol, b.dtype)) for v in (tolerance, default))
    return wanted, needed


def solves_loosely(request: Request) -> bool:
    """Return whether the early linear problems of Gauss-Newton are worth solving to a loose tolerance."""
    return request.quadratic and request.A.shape[1] > _SMALL


def _transform(problem: ScaledProblem) -> Transform | None:
    """Return the basis in which both A and M are diagonal, or None."""
    of_A, of_M = problem.structures
    basis = first_basis(of_A.transforms & of_M.transforms)
    return None if basis is None else basis(problem.system.A.in_shape)


def symmetry_matters(request: Request, rule: ParameterRule, inner: CG | Direct | None) -> bool:
    """Return whether it is worth testing at run time if the taps of a convolution are symmetric.

    Under `jit` the taps are unknown while the engine is chosen. If they are symmetric, the cosine basis may diagonalise
    A as well as M. That changes lambda only where dof would otherwise be estimated by probes.
    """
    of_A, of_M = request.structures
    _, bases_if_symmetric = request.bases_of_a
    opens_a_basis = bool(bases_if_symmetric & of_M.transforms) and not of_A.transforms & of_M.transforms
    estimated = rule.needs_trace and request.A.shape[1] > _DENSE and inner is None
    return opens_a_basis and estimated and request.quadratic and request.is_least_squares and not request.complex_data


def _band(problem: ScaledProblem) -> tuple[int, int] | None:
    """Return the band of A if that band is short and M is made of differences, and otherwise None."""
    of_A, of_M = problem.structures
    system = problem.system
    if of_A.band is None or of_M.order is None or jnp.iscomplexobj(system.b) or len(system.A.out_shape) > 1:
        return None
    border = 0 if problem.fidelity.columns is None else problem.fidelity.columns.size
    return of_A.band if max(sum(of_A.band), of_M.order) < _WIDEST_BAND and border <= _MOST_COVARIATE_ENTRIES else None


def _band_to_sweep(problem: ScaledProblem) -> tuple[int, int] | None:
    """Return the band for the banded engine, or None.

    A small problem whose A is not diagonal is left to the dense engine, which is as quick and makes more checks.
    """
    band = _band(problem)
    return None if band is None or (any(band) and _fits_dense(problem.system, _DENSE)) else band


def _structured_factoriser(problem: ScaledProblem) -> functools.partial[Any] | None:
    """Return a function that factorises G by a transform or by sweeps, or None if A and M allow neither."""
    n = problem.system.A.shape[1]
    if (transform := _transform(problem)) is not None:
        return functools.partial(Diagonalised, transform=transform, large=n > _UNBINNED)
    return None if (band := _band_to_sweep(problem)) is None else _banded_factoriser(band, n)


def _banded_factoriser(band: tuple[int, int], n: int) -> functools.partial[Any]:
    """Return a function that factorises a banded G with n unknowns."""
    table_size = next(lambdas for size, lambdas in _LAMBDAS_PER_SWEEP.items() if n <= size)
    return functools.partial(ExactBanded, band=band, table_size=table_size)


def _has_unknown_boundary(problem: ScaledProblem) -> bool:
    """Return whether A is an unweighted blur with an unknown boundary, and M knows its symbol on a larger grid."""
    A, M = problem.system.A, problem.system.M
    grid = fast_grid(A.in_shape)
    if (
        problem.structures[1].opaque
        or A._unknown_boundary_taps() is None
        or (symbol := M.symbol(Fourier(grid))) is None
    ):
        return False
    small = sum((size - n) ** 2 / size for size, n in zip(grid, A.out_shape, strict=True)) <= _CAPACITANCE_VECTORS
    symbol_fits_grid = all(n in (1, size) for n, size in zip(jnp.shape(symbol)[::-1], grid[::-1], strict=False))
    return small and symbol_fits_grid


def _preconditioner(problem: ScaledProblem, inner: CG) -> Preconditioner:
    """Return the preconditioner for CG: a structured one if `inner` allows it and one suits, or else that of
    `inner`."""
    if inner.automatic and (band := _band(problem)) is not None:
        return Banded(problem.system, band)
    if inner.automatic and _has_unknown_boundary(problem):
        return UnknownBoundary.of(problem.system)
    return inner.prepare(problem.system, varying=problem.fidelity.noise is not None)


def _signs(system: System, rule: ParameterRule, total: int) -> Signs | None:
    """Return the probes for a trace, by default with about `total` signs in all, or None if the rule needs no trace."""
    count = rule.probe_count() or min(max(rule.thoroughness * total // system.A.shape[0], 1), _MOST_PROBES)
    return draw_signs(count, system, rule.probe_key()) if rule.needs_trace else None


def _hessian_factors(
    problem: ScaledProblem, rule: ParameterRule, inner: CG | Direct | None
) -> Cholesky | Banded | None:
    """Return a factorisation of the Hessian that costs little enough to make anew at every step, or None."""
    system = problem.system
    of_A = problem.structures[0]
    if not isinstance(inner, Direct):
        if inner is not None or (rule.needs_trace and rule.probe_count() is not None):
            return None
        # The sweep has no log determinant on an active set.
        if (band := _band_to_sweep(problem)) is not None and not (rule._is_likelihood and problem.bounds is not None):
            return Banded(system, band)
        # No transform is likely to precondition a matrix, or a function of a vector with one axis.
        unstructured = of_A.dense or (of_A.opaque and len(system.A.in_shape) == 1)
        if not _fits_dense(system, _DENSE_STORED if unstructured else _DENSE):
            return None
    return Cholesky(system, (problem.fidelity.noise is not None, problem.prior is not None))


def _first_order_tolerance(problem: ScaledProblem, tolerance: Tolerance, finest: Scalar | float) -> Tolerance:
    """Return the tolerance of a first-order method: `tolerance`, with its error tightened for few data.

    The error is never below `finest`. For ADMM, Newton's method supplies any further digits.
    """
    share = min(problem.system.A.shape[0] / _DATA_TO_AVERAGE, 1) ** 0.5
    return tolerance._replace(error=jnp.maximum(share * tolerance.error, finest))


def _admm(problem: ScaledProblem, inner: CG, tolerance: Tolerance, chooses_lambda: bool) -> ADMM:
    """Return ADMM, with a circulant for its linear step if one suits the unweighted A, and otherwise with CG."""
    usual = _first_order_tolerance(problem, tolerance, FINEST)
    if chooses_lambda:  # On a small problem, more steps cost little, and lambda then follows its own derivative.
        share = (max(problem.system.A.shape) / _DATA_TO_AVERAGE) ** _POWER_FOR_LAMBDA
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
    """Return Newton's method, whose linear solves are accurate if `to_the_end`, and otherwise loose."""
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
    """Return ADMM, followed by Newton's method where ADMM may fall short.

    Newton's method always runs if ADMM's estimate of its own error is not to be trusted. Otherwise it runs only if ADMM
    fails to converge, and is left out for plain total variation, on which ADMM is quick.
    """
    system = problem.system
    of_A = problem.structures[0]
    # ADMM's estimate of its error holds only to three digits.
    only_bounds_in_float64 = not (problem.reweighted or is_single(system.b))
    wants_more_digits = rtol_given or is_small(problem) or only_bounds_in_float64
    # The preconditioner does not know the gaps that weights leave, so ADMM is slow there. It does know a mask that
    # belongs to the operator, as in MRI.
    has_weights = jnp.ndim(problem.fidelity.weights) > 0 or problem.fidelity.unweighted is None
    has_gaps = system.masked and has_weights
    # The estimate is known to hold only for the built-in operators and penalties.
    has_users_operator = of_A.opaque or bool(of_A.transforms and not all_built_in(system.A))
    has_users_term = any(term._is_users for term in problem.terms)
    always_finishes = wants_more_digits or has_gaps or has_users_operator or has_users_term

    # ADMM can be slow where few unknowns are free, or the problem is not convex.
    kinds = {type(term._unwrapped) for term in problem.terms}
    is_total_variation = kinds in ({TotalVariation}, {TotalVariation, Sparsity})
    is_one_array = not isinstance(system.A.in_shape, TreeShape)
    admm_is_quick = is_total_variation and is_one_array and problem.bounds is None and problem.fidelity.gaussian
    newton = None
    if always_finishes or not admm_is_quick:
        newton = _newton(problem, preconditioner, tolerance, is_small(problem))
    return Descent(_admm(problem, inner, tolerance, chooses_lambda), newton, always_finishes)


def _point_solver(
    problem: ScaledProblem, rule: ParameterRule, descent: Descent, factors: Cholesky | Banded | None
) -> PointSolver:
    """Return the solver for one point of the regularisation path, with its probes or its folds."""
    noise, m = problem.fidelity.noise, problem.system.A.shape[0]
    signs = _signs(problem.system, rule, _PROBED_DATA_ON_PATH) if factors is None else None
    if noise is None or not (noise.independent and rule._takes_held_out):
        return PointSolver(descent, signs, factors if rule.needs_trace else None)
    folds = draw_folds(rule.probe_count() or max(_FOLDED_DATA // m, 1), problem, rule.probe_key())
    return Folds(descent, signs, factors, folds, noise.has_few_counts())


def _for_split(
    problem: ScaledProblem, rule: ParameterRule, inner: CG | Direct | None, tolerance: Tolerance, rtol_given: bool
) -> Strategy:
    """Return the strategy for a problem that is not quadratic and has no black-box prior."""
    system = problem.system
    factors = _hessian_factors(problem, rule, inner)
    factorise = None
    if factors is None:
        inner = inner if isinstance(inner, CG) else CG()
        preconditioner = _preconditioner(problem, inner)
        descent = _iterative_descent(problem, inner, preconditioner, tolerance, rtol_given, rule.known is None)
    else:
        preconditioner = factors
        descent = Descent(_newton(problem, factors, tolerance, to_the_end=True))
        factorise = _banded_factoriser(factors.band, system.A.shape[1]) if isinstance(factors, Banded) else DenseGSVD
    if rule.known is not None:
        return Known(tolerance, descent, preconditioner)
    return PathFollowing(tolerance, _point_solver(problem, rule, descent, factors), preconditioner, factorise)


def _for_black_box(
    problem: ScaledProblem, rule: ParameterRule, inner: CG | Direct | None, tolerance: Tolerance, rtol_given: bool
) -> Strategy:
    """Return the strategy for a black-box prior, whose Hessian is unknown, so that factors can only precondition."""
    system = problem.system
    noisy = problem.fidelity.noise is not None
    if isinstance(inner, Direct) or (inner is None and _fits_dense(system, _DENSE)):
        preconditioner: Preconditioner = Cholesky(system, (noisy, True))
    else:
        preconditioner = (inner or CG()).prepare(system, noisy)
    own_tolerance = _first_order_tolerance(
        problem,
        tolerance._replace(error=tolerance.error / _BLACK_BOX_TIGHTENING),
        0.0 if rtol_given else _FINEST_FOR_BLACK_BOX,
    )
    descent = Descent((LBFGS if problem.has_objective else Equilibrium)(own_tolerance, preconditioner, rtol_given))
    if not rtol_given:  # The derivative need be no more accurate than x.
        tolerance = required(problem, None)
    if rule.known is not None:
        return Known(tolerance, descent, preconditioner)
    return PathFollowing(tolerance, _point_solver(problem, rule, descent, None), preconditioner, None)


def _for_quadratic(
    problem: ScaledProblem, rule: ParameterRule, inner: CG | Direct | None, tolerance: Tolerance, rtol_given: bool
) -> Strategy:
    """Return the strategy for a quadratic problem, by steps 1 to 5 of this module's docstring."""
    system = problem.system
    if inner is None and (factorise := _structured_factoriser(problem)) is not None:
        return Exact(tolerance, factorise(system))
    # An exact trace takes n products with A and M, even if they are functions, and the solution then comes free.
    limit = _DENSE_COSTLY if rule._is_likelihood and inner is None else _DENSE
    small_trace = rule.needs_trace and rule.probe_count() is None and _fits_dense(system, limit)
    inner = inner or (Direct() if small_trace else default_inner(system))
    if isinstance(inner, Direct):
        return Exact(tolerance, DenseGSVD(system))

    preconditioner = _preconditioner(problem, inner)
    # CG that the user cuts short needs a subspace to make up for it.
    if rule.known is not None and not inner.has_limits:
        fixed = Given(Hoisted(preconditioner.at(rule.known), system.zeros()))
        refinement = Refinement(tolerance, fixed)
        if is_small(problem) and not rtol_given:
            refinement = Refinement(tolerance, fixed, eps(system.b) ** _REFINEMENT_POWER)
        return Known(tolerance, Descent(refinement), fixed)

    trace: DenseGSVD | Probes | None = None
    if small_trace:
        trace = DenseGSVD(system)
    elif (signs := _signs(system, rule, _PROBED_DATA)) is not None:
        trace = Probes(signs, Hessian(preconditioner, tolerance.residual))
    rows = next(rows for size, rows in _BASIS_ROWS.items() if sum(system.A.shape) <= size)
    return PGKB(tolerance, Growth(inner, preconditioner, tolerance, rule.order), trace, rows)


def plan(
    problem: ScaledProblem,
    rule: ParameterRule,
    inner: CG | Direct | None,
    rtol: Scalar | None,
    steps: int | None = None,
) -> Strategy:
    """Return the strategy of `Tikhonov`, held to an iteration budget of `steps` if one is given."""
    single = is_single(problem.system.b)
    given = rtol is not None
    # In float32, the gradients of a quadratic problem need the extra digit.
    if not given and (is_small(problem) or (single and problem.quadratic)):
        rtol = jnp.full_like(problem.system.unit, _TIGHT_RTOL["single" if single else "double"])
    if problem.quadratic:
        choose = _for_quadratic
    elif problem.has_black_box:
        choose = _for_black_box
    else:
        choose = _for_split
    strategy = choose(problem, rule, inner, required(problem, rtol), given)
    return strategy if steps is None else strategy.within(steps)


def needs_refinement_check(problem: ScaledProblem, strategy: Strategy, found: Found) -> Flag | None:
    """Return whether to check x by iterative refinement, or None if the check need not even be traced."""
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
    small_lambda = found.lam < eps(found.lam) ** _SMALL_LAMBDA_POWER * problem.system.scale
    return small_lambda | (found.log.steps >= strategy.rows) if isinstance(strategy, PGKB) else small_lambda


def may_share_null_space(problem: ScaledProblem, request: Request, strategy: Strategy) -> Flag | bool:
    """Return whether A and M could vanish together on more than constants, with no other check to find that out."""
    m, n = request.A.shape
    M = problem.system.M
    structure = problem.structures[1]
    found_otherwise = isinstance(strategy, Exact) or (is_small(problem) and problem.quadratic)
    # A blur hides no x of small support, unless x runs past the frame. It hides no polynomial of low degree either.
    sees_all = request.structures[0].convolution and not problem.system.masked
    sees_all &= m == n or structure.nullity is not None
    # A penalty on differences that join all the entries vanishes only on constants, which are tested elsewhere.
    connected = structure.flat and structure.nullity == 1
    connected |= any(term._structure().nullity == 1 for term in problem.terms)
    if found_otherwise or sees_all or connected or structure.definite or problem.has_black_box:
        return False
    return jnp.logical_not(M._ignores_only_constants() | M._is_definite())


def preconditioner_for(problem: ScaledProblem, inner: CG | Direct | None) -> Preconditioner:
    """Return a preconditioner that serves any lambda."""
    return inner.prepare(problem.system) if isinstance(inner, Direct) else _preconditioner(problem, inner or CG())


def factorises_for_ratios(problem: ScaledProblem, rule: ParameterRule) -> bool:
    """Return whether the search for the lambdas of `Penalties` should factorise, where one solve would iterate."""
    return problem.quadratic and rule.probe_count() is None and _fits_dense(problem.system, _DENSE_COSTLY)


def covariance(problem: ScaledProblem, lam: Scalar, inner: CG | Direct | None) -> Covariance:
    """Return the means to apply G^-1 for the error bars of a quadratic problem.

    One factorisation replaces dozens of solves, so it pays even if A is a function.
    """
    system = problem.system
    if inner is None and (kind := _structured_factoriser(problem)) is not None:
        return kind(system)
    limit = _DENSE_STORED if problem.structures[0].dense else _DENSE_COSTLY
    if isinstance(inner, Direct) or (inner is None and _fits_dense(system, limit)):
        return DenseGSVD(system)
    inner = inner or CG()
    precondition = _preconditioner(problem, inner).at(lam)
    # Coarse levels serve neither a sharded x, for which A lists no bases, nor a sweep, which is exact already.
    if inner.automatic and system.A.bases and _band(problem) is None:
        precondition = with_coarse_levels(precondition, lambda v: system.normal(v, lam), system.zeros())
    return Sampled(Given(Hoisted(precondition, system.zeros())), system, lam, is_small(problem))
