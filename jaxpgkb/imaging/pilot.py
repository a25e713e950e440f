"""A picture in two solves: a pilot that chooses lambda, and then a solve on all the data at that lambda.

For a large picture, the pilot has only the `tiles` of a sample. It also shows how much noise passes into x. Most steps
of a solve to convergence change x by far less than that noise, so the second solve stops before them.

For a `RidgeNetwork` in colour, the pilot has only the brightness. A JPEG keeps next to no noise in the differences of
colour, so GCV on all three colours would choose far too little.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ..operators.convolution import Convolution
from ..operators.penalty import Penalty
from ..penalties.edges import TotalVariation, spread
from ..penalties.learned import LearnedPenalty
from ..penalties.ridge import RidgeNetwork
from ..plumbing.arrays import Scalar, Vector, abs2, cast, safe_divisor, stop_gradient, where
from ..problem.arguments import read
from ..problem.noise import Noise
from ..problem.request import Request
from ..rules.gcv import GCV
from ..rules.known import Fixed
from ..selection.points import Counted
from ..solution import Solution, Status, worst
from ..solvers.base import layout_of_solution
from ..solvers.compiling import compiled
from ..solvers.result import raise_or_warn
from ..solvers.tikhonov import Pilot, Tikhonov
from ..solving import solve
from .tiles import Layout, Sample

_COLOUR_OVER_GREY = 1.5
"""The best lambda of a `RidgeNetwork` for three colours, over that for their mean, which has less noise."""
_FREQUENCIES = 64
"""The least side of the grid on which the kernel's gains are found."""


def needs_pilot(A: Convolution, image: Vector, M: Any, solver: Any, options: dict[str, Any]) -> bool:
    """Whether `solve_with_pilot` takes the place of `solve`."""
    if not isinstance(solver, Tikhonov) or not isinstance(solver.rule, GCV | Fixed) or jnp.iscomplexobj(image):
        return False
    if jnp.iscomplexobj(A.psf) or any(options.get(name) is not None for name in ("whiten", "covariates")):
        return False
    by_brightness = isinstance(M, RidgeNetwork) and M._has_colours(A.out_shape) and A.psf.shape[-1] == 1
    return (by_brightness and solver.rule.known is None) or _layout(A, M, solver, options) is not None


def _layout(A: Convolution, M: Any, solver: Tikhonov, options: dict[str, Any]) -> Layout | None:
    """That of the sample; None if the problem has to be solved whole, or is too small to gain."""
    if solver.rtol is not None or solver.inner is not None or solver.budgeted:
        return None
    if options.get("prior_mean") is not None:  # The detail of the data would say nothing of that in x - prior_mean.
        return None
    # Only these penalties are known to be the same all over the picture. A quadratic one has faster engines.
    if isinstance(M, RidgeNetwork):
        suits = M.ndim == 2 and A.psf.shape[2:] in ((), (1,))
    elif isinstance(M, LearnedPenalty):  # Any other needs a lambda of its own, which gaps would make slow to find.
        suits = M.noise_aware and A.psf.ndim == 2
    else:
        suits = isinstance(M, TotalVariation) and M.weights is None and A.psf.ndim == 2
    if not suits or A.psf.ndim < 2:
        return None
    return Layout.of(A.out_shape[:2], A.psf.shape[:2])


def solve_with_pilot(
    A: Convolution, image: Vector, M: Penalty, solver: Any, *, throw: bool = True, **options: Any
) -> Solution:
    """As `solve`."""
    request = read(A, image, M, **options)
    solver.admit(request)
    solver = cast(solver, request.arrays.b.dtype)
    solution = compiled(_solve_stack, layout_of_solution, request, M, solver, _layout(A, M, solver, options))
    return raise_or_warn(solution, solution.status, stacklevel=4) if throw else solution


def _solve_stack(request: Request, M: Penalty, solver: Tikhonov, layout: Layout | None) -> Solution:
    """With no `layout`, the pilot has the whole frame."""
    return request.map(lambda one: _solve_one(one, M, solver, layout), at_once=1)


