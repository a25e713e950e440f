"""Error bars, from a Gaussian approximation to the posterior of x.

With noise of deviation s and a quadratic penalty, the posterior is a Gaussian about the minimiser, with the
covariance s^2 G^-1, where G = A'A + lam M. For any other problem, G is the Hessian of a quadratic model at the
minimiser, which is Laplace's approximation. An active bound adds curvature of its own. `solvers.plan.covariance`
decides whether G^-1 is factorised or estimated from solves.
"""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.scipy.special
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, PRNGKeyArray

from .linear.base import Covariance
from .operators.algebra import Diagonal
from .operators.base import Hermitian, Operator
from .operators.inputs import ravel_stack, shape_of
from .operators.transforms import by_parts
from .plumbing.arrays import (
    Index,
    Scalar,
    Shape,
    Vector,
    is_concrete,
    join,
    mean,
    safe_divisor,
    safe_norm,
    split,
    sqrt,
    stop_gradient,
    where,
)
from .plumbing.limits import count, number
from .problem.arguments import read, takes_keywords
from .problem.checks import has_negative_curvature
from .problem.normalise import normalise
from .problem.request import Request
from .problem.scaled import ScaledProblem, System
from .solution import Code, Outcome, Solution, Status, flag, worst
from .solvers.compiling import compiled, unsplit
from .solvers.plan import covariance, samples_at_once
from .solvers.result import raise_or_warn, with_trees
from .solvers.tikhonov import Tikhonov

_SPARE_DATA = 16
"""An estimate of m - dof is good to a few percent if it exceeds its own standard error by this factor."""


