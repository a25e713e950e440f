"""Blind estimation of a kernel from the blurred picture alone.

The data are b = k * x + noise, where both the kernel k and the sharp scene x are unknown. Two solves alternate:

    x = argmin |k * x - b|^2 + lam sum |grad x|^(2/3)        by lagged weights, with lam high enough to leave only edges
    k = argmin |k * grad x - grad b|^2 over k >= 0           by an active set, and then scaled to sum to 1

The alternation runs on levels, from a small copy of the picture, where the kernel is nearly a point, up to the full
size. Each level starts from the enlarged kernel of the level before. Whittle's likelihood then compares the kernels
from several starts with each other and with a point.

References: S. Cho and S. Lee, ACM Trans. Graph. 28(5), 2009; D. Perrone and P. Favaro, Proc. CVPR, 2014.
"""

import functools
import itertools
import math
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.ndimage
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..linear.preconditioners import CG
from ..operators.convert import as_operator
from ..operators.convolution import Convolution
from ..operators.inputs import as_array
from ..penalties.quadratic import GradientPenalty
from ..plumbing.arrays import Flag, Index, Scalar, is_concrete, magnitude, safe_divisor, stop_gradient
from ..plumbing.internals import compiler_options
from ..plumbing.limits import count
from ..rules.known import Fixed
from ..solution import SolveWarning
from ..solvers.compiling import is_eager
from ..solvers.tikhonov import Tikhonov
from ..solving import solve
from .deblur import MOST_CHANNELS
from .psf import local_sum, middle

Image = Float[Array, "rows columns"]
Kernel = Float[Array, "side side"]

# Values are in units of the picture's standard deviation. docs/photographs.md says how these were chosen.
_ZOOM = 1.5
"""Each level is this many times as large as the level before."""
_FIRST_SIDE = 5
"""The kernel of the coarsest level starts from a point, and has at most this side."""
_FEWEST_LEVELS = 3
"""At least this many levels lie below the full size. With fewer, lambda starts too low for a small kernel to move away
from a point.
"""
_START_FACTORS = (0.4, 1.0)
"""Each of these factors on lambda is tried on the coarse levels, where the iteration may take a wrong turn."""
_LAST_COARSE_LEVEL = 2
"""The factors in `_START_FACTORS` apply down to this level, where level 0 is the full size."""
_ROUNDS = 25
"""Each level alternates between x and k this many times, which trades time against convergence."""
_IMAGE_ONLY_ROUNDS = 3
"""This many rounds at the start of a level only sharpen x, which starts as b."""
_LAST_LAMBDA = 2e-3
"""Lambda ends at this value on the full size. A larger value leaves fewer edges in x."""
_FACTOR_PER_LEVEL = 3.5
"""Lambda is multiplied by this factor for each level that is still to come."""
_FACTOR_AT_START = 4.0
"""Within a level, lambda falls geometrically from this multiple of its final value."""
_NOISE_VARIANCES = 6.0
"""Lambda is at least this many variances of the noise, or the noise would pass for edges."""
_WEIGHT_POWER = 0.67
"""The lagged weights are (|grad x|^2 + _SMOOTHING^2)^-_WEIGHT_POWER."""
_SMOOTHING = 0.01
"""Gradients below this size count as flat, which keeps the lagged weights finite."""
_COHERENCE_POWER = 0.7
"""The lagged weights are multiplied by the coherence of the gradient to this power, since texture that x lacks would
end up in k.
"""
_RIDGE = 0.001
"""The kernel's fit has a penalty on |k|^2 whose weight is this multiple of |grad x|^2."""
_TAP_CUTOFF = 0.015
"""Before the last level, a tap is dropped if the mean around it is below this share of the peak."""
_LAST_TAP_CUTOFF = 0.025
"""On the last level, a tap is dropped if the mean around it is below this share of the peak."""
_EXTENT_SHARE = 0.1
"""A tap above this share of the peak counts when the kernel is centred."""
_LEAST_GAIN = 0.01
"""A kernel is accepted only if it gains this much log likelihood per pixel over a point."""
_CONVINCING_GAIN = 0.03
"""A kernel comes with a warning unless it gains this much log likelihood per pixel over a point."""
_SOFT_SHARE = 0.85
"""A kernel with this share in 3 x 3 taps is the softness that any lens gives to a sharp picture."""
_DECAYS = 1.0, 1.25, 1.5
"""The power spectrum of a sharp scene falls as that of the Laplacian, to minus one of these powers."""


