"""Test problems with known solutions.

Four problems come from the pGKB paper: `deriv2`, `gauss1d`, `defocus` and `diffusion`. The classics `shaw`, `phillips`,
`gravity` and `heat` are those of P. C. Hansen, Regularization Tools, Numer. Algorithms 46, 2007, here by the midpoint
rule. `snapshot` and `tomography` are imaging problems, and `sounding` and `darcy` are non-linear.

The noise is `numpy.random.RandomState(seed).standard_normal`, scaled to `noise` times |A x|.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.scipy.sparse.linalg
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from .operators.base import Operator
from .operators.convert import as_operator
from .operators.convolution import Convolution, Diffusion
from .operators.inputs import as_array
from .operators.nonlinear import NonLinear
from .operators.tomography import Radon
from .penalties.edges import EdgePenalty, TotalVariation
from .penalties.quadratic import GradientPenalty, Laplacian
from .plumbing.arrays import Scalar, Vector, combine, eps

__all__ = [
    "Problem",
    "darcy",
    "defocus",
    "deriv2",
    "diffusion",
    "disc_psf",
    "gauss1d",
    "gaussian_psf",
    "gravity",
    "heat",
    "observe",
    "phillips",
    "photograph",
    "shaw",
    "snapshot",
    "sounding",
    "tomography",
]

_PERMEABILITY = 4e-7 * np.pi
"""The ground has this magnetic permeability, in henries a metre."""
_MOST_CG_STEPS = 500
"""`Darcy` allows CG this many steps. CG takes about 20 times the root of the contrast in conductivity."""
_ELLIPSES = [
    (1.0, 0.69, 0.92, 0, 0, 0),
    (-0.8, 0.6624, 0.874, 0, -0.0184, 0),
    (-0.2, 0.11, 0.31, 0.22, 0, -18),
    (-0.2, 0.16, 0.41, -0.22, 0, 18),
    (0.1, 0.21, 0.25, 0, 0.35, 0),
    (0.1, 0.046, 0.046, 0, 0.1, 0),
    (0.1, 0.046, 0.046, 0, -0.1, 0),
    (0.1, 0.046, 0.023, -0.08, -0.605, 0),
    (0.1, 0.023, 0.023, 0, -0.606, 0),
    (0.1, 0.023, 0.046, 0.06, -0.605, 0),
]
"""Each row is an ellipse of the modified Shepp-Logan phantom (P. Toft, 1996): its density, its two half axes, the two
coordinates of its centre, and its tilt in degrees.
"""


class Magnetotelluric(eqx.Module):
    """The map from layers' log resistivities to the log apparent resistivity and twice the phase at each frequency.

    Doubling the phase gives both outputs the same noise. The last layer has no bottom. Units are ohm m, metres and
    hertz.

    Reference: J. R. Wait, Geophysics 19(2), 1954.
    """

    thicknesses: Float[Array, " layers-1"]
    frequencies: Float[Array, " frequencies"]

    def __call__(self, x: Float[Array, " layers"]) -> Float[Array, "2 frequencies"]:
        # Impedances are in multiples of root = sqrt(i omega mu). A layer then has its own impedance z = sqrt(rho) and
        # the wavenumber root / z, and the impedance at its top follows from the impedance Z at its bottom.
        root = jnp.sqrt(2j * np.pi * _PERMEABILITY * self.frequencies)

        def upwards(Z: Complex[Array, " frequencies"], layer: tuple[Vector, Vector]) -> tuple[Vector, None]:
            z, thickness = layer
            t = jnp.tanh(root / z * thickness)
            return z * (Z + z * t) / (z + Z * t), None

        z = jnp.exp(x / 2)
        logarithm = jnp.log(lax.scan(upwards, z[-1] + 0 * root, (z[:-1], self.thicknesses), reverse=True)[0])
        return 2 * jnp.stack([logarithm.real, logarithm.imag + np.pi / 4])


class Darcy(eqx.Module):
    """The map from x to the u for which -div(exp(x) grad u) = `source` on the unit square, with u = 0 on its edge.

    The cells are finite volumes. CG solves for u, with the exact inverse for a constant x as its preconditioner.
    """

    source: Float[Array, "n n"]

    def __call__(self, x: Float[Array, "n n"]) -> Float[Array, "n n"]:
        n = len(x)
        scale = jnp.exp(-x / 2)
        # A face has the geometric mean of its two cells. Beyond the edge u is reflected, with the opposite sign.
        faces = [jnp.exp((v[1:] + v[:-1]) / 2) for v in (jnp.pad(v, ((1, 1), (0, 0)), "edge") for v in (x, x.T))]

        def outflow(u: Vector, faces: Vector) -> Vector:
            return -jnp.diff(faces * jnp.diff(u, axis=0, prepend=-u[:1], append=-u[-1:]), axis=0)

        # The sine transform diagonalises the operator for a constant x.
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
            maxiter=_MOST_CG_STEPS,
            M=precondition,
        )[0]


class Problem(eqx.Module):
    """A test problem b = A x_true + e, where |e| = `noise_norm`, with a penalty M that suits it."""

    A: Operator
    b: Vector
    M: Operator | EdgePenalty
    x_true: Vector
    noise_norm: Scalar

    def error(self, x: Vector) -> Scalar:
        """Return |x - x_true| / |x_true|, for one x or a stack of them."""
        axes = tuple(range(-self.x_true.ndim, 0))
        return jnp.sqrt(jnp.sum(jnp.abs(x - self.x_true) ** 2, axes) / jnp.sum(self.x_true**2))


def observe(A: Any, x: Any, M: Any = None, noise: float = 1e-2, seed: int = 0, clean: Any = None) -> Problem:
    """Return a problem of your own, whose data are A x, or `clean`, plus noise. M defaults to a gradient penalty."""
    A = as_operator(jnp.asarray(A) if isinstance(A, np.ndarray) else A)
    x = jnp.asarray(x)
    clean = A @ x if clean is None else jnp.asarray(clean)
    e = np.random.RandomState(seed).standard_normal(clean.shape)
    noise_norm = noise * jnp.linalg.norm(clean.ravel())
    b = clean + noise_norm * jnp.asarray(e / np.linalg.norm(e), clean.dtype)
    return Problem(A, b, GradientPenalty(x.shape) if M is None else M, x, noise_norm)


def _midpoints(n: int, start: float = 0, stop: float = 1) -> tuple[np.ndarray, float]:
    """Return the midpoints of n equal cells from `start` to `stop`, and the width of a cell."""
    h = (stop - start) / n
    return start + (np.arange(n) + 0.5) * h, h


def photograph(size: int = 256) -> Vector:
    """Return Matplotlib's photograph of Grace Hopper, in grey from 0 to 1, `size` pixels a side."""
    from matplotlib import cbook
    from PIL import Image

    with Image.open(str(cbook.get_sample_data("grace_hopper.jpg", asfileobj=False))) as file:
        image = file.convert("L").crop((0, 0, 512, 512)).resize((size, size))
    return jnp.asarray(np.asarray(image) / 255)


