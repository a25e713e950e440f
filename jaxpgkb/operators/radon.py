"""Parallel-beam tomography."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..arrays import Vector
from ..limits import count
from .base import Operator
from .inputs import as_array, as_shape
from .transforms import Cosine, Transform


class Radon(Operator):
    """Line integrals of an image, in pixels, as a sinogram of shape (detectors, angles).

    `angles` are in degrees, or a count of them spread evenly over [0, 180). `detectors`, one pixel wide,
    cover the diagonal by default. The geometry is that of `skimage.transform.radon(circle=False)`.

    Reference: P. M. Joseph, IEEE Trans. Med. Imaging 1(3), 1982. Interpolating along a ray gives each
    pixel a triangular footprint on the detector, so the exact adjoint is a gather too, and as fast.
    """

    angles: Float[Array, " angles"]

    def __init__(self, shape: Any, angles: Any, detectors: int | None = None) -> None:
        if isinstance(angles, int | np.integer):
            angles = jnp.linspace(0, 180, count("angles", angles), endpoint=False)
        self.in_shape, self.angles = as_shape(shape), as_array("angles", angles)
        if len(self.in_shape) != 2 or self.angles.ndim != 1:
            raise ValueError("Radon needs the shape of a 2-D image, and a count or a 1-D array of angles.")
        diagonal = int(np.ceil(np.sqrt(2) * max(self.in_shape)))
        self.out_shape = (diagonal if detectors is None else count("detectors", detectors), len(self.angles))

    def _directions(self, like: Vector) -> tuple[Array, Array]:
        """How far the detector position moves per column and per row, at each angle."""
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
            offset = (_centred(self.out_shape[0]) - between * _centred(size)[:, None]) / along
            line = jnp.arange(size, dtype=jnp.int32)[:, None] + turned * size
            return jnp.ones(size, x.dtype) @ _sample(lines, line, offset, 1) / jnp.abs(along)

        return lax.map(project, self._directions(x)).T

    def rmv(self, y: Vector) -> Vector:
        rows, columns = map(_centred, self.in_shape)

        def smear(x: Vector, view: tuple[Array, Array, Array]) -> tuple[Vector, None]:
            across, down, detectors = view
            width = jnp.maximum(jnp.abs(across), jnp.abs(down))
            return x + _sample(detectors, 0, across * columns + down * rows[:, None], width) / width, None

        return lax.scan(smear, jnp.zeros(self.in_shape, y.dtype), (*self._directions(y), _guard(y.T)))[0]

    @property
    def bases(self) -> tuple[type[Transform], ...]:
        return (Cosine,)


def _centred(n: int) -> Array:
    return jnp.arange(n, dtype=jnp.int32) - n // 2


def _guard(lines: Vector) -> Vector:
    """Zeros at both ends of each line, for samples that fall outside it."""
    return jnp.pad(lines, [(0, 0)] * (lines.ndim - 1) + [(1, 2)])


def _sample(lines: Vector, line: Any, offset: Array, width: Any) -> Vector:
    """Guarded `lines` at `offset` from their centres, weighted by a triangle of half `width` at most 1."""
    n = lines.shape[-1] - 3
    position = jnp.clip(offset + n // 2 + 1, 0, n + 1)
    below = jnp.floor(position)
    index = below.astype(jnp.int32) + line * (n + 3)
    near, far = (lines.ravel().at[index + i].get(mode="promise_in_bounds", wrap_negative_indices=False) for i in (0, 1))
    return near * jnp.maximum(1 - (position - below) / width, 0) + far * jnp.maximum(
        1 - (below + 1 - position) / width, 0
    )