def estimate_psf(image: Any, size: int) -> Kernel:
    """Find the blur of a photograph, such as a camera's shake, as a kernel for `deblur`.

    The blur must be the same all over, and the scene must have sharp edges. If no kernel explains the image better than
    a point, or 85% of the best one lies in 3 x 3 pixels, it returns a point and warns. It warns too of a kernel that is
    only a little better. It has no derivative.

    Args:
        image: of shape (rows, columns), or with colours on a last axis, which are averaged.
        size: the most pixels that the blur spans, up to a third of the shorter side. Overstate it by a few.

    Returns:
        A square kernel with an odd side, which sums to 1. It may be off centre by a pixel or two.
    """
    image = stop_gradient(as_array("image", image))
    side = (count("size", size) - 1) // 2 * 2 + 1
    is_one_picture = image.ndim == 2 or (image.ndim == 3 and image.shape[2] <= MOST_CHANNELS)
    if jnp.iscomplexobj(image) or not is_one_picture:
        raise ValueError(f"image must be one real picture, but is {image.dtype}{list(image.shape)}. Use jax.vmap.")
    if not 3 <= size <= min(image.shape[:2]) / 3:
        raise ValueError(f"size must be from 3 to a third of the image's shorter side, but is {size}.")
    if is_concrete(image) and not jnp.all(jnp.isfinite(image)):
        raise ValueError("image must be finite. Pass a part of it that is.")
    psf, better, convincing = _compiled(is_eager(image))(image, side)
    if is_concrete(better) and not better:
        advice = (
            "No blur explains the image better than a point, so that is the estimate. It may be sharp already, lack "
            "edges, or have a blur that is wider than size or changes over the frame."
        )
        warnings.warn(advice, SolveWarning, stacklevel=2)
    elif is_concrete(convincing) and not convincing:
        advice = "The kernel may be wrong: it explains the image little better than a point. Compare the results."
        warnings.warn(advice, SolveWarning, stacklevel=2)
    return psf


@functools.cache
def _compiled(outermost: bool) -> Any:
    """Return `_estimate` under jit. Only the `outermost` jit can take options for the compiler."""
    return jax.jit(_estimate, static_argnums=1, compiler_options=compiler_options(True) if outermost else None)


def _estimate(image: Float[Array, "rows columns ..."], side: int) -> tuple[Kernel, Flag, Flag]:
    """Return the kernel, whether it explains the image better than a point, and whether it does so convincingly."""
    b = jnp.atleast_3d(image / magnitude(image)).mean(2)
    b = ((b - b.mean()) / safe_divisor(b.std())).astype(jnp.float32)
    levels = max(math.ceil(math.log(side / _FIRST_SIDE, _ZOOM)), _FEWEST_LEVELS)
    point = jnp.ones((1, 1), b.dtype)

    def estimate(factor: Scalar) -> tuple[Kernel, Scalar]:
        k = point
        for level in range(levels, -1, -1):
            small = jax.image.resize(b, [round(n / _ZOOM**level) for n in b.shape], "linear")
            k = _resampled(k, math.ceil(side / _ZOOM**level) | 1, _ZOOM)
            lam = jnp.maximum(_LAST_LAMBDA * _FACTOR_PER_LEVEL**level, _NOISE_VARIANCES * _noise_std(small) ** 2)
            k = _alternate(
                small,
                k,
                lam * (factor if level >= _LAST_COARSE_LEVEL else 1),
                _TAP_CUTOFF if level else _LAST_TAP_CUTOFF,
            )
        k = _resampled(k, side, 1)
        return k, _log_likelihood(b, k)

    # Each start goes to the end: on a small level, the likelihood favours the lower lambda even where that fails.
    kernels, scores = lax.map(estimate, np.array(_START_FACTORS, np.float32))
    k = kernels[jnp.argmax(scores)]
    point = _resampled(point, side, 1)
    gain = jnp.max(scores) - _log_likelihood(b, point)
    varies = jnp.any(image != image[0, 0])  # For a constant image, b is only magnified rounding.
    better = varies & (gain > _LEAST_GAIN) & (jnp.max(local_sum(k)) < _SOFT_SHARE)
    psf = jnp.where(jnp.isnan(gain), jnp.nan, jnp.where(better, k, point))
    return psf.astype(image.dtype), better, gain > _CONVINCING_GAIN