def disc_psf(radius: float) -> Vector:
    """Return the kernel of an out-of-focus blur: a uniform disc that sums to 1."""
    i = np.arange(-int(radius), int(radius) + 1)
    disc = i[:, None] ** 2 + i**2 <= radius**2
    return jnp.asarray(disc / disc.sum())


def gaussian_psf(width: Any, radius: int) -> Vector:
    """Return a 2-D Gaussian kernel that sums to 1, cut off at `radius`. Its deviation `width` may be traced."""
    profile = jnp.exp(-0.5 * (jnp.arange(-radius, radius + 1) / width) ** 2)
    return jnp.outer(profile, profile) / jnp.sum(profile) ** 2


def snapshot(size: int = 256, radius: float | None = None, noise: float = 2e-3, seed: int = 0) -> Problem:
    """An out-of-focus photograph, cut from a larger scene. b and `x_true` are `size` pixels a side.

    A has the unknown boundary, so compare `A.crop(x)` with `x_true`. `radius` defaults to a fiftieth of the size.
    """
    A = Convolution(disc_psf(radius or max(size / 50, 1)), (size, size), "unknown")
    scene = photograph(A.in_shape[0])
    return observe(A, A.crop(scene), TotalVariation(A.in_shape), noise, seed, clean=A @ scene)


