"""Priors that were really trained, and the ordinary jobs on which they are compared.

The ridge regulariser is that of A. Goujon, S. Neumayer and M. Unser, SIAM J. Imaging Sci. 17(1), 2024. The DnCNNs are
SCICO's: `pip install --no-deps scico`.
"""

import functools
import importlib.util
import itertools
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.ndimage
import skimage
from jax import lax

import jaxpgkb as pg

TRAINING_PICTURES = "astronaut", "chelsea", "coffee", "rocket"
HELD_OUT_PICTURES = "camera", "coins", "moon", "brick"
BORDER = 6
"""The pixels at each edge that a PSNR leaves out."""


def huber(t: Any) -> Any:
    inside = jnp.clip(t, -1, 1)
    return inside * (t - inside / 2)


class Ridge(eqx.Module):
    """As a user would write it, from equinox's layers. Its potential is huber(beta t) / beta - huber(t)."""

    layers: list[eqx.nn.Conv2d]
    log_scales: Any
    log_beta: Any

    def __init__(self, key: Any, filters: int = 32, beta: float = 10.0) -> None:
        pairs = zip((1, 4, 8), (4, 8, filters), jax.random.split(key, 3), strict=True)
        self.layers = [eqx.nn.Conv2d(i, o, 5, padding=2, use_bias=False, dtype=np.float32, key=k) for i, o, k in pairs]
        self.log_scales, self.log_beta = jnp.full((filters, 1, 1), np.log(20), np.float32), jnp.float32(np.log(beta))

    @staticmethod
    def stored(data: Path) -> "Ridge":
        """That of ridge.npz, which was trained to denoise a deviation of 0.1 with a lambda of 2."""
        file = np.load(data / "ridge.npz")
        arrays = [*(file[f"conv{i}"] for i in range(3)), np.log(file["scales"])[:, None, None], np.log(file["beta"])]
        return jax.tree.unflatten(jax.tree.structure(Ridge(jax.random.key(0))), map(jnp.asarray, arrays))

    def features(self, x: Any) -> Any:
        return functools.reduce(lambda v, layer: layer(v), self.layers, x[None])

    def normalised(self) -> "Ridge":
        """With filters of zero mean and of norm 1 together, so that the objective of denoising is nearly convex."""
        first = self.layers[0].weight - self.layers[0].weight.mean((2, 3), keepdims=True)
        self = eqx.tree_at(lambda ridge: ridge.layers[0].weight, self, first)
        responses = self.features(jnp.zeros((32, 32), first.dtype).at[16, 16].set(1))
        spectra = jnp.fft.rfft2(responses)
        norm = jnp.sqrt(jnp.max(jnp.sum(spectra.real**2 + spectra.imag**2, 0)))
        return eqx.tree_at(lambda ridge: ridge.layers[0].weight, self, first / norm)

    def __call__(self, x: Any) -> Any:
        scales, beta = jnp.exp(self.log_scales), jnp.exp(self.log_beta)
        t = scales * self.features(x - x.mean())
        return jnp.sum((huber(beta * t) / beta - huber(t)) / scales**2)


def patches(names: Sequence[str], count: int, side: int, seed: int = 0) -> np.ndarray:
    """Grey squares in [0, 1], from scikit-image's photographs of these names."""
    rng, found = np.random.default_rng(seed), []
    pictures = [skimage.img_as_float32(getattr(skimage.data, name)()) for name in names]
    pictures = [picture.mean(-1) if picture.ndim == 3 else picture for picture in pictures]
    for picture in itertools.islice(itertools.cycle(pictures), count):
        row, column = rng.integers(np.subtract(picture.shape, side))
        found.append(picture[row : row + side, column : column + side])
    return np.stack(found)