def _alternate(b: Image, k: Kernel, lam: Scalar, cutoff: float) -> Kernel:
    """Return the kernel after the rounds of one level, starting from k."""

    def one_round(i: Index, carry: tuple[Image, Kernel]) -> tuple[Image, Kernel]:
        x, k = carry
        x = _image_step(b, x, k, lam * _FACTOR_AT_START ** (1 - i / (_ROUNDS - 1)))
        return x, lax.cond(i < _IMAGE_ONLY_ROUNDS, lambda: k, lambda: _kernel_step(b, x, k, cutoff))

    return lax.fori_loop(0, _ROUNDS, one_round, (jnp.pad(b, len(k) // 2, "edge"), k))[1]


def _loose_solver(lam: Scalar, inner: CG | None = None) -> Tikhonov:
    """Return a solver that makes one short run of CG, since the next round changes the problem."""
    return Tikhonov(Fixed(lam), rtol=0.1, max_steps=1, inner=inner)


def _image_step(b: Image, x: Image, k: Kernel, lam: Scalar) -> Image:
    """Return x after one step on |k * x - b|^2 + lam sum w |grad x|^2, with the weights w of the given x."""
    M = GradientPenalty(x.shape, weights=_weights(x))
    return solve(Convolution(k, b.shape, "unknown"), b, M, _loose_solver(lam, CG()), x0=x, throw=False).x


def _kernel_step(b: Image, x: Image, k: Kernel, cutoff: float) -> Kernel:
    """Return k after one active-set step on |k * grad x - grad b|^2 over k >= 0, scaled to sum to 1."""
    edges, data = _gradient(x), _gradient(b)
    fit, blur = jax.linearize(lambda k: jax.vmap(Convolution(k, data.shape[1:], "unknown").mv)(edges), k)
    # A tap is free if it is positive or the misfit falls as it rises, unless its neighbourhood is below the cutoff.
    rises = jax.linear_transpose(blur, k)(data - fit)[0] > 0
    free = ((k > 0) | rises) & (local_sum(k) / 9 >= cutoff * k.max())
    A = as_operator(lambda k: blur(free * k), k.shape)
    solver = _loose_solver(_RIDGE * jnp.sum(edges**2), CG(preconditioner=None))
    new = jnp.maximum(solve(A, data, None, solver, x0=free * k, throw=False).x, 0)
    return jnp.where(new.sum() > 0, new / new.sum(), k)


def _log_likelihood(b: Image, k: Kernel) -> Scalar:
    """Return Whittle's log likelihood per pixel for a Gaussian scene that is blurred by k, in white noise.

    The likelihood is maximised over the decay of the scene's spectrum and the level of the noise. The objective of the
    alternation cannot compare kernels, since it prefers a point even to the true kernel.
    """
    power = jnp.abs(jnp.fft.rfft2(b * jnp.hanning(len(b))[:, None] * jnp.hanning(b.shape[1]))) ** 2
    rows, columns = (jnp.sin(jnp.pi * f) ** 2 for f in (jnp.fft.fftfreq(b.shape[0]), jnp.fft.rfftfreq(b.shape[1])))
    laplacian = rows[:, None] + columns + 1 / b.size
    gains = jnp.abs(jnp.fft.rfft2(k, b.shape)) ** 2

    def at(decay_and_noise: Float[Array, "2"]) -> Scalar:
        expected = gains * laplacian ** -decay_and_noise[0] + decay_and_noise[1]
        return -(jnp.mean(jnp.log(expected)) + jnp.log(safe_divisor(jnp.mean(power / expected)))) / 2

    return jnp.max(lax.map(at, jnp.array([*itertools.product(_DECAYS, np.logspace(-4, 4, 25))])))


def _gradient(x: Image) -> Float[Array, "2 rows-1 columns-1"]:
    return jnp.stack([x[1:, :-1], x[:-1, 1:]]) - x[:-1, :-1]


def _weights(x: Image) -> Image:
    """Return the lagged weights of the penalty on grad x."""

    def mean(v: Image) -> Image:
        return local_sum(local_sum(v)) / 81

    down, across = _gradient(jnp.pad(x, (0, 1), "edge"))
    size = jnp.hypot(down, across)
    # |mean grad x| / mean |grad x| is 1 at an edge, and small in texture (L. Xu and J. Jia, Proc. ECCV, 2010).
    coherence = (jnp.hypot(mean(down), mean(across)) + _SMOOTHING) / (mean(size) + _SMOOTHING)
    return (size**2 + _SMOOTHING**2) ** -_WEIGHT_POWER * coherence**_COHERENCE_POWER


def _noise_std(b: Image) -> Scalar:
    """Return the standard deviation of the noise, estimated from second differences along both axes.

    Those differences magnify white noise 6 times, and 0.675 is the median of |z| for a standard normal z.
    """
    return jnp.median(jnp.abs(jnp.diff(jnp.diff(b, 2, 0), 2, 1))) / 6 / 0.675


def _resampled(k: Kernel, side: int, zoom: float) -> Kernel:
    """Return the kernel enlarged by `zoom` about the middle of its extent, on a grid with this `side`."""
    steps = (jnp.arange(side, dtype=k.dtype) - side // 2) / zoom
    places = [steps + len(k) // 2 + jnp.round(middle(k > _EXTENT_SHARE * k.max(), axis)) for axis in (0, 1)]
    k = jax.scipy.ndimage.map_coordinates(k, jnp.meshgrid(*places, indexing="ij"), order=1)
    return k / k.sum()
