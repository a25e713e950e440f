"""The one call for a blurred photograph."""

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
from .pilot import needs_pilot, solve_with_pilot
from .psf import in_fft_order
from .saturation import Saturated, ceiling

MOST_CHANNELS = 4
"""A last axis that the kernel lacks holds colours if it is no longer than RGBA's."""
_OF_EACH_COLOUR = "noise", "whiten", "covariates"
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

    It is `solve` with `Convolution(psf, shape, "unknown")`, cropped to the frame.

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
        bounds: likewise.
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
    image, psf = as_array("image", image), _normalised(psf)
    if image.ndim < psf.ndim:
        raise ValueError(f"image has shape {image.shape}, with fewer axes than psf, of shape {psf.shape}.")
    takes_any_shape = isinstance(penalty, Penalty) and not penalty._x_shape
    if not (takes_any_shape or callable(penalty)) or penalty is RidgeNetwork or penalty is RidgeNetwork.pretrained:
        raise TypeError(
            "penalty must make M from a shape, as TotalVariation and lambda shape: ... do, or take any shape, as "
            "RidgeNetwork.pretrained() does."
        )
    after = int(image.ndim > psf.ndim and image.shape[-1] <= MOST_CHANNELS)
    if _joins_colours(penalty, image.shape[-psf.ndim - 1 :] if after else None, image.shape, solver, options):
        psf, after = psf[..., None], 0
    before = image.ndim - psf.ndim - after
    A = Convolution(psf, image.shape[before : before + psf.ndim], boundary)
    margins = [*before * [(0, 0)], *A.margins, *after * [(0, 0)]] if boundary == "unknown" else [(0, 0)]

    def extend(name: str, value: Any) -> Any:
        return None if value is None else jnp.pad(fit(name, value, image.shape, (before, after)), margins, "edge")

    if isinstance(bounds, tuple | list):
        bounds = tuple(extend("bounds", side) for side in bounds)  # type: ignore[assignment]
    prior_mean = extend("prior_mean", prior_mean)
    x0 = options.pop("x0", None)
    x0 = dataclasses.replace(x0, x=extend("x0", x0.x)) if isinstance(x0, Solution) else extend("x0", x0)
    M: Any = penalty if takes_any_shape else penalty(A.in_shape)  # type: ignore[operator]
    if saturation is not None:
        axes = tuple(range(before, before + psf.ndim))
        options["noise"] = _with_saturation(saturation, image, axes, solver, options)
    options |= {"prior_mean": prior_mean, "bounds": bounds, "x0": x0}
    sol = (solve_with_pilot if needs_pilot(A, image, M, solver, options) else solve)(A, image, M, solver, **options)
    iterates = None if sol.history.x is None else A.crop(sol.history.x)
    return dataclasses.replace(sol, x=A.crop(sol.x), history=dataclasses.replace(sol.history, x=iterates))


def _joins_colours(penalty: Any, in_colour: Shape | None, shape: Shape, solver: Any, options: dict[str, Any]) -> bool:
    """Whether the colours are one problem. `in_colour` is the shape of one picture, if its last axis holds colours."""
    if isinstance(penalty, LearnedPenalty) and penalty.channels > 1:
        if in_colour is None or in_colour[-1] != penalty.channels:
            raise ValueError(f"This penalty needs 3 colours on the last axis, but image has shape {shape}.")
        return True
    if not isinstance(penalty, RidgeNetwork) or in_colour is None or not penalty._has_colours(in_colour):
        return False
    chooses_on_brightness = isinstance(solver, Tikhonov) and isinstance(solver.rule, GCV)
    return not chooses_on_brightness or all(options.get(name) is None for name in _OF_EACH_COLOUR)


def _with_saturation(level: Any, image: Vector, axes: tuple[int, ...], solver: Solver, options: dict[str, Any]) -> Any:
    """The noise model."""
    noise = options.get("noise")
    possible = isinstance(solver, Tikhonov) and options.get("whiten") is None and not jnp.iscomplexobj(image)
    if not isinstance(noise, Noise | None):  # `solve` refuses it
        return noise
    if isinstance(level, str) and level == "auto":
        return Saturated(None, noise) if possible and _may_be_clipped(image, axes, options.get("weights")) else noise
    if isinstance(level, str | bool) or np.ndim(level) or jnp.iscomplexobj(level):
        raise ValueError(f'saturation must be one real number, "auto" or None, not {level!r}.')
    if not possible:
        raise ValueError("saturation needs a real image and Tikhonov, and cannot be combined with whiten.")
    return Saturated(jnp.asarray(level, float), noise)


def _may_be_clipped(image: Vector, axes: tuple[int, ...], weights: Any) -> bool:
    if weights is not None:
        image = where(fit("weights", weights, image.shape, (axes[0], image.ndim - 1 - axes[-1])) == 0, np.nan, image)
    return not is_concrete(image) or bool(np.any(ceiling(np.asarray(image), axes, np)[0] < np.inf))


def _normalised(psf: Any) -> Vector:
    with jax.ensure_compile_time_eval():  # a kernel that is known is checked inside jit too
        psf = as_array("psf", psf)
    if is_concrete(psf) and not abs(np.asarray(psf).sum()) > 1e-6 * np.abs(psf).sum():
        raise ValueError("psf must be finite, with a sum that is not 0. For any other kernel, use Convolution.")
    if is_concrete(psf) and in_fft_order(np.asarray(psf), np):
        advice = "psf seems to be in FFT order, with its middle at index 0. Pass np.fft.fftshift(psf)."
        warnings.warn(advice, SolveWarning, stacklevel=3)
    return psf / jnp.sum(psf)
