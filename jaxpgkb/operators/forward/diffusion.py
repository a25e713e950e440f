"""The heat equation as a forward model."""

import functools
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.fft

from ...plumbing.arrays import Scalar, Vector
from ...plumbing.limits import count, final, number
from ..base import Known, Operator
from ..inputs import as_shape
from ..transforms import Cosine, Transform, along, by_parts


def _dct1(x: Vector) -> Vector:
    """The DCT-I along every axis, scaled to be its own inverse."""
    for n in x.shape:
        if n <= 512:  # a matrix product beats an FFT of the awkward length 2 (n - 1)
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
        shape: the nodes along each axis, edges included. The result has the same.
        time: how long the heat spreads.
        steps: those of the Crank-Nicolson method that it equals.
    """

    time: Scalar
    steps: int = eqx.field(static=True)

    def __init__(self, shape: Any, time: Any = 0.005, steps: int = 100) -> None:
        self.in_shape = self.out_shape = as_shape(shape)
        self.time, self.steps = number("time", time, zero=True), count("steps", steps)

    def __check_init__(self) -> None:
        if min(self.in_shape) < 2 or len(self.in_shape) > 3:
            raise ValueError(f"shape needs 1, 2 or 3 axes of at least 2 nodes, but is {self.in_shape}.")

    def _decay(self, frequencies: list[np.ndarray]) -> Vector:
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
