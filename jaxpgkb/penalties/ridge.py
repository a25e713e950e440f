"""A trainable penalty: linear filters, each with a potential of its own.

With u the response of a filter to x / scale, at one pixel, the penalty is

    R(x)   = scale^2 * the sum over filters and pixels of weight * psi(sqrt(u^2 + corner^2) - corner)
    psi(s) = tail * s + (1 - tail) * (t - t^2 / (2 knee)),    where t = min(s, knee)

Each filter has its own weight, knee and tail. The slope of psi is 1 for a small response, which is thus removed as
noise. It falls to the tail at the knee, so that an edge keeps its contrast. The tail stays above zero: otherwise noise
that an ill-posed A has magnified would cost nothing, and x would run away. The factor scale^2 frees lambda of the units
of x. If x has several components, such as colours, u^2 is summed over them, so that they share their edges.

References: A. Goujon, S. Neumayer and M. Unser, SIAM J. Imaging Sci. 17(1), 2024, for the regulariser; C.-H. Zhang,
Ann. Statist. 38(2), 2010, for the minimax concave potential.
"""

import functools
import importlib.resources
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ..operators.inputs import TreeShape, as_array
from ..operators.penalty import Penalty
from ..plumbing.arrays import Index, Scalar, Shape, Vector, where
from ..plumbing.limits import count, final, number
from .archive import read_archive
from .black_box import BlackBox, Evaluation
from .edges import spread
from .learned import OPPONENT

_WIDTHS = {1: 11, 2: 7, 3: 3}
"""The taps of a filter along each axis, by the number of axes. On photographs, 5 lose 0.2 dB and 9 gain nothing."""
_CORNER = 0.035
"""The potentials are quadratic below this response. A sharper corner slows the solver, for little gain."""
_LEAST_KNEE = 0.8
"""No knee falls below this value, since training under a budget of steps would lower the knees without end.

Converged solves would then take longer, and end in worse local minima.
"""
_LEAST_TAIL = 0.02
"""The slope of a potential never falls below this share of its greatest."""
_FIRST_WEIGHT = 0.5
"""Before training, the weights of all the filters add up to this value."""
_FIRST_KNEE = 0.5
"""Before training, each knee lies this far above `_LEAST_KNEE`."""
_FIRST_TAIL_LOGIT = -2.0
"""Before training, each entry of `tail_logits` has this value."""
_FIRST_NOISE = 0.2
"""The length of the random vector that is added to each cosine, to make a first filter."""
_COLOUR_GAINS = np.sqrt([1, 7, 7])
"""These gains multiply brightness and the two differences of colour, which vary far less in a photograph."""
_STRIP_PIXELS = 2**14
"""A larger x is evaluated in strips of about this size, whose responses fit the cache and take little memory."""


def _cosines(ndim: int) -> Float[np.ndarray, "cosines taps"]:
    """The DCT's basis without its constant, slowest first. Each row has its frequency as its length.

    A picture has most of its power at low frequencies. In this basis, a step of Adam changes the responses to it about
    equally in every direction, which trains far faster than a step in the taps.
    """
    width = _WIDTHS[ndim]
    basis = functools.reduce(np.kron, ndim * [scipy.fft.dct(np.eye(width), norm="ortho", axis=0)])
    frequencies = np.linalg.norm(np.indices(ndim * [width]), axis=0).ravel()
    return (frequencies[:, None] * basis)[np.argsort(frequencies, kind="stable")[1:]]


def _windows(padded: Vector, width: int) -> Float[Array, "taps pixels"]:
    """A matrix with each pixel's neighbourhood as a column. With one channel, its product beats XLA's convolution."""
    ndim, windows = padded.ndim, padded
    for axis in reversed(range(ndim)):
        length = padded.shape[axis] - width + 1
        windows = jnp.stack([lax.slice_in_dim(windows, tap, tap + length, axis=axis - ndim) for tap in range(width)])
    return windows.reshape(width**ndim, -1)


