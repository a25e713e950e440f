"""Deblurring of a photograph or a stack in one call.

The data b are a frame cut from a blurred scene x, so x is larger than b by the width of the kernel. `deblur` builds
that convolution, extends the user's arrays to the scene, models clipped data, solves, and crops x to the frame.
"""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np

from ..operators.convolution import Convolution
from ..operators.inputs import as_array, fit
from ..operators.penalty import Penalty
from ..penalties.edges import TotalVariation
from ..penalties.learned import LearnedPenalty
from ..penalties.ridge import RidgeNetwork
from ..plumbing.arrays import Shape, Vector, is_concrete, where
from ..problem.noise import Noise
from ..rules.gcv import GCV
from ..solution import Solution, SolveWarning
from ..solvers.base import Solver
from ..solvers.tikhonov import Tikhonov
from ..solving import solve
from .pilot import is_ridge_in_colour, pad_to_scene, plan_pilot, solve_with_pilot
from .psf import in_fft_order
from .saturation import Saturated, ceiling

MOST_CHANNELS = 4
"""A last axis that the kernel lacks holds colours if its length is at most this number, the length of RGBA."""
_PER_COLOUR_OPTIONS = "noise", "whiten", "covariates"
"""These keywords say nothing of the mean of the colours, so lambda cannot then be chosen on that."""


def deblur(
    image: Any,
    psf: Any,
    solver: Solver = Tikhonov(),
    *,
    penalty: Callable[[Shape], Any] | Penalty = TotalVariation,
    prior_mean: Any = None,
    bounds: tuple[Any, Any] | None = None,
    saturation: Literal["auto"] | Any = "auto",
    boundary: Any = "unknown",
    **options: Any,
) -> Solution:
    """Undo the blur `psf` in an image whose scene runs past its frame.

    This function is `solve` with `Convolution(psf, shape, "unknown")`, cropped to the frame.

    A large picture takes two short cuts if the rule is `GCV` or `Fixed`, and the penalty is `TotalVariation`, a
    `RidgeNetwork` or the grey pretrained `LearnedPenalty`. Lambda is chosen on a sample of tiles, from which `dof`,
    `noise_std`, `criterion` and `curve` come too. And the solve stops once its error is small beside the noise in x.
    With `Tikhonov(rtol=...)`, `prior_mean`, `whiten` or `covariates` it takes neither.

    A datum at the level of `saturation` only says that the truth is no lower. "auto" looks in each channel for a
    greatest value that at least 4 data hold, over twice as many as hold the next, and under a quarter of all. That may
    be a white patch, so such data are let go only where the prediction clears them by three of their steps, or by 1% of
    the range.

    Args:
        image: integers or floats. Up to four colours go on the last axis, and a stack on the first. Each has its own
            lambda.
        psf: the blur, with one axis for each that it acts on, and its centre at index size // 2. It is scaled to
            sum to 1.
        solver: as in `solve`.
        penalty: makes M from a shape, which is larger than the image by the blur. Or one that takes any shape: a
            `Regularizer`, a `Denoiser`, a `LearnedPenalty`, or `RidgeNetwork.pretrained()`, which is the one for
            photographs. A `RidgeNetwork` takes three colours as one problem. `GCV` then chooses lambda on the
            brightness, whose `noise_std` and `criterion` are returned. With `noise`, `whiten` or `covariates`, it takes
            the colours apart.
        prior_mean: as in `solve`. An array has the image's shape, and is continued beyond its edge.
        bounds: as in `solve`. An array is continued as `prior_mean` is.
        saturation: the level at which the data are clipped, "auto", or None. A number needs `Tikhonov` and no `whiten`.
            For a traced image and a quadratic penalty, "auto" compiles two solves and None only one.
        boundary: as in `Convolution`. "periodic" is much faster if the kernel is large, and right if the rim is dark.
        options: the other keywords of `solve`.

    Returns:
        A `Solution`, whose x has the image's shape and scale.

    Example:
        ```python
        p = pg.problems.snapshot(48, radius=2)
        sol = pg.deblur(p.b, pg.problems.disc_psf(2))
        assert p.error(sol.x) < p.error(p.b) / 2
        ```
    """
    image = as_array("image", image)
    psf = _normalised(psf)
    if image.ndim < psf.ndim:
        raise ValueError(f"image has shape {image.shape}, with fewer axes than psf, of shape {psf.shape}.")
    _check_penalty(penalty)
    psf, stack_axes = _assign_axes(image.shape, psf, penalty, solver, options)
    blurred_axes = tuple(range(stack_axes[0], image.ndim - stack_axes[1]))
    A = Convolution(psf, tuple(image.shape[axis] for axis in blurred_axes), boundary)
    options |= _extended_to_scene(A, image.shape, stack_axes, bounds, prior_mean, options.get("x0"))
    M: Any = penalty if _takes_any_shape(penalty) else penalty(A.in_shape)  # type: ignore[operator]
    if saturation is not None:
        options["noise"] = _with_saturation(saturation, image, blurred_axes, solver, options)

    # Both solves are called from here, since the `stacklevel` of their warnings counts the frames up to the user.
    plan = plan_pilot(A, image, M, solver, options)
    if plan is not None:
        solution = solve_with_pilot(A, image, M, solver, plan, **options)
    else:
        solution = solve(A, image, M, solver, **options)
    return _cropped_to_frame(A, solution)


def _takes_any_shape(penalty: Any) -> bool:
    return isinstance(penalty, Penalty) and not penalty._x_shape