class _Deblurring(NamedTuple):
    """A problem of deblurring. Its arrays, but for the kernel, have the shape of the data."""

    psf: Vector
    boundary: Any
    noise: Noise | None
    b: Vector
    weights: Vector | None
    prior_mean: Vector | None
    bounds: tuple[Vector, Vector] | None
    counted: Vector
    """The data over which the rule's sums run."""

    @staticmethod
    def of(request: Request) -> "_Deblurring":
        A, arrays = request.A, request.arrays
        assert isinstance(A, Convolution)
        prior_mean, bounds = jax.tree.map(A.crop, (arrays.prior_mean, arrays.bounds))
        everywhere = jnp.ones(arrays.b.shape, bool)
        return _Deblurring(A.psf, A.boundary, request.noise, arrays.b, arrays.weights, prior_mean, bounds, everywhere)

    @property
    def observed(self) -> Vector:
        return jnp.ones(self.b.shape, bool) if self.weights is None else self.weights != 0

    def brightness(self) -> "_Deblurring":
        """The mean of the colours."""
        b, prior_mean, bounds = jax.tree.map(lambda v: jnp.mean(v, -1), (self.b, self.prior_mean, self.bounds))
        weights = None if self.weights is None else jnp.min(self.weights, -1)
        psf, counted = self.psf[..., 0], self.counted[..., 0]
        return _Deblurring(psf, self.boundary, self.noise, b, weights, prior_mean, bounds, counted)

    def sampled(self, layout: Layout) -> "_Deblurring":
        """For a picture in grey."""
        sample = Sample.of(layout, stop_gradient(self.b), self.observed)
        b, weights, bounds = jax.tree.map(sample.take, (self.b, self.weights, self.bounds))
        weights = where(sample.has_data, 1 if weights is None else weights, 0).astype(b.dtype)
        return _Deblurring(self.psf, "unknown", self.noise, b, weights, None, bounds, layout.near_cores(0))

    def level(self) -> Scalar:
        return jnp.mean(self.b, where=self.observed)

    def spread(self) -> Scalar:
        """About that of the first estimate of x, which is flat where there are no data."""
        return spread(where(self.observed, self.b - self.level(), 0))

    @property
    def A(self) -> Convolution:
        return Convolution(self.psf, self.b.shape, self.boundary)

    def with_margins(self, like_b: Vector, mode: str = "edge") -> Vector:
        """An array like x."""
        return jnp.pad(like_b, self.A.margins, mode) if self.boundary == "unknown" else like_b

    def choose_lambda(self, M: Penalty, solver: Tikhonov) -> Solution:
        """The pilot solve. Its x is rough."""
        A = self.A
        prior_mean, bounds = jax.tree.map(self.with_margins, (self.prior_mean, self.bounds))
        counted = Counted(self.counted, self.with_margins(self.counted, "constant"))
        solver = solver._with(counted=counted, keep_iterates=False, progress=False)
        M = M._resized(A.in_shape) if isinstance(M, TotalVariation) else M
        options = {"weights": self.weights, "prior_mean": prior_mean, "bounds": bounds, "noise": self.noise}
        return solve(A, self.b, M, solver, throw=False, **options)


def _solve_one(request: Request, M: Penalty, solver: Tikhonov, layout: Layout | None) -> Solution:
    whole, chooses = _Deblurring.of(request), solver.rule.known is None
    by_brightness = isinstance(M, RidgeNetwork) and whole.b.ndim == 3
    frame = whole.brightness() if by_brightness else whole
    part = frame if layout is None else frame.sampled(layout)

    # A LearnedPenalty starts from total variation. That is also the quickest way to the noise alone.
    by_edges = isinstance(M, LearnedPenalty) or (isinstance(M, RidgeNetwork) and not chooses)
    first_M = TotalVariation(part.b.shape) if by_edges else M
    chooser = (solver if chooses else Tikhonov())._with(examines_residual=by_brightness)
    found = part.choose_lambda(first_M, chooser)
    assert found.dof is not None and found.noise_std is not None
    dof_share = found.dof / jnp.sum(part.observed, dtype=part.b.dtype)
    dof = dof_share * jnp.sum(whole.observed, dtype=part.b.dtype)
    noise_in_x = None if layout is None else stop_gradient(_noise_in_x(part, found.noise_std, dof_share))
    solver = solver._with(pilot=Pilot(found.lam, found.noise_std, dof, noise_in_x))
    request = request if layout is None else _started_at_the_data(request, whole)
    if not chooses:
        return solver.answer(request, throw=False)

    if isinstance(M, RidgeNetwork):
        factor: Any = _COLOUR_OVER_GREY if by_brightness else 1
        if M.scale is None and layout is not None:  # The network's force on x is in proportion to lambda * scale.
            factor *= part.spread() / frame.spread()
        solver = solver._with(rule=Fixed(factor * found.lam))
    elif isinstance(M, TotalVariation):
        solver = solver._with(rule=Fixed(found.lam))
    # A hot pixel may lie outside the sample, so the whole residual is examined. But that of a JPEG's colours is smooth.
    solution = solver._with(examines_residual=not by_brightness).answer(request, throw=False)
    status = Status(worst(solution.status.code, found.status.code))
    return dataclasses.replace(
        solution, status=status, dof=dof, noise_std=found.noise_std, criterion=found.criterion, curve=found.curve
    )


def _started_at_the_data(request: Request, picture: _Deblurring) -> Request:
    """With the data, continued beyond the frame, as x0. From any other start, the margin is the last to converge."""
    if request.arrays.x0 is not None or not (picture.noise is None or picture.noise.trusts_data):
        return request
    filled = picture.with_margins(where(picture.observed, picture.b, picture.level()))
    x0 = stop_gradient(picture.with_margins(request.A.mv(filled)))  # The blur takes out most of the noise.
    return dataclasses.replace(request, arrays=dataclasses.replace(request.arrays, x0=x0))


def _noise_in_x(picture: _Deblurring, noise_std: Scalar, dof_share: Scalar) -> Scalar:
    """The root mean square of the noise that passes into x, if the fit were a truncated singular value expansion."""
    weights = picture.observed if picture.weights is None else picture.weights
    if picture.noise is not None:
        weights = weights * picture.noise.for_data(picture.b, picture.observed).first_weights(picture.b)
    variance = noise_std**2 * jnp.sum(picture.observed) / jnp.sum(jnp.square(weights))
    # variance of x = variance of b * the sum of 1 / gain^2 over the dof largest gains / the number of all
    grid = [max(_FREQUENCIES, 2 * k) for k in picture.psf.shape]
    gains = jnp.sort(abs2(jnp.fft.fft2(picture.psf, grid)).ravel(), descending=True)
    fitted = jnp.clip(dof_share * gains.size - jnp.arange(gains.size, dtype=gains.dtype), 0, 1)
    return jnp.sqrt(variance * jnp.mean(fitted / safe_divisor(gains)))
