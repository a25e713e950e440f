"""Blurs that are the same everywhere: convolution with a kernel, and the heat equation.

`Convolution` pads x onto a periodic grid, multiplies its FFT by that of the kernel, and cuts out the window that holds
the data. Unless the boundary is periodic, the grid is large enough that nothing wraps into that window. A *tap* is one
entry of the kernel. With a periodic boundary the operator is diagonal in the Fourier basis. With a reflecting boundary
and a real symmetric kernel it is diagonal in the cosine basis.

`Diffusion` uses the fact that the DCT-I diagonalises the discrete Laplacian with insulated edges. A step of the
Crank-Nicolson method multiplies the mode with decay rate r by (1 - r dt / 2) / (1 + r dt / 2), so all the steps
together cost one pair of transforms.
"""

import copy
import functools
from typing import Any, Literal, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
from jax import lax
from jaxtyping import Array, Bool, Complex, Inexact

from ..plumbing.arrays import Flag, Scalar, Shape, Vector, abs2, eps, is_concrete, literal
from ..plumbing.limits import count, final, number
from .base import Known, Operator, transpose
from .inputs import as_array, as_shape, map_stack, stack_axes
from .structure import Structure
from .transforms import Cosine, Fourier, Transform, along, by_parts, fold, wrap

Boundary = Literal["zero", "periodic", "reflect", "unknown"]
"""A boundary condition says what a convolution assumes beyond the edge of x."""
_ASYMMETRY_FROM_ROUNDING = 8
"""Computing a symmetric kernel can leave a relative asymmetry of this many times eps."""
_LONGEST_DCT_BY_MATRIX = 512
"""Up to this length n, a DCT-I is faster as a matrix product than as an FFT of the awkward length 2 (n - 1)."""


