"""A kernel from the blurred picture alone: two solves in turn, from a small copy of the picture up to its full size.

    x = argmin |k * x - b|^2 + lam sum |grad x|^(2/3)        by lagged weights, with lam high enough to leave only edges
    k = argmin |k * grad x - grad b|^2 over k >= 0           by an active set, and then scaled to sum to 1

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
_ZOOM, _FIRST_SIDE = 1.5, 5
"""The factor from one level to the next, and the largest kernel that starts from a point."""
_FEWEST_LEVELS = 3
"""Below the full size. With fewer, lambda starts too low for a small kernel to move away from a point."""
_STARTS, _SMALL = (0.4, 1.0), 2
"""The factors on lambda that are tried on the small levels, where a wrong turn is taken; and the last of those."""
_ROUNDS, _IMAGE_ONLY = 25, 3
"""On each level; and those of them that only sharpen x, which starts as b."""
_LAMBDA, _PER_LEVEL, _AT_START = 2e-3, 3.5, 4.0
"""The last lambda; the factor on it for each level that is still to come; and that at the start of a level."""
_NOISE = 6.0
"""Lambda is at least this many variances of the noise, or that would pass for edges."""
_POWER, _SMOOTHING = 0.67, 0.01
"""The lagged weights are (|grad x|^2 + _SMOOTHING^2)^-_POWER."""
_TEXTURE = 0.7
"""They are multiplied by the coherence of the gradient to this power. Texture that x lacks would end up in k."""
_RIDGE = 0.001
"""The penalty on |k|^2, beside |grad x|^2."""
_FAINT, _FAINT_AT_END = 0.015, 0.025
"""A tap is dropped if the mean around it is below this share of the peak: on the way, and on the last level."""
_EXTENT = 0.1
"""The share of the peak above which a tap counts when the kernel is centred."""
_BETTER, _CONVINCING = 0.01, 0.03
"""The log likelihood for each pixel that a kernel must gain over a point; and to come with no warning."""
_SOFT = 0.85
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
    image, side = stop_gradient(as_array("image", image)), (count("size", size) - 1) // 2 * 2 + 1
    if jnp.iscomplexobj(image) or not (image.ndim == 2 or (image.ndim == 3 and image.shape[2] <= MOST_CHANNELS)):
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
    return jax.jit(_estimate, static_argnums=1, compiler_options=compiler_options(True) if outermost else None)


def _estimate(image: Float[Array, "rows columns ..."], side: int) -> tuple[Kernel, Flag, Flag]:
    b = jnp.atleast_3d(image / magnitude(image)).mean(2)
    b = ((b - b.mean()) / safe_divisor(b.std())).astype(jnp.float32)
    levels = max(math.ceil(math.log(side / _FIRST_SIDE, _ZOOM)), _FEWEST_LEVELS)
    point = jnp.ones((1, 1), b.dtype)

    def estimate(factor: Scalar) -> tuple[Kernel, Scalar]:
        k = point
        for level in range(levels, -1, -1):
            small = jax.image.resize(b, [round(n / _ZOOM**level) for n in b.shape], "linear")
            k = _resampled(k, math.ceil(side / _ZOOM**level) | 1, _ZOOM)
            lam = jnp.maximum(_LAMBDA * _PER_LEVEL**level, _NOISE * _noise_std(small) ** 2)
            k = _alternate(small, k, lam * (factor if level >= _SMALL else 1), _FAINT if level else _FAINT_AT_END)
        k = _resampled(k, side, 1)
        return k, _log_likelihood(b, k)

    # Each start goes to the end: on a small level, the likelihood favours the lower lambda even where that fails.
    kernels, scores = lax.map(estimate, np.array(_STARTS, np.float32))
    k, point = kernels[jnp.argmax(scores)], _resampled(point, side, 1)
    gain = jnp.max(scores) - _log_likelihood(b, point)
    varies = jnp.any(image != image[0, 0])  # else b is rounding, magnified
    better = varies & (gain > _BETTER) & (jnp.max(local_sum(k)) < _SOFT)
    psf = jnp.where(jnp.isnan(gain), jnp.nan, jnp.where(better, k, point))
    return psf.astype(image.dtype), better, gain > _CONVINCING


def _alternate(b: Image, k: Kernel, lam: Scalar, faint: float) -> Kernel:
    def one_round(i: Index, carry: tuple[Image, Kernel]) -> tuple[Image, Kernel]:
        x, k = carry
        x = _image_step(b, x, k, lam * _AT_START ** (1 - i / (_ROUNDS - 1)))
        return x, lax.cond(i < _IMAGE_ONLY, lambda: k, lambda: _kernel_step(b, x, k, faint))

    return lax.fori_loop(0, _ROUNDS, one_round, (jnp.pad(b, len(k) // 2, "edge"), k))[1]


def _rough(lam: Scalar, inner: CG | None = None) -> Tikhonov:
    """One short run of CG, since the next round changes the problem."""
    return Tikhonov(Fixed(lam), rtol=0.1, max_steps=1, inner=inner)


def _image_step(b: Image, x: Image, k: Kernel, lam: Scalar) -> Image:
    M = GradientPenalty(x.shape, weights=_weights(x))
    return solve(Convolution(k, b.shape, "unknown"), b, M, _rough(lam, CG()), x0=x, throw=False).x


def _kernel_step(b: Image, x: Image, k: Kernel, faint: float) -> Kernel:
    edges, data = _gradient(x), _gradient(b)
    fit, blur = jax.linearize(lambda k: jax.vmap(Convolution(k, data.shape[1:], "unknown").mv)(edges), k)
    rises = jax.linear_transpose(blur, k)(data - fit)[0] > 0
    free = ((k > 0) | rises) & (local_sum(k) / 9 >= faint * k.max())
    A, solver = (
        as_operator(lambda k: blur(free * k), k.shape),
        _rough(_RIDGE * jnp.sum(edges**2), CG(preconditioner=None)),
    )
    new = jnp.maximum(solve(A, data, None, solver, x0=free * k, throw=False).x, 0)
    return jnp.where(new.sum() > 0, new / new.sum(), k)


def _log_likelihood(b: Image, k: Kernel) -> Scalar:
    """Whittle's, for each pixel, of a Gaussian scene under k in white noise; at the best decay and level of noise.

    The objective above cannot compare kernels, since it prefers a point even to the true one.
    """
    power = jnp.abs(jnp.fft.rfft2(b * jnp.hanning(len(b))[:, None] * jnp.hanning(b.shape[1]))) ** 2
    rows, columns = (jnp.sin(jnp.pi * f) ** 2 for f in (jnp.fft.fftfreq(b.shape[0]), jnp.fft.rfftfreq(b.shape[1])))
    laplacian, gains = rows[:, None] + columns + 1 / b.size, jnp.abs(jnp.fft.rfft2(k, b.shape)) ** 2

    def at(decay_and_noise: Float[Array, "2"]) -> Scalar:
        expected = gains * laplacian ** -decay_and_noise[0] + decay_and_noise[1]
        return -(jnp.mean(jnp.log(expected)) + jnp.log(safe_divisor(jnp.mean(power / expected)))) / 2

    return jnp.max(lax.map(at, jnp.array([*itertools.product(_DECAYS, np.logspace(-4, 4, 25))])))


def _gradient(x: Image) -> Float[Array, "2 rows-1 columns-1"]:
    return jnp.stack([x[1:, :-1], x[:-1, 1:]]) - x[:-1, :-1]


def _weights(x: Image) -> Image:
    def mean(v: Image) -> Image:
        return local_sum(local_sum(v)) / 81

    down, across = _gradient(jnp.pad(x, (0, 1), "edge"))
    size = jnp.hypot(down, across)
    # |mean grad x| / mean |grad x| is 1 at an edge, and small in texture (L. Xu and J. Jia, Proc. ECCV, 2010).
    coherence = (jnp.hypot(mean(down), mean(across)) + _SMOOTHING) / (mean(size) + _SMOOTHING)
    return (size**2 + _SMOOTHING**2) ** -_POWER * coherence**_TEXTURE


def _noise_std(b: Image) -> Scalar:
    """From second differences along both axes, which magnify white noise 6 times. 0.675 is the median of |z|."""
    return jnp.median(jnp.abs(jnp.diff(jnp.diff(b, 2, 0), 2, 1))) / 6 / 0.675


def _resampled(k: Kernel, side: int, zoom: float) -> Kernel:
    """Enlarged about the middle of its extent."""
    steps = (jnp.arange(side, dtype=k.dtype) - side // 2) / zoom
    places = [steps + len(k) // 2 + jnp.round(middle(k > _EXTENT * k.max(), axis)) for axis in (0, 1)]
    k = jax.scipy.ndimage.map_coordinates(k, jnp.meshgrid(*places, indexing="ij"), order=1)
    return k / k.sum()