def deriv2(n: int = 2000, noise: float = 5e-4, seed: int = 0) -> Problem:
    """Recover a function from its second antiderivative. The paper uses alpha = 10."""
    t, h = _midpoints(n)
    A = h * np.minimum.outer(t, t) * (np.maximum.outer(t, t) - 1) + h**2 / 6 * np.eye(n)
    return observe(A, np.sqrt(h) * t, None, noise, seed)


def gauss1d(n: int = 800, noise: float = 5e-3, seed: int = 0) -> Problem:
    """A Gaussian blur of a signal with five jumps. M is built from the true solution. The paper uses alpha = 1."""
    lag = np.subtract.outer(np.arange(n), np.arange(n))
    width = n / 80
    A = np.exp(-0.5 * (lag / width) ** 2) / (width * np.sqrt(2 * np.pi)) * (np.abs(lag) <= 3 * width)
    jumps = np.array([100, 200, 400, 500, 650]) / 800
    x = np.array([0, -0.2, 0.6, 0.2, -0.4, 0])[np.searchsorted(jumps, _midpoints(n)[0])]
    weights = 1 / np.maximum(np.abs(np.diff(x, append=x[-1])), 1e-6)
    return observe(A, x, GradientPenalty(n, weights=jnp.asarray(weights)), noise, seed)


def defocus(image: Any = None, radius: float = 7, noise: float = 2e-3, seed: int = 0) -> Problem:
    """An out-of-focus `image` with values in [0, 1]. M is built from the true solution. The paper uses alpha = 0.1.

    `image` is an array, or the size at which to use `photograph`.
    """
    x = photograph(image or 256) if isinstance(image, int | None) else as_array("image", image)
    A = Convolution(disc_psf(radius).astype(x.dtype), x.shape)
    slopes = jnp.diff(x, axis=0, append=x[-1:]) ** 2 + jnp.diff(x, axis=1, append=x[:, -1:]) ** 2
    return observe(A, x, GradientPenalty(x.shape, weights=jnp.maximum(slopes, 1e-6) ** -0.5), noise, seed)


def diffusion(n: int = 128, noise: float = 1e-3, seed: int = 0, image: Any = None) -> Problem:
    """Recover a temperature, two bumps on n x n nodes or `image`, from its state at time 0.005. alpha = 1."""
    s, t = np.meshgrid(np.linspace(0, 1, n), np.linspace(0, 1, n), indexing="ij")
    bumps = 0.7 * np.exp(-(((s - 0.4) / 0.12) ** 2) - ((t - 0.5) / 0.15) ** 2)
    bumps += np.exp(-(((s - 0.7) / 0.1) ** 2) - ((t - 0.4) / 0.08) ** 2)
    x = bumps if image is None else as_array("image", image)
    return observe(Diffusion(x.shape), x, Laplacian(x.shape), noise, seed)


def shaw(n: int = 300, noise: float = 1e-2, seed: int = 0) -> Problem:
    """Recover the light that falls on a slit from its diffraction pattern."""
    t, h = _midpoints(n, -np.pi / 2, np.pi / 2)
    A = h * (np.add.outer(np.cos(t), np.cos(t)) * np.sinc(np.add.outer(np.sin(t), np.sin(t)))) ** 2
    return observe(A, 2 * np.exp(-6 * (t - 0.8) ** 2) + np.exp(-2 * (t + 0.5) ** 2), None, noise, seed)


def phillips(n: int = 300, noise: float = 1e-2, seed: int = 0) -> Problem:
    """A raised cosine convolved with itself, by the midpoint rule.

    The classic version is by Galerkin's method with orthonormal boxes, so its x and b are sqrt(12 / n) times these.
    """

    def bump(t: np.ndarray) -> np.ndarray:
        return (1 + np.cos(np.pi * t / 3)) * (np.abs(t) < 3)

    t, h = _midpoints(n, -6, 6)
    return observe(h * bump(np.subtract.outer(t, t)), bump(t), None, noise, seed)


def gravity(n: int = 300, noise: float = 1e-2, seed: int = 0) -> Problem:
    """Recover a density at depth 0.25 from its gravity at the surface."""
    t, h = _midpoints(n)
    A = h * 0.25 * (0.25**2 + np.subtract.outer(t, t) ** 2) ** -1.5
    return observe(A, np.sin(np.pi * t) + 0.5 * np.sin(2 * np.pi * t), None, noise, seed)


