"""The two non-linear forward models of the test problems."""

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.scipy.sparse.linalg
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from ...plumbing.arrays import Vector, combine, eps

_MU = 4e-7 * np.pi
"""The permeability of the ground, in henries a metre."""
_MOST_STEPS = 500
"""Of CG. It takes about 20 times the root of the contrast in conductivity."""


class Magnetotelluric(eqx.Module):
    """From the log resistivities of layers to the log apparent resistivity, and twice the phase, at each frequency.

    Both then have the same noise. The last layer has no bottom. Units are ohm m, metres and hertz.

    Reference: J. R. Wait, Geophysics 19(2), 1954.
    """

    thicknesses: Float[Array, " layers-1"]
    frequencies: Float[Array, " frequencies"]

    def __call__(self, x: Float[Array, " layers"]) -> Float[Array, "2 frequencies"]:
        # With Z in multiples of sqrt(i omega mu), a layer's own impedance is z = sqrt(rho), and k = that root over z.
        root = jnp.sqrt(2j * np.pi * _MU * self.frequencies)

        def upwards(Z: Complex[Array, " frequencies"], layer: tuple[Vector, Vector]) -> tuple[Vector, None]:
            z, t = layer[0], jnp.tanh(root / layer[0] * layer[1])
            return z * (Z + z * t) / (z + Z * t), None

        z = jnp.exp(x / 2)
        logarithm = jnp.log(lax.scan(upwards, z[-1] + 0 * root, (z[:-1], self.thicknesses), reverse=True)[0])
        return 2 * jnp.stack([logarithm.real, logarithm.imag + np.pi / 4])


class Darcy(eqx.Module):
    """From x to the u for which -div(exp(x) grad u) = `source` on the unit square, with u = 0 on its edge.

    The cells are finite volumes. CG solves for u, with the exact inverse for a constant x as its preconditioner.
    """

    source: Float[Array, "n n"]

    def __call__(self, x: Float[Array, "n n"]) -> Float[Array, "n n"]:
        n, scale = len(x), jnp.exp(-x / 2)
        # A face has the geometric mean of its two cells. Beyond the edge u is reflected, with the opposite sign.
        faces = [jnp.exp((v[1:] + v[:-1]) / 2) for v in (jnp.pad(v, ((1, 1), (0, 0)), "edge") for v in (x, x.T))]

        def outflow(u: Vector, faces: Vector) -> Vector:
            return -jnp.diff(faces * jnp.diff(u, axis=0, prepend=-u[:1], append=-u[-1:]), axis=0)

        angles = np.pi * np.arange(1, n + 1) / n
        sines = np.sin(np.outer(angles, np.arange(n) + 0.5))
        sines = (sines / np.linalg.norm(sines, axis=1, keepdims=True)).astype(x.dtype)
        eigenvalues = np.add.outer(*2 * [2 - 2 * np.cos(angles)]).astype(x.dtype)

        def precondition(r: Vector) -> Vector:
            spectrum = combine(combine(sines, scale * r), sines.T) / eigenvalues
            return scale * combine(combine(sines.T, spectrum), sines)

        return jax.scipy.sparse.linalg.cg(
            lambda u: outflow(u, faces[0]) + outflow(u.T, faces[1]).T,
            self.source.astype(x.dtype) / n**2,
            tol=eps(x) ** 0.7,
            maxiter=_MOST_STEPS,
            M=precondition,
        )[0]
