"""Tomography, with parallel beams or a fan.

Line integrals are computed by Joseph's method. A ray crosses either the rows or the columns of the image, whichever it
meets more squarely. The image is interpolated linearly at each crossing, and the sum of the samples is multiplied by
the length of the ray between two crossings. Each pixel then has a triangular footprint on the detector, so the exact
adjoint can gather from the detector and needs no scatter.

A *view* is the projection at one angle. Views are computed a group at a time, which bounds the memory. For many views,
A'A has a symbol proportional to 1 / |omega|, so the preconditioner is the ramp filter.

Reference: P. M. Joseph, IEEE Trans. Med. Imaging 1(3), 1982.
"""

import functools
import math
import warnings
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..plumbing.arrays import Scalar, Shape, Vector, cast, combine, is_concrete
from ..plumbing.limits import count, final, number
from ..plumbing.widths import in_turns, map_in_turns, widths
from .base import Known, Operator
from .inputs import as_array, as_shape
from .transforms import Cosine, Transform

_FULL_TURN_IN_RADIANS = 6.2832
"""This is 2 pi, rounded up. Angles that all lie within it were probably given in radians by mistake."""
_WIDEST_FOOTPRINT = 32
"""A fan beam's adjoint gathers from at most this many cells for a pixel, as the gather is written out for each cell."""


