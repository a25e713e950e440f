"""Deblurring in two solves: a pilot solve that chooses lambda, and a solve on all the data at that lambda.

For a `RidgeNetwork` in colour, the pilot has only the brightness. A JPEG keeps next to no noise in the differences of
colour, so GCV on all three colours would choose far too small a lambda.

For a large picture, the pilot has only a stratified sample, laid out as a small picture of its own. The pilot also
shows how much noise passes into x. Most steps of a solve to convergence change x by far less than that noise, so the
solve on all the data stops before those steps.

The picture is cut into squares, which are sorted by how much detail they hold and divided into strata of equally many
data. One square stands for each stratum. The misfit, the penalty and the degrees of freedom are sums over the pixels,
so a rule sees on these squares nearly the curve that it would see on the whole picture.

A tile is such a square, its core, with a halo of the data around it. The tiles are set side by side, with gaps as wide
as the kernel between them, where the data get a weight of zero. Each tile then has an unknown boundary of its own, and
one solve pools them all. The rule counts only the cores: near a boundary, the fit has more freedom than elsewhere.

Reference: W. G. Cochran, Sampling Techniques, third edition, Wiley, 1977, chapter 5.
"""

import dataclasses
import itertools
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..operators.convolution import Convolution
from ..operators.penalty import Penalty
from ..penalties.edges import TotalVariation, spread
from ..penalties.learned import LearnedPenalty
from ..penalties.ridge import RidgeNetwork
from ..plumbing.arrays import Scalar, Shape, Vector, abs2, cast, magnitude, safe_divisor, stop_gradient, where
from ..problem.arguments import read
from ..problem.fidelity import unmasked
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

_SAMPLE_SIZES = [(5, 40), (5, 64), (6, 64), (7, 64)]
"""Each pair gives the tiles along a side of a sample and the pixels along a side of a core, from the smallest sample to
the largest. The smallest finds lambda to about 12%, which costs a photograph up to 0.3 dB.
"""
_CORE_IN_KERNELS = 2
"""The side of a core is at least this many widths of the kernel."""
_LEAST_HALO = 12
"""A halo is this many pixels wide, unless the kernel is wider. With 4, lambda is up to twice too large."""
_USUAL_SHARE = 0.15
"""A sample grows to this share of the picture, where it costs about half as much as the solve on the whole."""
_LARGEST_SHARE = 0.55
"""A sample with a larger share of the picture would save too little to repay the time that it takes to compile."""
_BLOCK = 2
"""Detail is measured on the means of blocks of this side, which have half the noise of a pixel."""
_COLOUR_OVER_GREY = 1.5
"""The best lambda of a `RidgeNetwork` for three colours is this multiple of the best for their less noisy mean."""
_FREQUENCIES = 64
"""The kernel's gains are found on a grid with at least this side. A finer grid is more accurate and costs more."""


class Layout(eqx.Module):
    """The geometry of a sample of `across` by `across` tiles. The `core`, `halo` and `gap` are widths in pixels."""

    across: int = eqx.field(static=True)
    core: int = eqx.field(static=True)
    halo: int = eqx.field(static=True)
    gap: int = eqx.field(static=True)

    @staticmethod
    def of(shape: Shape, kernel: Shape) -> "Layout | None":
        """Return the layout for a picture and a kernel of these shapes, or None if a sample would save too little."""
        width = max(kernel)
        halo = max(_LEAST_HALO, width)
        least_core = _BLOCK * math.ceil(_CORE_IN_KERNELS * width / _BLOCK)
        layouts = [Layout(across, max(core, least_core), halo, width - 1) for across, core in _SAMPLE_SIZES]
        layouts = [layout for layout in layouts if layout.core <= min(shape)]
        pixels = math.prod(shape)
        if not layouts or layouts[0].side ** 2 > _LARGEST_SHARE * pixels:
            return None
        affordable = [layout for layout in layouts if layout.side**2 <= _USUAL_SHARE * pixels]
        return affordable[-1] if affordable else layouts[0]

    @property
    def _period(self) -> int:
        return self.core + 2 * self.halo + self.gap

    @property
    def side(self) -> int:
        """The number of pixels along a side of the whole sample."""
        return self.across * self._period - self.gap

    def places(self) -> tuple[Int[np.ndarray, " side"], Int[np.ndarray, " side"]]:
        """Return, along either axis, the tile of each pixel and the pixel's offset from the start of its core."""
        tile, offset = np.divmod(np.arange(self.side, dtype=np.int32), self._period)
        return tile, offset - self.halo

    def near_cores(self, reach: int) -> Bool[Array, "side side"]:
        """Return whether each pixel lies in the core of its tile, or within `reach` pixels of that core."""
        offset = self.places()[1]
        near = jnp.asarray((-reach <= offset) & (offset < self.core + reach))
        return near[:, None] & near