def denoising_loss(solver: Any, clean: np.ndarray, batch: int) -> Callable[[Ridge, Any], Any]:
    """The mean squared error on a random batch of the `clean` patches, with noise of deviation 0.1."""

    def loss(ridge: Ridge, key: Any) -> Any:
        choosing, adding = jax.random.split(key)
        truth = jax.random.choice(choosing, clean, (batch,))
        b = truth + 0.1 * jax.random.normal(adding, truth.shape, truth.dtype)
        sol = pg.solve(pg.Identity(truth.shape[1:]), b, pg.Regularizer(ridge.normalised()), solver, throw=False)
        return jnp.mean(jnp.where(sol.ok[:, None, None], (sol.x - truth) ** 2, 0))

    return loss


def dncnn(name: str, noise_level: float | None = None) -> Callable[[Any], Any]:
    """SCICO's network of this name, such as "6L". One whose name ends in N is told the `noise_level`."""
    import flax.serialization

    folder = Path(importlib.util.find_spec("scico").origin).parent / "data" / "flax"
    stored = flax.serialization.msgpack_restore((folder / f"dncnn{name}.mpk").read_bytes())
    weights, statistics = stored["params"], stored["batch_stats"]

    def convolved(v: Any, layer: dict[str, Any]) -> Any:
        v = jnp.pad(v, [(0, 0), (1, 1), (1, 1), (0, 0)], "wrap")
        return lax.conv_general_dilated(v, layer["kernel"], (1, 1), "VALID", None, None, ("NHWC", "HWIO", "NHWC"))

    def denoise(x: Any) -> Any:
        v = jnp.stack([x] if noise_level is None else [x, jnp.full_like(x, noise_level)], -1)[None]
        v = jax.nn.relu(convolved(v, weights["conv_start"]))
        for block in (f"ConvBNBlock_{i}" for i in range(len(statistics))):
            norm = weights[block]["BatchNorm_0"] | statistics[block]["BatchNorm_0"]
            v = convolved(v, weights[block]["Conv_0"]) - norm["mean"]
            v = jax.nn.relu(v * (norm["scale"] / np.sqrt(norm["var"] + 1e-5)) + norm["bias"])
        return x - convolved(v, weights["conv_end"])[0, ..., 0]

    return denoise


class Job(NamedTuple):
    name: str
    A: Any
    b: np.ndarray
    options: dict[str, Any]

    def solve(self, M: Any, solver: Any = pg.Tikhonov(), **options: Any) -> pg.Solution:
        return pg.solve(self.A, self.b, M, solver, throw=False, **self.options, **options)


def halved(x: Any) -> Any:
    return x.reshape(len(x) // 2, 2, -1, 2).mean((1, 3))


def jobs(truth: np.ndarray, seed: int) -> Iterator[Job]:
    """Denoising, deblurring, magnifying and filling in, for a picture in [0, 1]. SciPy and NumPy make the data."""
    rng, shape = np.random.default_rng(seed), truth.shape
    disc = np.float32(np.hypot(*np.mgrid[-3:4, -3:4]) <= 3)
    disc /= disc.sum()

    def job(name: str, A: Any, clean: np.ndarray, deviation: float) -> Job:
        return Job(name, A, np.float32(clean + deviation * rng.standard_normal(clean.shape)), {})

    for deviation in (0.1, 0.03):
        yield job(f"noise {deviation}", pg.Identity(shape), truth, deviation)
    for deviation in (0.01, 0.04):
        blur = pg.Convolution(disc, shape, "reflect")
        yield job(f"blur, noise {deviation}", blur, scipy.ndimage.convolve(truth, disc), deviation)
    yield job("half size", pg.as_operator(halved, shape), halved(truth), 0.01)
    holed = job("60% missing", pg.Identity(shape), truth, 0.02)
    yield holed._replace(options={"weights": np.float32(rng.random(shape) < 0.4)})


def psnr(x: Any, truth: np.ndarray) -> float:
    inside = np.s_[BORDER:-BORDER, BORDER:-BORDER]
    return float(-10 * np.log10(np.mean(np.abs(np.asarray(x)[inside] - truth[inside]) ** 2)))