@final
class Radon(Operator):
    """Line integrals of an image, in pixels, as a sinogram of shape (detectors, angles).

    The geometry is that of `skimage.transform.radon(circle=False)`. Interpolating along a ray gives each pixel a
    triangular footprint on the detector, so the exact adjoint is a gather too, and as fast.

    Args:
        shape: the shape of the image.
        angles: a vector in degrees, or a count of them spread evenly over 180.
        detectors: the number of detectors. Each is one pixel wide, and by default they cover the diagonal.
        centre: the detector position of the axis of rotation, by default `detectors // 2`.

    Reference: P. M. Joseph, IEEE Trans. Med. Imaging 1(3), 1982.
    """

    angles: Float[Array, " angles"]
    centre: Scalar

    def __init__(self, shape: Any, angles: Any, detectors: int | None = None, centre: Any = None) -> None:
        self.in_shape, self.angles = _image_and_angles(shape, angles, 180)
        diagonal = int(np.ceil(np.sqrt(2) * max(self.in_shape)))
        self.out_shape = (diagonal if detectors is None else count("detectors", detectors), len(self.angles))
        self.centre = as_array("centre", self.out_shape[0] // 2 if centre is None else centre)
        if self.centre.ndim:
            raise ValueError(f"centre must be one number, but has shape {self.centre.shape}.")

    def _shift(self, like: Vector) -> Scalar:
        """Return the offset of the axis of rotation from the middle detector, in the precision of `like`."""
        return (self.centre - self.out_shape[0] // 2).astype(like.real.dtype)

    def _directions(self, like: Vector) -> tuple[Array, Array]:
        """Return how far the detector position moves per column and per row, at each angle."""
        radians = jnp.deg2rad(self.angles).astype(like.real.dtype)
        return jnp.cos(radians), -jnp.sin(radians)

    def mv(self, x: Vector) -> Vector:
        size = max(self.in_shape)
        square = jnp.pad(x, [(size // 2 - n // 2, size - n - size // 2 + n // 2) for n in self.in_shape])
        lines = _guard(jnp.stack([square, square.T]))

        def project(direction: tuple[Array, Array]) -> Vector:
            # Cross the rows or the columns, whichever the rays meet more squarely.
            across, down = direction
            turned = jnp.abs(across) < jnp.abs(down)
            along, between = jnp.where(turned, down, across), jnp.where(turned, across, down)
            offset = (_centred(self.out_shape[0]) - self._shift(x) - between * _centred(size)[:, None]) / along
            line = jnp.arange(size, dtype=jnp.int32)[:, None] + turned * size
            return combine(jnp.ones(size, x.dtype), _sample(lines, line, offset, 1)) / jnp.abs(along)

        return _project(project, self._directions(x), size * self.out_shape[0])

    def rmv(self, y: Vector) -> Vector:
        rows, columns = map(_centred, self.in_shape)

        def smear(direction: tuple[Array, Array], detectors: Vector) -> Vector:
            across, down = direction
            width = jnp.maximum(jnp.abs(across), jnp.abs(down))
            position = across * columns + down * rows[:, None] + self._shift(y)
            return _sample(detectors, 0, position, width) / width

        return _back_project(smear, self._directions(y), _guard(y.T), self.in_shape)

    def gram_symbol(self, transform: Transform) -> Known:
        return len(self.angles) * _inverse_ramp(transform)

    @property
    def bases(self) -> tuple[type[Transform], ...]:
        return (Cosine,)


@final
class FanBeam(Operator):
    """Line integrals from a point source to a flat detector, as a sinogram of shape (detectors, angles).

    At angle 0 the source is below the image and the cells run from left to right. Both turn anticlockwise about the
    middle of the image, which is seen in the middle of the detector. All lengths, and the integrals, are in one unit.
    Rays are traced as in `Radon`.

    Args:
        shape: the shape of the image.
        angles: a vector in degrees, or a count of them spread evenly over 360.
        detectors: the number of cells.
        source_distance: the distance from the axis to the source.
        detector_distance: the distance from the axis to the detector.
        pixel: the width of a pixel.
        cell: the width of a cell.
    """

    angles: Float[Array, " angles"]
    source_distance: Scalar
    detector_distance: Scalar
    pixel: Scalar
    cell: Scalar
    footprint: int = eqx.field(static=True, default=0)
    """The most cells that see one pixel, or 0 if that number is unknown or too large for the adjoint to gather."""

    def __init__(
        self,
        shape: Any,
        angles: Any,
        detectors: int,
        source_distance: Any,
        detector_distance: Any,
        pixel: Any = 1,
        cell: Any = 1,
    ) -> None:
        self.in_shape, self.angles = _image_and_angles(shape, angles, 360)
        self.out_shape = (count("detectors", detectors), len(self.angles))
        self.source_distance = number("source_distance", source_distance)
        self.detector_distance = number("detector_distance", detector_distance, zero=True)
        self.pixel, self.cell = number("pixel", pixel), number("cell", cell)
        if is_concrete(source_distance) and is_concrete(pixel):
            if float(source_distance) < float(pixel) * max(self.in_shape) / 2:
                raise ValueError("The source is inside the image. Give source_distance and pixel in the same unit.")
            if is_concrete(detector_distance) and is_concrete(cell):
                lengths = (float(v) / float(pixel) for v in (source_distance, detector_distance, cell))
                width, depth = self._shadow(*lengths)
                if width < depth * min(_WIDEST_FOOTPRINT, detectors):
                    self.footprint = math.floor(width / depth) + 1

    def _shadow(self, source: Any, detector: Any, cell: Any) -> tuple[Any, Any]:
        """Return (width, depth): no pixel is nearer the source than `depth`, or shades over width / depth cells."""
        longest_ray = ((source + detector) ** 2 + (self.out_shape[0] * cell / 2) ** 2) ** 0.5
        return 2 * longest_ray / cell, source - math.hypot(*self.in_shape) / 2

    def _lengths(self, like: Vector) -> list[Scalar]:
        """Return the source's distance, the detector's distance and the width of a cell, in pixels."""
        lengths = cast((self.source_distance, self.detector_distance, self.cell), like.dtype)
        return [length / self.pixel.astype(length.dtype) for length in lengths]

    def _rays(self, like: Vector) -> tuple[Array, ...]:
        """Return (turned, start, slope, length) for every ray.

        A ray crosses line i of pixels at `start + slope * i`, and runs `length` from one line to the next. The lines
        are the columns where `turned` is set, and otherwise the rows.
        """
        source, detector, cell = self._lengths(like)
        turn = jnp.exp(1j * jnp.deg2rad(self.angles).astype(cell.dtype))[:, None]
        cells = (jnp.arange(self.out_shape[0], dtype=cell.dtype) - (self.out_shape[0] - 1) / 2) * cell
        # A ray's direction, and the point at which it passes the axis, are held as column + 1j * row.
        direction = ((cells + 1j * (source + detector)) * turn).conj()
        middle = complex(*[(n - 1) / 2 for n in self.in_shape[::-1]])
        point = (cells * source / (source + detector) * turn).conj() + middle
        turned = jnp.abs(direction.imag) < jnp.abs(direction.real)
        direction, point = (jnp.where(turned, 1j * z.conj(), z) for z in (direction, point))
        slope = direction.real / direction.imag
        return turned, point.real - slope * point.imag, slope, self.pixel.astype(slope.dtype) * jnp.sqrt(1 + slope**2)

    def _lines(self, x: Vector) -> Vector:
        """Return the rows and the columns of x, padded to a square and guarded by zeros."""
        square = jnp.pad(x, [(0, max(self.in_shape) - n) for n in self.in_shape])
        return _guard(jnp.stack([square, square.T]))

    def _trace(self, lines: Vector, rays: tuple[Array, ...]) -> Vector:
        """Return the line integrals along the `rays` of one view."""
        turned, start, slope, length = rays
        size = max(self.in_shape)
        i = jnp.arange(size, dtype=jnp.int32)[:, None]
        samples = _sample(lines, i + turned * size, start + slope * i - size // 2, 1)
        return combine(jnp.ones(size, lines.dtype), samples) * length

    def mv(self, x: Vector) -> Vector:
        trace = functools.partial(self._trace, self._lines(x))
        return _project(trace, self._rays(x), max(self.in_shape) * self.out_shape[0])

    def rmv(self, y: Vector) -> Vector:
        """Return A^H y by a gather, or by JAX's transpose, a scatter, if the geometry does not fit `footprint`.

        An optimiser may have moved the geometry since `footprint` was computed, so the test is made at run time.
        """
        if not self.footprint:
            return super().rmv(y)
        width, depth = self._shadow(*self._lengths(y))
        return lax.cond(width <= depth * self.footprint, FanBeam._gather, Operator.rmv, self, y)

    def _gather(self, y: Vector) -> Vector:
        """Return A^H y, provided that no pixel is seen by more than `footprint` cells."""
        source, detector, cell = self._lengths(y)
        cells = self.out_shape[0]
        rows, columns = (jnp.arange(n, dtype=cell.dtype) - (n - 1) / 2 for n in self.in_shape)
        span = source + detector

        def smear(radians: Scalar, values: Vector) -> Vector:
            cos, sin = jnp.cos(radians), jnp.sin(radians)
            # A pixel has the coordinate `along` parallel to the detector, and `depth` from the source towards it.
            along = cos * columns - sin * rows[:, None]
            depth = source - sin * columns - cos * rows[:, None]
            shadow = along * span / (depth * cell) + (cells - 1) / 2
            first = jnp.clip(jnp.floor(shadow + 1 - self.footprint / 2), 0, cells - self.footprint)

            def from_cell(index: Array) -> Vector:
                u = (index - (cells - 1) / 2) * cell
                steep = jnp.maximum(jnp.abs(u * cos - span * sin), jnp.abs(u * sin + span * cos))
                value = values.at[index.astype(jnp.int32)].get(mode="promise_in_bounds", wrap_negative_indices=False)
                return value * jnp.maximum(1 - jnp.abs(u * depth - along * span) / steep, 0)

            return functools.reduce(jnp.add, (from_cell(first + i) for i in range(self.footprint)))

        radians = jnp.deg2rad(self.angles).astype(cell.dtype)
        by_view = y.T
        *_, lengths = self._rays(y)
        return _back_project(smear, radians, by_view * lengths, self.in_shape)

    def gram_symbol(self, transform: Transform) -> Known:
        rays_per_pixel = self.pixel / self.cell * (1 + self.detector_distance / self.source_distance)
        return len(self.angles) * rays_per_pixel * self.pixel**2 * _inverse_ramp(transform)

    @property
    def bases(self) -> tuple[type[Transform], ...]:
        return (Cosine,)


def _inverse_ramp(transform: Transform) -> Vector:
    """Return the symbol of A'A for one of many parallel views: 2 / |omega|, cut off by the width of the image."""
    return 2 / (jnp.sqrt(sum(map(jnp.asarray, transform.second_differences()))) + 2 / max(transform.shape))


def _image_and_angles(shape: Any, angles: Any, turn: float) -> tuple[Shape, Float[Array, " angles"]]:
    """Return the validated shape and angles. A count of angles is spread evenly over `turn` degrees."""
    if isinstance(angles, int | np.integer):
        angles = np.linspace(0, turn, count("angles", angles), endpoint=False).tolist()
    with jax.ensure_compile_time_eval():
        shape, angles = as_shape(shape), as_array("angles", angles)
    if len(shape) != 2 or angles.ndim != 1:
        raise ValueError("Tomography needs the shape of a 2-D image, and a count or a 1-D array of angles.")
    if is_concrete(angles) and len(angles) > 2 and np.abs(np.asarray(angles)).max() <= _FULL_TURN_IN_RADIANS:
        warnings.warn("angles are in degrees, but these look like radians. Use numpy.rad2deg.", stacklevel=4)
    return shape, angles


def _project(project: Callable[[Any], Vector], views: Any, entries: int) -> Vector:
    """Return the sinogram whose columns are `project(view)`, where one view takes `entries` samples."""
    return map_in_turns(project, views, widths().samples // entries).T


def _back_project(smear: Callable[[Any, Vector], Vector], views: Any, data: Vector, shape: Shape) -> Vector:
    """Return the sum of `smear(view, datum)` over the views."""

    def add(x: Vector, group: tuple[Any, Vector]) -> tuple[Vector, None]:
        return x + jnp.sum(jax.vmap(smear)(*group), 0), None

    at_once = widths().samples // math.prod(shape)
    groups = in_turns(views, at_once), in_turns(data, at_once, "constant")
    return lax.scan(add, jnp.zeros(shape, data.dtype), groups)[0]


def _centred(n: int) -> Array:
    """Return the indices of an axis of length n, counted from its entry n // 2."""
    return jnp.arange(n, dtype=jnp.int32) - n // 2


def _guard(lines: Vector) -> Vector:
    """Return `lines` with zeros at both ends of each line, for samples that fall outside the line."""
    return jnp.pad(lines, [(0, 0)] * (lines.ndim - 1) + [(1, 2)])


def _sample(lines: Vector, line: Any, offset: Array, width: Any) -> Vector:
    """Return guarded `lines` at `offset` from their centres, weighted by a triangle of half `width` at most 1."""
    n = lines.shape[-1] - 3
    position = jnp.clip(offset + n // 2 + 1, 0, n + 1)
    below = jnp.floor(position)
    index = below.astype(jnp.int32) + line * (n + 3)
    near, far = (lines.ravel().at[index + i].get(mode="promise_in_bounds", wrap_negative_indices=False) for i in (0, 1))
    weights = [jnp.maximum(1 - distance / width, 0) for distance in (position - below, below + 1 - position)]
    return near * weights[0] + far * weights[1]