class Laplace(NamedTuple):
    """The Gaussian approximation to the posterior of one sample.

    The covariance is noise_std^2 G^-1, where G is the Hessian of `system` at `lam`.
    """

    request: Request
    problem: ScaledProblem
    system: System
    lam: Scalar
    inverse: Covariance
    residual_norm: Scalar
    """The norm of the standardised residual, which should be white noise."""

    @staticmethod
    def at(request: Request, mode: Vector, lam: Vector, given_std: Scalar, inner: Any) -> "Laplace":
        """Return the approximation about `mode`. `given_std` is the user's `noise_std`, or NaN."""
        one_lambda = request.with_one_lambda(lam)
        x = request.to_internal(mode)
        request, lam = one_lambda
        request = request if request.model is None else request.linearised(x)
        problem = normalise(request, remove_offset=True)[0]
        bounds = request.arrays.bounds
        x = (x if problem.centre is None else x - problem.centre) / problem.x_unit
        lam = lam / problem.lam_unit
        system = problem.newton_model(x)
        residual_norm = safe_norm(problem.fidelity.fit(x).standardised)
        if bounds is not None:
            # With the multiplier g, the posterior decays from a bound as exp(-g t / s^2), so its variance is s^4 / g^2.
            # A curvature of (g / s)^2 gives the same.
            multiplier = where((mode == bounds[0]) | (mode == bounds[1]), system.descent(x, lam), 0)
            s = safe_divisor(
                _given_or(given_std / (1 + request.complex_data) ** 0.5, residual_norm / jnp.sqrt(system.size))
            )
            barrier = Diagonal(x.shape, (multiplier * (system.unit / s)) ** 2 / lam)
            system = dataclasses.replace(system, M=system.M + barrier, free=bounds[0] < bounds[1])
        system = system.homogeneous()
        structures = problem.structures if problem.quadratic else (system.A.structure(), system.M.structure())
        model = stop_gradient(dataclasses.replace(problem, system=system, structures=structures))
        return Laplace(request, problem, system, lam, covariance(model, stop_gradient(lam), inner), residual_norm)

    def _unit(self, noise_std: Scalar) -> Scalar:
        """Return the factor from the root of G^-1 to a deviation. Each part of a complex datum has half its
        variance."""
        return noise_std / self.system.unit * self.problem.x_unit / (1 + self.request.complex_data) ** 0.5

    def summary(
        self, noise_std: Scalar, residual_norm: Scalar, solved: Scalar, key: PRNGKeyArray
    ) -> tuple[Scalar, Scalar, Vector, Vector, Outcome]:
        """Return `noise_std`, dof, the deviation and the resolution of each unknown, and the outcome.

        `noise_std` is estimated if it is NaN. `residual_norm` is the solve's, from before an offset was added to x
        and rounded it. `solved` is the solve's m - dof, or NaN.
        """
        residual_norm = residual_norm if self.request.noise is None else self.residual_norm
        diagonals = self.inverse.diagonals(self.system, self.lam, jax.random.bits(key, dtype=jnp.uint32))
        variance, resolution = map(self.system.restrict, diagonals)
        dof = jnp.sum(resolution)
        residual_dof = (self.system.size - dof) / (1 + self.request.complex_data)
        doubtful = jnp.isnan(noise_std) & jnp.isnan(solved) & (residual_dof < _SPARE_DATA * self.inverse.dof_error(dof))
        residual_dof = _given_or(solved, stop_gradient(residual_dof)) + (residual_dof - stop_gradient(residual_dof))
        noise_std = _given_or(noise_std, residual_norm / jnp.sqrt(residual_dof))
        if self.request.split:
            variance, resolution = variance[0] + variance[1], (resolution[0] + resolution[1]) / 2
        std = self._unit(noise_std) * sqrt(variance)
        code = self.inverse.covariance_fault(*stop_gradient((self.system, self.lam)))
        if self.problem.has_black_box:
            M = stop_gradient(self.system.M)
            code = worst(code, flag(has_negative_curvature(M, self.system.m_norm, variance.dtype), Code.INDEFINITE_M))
        code = worst(code, flag(doubtful | ~jnp.isfinite(mean(std)), Code.INEXACT_ERROR_BARS))
        return noise_std, dof + self.problem.fidelity.covariate_count, std, resolution, code

    def times(self, noise_std: Scalar, v: Vector) -> Vector:
        """Return the covariance times v."""
        unit = self._unit(noise_std)
        restrict = self.system.restrict

        def K(v: Vector) -> Vector:
            return restrict(self.inverse.times(self.system, self.lam, restrict(v)))

        if not self.request.split:
            return unit * (unit * K(v))
        # K is the covariance of the parts, and is linear only over the reals. E x x^H v = K v - i K (i v).
        Kv, Kiv = map(join, lax.map(K, jnp.stack([split(v), split(1j * v)])))
        return unit * (unit * (Kv - 1j * Kiv))

    def samples(self, noise_std: Scalar, keys: PRNGKeyArray) -> Vector:
        """Return a random deviation from the mode for each key."""

        def sample(key: PRNGKeyArray) -> Vector:
            fresh = (jax.random.fold_in(key, i) for i in itertools.count())

            def white(shape: Shape) -> Vector:
                return jax.random.normal(next(fresh), shape, self.system.b.dtype)

            x = self.inverse.sample(self.system, self.lam, white)
            return self._unit(noise_std) * self.request.from_internal(self.system.restrict(x))

        return self.inverse.map_samples(self.system, sample, keys)


def _given_or(given: Scalar, estimate: Scalar) -> Scalar:
    return where(jnp.isnan(given), estimate, given)