@final
class Convolution(Operator):
    """Convolution in 1, 2 or 3 dimensions, by FFT.

    Args:
        psf: the kernel, with as many axes as `shape`.
        shape: the shape of the result, and of x unless the boundary is "unknown".
        boundary: what lies beyond the edge. "zero" equals `scipy.signal.fftconvolve(x, psf, "same")`. "periodic" and
            "reflect" equal `scipy.ndimage.convolve` with the modes "wrap" and "reflect", which centres a kernel of even
            size one pixel later. "unknown" suits a scene that runs past the frame: x is larger than the data by the
            kernel's size less one, as in the mode "valid", and `crop` gives its part under the data.
        origin: the index of the kernel's tap at lag zero, for each axis or for all. 0 makes the kernel causal.

    Example:
        ```python
        A = pg.Convolution(jnp.ones((3, 3)) / 9, (20, 30), "unknown")
        assert A.in_shape == (22, 32) and A.crop(jnp.ones(A.in_shape)).shape == (20, 30)
        ```
    """

    psf: Inexact[Array, "*kernel"]
    boundary: Boundary = eqx.field(static=True)
    origin: Shape = eqx.field(static=True)
    _transfer: Complex[Array, "..."] | None = eqx.field(repr=False)
    """The FFT of the kernel on the grid, or None until `prepared` has computed it."""
    _local: bool = eqx.field(static=True, repr=False)
    """Whether to sum over the taps, which needs only a halo from the next device, where an FFT needs all of x."""

    _symmetric: bool | None = eqx.field(static=True, repr=False, default=None)
    """Whether to assume that the kernel is symmetric. With None, the kernel's values decide."""

    def __init__(self, psf: Any, shape: Any, boundary: Boundary = "zero", origin: Any = None) -> None:
        with jax.ensure_compile_time_eval():  # A kernel that is known keeps its structure inside jit.
            self.psf = as_array("psf", psf)
        self.boundary = boundary
        self._transfer = None
        self.in_shape = self.out_shape = as_shape(shape)
        self._local = False
        self._symmetric = None
        if boundary not in get_args(Boundary):
            raise ValueError(f'boundary must be "zero", "periodic", "reflect" or "unknown", not {boundary!r}.')
        if self.psf.ndim != len(self.out_shape) or self.psf.ndim > 3 or self.psf.size == 0:
            raise ValueError(
                f"psf has shape {self.psf.shape} and shape is {self.out_shape}: both need the same 1, 2 or 3 "
                "axes. For a colour image or a stack, give the shape of one channel; solve does the rest."
            )
        if boundary == "unknown":
            self.in_shape = tuple(n + k - 1 for n, k in zip(self.out_shape, self.psf.shape, strict=True))
        # The two SciPy modules centre a kernel of even size differently.
        self.origin = tuple((k - (boundary == "zero")) // 2 for k in self.psf.shape)
        if origin is not None:
            self.origin = _checked_origin(origin, self.psf.shape)

    def structure(self) -> Structure:
        if self._local:
            return Structure(convolution=True)
        exact: tuple[type[Transform], ...] = ()
        if self.boundary == "periodic":
            exact = (Fourier,)
        elif self.boundary == "reflect" and self._is_known_even():
            exact = (Cosine,)
        before, after = self.psf.shape[0] - 1 - self.origin[0], self.origin[0]
        bands = {"zero": (before, after), "reflect": 2 * (max(before, after),), "unknown": (0, before + after)}
        band = bands.get(self.boundary) if self.psf.ndim == 1 else None
        return Structure(transforms=frozenset(exact), band=band, convolution=True)  # type: ignore[arg-type]

    def eigenvalues(self, transform: Transform) -> Vector:
        return transform.response(self.psf, self.origin)

    @property
    def _may_be_even(self) -> bool:
        """Whether the boundary reflects and the kernel is real and centred, so that its symmetry would matter."""
        centred = self.psf.shape == tuple(2 * c + 1 for c in self.origin)
        return self.boundary == "reflect" and centred and not jnp.iscomplexobj(self.psf)

    def _is_known_even(self) -> bool:
        """Return whether the kernel is known to be real and symmetric along each axis."""
        if self._symmetric is not None:
            return self._symmetric
        with jax.ensure_compile_time_eval():
            psf = lax.stop_gradient(self.psf)
        return self._may_be_even and is_concrete(psf) and bool(_is_even(np.asarray(psf), np))

    def rim(self) -> Bool[Array, "*m"] | None:
        inside = [slice(k - 1 - c, n - c) for n, k, c in zip(self.out_shape, self.psf.shape, self.origin, strict=True)]
        if self.boundary == "unknown" or any(part.start >= part.stop for part in inside):
            return None
        return jnp.ones(self.out_shape, bool).at[tuple(inside)].set(False)

    @property
    def margins(self) -> list[tuple[int, int]]:
        """How far the scene that is blurred reaches before and after the data, along each axis."""
        beyond = self.boundary in ("reflect", "unknown")
        return [(k - 1 - c, c) if beyond else (0, 0) for k, c in zip(self.psf.shape, self.origin, strict=True)]

    def _window(self, starts: list[int]) -> tuple[slice, ...]:
        """Return the slices that select an array of the data's shape, beginning at `starts`."""
        return tuple(slice(start, start + n) for start, n in zip(starts, self.out_shape, strict=True))

    @property
    def _delays(self) -> list[int]:
        """The indices at which the data begin on the grid. A shifted window costs less than centring the kernel."""
        pairs = zip(self.margins, self.origin, strict=True)
        return [0 if self.boundary == "periodic" else before + c for (before, _), c in pairs]

    @property
    def _grid(self) -> Shape:
        """The shape of a periodic grid that is large enough to prevent unwanted wrap-around."""
        if self.boundary == "periodic":
            return self.out_shape
        pairs = zip(self.psf.shape, self.origin, strict=True)
        room = [max(c, k - 1 - c) if self.boundary == "zero" else k - 1 for k, c in pairs]
        return fast_grid(tuple(n + r for n, r in zip(self.out_shape, room, strict=True)))

    def crop(self, x: Any) -> Vector:
        """Return the part of x, or of each x in a stack, under the data. With a known boundary that is all of x."""
        x = as_array("x", x)
        axes = stack_axes("x", x.shape, self.in_shape)
        frame = self._window([before for before, _ in self.margins])
        return map_stack(lambda one: one[frame], axes)(x) if self.boundary == "unknown" else x

    def _spectrum(self) -> Complex[Array, "..."]:
        """Return the FFT of the kernel on the grid."""
        if self._transfer is not None:
            return self._transfer
        fft = jnp.fft.fftn if jnp.iscomplexobj(self.psf) else jnp.fft.rfftn
        periodic = self.boundary == "periodic"
        return fft(wrap(self.psf, self.origin, self._grid) if periodic else fold(self.psf, self._grid))

    def split_into(self, shard: Shape) -> "Convolution":
        """Return the same map, kept split across devices if the kernel fits in each device's `shard` of the data."""
        fits = len(shard) == self.psf.ndim and all(k <= n for k, n in zip(self.psf.shape, shard, strict=True))
        local = copy.copy(self)
        object.__setattr__(local, "_local", fits)
        return local if fits else self

    def _by_direct_sums(self, x: Vector) -> Vector:
        """Return A x by summing over the taps, with no FFT."""
        reach = [(k - 1 - c, c) for k, c in zip(self.psf.shape, self.origin, strict=True)]
        if self.boundary in ("periodic", "reflect"):
            x = jnp.pad(x, reach, "wrap" if self.boundary == "periodic" else "symmetric")
        x, taps = (v.astype(jnp.result_type(x, self.psf))[None, None] for v in (x, jnp.flip(self.psf)))
        padding = reach if self.boundary == "zero" else "VALID"
        return lax.conv_general_dilated(x, taps, self.psf.ndim * [1], padding, precision="highest")[0, 0]

    def prepared(self) -> Operator:
        if self._local:
            return self
        return eqx.tree_at(lambda op: op._transfer, self, self._spectrum(), is_leaf=lambda x: x is None)

    def _filter(self, x: Vector, spectrum: Complex[Array, "..."], delays: list[int]) -> Vector:
        """Return the periodic convolution with this `spectrum` of x, which is placed on the grid at `delays`."""
        grid = self._grid
        padding = [(delay, size - n - delay, 0) for delay, size, n in zip(delays, grid, x.shape, strict=True)]
        x = lax.pad(x, literal(0, x.dtype), padding)
        if jnp.iscomplexobj(self.psf):
            return jnp.fft.ifftn(spectrum * jnp.fft.fftn(x))
        return by_parts(lambda part: jnp.fft.irfftn(spectrum * jnp.fft.rfftn(part), grid), x)

    def _extend(self, x: Vector) -> Vector:
        """Return x with mirrored margins if the boundary reflects, and otherwise x itself."""
        return jnp.pad(x, self.margins, "symmetric") if self.boundary == "reflect" else x

    def mv(self, x: Vector) -> Vector:
        if self._local:
            return self._by_direct_sums(x)
        return self._filter(self._extend(x), self._spectrum(), x.ndim * [0])[self._window(self._delays)]

    def rmv(self, y: Vector) -> Vector:
        if self._local:
            return super().rmv(y)
        scene = tuple(slice(n + sum(margin)) for n, margin in zip(self.out_shape, self.margins, strict=True))
        x = self._filter(y, self._spectrum().conj(), self._delays)[scene]
        return transpose(self._extend, self.in_shape, x) if self.boundary == "reflect" else x

    def gram_diagonal(self, weights: Vector) -> Known:
        squared = eqx.tree_at(
            lambda op: (op.psf, op._transfer), self, (abs2(self.psf), None), is_leaf=lambda x: x is None
        )
        return jnp.abs(squared.rmv(weights))

    @property
    def bases(self) -> tuple[type[Transform], ...]:
        # The cosine basis does not join opposite edges, so it is the better one for every other boundary.
        basis = Fourier if self.boundary == "periodic" else Cosine
        return () if self._local else (basis,)

    def _kernel(self) -> Vector:
        return self.psf

    def _unknown_boundary_taps(self) -> Known:
        return self.psf if self.boundary == "unknown" and not (self._local or jnp.iscomplexobj(self.psf)) else None

    def gram_symbol(self, transform: Transform) -> Known:
        return transform.power(self.psf)


def _is_even(psf: Any, xp: Any) -> Any:
    """Return whether `psf` is symmetric along each axis, up to rounding. `xp` is NumPy or `jax.numpy`."""
    skews = xp.array([xp.abs(psf - xp.flip(psf, axis)).sum() for axis in range(psf.ndim)])
    return skews.max() <= _ASYMMETRY_FROM_ROUNDING * eps(psf) * xp.abs(psf).sum()


def is_convolution(op: Any) -> bool:
    return isinstance(op, Convolution)


def assuming_symmetry(A: Operator, symmetric: bool) -> Operator:
    """Return A with `symmetric` assumed of each traced kernel whose symmetry would allow the cosine basis."""

    def assume(op: Any) -> Any:
        if not (is_convolution(op) and op._may_be_even) or is_concrete(op.psf):
            return op
        new = copy.copy(op)
        object.__setattr__(new, "_symmetric", symmetric)
        return new

    return jax.tree.map(assume, A, is_leaf=is_convolution)


def has_symmetric_kernels(A: Operator) -> Flag:
    """Return whether every real, centred kernel in A that has a reflecting boundary is symmetric."""
    parts = filter(is_convolution, jax.tree.leaves(A, is_leaf=is_convolution))
    return jnp.all(jnp.array([_is_even(op.psf, jnp) for op in parts if op._may_be_even]))


def fast_grid(shape: Shape) -> Shape:
    """Return the smallest grid that holds `shape` and suits the FFT."""
    return tuple(scipy.fft.next_fast_len(n, True) for n in shape)


def _checked_origin(origin: Any, window: Shape) -> Shape:
    """Return `origin` as an index for each axis, or raise if it lies outside a kernel of the shape `window`."""
    taps = np.asarray(origin)
    if taps.dtype.kind not in "iu" or taps.shape not in ((), (len(window),)) or np.any((taps < 0) | (taps >= window)):
        raise ValueError(f"origin must be an index into psf, of shape {window}, but is {origin!r}.")
    return tuple(map(int, np.broadcast_to(taps, len(window))))


def _dct1(x: Vector) -> Vector:
    """Return the DCT-I of x along every axis, scaled to be its own inverse."""
    for n in x.shape:
        if n <= _LONGEST_DCT_BY_MATRIX:
            matrix = scipy.fft.dct(np.eye(n), type=1)
            x = jnp.tensordot(x, jnp.asarray(matrix, x.dtype), (0, 0), precision="highest")
        else:
            x = jnp.moveaxis(x, 0, -1)
            x = jnp.fft.rfft(jnp.concatenate([x, x[..., -2:0:-1]], -1)).real
        x = x / (2 * n - 2) ** 0.5
    return x


@final
class Diffusion(Operator):
    """The map from u(0) to u(time) under du/dt = laplacian(u) on the unit interval, square or cube.

    The edges are insulated. It uses linear finite elements with a lumped mass, and is computed in one go by cosine
    transform.

    Args:
        shape: the nodes along each axis, edges included. The result has the same shape.
        time: how long the heat spreads.
        steps: the number of steps of the Crank-Nicolson method whose result the operator gives.
    """

    time: Scalar
    steps: int = eqx.field(static=True)

    def __init__(self, shape: Any, time: Any = 0.005, steps: int = 100) -> None:
        self.in_shape = self.out_shape = as_shape(shape)
        self.time = number("time", time, zero=True)
        self.steps = count("steps", steps)

    def __check_init__(self) -> None:
        if min(self.in_shape) < 2 or len(self.in_shape) > 3:
            raise ValueError(f"shape needs 1, 2 or 3 axes of at least 2 nodes, but is {self.in_shape}.")

    def _decay(self, frequencies: list[np.ndarray]) -> Vector:
        """Return the factor by which all the steps together multiply the cosine of each frequency."""
        pairs = zip(self.in_shape, frequencies, strict=True)
        rate = sum(jnp.asarray((2 * (n - 1) * np.sin(w / 2)) ** 2) for n, w in pairs)
        half_step = rate * self.time / (2 * self.steps)
        return ((1 - half_step) / (1 + half_step)) ** self.steps

    def mv(self, x: Vector) -> Vector:
        frequencies = [along(a, x.ndim, np.linspace(0, np.pi, n)) for a, n in enumerate(x.shape)]
        decay = self._decay(frequencies).astype(x.real.dtype)
        return by_parts(lambda part: _dct1(decay * _dct1(part)), x)

    def rmv(self, y: Vector) -> Vector:
        # The map is self-adjoint in the inner product of the lumped mass.
        edges = [along(a, y.ndim, np.r_[0.5, np.ones(n - 2), 0.5]) for a, n in enumerate(y.shape)]
        mass = functools.reduce(jnp.multiply, [jnp.asarray(edge, y.real.dtype) for edge in edges])
        return mass * self.mv(y / mass)

    @property
    def bases(self) -> tuple[type[Transform], ...]:
        return (Cosine,)

    def gram_symbol(self, transform: Transform) -> Known:
        return self._decay(transform.frequencies()) ** 2
