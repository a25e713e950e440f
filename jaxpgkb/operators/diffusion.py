"""The heat equation as a forward model."""

import functools
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ..arrays import Scalar, Vector
from ..limits import count, number
from .base import Known, Operator
from .inputs import as_shape
from .transforms import Fourier, Transform, along


class Diffusion(Operator):
    """The map from u(0) to u(time) under du/dt = laplacian(u) on the unit interval, square or cube.

    `shape` counts the nodes, edges included, and the edges are insulated. The result is that of `steps`
    Crank-Nicolson steps with linear finite elements and a lumped mass, computed in one go by FFT.
    """

    time: Scalar
    steps: int = eqx.field(static=True)

    def __init__(self, shape: Any, time: Any = 0.005, steps: int = 100) -> None:
        self.in_shape = self.out_shape = as_shape(shape)
        self.time, self.steps = number("time", time, zero=True), count("steps", steps)

    def __check_init__(self) -> None:
        if min(self.in_shape) < 2 or len(self.in_shape) > 3:
            raise ValueError(f"shape needs 1, 2 or 3 axes of at least 2 nodes, but is {self.in_shape}.")

    def _decay(self, transform: Transform) -> Vector:
        pairs = zip(self.in_shape, transform.second_differences(), strict=True)
        half_step = self.time / (2 * self.steps) * sum(jnp.asarray((n - 1) ** 2 * d) for n, d in pairs)
        return ((1 - half_step) / (1 + half_step)) ** self.steps

    def mv(self, x: Vector) -> Vector:
        # Mirrored about its edge nodes, the problem is periodic.
        mirrored = jnp.pad(x, [(0, n - 2) for n in self.in_shape], "reflect")
        transform = Fourier(mirrored.shape)
        evolve = transform.multiplier(self._decay(transform).astype(x.real.dtype))
        return evolve(mirrored)[tuple(slice(n) for n in self.in_shape)]

    def rmv(self, y: Vector) -> Vector:
        # The map is self-adjoint in the inner product of the lumped mass.
        edges = [along(a, y.ndim, np.r_[0.5, np.ones(n - 2), 0.5]) for a, n in enumerate(y.shape)]
        mass = functools.reduce(jnp.multiply, [jnp.asarray(edge, y.real.dtype) for edge in edges])
        return mass * self.mv(y / mass)

    def gram_symbol(self, transform: Transform) -> Known:
        return self._decay(transform) ** 2