def heat(n: int = 300, noise: float = 1e-2, seed: int = 0) -> Problem:
    """Recover the temperature at one end of a bar from its history inside the bar: a Volterra equation."""
    t, h = _midpoints(n)
    kernel = h * t**-1.5 / (2 * np.sqrt(np.pi)) * np.exp(-0.25 / t)
    A = np.tril(kernel[np.subtract.outer(np.arange(n), np.arange(n))])
    s = 20 * np.arange(1, n + 1) / n
    x = np.select([s < 2, s < 3, s <= 10], [0.75 * s**2 / 4, 0.75 + (s - 2) * (3 - s), 0.75 * np.exp(6 - 2 * s)])
    return observe(A, x, None, noise, seed)


def sounding(n: int = 60, noise: float = 1e-2, seed: int = 0) -> Problem:
    """A magnetotelluric sounding, as a `NonLinear`: x is the logarithm of the resistivity in ohm m of n layers.

    The tops of the layers are 0 and then `geomspace(10, 3e4, n - 1)` metres. b has two rows, the logarithm of the
    apparent resistivity and twice the phase, at 40 frequencies from 1 kHz down to 1 mHz. x has a conductor above a
    resistor.
    """
    thicknesses = np.diff(np.geomspace(10, 3e4, n - 1), prepend=0)
    t = _midpoints(n)[0]
    A = NonLinear(Magnetotelluric(jnp.asarray(thicknesses), jnp.geomspace(1e3, 1e-3, 40)), n)
    x = np.log(100) - 2.5 * np.exp(-(((t - 0.45) / 0.1) ** 2)) + 1.5 * np.exp(-(((t - 0.75) / 0.12) ** 2))
    return observe(A, x, None, noise, seed)


def darcy(n: int = 128, noise: float = 1e-2, seed: int = 0) -> Problem:
    """The coefficient of a PDE, as a `NonLinear`: find x on n x n cells from the u of -div(exp(x) grad u) = 1.

    u is zero on the edge of the unit square. x has a bump and a dip, with a contrast of 12 in exp(x).
    """
    s, t = np.meshgrid(*2 * [_midpoints(n)[0]], indexing="ij")
    bump = 1.5 * np.exp(-((s - 0.3) ** 2 + (t - 0.35) ** 2) / 0.02)
    dip = np.exp(-((s - 0.7) ** 2) / 0.01 - (t - 0.6) ** 2 / 0.05)
    x = bump - dip
    return observe(NonLinear(Darcy(jnp.ones((n, n))), (n, n)), x, None, noise, seed)


def tomography(n: int = 256, angles: int = 30, noise: float = 1e-2, seed: int = 0) -> Problem:
    """A head phantom seen from few angles, with `TotalVariation` as M.

    b holds the exact line integrals of the ellipses, so it does not share A's discretisation. `noise_norm`
    covers the added noise only.
    """
    A = Radon((n, n), angles)
    fine = 4  # Each pixel and each detector is averaged over this many samples a side.

    def samples(size: int) -> np.ndarray:
        return (_midpoints(size * fine, 0, size)[0] - 0.5 - size // 2) / (n / 2)

    across = samples(n)
    up = -samples(n)[:, None]
    offsets = samples(A.out_shape[0])[:, None]
    theta = np.deg2rad(np.asarray(A.angles, float))
    x = np.zeros((n * fine, n * fine))
    sinogram = np.zeros((len(offsets), angles))
    for density, a, b, x0, y0, degrees in _ELLIPSES:
        tilt = np.deg2rad(degrees)
        z = (across - x0 + 1j * (up - y0)) * np.exp(-1j * tilt)
        x += density * ((z.real / a) ** 2 + (z.imag / b) ** 2 <= 1)
        shadow = (a * np.cos(theta - tilt)) ** 2 + (b * np.sin(theta - tilt)) ** 2
        distance = offsets - x0 * np.cos(theta) - y0 * np.sin(theta)
        sinogram += density * n * a * b * np.sqrt(np.maximum(shadow - distance**2, 0)) / shadow
    x = x.reshape(n, fine, n, fine).mean((1, 3))
    sinogram = sinogram.reshape(-1, fine, angles).mean(1)
    return observe(A, x, TotalVariation((n, n)), noise, seed, clean=sinogram)