class Sample(NamedTuple):
    """The pixel of the picture that stands at each place of the layout."""

    rows: Int[Array, "side side"]
    columns: Int[Array, "side side"]
    has_data: Bool[Array, "side side"]
    """The mask is False in the gaps, and where a halo reaches beyond the picture."""

    @staticmethod
    def of(layout: Layout, image: Float[Array, "height width"], observed: Bool[Array, "height width"]) -> "Sample":
        """Return the sample that has one tile from each stratum of detail in `image`."""
        core = layout.core
        height, width = image.shape
        seen = _block_means(observed.astype(image.dtype), core)
        sums = _block_means(where(observed, image / magnitude(image), 0), core)
        detail = _detail(sums / safe_divisor(seen), seen > 0)
        data = jnp.sum(seen, (1, 2))
        chosen = _one_from_each_stratum(detail, data, layout.across**2).reshape(layout.across, layout.across)

        tile, offset = layout.places()
        core_row, core_column = jnp.divmod(chosen[tile][:, tile], width // core)
        rows = height % core // 2 + core * core_row + offset[:, None]
        columns = width % core // 2 + core * core_column + offset
        in_picture = (rows >= 0) & (rows < height) & (columns >= 0) & (columns < width)
        has_data = in_picture & layout.near_cores(layout.halo)
        return Sample(jnp.clip(rows, 0, height - 1), jnp.clip(columns, 0, width - 1), has_data)

    def take(self, like_image: Vector) -> Vector:
        """Return the sampled pixels of an array that has the picture's shape."""
        return like_image[self.rows, self.columns]


def _block_means(image: Float[Array, "height width"], core: int) -> Float[Array, "squares blocks blocks"]:
    """Return the means of the blocks in each square that fits in the middle of the picture, row by row."""
    (down, spare_rows), (along, spare_columns) = (divmod(n, core) for n in image.shape)
    image = image[spare_rows // 2 :, spare_columns // 2 :][: down * core, : along * core]
    blocks = core // _BLOCK
    corners = itertools.product(range(_BLOCK), repeat=2)
    means = sum(lax.slice(image, corner, image.shape, (_BLOCK, _BLOCK)) for corner in corners) / _BLOCK**2
    return jnp.reshape(means, (down, blocks, along, blocks)).swapaxes(1, 2).reshape(-1, blocks, blocks)


def _detail(
    means: Float[Array, "squares blocks blocks"], seen: Bool[Array, "squares blocks blocks"]
) -> Float[Array, " squares"]:
    """Return each square's mean absolute second difference over the blocks with data. An even slope is no detail."""
    means, seen = (jnp.concatenate([v, v.mT], 2) for v in (means, seen))
    known = seen[:, 2:] & seen[:, 1:-1] & seen[:, :-2]
    total = jnp.sum(known * jnp.abs(jnp.diff(means, 2, axis=1)), (1, 2))
    return total / safe_divisor(jnp.sum(known, (1, 2), dtype=means.dtype))


def _one_from_each_stratum(
    detail: Float[Array, " squares"], data: Float[Array, " squares"], strata: int
) -> Int[Array, " strata"]:
    """Return, for each stratum, the square with the least detail that is no less than the stratum's mean.

    The median would not do: in a picture that is mostly blank, it would miss all the detail.
    """
    order = jnp.argsort(detail).astype(jnp.int32)
    detail, data = detail[order], data[order]
    middles = (jnp.cumsum(data) - data / 2) / safe_divisor(jnp.sum(data))
    members = data * (jnp.floor(strata * middles) == np.arange(strata, dtype=np.int32)[:, None])
    means = jnp.sum(members * detail, 1) / safe_divisor(jnp.sum(members, 1))
    # Rounding may put a mean above all of its members.
    wanted = jnp.minimum(means, jnp.max(where(members > 0, detail, 0), 1))
    return order[jnp.argmax((data > 0) & (detail >= wanted[:, None]), 1)]


def pad_to_scene(A: Convolution, array: Vector, mode: str = "edge", stack_axes: tuple[int, int] = (0, 0)) -> Vector:
    """Return `array` padded from the data's shape to that of x. `stack_axes` counts its axes before and after A's."""
    before, after = stack_axes
    margins = [*before * [(0, 0)], *A.margins, *after * [(0, 0)]] if A.boundary == "unknown" else [(0, 0)]
    return jnp.pad(array, margins, mode)


def is_ridge_in_colour(M: Any, shape: Shape) -> bool:
    """Return whether M is a `RidgeNetwork` on a picture in three colours, whose pilot has only the brightness."""
    return isinstance(M, RidgeNetwork) and M._has_colours(shape)


class PilotPlan(NamedTuple):
    """The decision to make a pilot solve, on a sample with this `layout`, or on the whole frame if that is None."""

    layout: Layout | None


def plan_pilot(A: Convolution, image: Vector, M: Any, solver: Any, options: dict[str, Any]) -> PilotPlan | None:
    """Return the plan for `solve_with_pilot`, or None if the problem is left to `solve`."""
    if not isinstance(solver, Tikhonov) or not isinstance(solver.rule, GCV | Fixed) or jnp.iscomplexobj(image):
        return None
    if jnp.iscomplexobj(A.psf) or any(options.get(name) is not None for name in ("whiten", "covariates")):
        return None
    by_brightness = is_ridge_in_colour(M, A.out_shape) and A.psf.shape[-1] == 1
    chooses_on_brightness = by_brightness and solver.rule.known is None
    layout = _layout(A, M, solver, options)
    return PilotPlan(layout) if chooses_on_brightness or layout is not None else None


def _layout(A: Convolution, M: Any, solver: Tikhonov, options: dict[str, Any]) -> Layout | None:
    """Return the layout of the sample, or None if the problem has to be solved whole or is too small to gain."""
    if solver.rtol is not None or solver.inner is not None or solver.budgeted:
        return None
    if options.get("prior_mean") is not None:  # The detail of the data would say nothing of that in x - prior_mean.
        return None
    # Only these penalties are known to be the same all over the picture. A quadratic one has faster engines.
    if isinstance(M, RidgeNetwork):
        suits = M.ndim == 2 and A.psf.shape[2:] in ((), (1,))
    elif isinstance(M, LearnedPenalty):
        # Unless it is noise-aware, the penalty needs a lambda of its own, which gaps would make slow to find.
        suits = M.noise_aware and A.psf.ndim == 2
    else:
        suits = isinstance(M, TotalVariation) and M.weights is None and A.psf.ndim == 2
    if not suits or A.psf.ndim < 2:
        return None
    return Layout.of(A.out_shape[:2], A.psf.shape[:2])


def solve_with_pilot(
    A: Convolution, image: Vector, M: Penalty, solver: Any, plan: PilotPlan, /, *, throw: bool = True, **options: Any
) -> Solution:
    """Return the solution as `solve` does, after a pilot solve. The `stacklevel` assumes a call from `deblur`."""
    request = read(A, image, M, **options)
    solver.admit(request)
    solver = cast(solver, request.arrays.b.dtype)
    solution = compiled(_solve_stack, layout_of_solution, request, M, solver, plan.layout)
    return raise_or_warn(solution, solution.status, stacklevel=4) if throw else solution


def _solve_stack(request: Request, M: Penalty, solver: Tikhonov, layout: Layout | None) -> Solution:
    """Return the solutions for a stack, one picture at a time. With no `layout`, the pilot has the whole frame."""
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
    """The rule's sums run over the data in this mask."""

    @staticmethod
    def of(request: Request) -> "_Deblurring":
        A, arrays = request.A, request.arrays
        assert isinstance(A, Convolution)
        prior_mean, bounds = jax.tree.map(A.crop, (arrays.prior_mean, arrays.bounds))
        everywhere = jnp.ones(arrays.b.shape, bool)
        return _Deblurring(A.psf, A.boundary, request.noise, arrays.b, arrays.weights, prior_mean, bounds, everywhere)

    @property
    def observed(self) -> Vector:
        mask = unmasked(self.A, self.weights)
        return jnp.ones(self.b.shape, bool) if mask is None else mask

    def brightness(self) -> "_Deblurring":
        """Return the problem for the mean of the colours."""
        b, prior_mean, bounds = jax.tree.map(lambda v: jnp.mean(v, -1), (self.b, self.prior_mean, self.bounds))
        weights = None if self.weights is None else jnp.min(self.weights, -1)
        psf = self.psf[..., 0]
        counted = self.counted[..., 0]
        return _Deblurring(psf, self.boundary, self.noise, b, weights, prior_mean, bounds, counted)

    def sampled(self, layout: Layout) -> "_Deblurring":
        """Return the problem on a sample of the tiles of this picture, which must be grey."""
        sample = Sample.of(layout, stop_gradient(self.b), self.observed)
        b, weights, bounds = jax.tree.map(sample.take, (self.b, self.weights, self.bounds))
        weights = where(sample.has_data, 1 if weights is None else weights, 0).astype(b.dtype)
        return _Deblurring(self.psf, "unknown", self.noise, b, weights, None, bounds, layout.near_cores(0))

    def level(self) -> Scalar:
        """Return the mean of the observed data."""
        return jnp.mean(self.b, where=self.observed)

    def spread(self) -> Scalar:
        """Return about the spread of the first estimate of x, which is flat where there are no data."""
        return spread(where(self.observed, self.b - self.level(), 0))

    @property
    def A(self) -> Convolution:
        return Convolution(self.psf, self.b.shape, self.boundary)

    def with_margins(self, like_b: Vector, mode: str = "edge") -> Vector:
        """Return an array of the data's shape, padded to the shape of x."""
        return pad_to_scene(self.A, like_b, mode) if self.boundary == "unknown" else like_b

    def choose_lambda(self, M: Penalty, solver: Tikhonov) -> Solution:
        """Return the solution at the lambda that the rule chooses. Its x is solved only to a loose tolerance."""
        A = self.A
        prior_mean, bounds = jax.tree.map(self.with_margins, (self.prior_mean, self.bounds))
        counted = Counted(self.counted, self.with_margins(self.counted, "constant"))
        solver = solver._with(counted=counted, keep_iterates=False, progress=False)
        M = M._resized(A.in_shape) if isinstance(M, TotalVariation) else M
        options = {"weights": self.weights, "prior_mean": prior_mean, "bounds": bounds, "noise": self.noise}
        return solve(A, self.b, M, solver, throw=False, **options)


def _solve_one(request: Request, M: Penalty, solver: Tikhonov, layout: Layout | None) -> Solution:
    """Return the solution for one picture of a stack, by the pilot solve and then the solve on all the data."""
    whole = _Deblurring.of(request)
    by_brightness = is_ridge_in_colour(M, whole.b.shape)
    frame = whole.brightness() if by_brightness else whole
    part = frame if layout is None else frame.sampled(layout)

    found = _pilot_solve(part, M, solver, by_brightness)
    pilot = _extrapolated(found, part, whole, is_sample=layout is not None)
    solver = solver._with(pilot=pilot)
    if layout is not None:
        request = _started_at_the_data(request, whole)
    if solver.rule.known is not None:
        return solver.answer(request, throw=False)

    if isinstance(M, RidgeNetwork):
        factor: Any = _COLOUR_OVER_GREY if by_brightness else 1
        if M.scale is None and layout is not None:  # The network's force on x is in proportion to lambda * scale.
            factor *= part.spread() / frame.spread()
        solver = solver._with(rule=Fixed(factor * found.lam))
    elif isinstance(M, TotalVariation):
        solver = solver._with(rule=Fixed(found.lam))
    # A hot pixel may lie outside the sample, so the whole residual is examined. The exception is a picture in colour,
    # since the residual of a JPEG's colours is smooth.
    solution = solver._with(examines_residual=not by_brightness).answer(request, throw=False)
    return _with_pilot_statistics(solution, found, pilot.dof)


def _pilot_solve(part: _Deblurring, M: Penalty, solver: Tikhonov, by_brightness: bool) -> Solution:
    """Return the pilot's solution on `part`. If the user has fixed lambda, the pilot only measures the noise."""
    chooses_lambda = solver.rule.known is None
    # A LearnedPenalty starts from total variation, which is also the quickest way to measure the noise alone.
    by_total_variation = isinstance(M, LearnedPenalty) or (isinstance(M, RidgeNetwork) and not chooses_lambda)
    pilot_penalty = TotalVariation(part.b.shape) if by_total_variation else M
    pilot_solver = (solver if chooses_lambda else Tikhonov())._with(examines_residual=by_brightness)
    return part.choose_lambda(pilot_penalty, pilot_solver)


def _extrapolated(found: Solution, part: _Deblurring, whole: _Deblurring, is_sample: bool) -> Pilot:
    """Return what the pilot's solution on `part` implies for the `whole` picture."""
    assert found.dof is not None and found.noise_std is not None
    dof_share = found.dof / jnp.sum(part.observed, dtype=part.b.dtype)
    dof = dof_share * jnp.sum(whole.observed, dtype=part.b.dtype)
    noise_in_x = stop_gradient(_noise_in_x(part, found.noise_std, dof_share)) if is_sample else None
    return Pilot(found.lam, found.noise_std, dof, noise_in_x)


def _with_pilot_statistics(solution: Solution, found: Solution, dof: Scalar) -> Solution:
    """Return the `solution` with the statistics that the pilot `found`, and with the worse of their statuses."""
    status = Status(worst(solution.status.code, found.status.code))
    return dataclasses.replace(
        solution, status=status, dof=dof, noise_std=found.noise_std, criterion=found.criterion, curve=found.curve
    )


def _started_at_the_data(request: Request, picture: _Deblurring) -> Request:
    """Return the request with the data, continued beyond the frame, as x0.

    From any other start, the margin is the last part to converge.
    """
    if request.arrays.x0 is not None or not (picture.noise is None or picture.noise.trusts_data):
        return request
    filled = picture.with_margins(where(picture.observed, picture.b, picture.level()))
    x0 = stop_gradient(picture.with_margins(request.A.mv(filled)))  # The blur takes out most of the noise.
    return dataclasses.replace(request, arrays=dataclasses.replace(request.arrays, x0=x0))


def _noise_in_x(picture: _Deblurring, noise_std: Scalar, dof_share: Scalar) -> Scalar:
    """Return the root mean square of the noise in x, as if the fit were a truncated singular value expansion."""
    weights = picture.observed if picture.weights is None else picture.weights
    if picture.noise is not None:
        weights = weights * picture.noise.for_data(picture.b, picture.observed).first_weights(picture.b)
    variance = noise_std**2 * jnp.sum(picture.observed) / jnp.sum(jnp.square(weights))
    # variance of x = variance of b * the sum of 1 / gain^2 over the dof largest gains / the number of all
    grid = [max(_FREQUENCIES, 2 * k) for k in picture.psf.shape]
    gains = jnp.sort(abs2(jnp.fft.fft2(picture.psf, grid)).ravel(), descending=True)
    fitted = jnp.clip(dof_share * gains.size - jnp.arange(gains.size, dtype=gains.dtype), 0, 1)
    return jnp.sqrt(variance * jnp.mean(fitted / safe_divisor(gains)))
