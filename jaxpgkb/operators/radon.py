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


class Radon(Operator):
    """Line integrals of an image, in pixels, as a sinogram of shape (detectors, angles).

    `angles` are in degrees, or a count of them spread evenly over [0, 180). `detectors`, one pixel wide,
    cover the diagonal by default. The geometry is that of `skimage.transform.radon(circle=False)`.

    Reference: P. M. Joseph, IEEE Trans. Med. Imaging 1(3), 1982. Each pixel's footprint is a triangle on
    the detector; both directions use the same weights, so the adjoint is exact.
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

    def _footprints(self, angle: Float[Array, ""]) -> tuple[Array, Array, Array]:
        """For each pixel: the padded detector just below it, and its weights on that one and the next."""
        (rows, columns), detectors = self.in_shape, self.out_shape[0]
        cos, sin = jnp.cos(jnp.deg2rad(angle)), jnp.sin(jnp.deg2rad(angle))
        down, across = (jnp.arange(n, dtype=angle.dtype) - n // 2 for n in (rows, columns))
        position = jnp.clip(cos * across - sin * down[:, None] + detectors // 2 + 1, 0, detectors + 1)
        below, width = jnp.floor(position), jnp.maximum(jnp.abs(cos), jnp.abs(sin))
        near, far = (jnp.maximum(width - d, 0) / width**2 for d in (position - below, below + 1 - position))
        return below.astype(jnp.int32), near, far

    def mv(self, x: Vector) -> Vector:
        def project(angle: Array) -> Vector:
            below, near, far = self._footprints(angle)
            bins = jnp.zeros((self.out_shape[0] + 2, 2), x.dtype)
            bins = bins.at[below].add(jnp.stack([near * x, far * x], -1), mode="promise_in_bounds")
            return bins[1:-1, 0] + bins[:-2, 1]

        return lax.map(project, self.angles.astype(x.real.dtype)).T

    def rmv(self, y: Vector) -> Vector:
        def smear(x: Vector, view: tuple[Array, Array]) -> tuple[Vector, None]:
            below, near, far = self._footprints(view[0])
            return x + near * view[1][below] + far * view[1][below + 1], None

        views = self.angles.astype(y.real.dtype), jnp.pad(y.T, [(0, 0), (1, 2)])
        return lax.scan(smear, jnp.zeros(self.in_shape, y.dtype), views)[0]