def _check_penalty(penalty: Any) -> None:
    """Refuse a penalty that neither takes any shape nor makes M from a shape."""
    is_unbuilt_network = penalty is RidgeNetwork or penalty is RidgeNetwork.pretrained
    if is_unbuilt_network or not (_takes_any_shape(penalty) or callable(penalty)):
        raise TypeError(
            "penalty must make M from a shape, as TotalVariation and lambda shape: ... do, or take any shape, as "
            "RidgeNetwork.pretrained() does."
        )


def _assign_axes(
    shape: Shape, psf: Vector, penalty: Any, solver: Solver, options: dict[str, Any]
) -> tuple[Vector, tuple[int, int]]:
    """Return the kernel, and how many axes of the image index separate problems before and after the kernel's axes.

    If the colours form one problem, the kernel gains a last axis of length 1 for them.
    """
    has_colours = len(shape) > psf.ndim and shape[-1] <= MOST_CHANNELS
    after = int(has_colours)
    in_colour = shape[-psf.ndim - 1 :] if has_colours else None
    if _joins_colours(penalty, in_colour, shape, solver, options):
        psf = psf[..., None]
        after = 0
    return psf, (len(shape) - psf.ndim - after, after)


def _extended_to_scene(
    A: Convolution, shape: Shape, stack_axes: tuple[int, int], bounds: Any, prior_mean: Any, x0: Any
) -> dict[str, Any]:
    """Return `bounds`, `prior_mean` and `x0` as keywords of `solve`, padded from the image's `shape` to that of x."""

    def extend(name: str, value: Any) -> Any:
        return None if value is None else pad_to_scene(A, fit(name, value, shape, stack_axes), "edge", stack_axes)

    if isinstance(bounds, tuple | list):
        bounds = tuple(extend("bounds", side) for side in bounds)
    prior_mean = extend("prior_mean", prior_mean)
    x0 = dataclasses.replace(x0, x=extend("x0", x0.x)) if isinstance(x0, Solution) else extend("x0", x0)
    return {"prior_mean": prior_mean, "bounds": bounds, "x0": x0}


def _cropped_to_frame(A: Convolution, solution: Solution) -> Solution:
    """Return the solution with x and its iterates cut down to the part that lies under the data."""
    iterates = None if solution.history.x is None else A.crop(solution.history.x)
    return dataclasses.replace(
        solution, x=A.crop(solution.x), history=dataclasses.replace(solution.history, x=iterates)
    )


def _joins_colours(penalty: Any, in_colour: Shape | None, shape: Shape, solver: Any, options: dict[str, Any]) -> bool:
    """Return whether the colours form one problem.

    `in_colour` is the shape of one picture if its last axis holds colours, and otherwise None.
    """
    if isinstance(penalty, LearnedPenalty) and penalty.channels > 1:
        if in_colour is None or in_colour[-1] != penalty.channels:
            raise ValueError(f"This penalty needs 3 colours on the last axis, but image has shape {shape}.")
        return True
    if in_colour is None or not is_ridge_in_colour(penalty, in_colour):
        return False
    chooses_on_brightness = isinstance(solver, Tikhonov) and isinstance(solver.rule, GCV)
    return not chooses_on_brightness or all(options.get(name) is None for name in _PER_COLOUR_OPTIONS)


def _with_saturation(level: Any, image: Vector, axes: tuple[int, ...], solver: Solver, options: dict[str, Any]) -> Any:
    """Return the user's noise model, wrapped in `Saturated` if the data may be clipped."""
    noise = options.get("noise")
    possible = isinstance(solver, Tikhonov) and options.get("whiten") is None and not jnp.iscomplexobj(image)
    if not isinstance(noise, Noise | None):  # `solve` refuses such a noise model.
        return noise
    if isinstance(level, str) and level == "auto":
        return Saturated(None, noise) if possible and _may_be_clipped(image, axes, options.get("weights")) else noise
    if isinstance(level, str | bool) or np.ndim(level) or jnp.iscomplexobj(level):
        raise ValueError(f'saturation must be one real number, "auto" or None, not {level!r}.')
    if not possible:
        raise ValueError("saturation needs a real image and Tikhonov, and cannot be combined with whiten.")
    return Saturated(jnp.asarray(level, float), noise)


def _may_be_clipped(image: Vector, axes: tuple[int, ...], weights: Any) -> bool:
    """Return whether the observed data pile up at a ceiling. A traced image is assumed to do so."""
    if weights is not None:
        stack_axes = axes[0], image.ndim - 1 - axes[-1]
        image = where(fit("weights", weights, image.shape, stack_axes) == 0, np.nan, image)
    return not is_concrete(image) or bool(np.any(ceiling(np.asarray(image), axes, np)[0] < np.inf))


def _normalised(psf: Any) -> Vector:
    """Return the kernel scaled to sum to 1. The `stacklevel` of the warning assumes that `deblur` is the caller."""
    with jax.ensure_compile_time_eval():  # A concrete kernel is checked inside jit too.
        psf = as_array("psf", psf)
    if is_concrete(psf) and not abs(np.asarray(psf).sum()) > 1e-6 * np.abs(psf).sum():
        raise ValueError("psf must be finite, with a sum that is not 0. For any other kernel, use Convolution.")
    if is_concrete(psf) and in_fft_order(np.asarray(psf), np):
        advice = "psf seems to be in FFT order, with its middle at index 0. Pass np.fft.fftshift(psf)."
        warnings.warn(advice, SolveWarning, stacklevel=3)
    return psf / jnp.sum(psf)
