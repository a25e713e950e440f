"""Every operator with every kind of penalty, traced but not run, in 32-bit mode at the sizes that users bring."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpgkb as pg

SCAN, PHOTOGRAPH, VOLUME, SIGNAL = (320, 368), (4000, 3000), (256, 256, 256), (10_000_000,)
ANGLES = np.linspace(0, 180, 720, dtype=np.float32)

OPERATORS = {
    "Sense": lambda: pg.Sense(jnp.ones((12, *SCAN), jnp.complex64), jnp.ones(SCAN, bool)),
    "Sense of frames": lambda: pg.Sense(jnp.ones((12, *SCAN), jnp.complex64), jnp.ones((30, 320, 1)), axes=(1, 2)),
    "Sense at points": lambda: pg.Sense(jnp.ones((12, *SCAN), jnp.complex64), points=jnp.zeros((400, 640, 2))),
    "NUFFT": lambda: pg.NUFFT(VOLUME, jnp.zeros((*SIGNAL, 3))),
    "Convolution": lambda: pg.Convolution(jnp.ones((15, 15)), PHOTOGRAPH, "unknown"),
    "Convolution of a volume": lambda: pg.Convolution(jnp.ones((9, 9, 9)), VOLUME, "periodic"),
    "Identity": lambda: pg.Identity(SIGNAL),
    "Radon": lambda: pg.Radon((2048, 2048), ANGLES),
    "FanBeam": lambda: pg.FanBeam((2048, 2048), ANGLES, 3000, 4000.0, 2000.0),
    "Diffusion": lambda: pg.Diffusion(PHOTOGRAPH),
    "Interpolation": lambda: pg.Interpolation([np.arange(n) for n in PHOTOGRAPH], jnp.ones((*SIGNAL, 2))),
    "Wavelet": lambda: pg.Wavelet(VOLUME, "haar", 1),
    "stack": lambda: pg.stack(pg.Identity(PHOTOGRAPH), 2 * pg.Identity(PHOTOGRAPH)),
    "as_operator": lambda: pg.as_operator(lambda x: x[::2, ::2], PHOTOGRAPH),
    "NonLinear": lambda: pg.NonLinear(jnp.exp, PHOTOGRAPH),
}
PENALTIES = {
    "quadratic": pg.GradientPenalty,
    "total variation": pg.TotalVariation,
    "weights and axes": lambda shape: pg.TotalVariation(shape, weights=jnp.ones(shape), axes=0),
    "wavelets": lambda shape: pg.Sparsity(shape, pg.Wavelet(shape, "haar", 1)),
    "Regularizer": lambda shape: pg.Regularizer(lambda x: jnp.sum(jnp.abs(jnp.diff(x)) ** 2)),
    "Denoiser": lambda shape: pg.Denoiser(lambda x: x / 2),
}


def traced(operator, penalty):
    def restore():
        A = operator()
        dtype = jax.eval_shape(lambda x: A @ x, jax.ShapeDtypeStruct(A.in_shape, np.float32)).dtype
        b = jnp.ones(A.out_shape, dtype)
        x = pg.solve(A, b, penalty(A.in_shape), throw=False).x
        assert (x.shape, x.dtype) == (A.in_shape, dtype)
        return x

    return jax.eval_shape(restore)


@pytest.fixture(autouse=True)
def on_a_large_machine(monkeypatch, in_32_bits):
    monkeypatch.setattr("jaxpgkb.plumbing.limits.available_bytes", lambda devices: 2**36)


@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("operator", OPERATORS)
def test_a_solve(operator, penalty):
    assert traced(OPERATORS[operator], PENALTIES[penalty]).size > 100_000


@pytest.mark.parametrize(
    "penalty",
    [
        lambda _: pg.LearnedPenalty.pretrained(),
        lambda shape: pg.Penalties(pg.GradientPenalty(shape), pg.Identity(shape)),
    ],
    ids=["LearnedPenalty", "Penalties"],
)
def test_a_penalty_that_takes_several_solves(penalty):
    assert traced(OPERATORS["Convolution"], penalty).size > 12_000_000


def test_the_pretrained_ridge():
    assert traced(OPERATORS["Convolution"], lambda _: pg.RidgeNetwork.pretrained()).size > 12_000_000


@pytest.mark.parametrize("side", [100_000, 1_000_000])
def test_an_x_that_memory_cannot_hold(side):
    with pytest.raises(MemoryError, match="coarser grid"):
        pg.solve(pg.as_operator(lambda x: x[:3, :3], (side, side)), np.ones((3, 3), np.float32))
