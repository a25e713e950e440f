"""Train a LearnedPenalty through the solver, and test it on other photographs against tuned baselines.

The baselines are tuned on the test images themselves, which favours them.
"""

import time
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize
import skimage

import jaxpgkb as pg

from .common import gallery, options, table

TRAINING = ["astronaut", "coffee", "rocket", "brick", "text", "page", "stereo_motorcycle"]
TRAINING += ["grass", "gravel", "immunohistochemistry", "moon"]
TESTING = ["camera", "chelsea", "coins", "hopper"]
NOISE, PATCH, BATCH, STEPS = 0.01, 40, 4, 1600
PSF = np.float32(pg.problems.gaussian_psf(1.5, 5))


def load(name: str) -> np.ndarray:
    """In grey and at half size, which removes the photograph's own blur and noise."""
    image = pg.problems.photograph(512) if name == "hopper" else getattr(skimage.data, name)()
    image = skimage.img_as_float(np.asarray(image[0] if isinstance(image, tuple) else image))
    return np.float32(skimage.transform.rescale(skimage.color.rgb2gray(image) if image.ndim == 3 else image, 0.5))


def blur(shape: tuple[int, ...]) -> pg.Operator:
    return pg.Convolution(PSF, shape, "reflect")


def degrade(x: Any, key: Any) -> Any:
    return blur(x.shape) @ x + NOISE * jax.random.normal(key, x.shape, x.dtype)


def restore(b: Any, M: Any, lam: Any) -> Any:
    return pg.solve(blur(b.shape), b, M, pg.Tikhonov(pg.Fixed(lam), rtol=1e-4), throw=False).x


class Deblurrer(eqx.Module):
    """A quadratic solve, then three more, each with a penalty learned from the one before."""

    stages: list[pg.LearnedPenalty]

    def __call__(self, b: Any) -> Any:
        x = restore(b, pg.GradientPenalty(b.shape), 3e-3)
        for stage in self.stages:
            x = restore(b, stage(x), 2e-3)
        return x


def train(key: Any) -> Deblurrer:
    rng, images, patches = np.random.default_rng(0), [load(name) for name in TRAINING], []
    for _ in range(BATCH * STEPS):
        image = np.rot90(images[rng.integers(len(images))], rng.integers(4))[:: rng.choice([-1, 1])]
        i, j = rng.integers(np.array(image.shape) - PATCH)
        patches.append(image[i : i + PATCH, j : j + PATCH])
    patches = jnp.asarray(np.stack(patches))

    def loss(model: Deblurrer, key: Any) -> Any:
        def one(key: Any) -> Any:
            pick, noise = jax.random.split(key)
            x = jax.random.choice(pick, patches)
            return jnp.log(jnp.mean((model(degrade(x, noise)) - x) ** 2) + 3e-4)

        return jnp.mean(jax.vmap(one)(jax.random.split(key, BATCH)))

    model = Deblurrer([pg.LearnedPenalty(width=24, depth=4, scale=1.0, key=k) for k in jax.random.split(key, 3)])
    schedule = optax.warmup_cosine_decay_schedule(0, 4e-3, 50, STEPS)
    optimizer = optax.chain(optax.clip_by_global_norm(1), optax.adam(schedule))
    return pg.tune(loss, model, optimizer, STEPS, key=key)[0]


def main() -> None:
    args = options(__doc__)
    jax.config.update("jax_enable_x64", False)
    start = time.perf_counter()
    model = train(jax.random.key(0))
    print(f"Trained in {time.perf_counter() - start:.0f} s.")
    eqx.tree_serialise_leaves(args.out / "deblurrer.eqx", model)

    truths = jnp.stack([load(name)[:150, 20:170] for name in TESTING])
    data, shape = (jax.vmap(degrade)(truths, jax.random.split(jax.random.key(1), len(truths))), truths.shape[1:])

    def psnr(method: Callable[[Any], Any]) -> np.ndarray:
        return np.array([-10 * np.log10(np.mean((method(b) - x) ** 2)) for b, x in zip(data, truths, strict=True)])

    def tuned(family: Callable[..., Any], start: list[float]) -> Callable[[Any], Any]:
        def loss(logs: np.ndarray) -> float:
            return -psnr(lambda b: family(b, *map(float, np.exp(logs)))).mean()

        simplex = np.log(start) + np.vstack([np.zeros(len(start)), np.eye(len(start))])
        search = {"initial_simplex": simplex, "xatol": 0.1, "fatol": 0.005}
        best = np.exp(scipy.optimize.minimize(loss, np.log(start), method="Nelder-Mead", options=search).x)
        return lambda b: family(b, *map(float, best))

    first, second = pg.GradientPenalty(shape), pg.GradientPenalty(shape, 2)
    methods = {
        "blurred": lambda b: b,
        "quadratic": tuned(lambda b, lam, mix: restore(b, first + mix * second, lam), [3e-3, 0.1]),
        "total variation": tuned(lambda b, lam, beta: restore(b, pg.TotalVariation(shape, beta), lam), [4e-4, 5e-3]),
        "learned": eqx.filter_jit(model),
    }
    rows = [
        [name, *(f"{v:.2f}" for v in (*scores, scores.mean()))] for name, m in methods.items() for scores in [psnr(m)]
    ]
    table(args.out / "learned.md", ["PSNR (dB)", *TESTING, "Mean"], rows)
    gallery(args.out / "learned.png", {name: method(data[0]) for name, method in methods.items()}, vmin=0, vmax=1)


if __name__ == "__main__":
    main()