class Posterior(eqx.Module):
    """x as a Gaussian about `solution.x`, with the covariance noise_std^2 (A'A + lam M)^-1.

    It takes A, M and lam to be right. For a stack, each field has an entry per sample.
    """

    solution: Solution
    """What `solve` would return."""
    noise_std: Float[Array, "*batch"]
    """The deviation of one weighted datum: as given, or |Ax - b| / sqrt(m - dof)."""
    dof: Float[Array, "*batch"]
    """The degrees of freedom of the fit."""
    std: Float[Array, "*n"]
    """The standard deviation of each unknown."""
    resolution: Float[Array, "*n"]
    """How much of a change in each true unknown shows in its own estimate: the diagonal of (A'A + lam M)^-1 A'A."""
    status: Status
    """The status of the solve, or that of the error bars if it is worse."""
    _request: Request = eqx.field(repr=False)
    _inner: Any = eqx.field(repr=False)
    _given_std: Float[Array, "*batch"] = eqx.field(repr=False)
    """The user's `noise_std`, or NaN if it was estimated."""

    @property
    def ok(self) -> Bool[Array, "*batch"]:
        return self.status.code == Code.SUCCESS

    def _flat(self, tree: Any) -> Vector:
        return ravel_stack("x", tree, self._request.x_shape)

    @property
    def _x(self) -> Vector:
        return self._flat(self.solution.x)

    def _call(self, fn: Any, *args: Any) -> Any:
        """Return `fn`, compiled, on the request, then `args`, then the arguments of `_each`."""
        mode = self._inner, self._x, self.solution.lam, self._given_std, self.noise_std
        return compiled(fn, unsplit, self._request, *args, *mode)

    @property
    def covariance(self) -> Operator:
        """An operator on arrays shaped like x. Each product is a solve."""
        return _CovarianceOperator(self)

    def sample(self, key: PRNGKeyArray, n: int = 1) -> Inexact[Array, "samples *n"]:
        """Return `n` draws, on a first axis. A draw that crosses a bound is reflected in that bound."""
        x = self._x + self._call(_samples, key, count("n", n))
        bounds = self._request.arrays.bounds
        return self._request.unravel(x if bounds is None else jnp.clip(2 * jnp.clip(x, *bounds) - x, *bounds), 1)

    def interval(self, level: Any = 0.95) -> tuple[Vector, Vector]:
        """Return the ends of a range that holds each unknown, or each part of a complex one, with this probability."""
        if is_concrete(level) and not 0 < level < 1:
            raise ValueError(f"level is a probability, such as 0.95, but is {level}.")
        x = self._x
        bounds = self._request.arrays.bounds or (None, None)
        half = self._flat(self.std) * jax.scipy.special.ndtri((1 + jnp.asarray(level, x.real.dtype)) / 2)
        if jnp.iscomplexobj(x):
            low, high = x - half * 1j**0.5, x + half * 1j**0.5
        else:
            low, high = jnp.clip(x - half, *bounds), jnp.clip(x + half, *bounds)
        return self._request.unravel(low), self._request.unravel(high)


class _CovarianceOperator(Hermitian):
    """The covariance of a `Posterior`, as an operator."""

    posterior: Posterior

    def __init__(self, posterior: Posterior) -> None:
        super().__init__(shape_of(posterior.std) if posterior.dof.ndim == 0 else posterior._x.shape)
        self.posterior = posterior

    def mv(self, x: Vector) -> Vector:
        dtype = self.posterior._x.dtype
        if jnp.iscomplexobj(self.posterior._x):
            return self.posterior._call(_products, x.astype(dtype))
        return by_parts(lambda part: self.posterior._call(_products, part.astype(dtype)), x)

    def diagonal(self) -> Float[Array, "*n"]:
        return self.posterior._flat(self.posterior.std) ** 2


@takes_keywords
def posterior(
    A: Any,
    b: Any,
    M: Any = None,
    solver: Tikhonov = Tikhonov(),
    *,
    noise_std: Any = None,
    key: PRNGKeyArray | None = None,
    throw: bool = True,
    **options: Any,
) -> Posterior:
    """Solve, and say how far to trust x.

    The error bars are exact if the engine is `transform` or `banded`, or there are up to 1,200 unknowns, or 2,048 for a
    dense matrix. Otherwise they come from 61 more solves, or up to 8 times as many if there are gaps in the data or few
    unknowns. `std` is then good to about 4%, and `resolution` on average over a few neighbours.

    Args:
        A: as in `solve`.
        b: as in `solve`.
        M: as in `solve`, but not a `Denoiser` or a `LearnedPenalty`.
        solver: a `Tikhonov`.
        noise_std: the deviation of one weighted datum, if it is known.
        key: seeds the estimates for a large problem.
        throw: as in `solve`. It acts on the status of the error bars too.
        options: the other keywords of `solve`.

    Returns:
        A `Posterior`.

    Example:
        ```python
        p = pg.problems.shaw(64)
        low, high = pg.posterior(p.A, p.b, pg.GradientPenalty(64)).interval(0.95)
        assert jnp.mean((low < p.x_true) & (p.x_true < high)) > 0.9
        ```
    """
    if not isinstance(solver, Tikhonov):
        raise TypeError(f"posterior needs the minimiser, so its solver is Tikhonov(...), not {type(solver).__name__}.")
    request = read(A, b, M, **options)
    _require_fixed_density(request)
    solution = solver.answer(request, throw=False)
    result = _with_error_bars(_request_for_covariance(request, solution), solution, solver.inner, noise_std, key)
    return raise_or_warn(result, result.status, stacklevel=3) if throw else result


