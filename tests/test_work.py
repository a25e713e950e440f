"""The work in each of eight standard solves exceeds its entry in `LEAST` by at most a fifth.

The tests count the calls of an operator's products, of the Fourier transform or of a prior as the program runs, and
time nothing. When a change lowers a count, lower its entry in `LEAST` too.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.ndimage
import skimage.data

import jaxpgkb as pg
from experiments.modl import scanner
from jaxpgkb.penalties import ridge
from jaxpgkb.solvers import compiling

pytestmark = pytest.mark.usefixtures("in_32_bits")
CAMERA, PSF = np.float32(skimage.data.camera() / 255), np.float32(pg.problems.disc_psf(3))
SMALL = CAMERA[::8, ::8]
TRANSFORMS = [(jnp.fft, "rfftn"), (jnp.fft, "irfftn")]


def products(kind):
    return [(kind, "mv"), (kind, "rmv")]


def noisy(clean, level=0.01):
    return clean + level * jnp.abs(clean).max() * jax.random.normal(jax.random.key(0), clean.shape, clean.dtype)


def blurred(M, **options):
    A = pg.Convolution(PSF, SMALL.shape)
    b = noisy(A @ SMALL)
    return lambda: pg.solve(A, b, M, **options)


def photograph(side):
    b = noisy(jnp.asarray(scipy.ndimage.convolve(CAMERA[:side, :side], PSF)))
    return lambda: pg.deblur(b, PSF)


def tomography():
    p = pg.problems.tomography(96, 40)
    return lambda: pg.solve(p.A, p.b, p.M, bounds=(0, None))


def counts():
    rng, psf = np.random.default_rng(0), np.full((3, 3, 3), 1 / 27, np.float32)
    truth = np.float32(5 + 100 * (scipy.ndimage.gaussian_filter(rng.standard_normal((16, 32, 32)), 3) > 0.03))
    A = pg.Convolution(psf, truth.shape, "periodic")
    b = np.float32(rng.poisson(A @ truth))
    return lambda: pg.solve(A, b, pg.TotalVariation(truth.shape), noise=pg.Poisson(), bounds=(0, None))


def mri():
    A = pg.Sense(*scanner(64, 4))
    b = A.mask * noisy(A @ np.complex64(SMALL), 0.001)
    M = pg.TotalVariation(SMALL.shape) + pg.Sparsity(SMALL.shape, pg.Wavelet(SMALL.shape))
    return lambda: pg.solve(A, b, M)


SOLVES = {
    "edge weights": (lambda: blurred(pg.PeronaMalik(SMALL.shape).linearize(SMALL)), "pgkb", products(pg.Convolution)),
    "known lambda": (
        lambda: blurred(pg.GradientPenalty(SMALL.shape), solver=pg.Tikhonov(pg.Fixed(0.003))),
        "cg",
        products(pg.Convolution),
    ),
    "photograph": (lambda: photograph(160), "split", TRANSFORMS),
    "large photograph": (lambda: photograph(512), "split", TRANSFORMS),
    "tomography": (tomography, "split", products(pg.Radon)),
    "counts": (counts, "split", TRANSFORMS),
    "mri": (mri, "split", products(pg.Sense)),
    "ridge network": (lambda: blurred(pg.RidgeNetwork.pretrained()), "lbfgs", [(ridge, "_evaluate")]),
}
LEAST = {
    "edge weights": 1035,
    "known lambda": 59,
    "photograph": 398,
    "large photograph": 250,
    "tomography": 765,
    "counts": 818,
    "mri": 344,
    "ridge network": 416,
}


def counting(fn, sizes):
    """`fn`, which adds the size of its array to `sizes` whenever the compiled program runs it."""

    def counted(*arguments, **keywords):
        x = next(v for v in arguments if isinstance(v, jax.Array | np.ndarray))
        jax.debug.callback(lambda _: sizes.append(x.size), x.ravel()[0])
        return fn(*arguments, **keywords)

    return counted


@pytest.mark.parametrize("name", SOLVES)
def test_the_work_has_not_grown(name, monkeypatch):
    make, engine, counted = SOLVES[name]
    solve, sizes = make(), []
    for owner, attribute in counted:
        monkeypatch.setattr(owner, attribute, counting(getattr(owner, attribute), sizes))
    # A program from before would count nothing, and one from here would go on counting.
    monkeypatch.setattr(compiling, "_program", compiling._program.__wrapped__)
    jax.clear_caches()
    sol = jax.block_until_ready(solve())
    jax.effects_barrier()
    jax.clear_caches()
    work = sum(sizes) / max(sizes)  # A call on a smaller array counts for its share.
    assert sol.ok and sol.engine == engine
    # The lower limit shows that the calls were really counted.
    assert LEAST[name] / 2 < work <= 1.2 * LEAST[name]