@final
class RidgeNetwork(Penalty):
    """A penalty to train, for an x of any size: learned filters, each with a learned potential.

    It is solved as a `Regularizer` is, and ignores a constant in x. With `ndim=2`, x may have three colours on a last
    axis, which are treated as brightness and two differences. A complex x is treated by its parts, in such a way that
    its overall phase does not matter.

    Args:
        filters: their number. Each has 11 taps in 1-D, 7 x 7 in 2-D and 3 x 3 x 3 in 3-D.
        ndim: the number of axes of x, from 1 to 3.
        convex: whether the potentials are held convex. There is then one minimiser, but edges lose some contrast.
        scale: what x is divided by first: about its standard deviation. None takes that from a first estimate of x, so
            that units do not matter.
        key: seeds the first filters.

    Example:
        ```python
        p = pg.problems.snapshot(48, radius=2)
        sol = pg.deblur(p.b, pg.problems.disc_psf(2), penalty=pg.RidgeNetwork.pretrained())
        assert p.error(sol.x) < p.error(p.b) / 2
        ```

    Reference: A. Goujon, S. Neumayer and M. Unser, SIAM J. Imaging Sci. 17(1), 2024.
    """

    coefficients: Float[Array, "filters cosines"]
    log_weights: Float[Array, " filters"]
    log_knees: Float[Array, " filters"]
    tail_logits: Float[Array, " filters"]
    ndim: int = eqx.field(static=True)
    convex: bool = eqx.field(static=True)
    scale: float | None = eqx.field(static=True)

    def __init__(
        self,
        filters: int = 32,
        *,
        ndim: int = 2,
        convex: bool = False,
        scale: float | None = None,
        key: PRNGKeyArray | None = None,
    ) -> None:
        if ndim not in _WIDTHS:
            raise ValueError(f"ndim must be 1, 2 or 3, but is {ndim!r}.")
        filters = count("filters", filters)
        cosines = _WIDTHS[ndim] ** ndim - 1
        self.ndim, self.convex = int(ndim), bool(convex)
        self.scale = None if scale is None else float(number("scale", scale))
        noise = jax.random.normal(jax.random.key(0) if key is None else key, (filters, cosines), jnp.float32)
        evenly_spaced = np.eye(cosines, dtype=np.float32)[np.arange(filters) * cosines // filters]
        self.coefficients = evenly_spaced + _FIRST_NOISE / math.sqrt(cosines) * noise
        self.log_weights = jnp.full(filters, math.log(_FIRST_WEIGHT / filters), jnp.float32)
        self.log_knees = jnp.full(filters, math.log(_FIRST_KNEE), jnp.float32)
        self.tail_logits = jnp.full(filters, _FIRST_TAIL_LOGIT, jnp.float32)

    @staticmethod
    def pretrained() -> "RidgeNetwork":
        """The network for photographs, trained on noise, blurs, masks and reductions in size."""
        with importlib.resources.as_file(importlib.resources.files("jaxpgkb") / "ridge.npz") as path:
            return read_archive(path, lambda stored: RidgeNetwork(**stored["arguments"]))

    def arguments(self) -> dict[str, Any]:
        """The arguments that build a penalty of this design."""
        return {"filters": len(self.coefficients), "ndim": self.ndim, "convex": self.convex, "scale": self.scale}

    def value(self, x: Any) -> Scalar:
        """R(x). If `scale` is None, the scale is taken from x itself."""
        x = as_array("x", x)
        return self._on_shape(x.shape).value(x)

    def _has_colours(self, shape: Shape) -> bool:
        return self.ndim == 2 and shape[2:] == (3,)

    def _on_shape(self, shape: Shape) -> Penalty:
        if isinstance(shape, TreeShape) or not (len(shape) == self.ndim or self._has_colours(shape)):
            colours = ", or with 3 colours on a third" if self.ndim == 2 else ""
            raise ValueError(
                f"This RidgeNetwork takes an array with {self.ndim} axes{colours}, but x has shape {shape}. Give A the "
                "shape of x, as in as_operator(A, shape), or build a RidgeNetwork with another ndim."
            )
        return BlackBox(Partial(_evaluate, self), shape, None, RidgeNetwork, Partial(_scale, self))

    def _components(self, x: Vector) -> Float[Array, "components *n"]:
        """The real arrays whose squared responses are summed."""
        x = x - lax.stop_gradient(x[(0,) * self.ndim])  # The filters ignore a constant, but their rounding does not.
        if self._has_colours(x.shape):
            mix = _COLOUR_GAINS[:, None] * OPPONENT / math.sqrt(3)
            x = jnp.tensordot(mix.astype(x.real.dtype), x, (1, 2), precision="highest")
        else:
            x = x[None]
        return jnp.concatenate([x.real, x.imag]) if jnp.iscomplexobj(x) else x

    @jax.default_matmul_precision("highest")
    def _of_strip(self, strip: Float[Array, "components *padded"], is_inside: Bool[Array, " rows"]) -> Scalar:
        """The penalty on the pixels whose filters lie within the `strip`, in the rows that are inside x."""
        arrays = self.coefficients, self.log_weights[:, None], self.log_knees[:, None], self.tail_logits[:, None]
        coefficients, log_weight, log_knee, tail_logit = (v.astype(strip.dtype) for v in arrays)
        taps = coefficients @ _cosines(self.ndim).astype(strip.dtype)
        taps /= jnp.linalg.norm(taps, axis=1, keepdims=True)
        squares = sum((taps @ _windows(component, _WIDTHS[self.ndim])) ** 2 for component in strip)
        psi = s = jnp.sqrt(squares + _CORNER**2) - _CORNER
        if not self.convex:
            knee = _LEAST_KNEE + jnp.exp(log_knee)
            tail = _LEAST_TAIL + (1 - _LEAST_TAIL) * jax.nn.sigmoid(tail_logit)
            t = where(s < knee, s, knee)
            psi = tail * s + (1 - tail) * t * (1 - t * (0.5 / knee))
        return jnp.sum(jnp.exp(log_weight) * psi * jnp.repeat(is_inside, psi.shape[1] // len(is_inside)))


def _evaluate(network: RidgeNetwork, x: Vector) -> Evaluation:
    """R at a scale of 1. The strips overlap by the width of a filter, and their gradients are added."""
    rows, *others = x.shape[: network.ndim]
    reach = _WIDTHS[network.ndim] // 2
    strips = min(math.ceil(rows * math.prod(others) / _STRIP_PIXELS), math.ceil(rows / (4 * reach)))
    height = math.ceil(rows / strips)

    def padded(x: Vector) -> Vector:
        margins = [(0, 0), (reach, reach + strips * height - rows), *len(others) * [(reach, reach)]]
        return jnp.pad(network._components(x), margins, "symmetric")

    def add_strip(total: Vector, first_row: Index) -> tuple[Vector, Scalar]:
        strip, so_far = (lax.dynamic_slice_in_dim(v, first_row, height + 2 * reach, 1) for v in (whole, total))
        value, gradient = jax.value_and_grad(network._of_strip)(strip, first_row + np.arange(height) < rows)
        return lax.dynamic_update_slice_in_dim(total, so_far + gradient, first_row, 1), value

    whole, pull_back = jax.vjp(padded, x)
    if strips == 1:
        value, gradient = jax.value_and_grad(network._of_strip)(whole, np.ones(rows, bool))
    else:
        gradient, values = lax.scan(add_strip, jnp.zeros_like(whole), height * jnp.arange(strips))
        value = jnp.sum(values)
    # A picture in colour counts once for each of its channels, so that lambda is like that for grey.
    channels = x.size // (rows * math.prod(others))
    return Evaluation(channels * value, channels / 2 * pull_back(gradient)[0].conj())


def _scale(network: RidgeNetwork, estimate: Vector) -> Scalar:
    """The spread of the brightness, unless the network has a scale of its own."""
    if network.scale is not None:
        return jnp.asarray(network.scale, estimate.real.dtype)
    return spread(estimate if estimate.ndim == network.ndim else jnp.mean(estimate, -1))