def _require_fixed_density(request: Request) -> None:
    """Refuse a prior that changes with the estimate, or that has no density."""
    if request.M._is_learned:
        raise TypeError(
            "posterior needs a fixed M. Call the LearnedPenalty on an estimate, and pass the M that it gives."
        )
    if any(prior.steepest is not None for prior in request.black_boxes):
        raise TypeError("posterior needs a prior with a density, which a Denoiser lacks. Use a convex Regularizer.")


def _request_for_covariance(request: Request, solution: Solution) -> Request:
    """Return the request with no reliance on a kernel's symmetry, and with any simulator linearised at x."""
    # A change in a kernel need not keep its symmetry, and the derivative of the covariance would show that.
    request = request.with_bases(request.bases_of_a[0])
    if request.simulated:  # The simulator is linearised once, so that no later product or sample calls it.
        request = request.linearised(request.to_internal(solution.x), reuse=True)
    return request


def _residual_dof_of_solve(request: Request, solution: Solution) -> Scalar:
    """Return the solve's own m - dof, or NaN if there is a noise model or the penalty is not quadratic.

    The solve's value has no cancellation, and counts only the unknowns that no bound holds.
    """
    usable = request.noise is None and request.M._is_quadratic
    assert solution.noise_std is not None
    return stop_gradient(solution.residual_norm / (solution.noise_std if usable else jnp.nan)) ** 2


def _with_error_bars(
    request: Request, solution: Solution, inner: Any, noise_std: Any, key: PRNGKeyArray | None
) -> Posterior:
    """Return the `Posterior` about a solution. `noise_std` and `key` are the arguments of `posterior`."""
    given = jnp.full_like(solution.residual_norm, jnp.nan if noise_std is None else number("noise_std", noise_std))
    key = jax.random.key(0) if key is None else key
    mode = inner, solution.x, solution.lam, given
    residual_dof = _residual_dof_of_solve(request, solution)
    noise_std, dof, std, resolution, code = compiled(
        _summaries, unsplit, request, key, *mode, given, solution.residual_norm, residual_dof
    )
    status = Status(jnp.where(solution.status.failed, solution.status.code, worst(solution.status.code, code)))
    std, resolution = request.unravel(std), request.unravel(resolution)
    return Posterior(with_trees(request, solution), noise_std, dof, std, resolution, status, request, inner, given)


def _each(
    fn: Callable[..., Any], request: Request, inner: Any, x: Vector, lam: Vector, given_std: Vector, *more: Any
) -> Any:
    """Return `fn(laplace, *more)` for each sample of a stack, where `laplace` is that sample's `Laplace`."""

    def one(sample: Request, x: Vector, lam: Vector, given_std: Scalar, *more: Any) -> Any:
        return fn(Laplace.at(sample, x, lam, given_std, inner), *more)

    return request.map(one, x, lam, given_std, *more, at_once=samples_at_once(request, shared=False))


def _summaries(request: Request, key: PRNGKeyArray, *args: Any) -> Any:
    return _each(lambda laplace, *sizes: laplace.summary(*sizes, key), request, *args)


def _products(request: Request, v: Vector, *args: Any) -> Vector:
    return _each(Laplace.times, request, *args, v)


def _samples(request: Request, key: PRNGKeyArray, n: int, *args: Any) -> Vector:
    def samples(laplace: Laplace, noise_std: Scalar, index: Index) -> Vector:
        return laplace.samples(noise_std, jax.random.split(jax.random.fold_in(key, index), n))

    indices = jnp.arange(args[-1].size, dtype=jnp.int32).reshape(args[-1].shape)
    return jnp.moveaxis(_each(samples, request, *args, indices), request.stack[0], 0)
