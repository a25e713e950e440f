"""Train the penalty of `LearnedPenalty.pretrained()` through the solver, and write it to pretrained.npz in --out.

Scenes are blurred, spoilt as cameras spoil them, and restored by total variation, as `deblur` does first. A pool holds
patches of those at either stage of their restoration. A step takes a few, makes M from their estimates, solves,
descends the error, and puts the new estimates back. So one network learns both stages.

The photographs come with scikit-image: astronaut (NASA), rocket (SpaceX), hubble_deep_field (NASA), text and
immunohistochemistry have no known restrictions; coffee (Rachel Michetti), retina (Mikael Haggstrom), brick, grass and
gravel are CC0. china and flower come with scikit-learn, from the Flickr users danielbuechele and vultilion, CC BY 2.0.
"""

import argparse
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.ndimage
import scipy.signal
import skimage
import sklearn.datasets

import jaxpgkb as pg
from jaxpgkb.problem.checks import correlation
from jaxpgkb.solvers.several import STAGES, effective_noise

from .common import compressed

PHOTOGRAPHS = {"astronaut": 5, "coffee": 4, "china": 3, "rocket": 2, "flower": 2, "immunohistochemistry": 1, "text": 1}
PHOTOGRAPHS |= {"brick": 1, "grass": 1, "gravel": 1, "retina": 0.3, "hubble_deep_field": 0.5}
"""With how often each is drawn."""
FRAME, DATA, REACH, PATCHES, BATCH, POOL = 96, 36, 6, 8, 4, 256
SCENE = DATA + 2 * REACH


class Case(NamedTuple):
    """In units of the noise, as far as that is known."""

    psf: Any
    b: Any
    weights: Any
    truth: Any
    x: Any


def grey(name: str) -> np.ndarray:
    own = name in ("china", "flower")
    image = skimage.img_as_float(
        sklearn.datasets.load_sample_image(f"{name}.jpg") if own else getattr(skimage.data, name)()
    )
    return skimage.color.rgb2gray(image) if image.ndim == 3 else image


def pyramid(name: str) -> list[np.ndarray]:
    """Shrunk, which removes the photograph's own blur and noise."""
    image = grey(name)
    levels = [skimage.transform.rescale(image, factor, order=3) for factor in (0.8, 0.6, 0.45, 0.33)]
    return [level for level in levels if min(level.shape) > FRAME + 2 * REACH]


def blur(rng: np.random.Generator) -> np.ndarray:
    """Gaussian, disc, straight motion, a shake, or none."""
    (i, j), angle = np.mgrid[-REACH : REACH + 1, -REACH : REACH + 1], rng.uniform(0, np.pi)
    along, across = i * np.cos(angle) + j * np.sin(angle), j * np.cos(angle) - i * np.sin(angle)
    size, path = rng.uniform(1.2, 5.2), np.cumsum(np.cumsum(rng.standard_normal((2, 40, 1, 1)), 1), 1)
    path = scipy.signal.detrend(path, 1, rng.choice(["constant", "linear"]))
    path *= rng.uniform(2, 5.5) / np.abs(path).max()
    kernels = [
        np.exp(-2 * (along**2 + (across * rng.uniform(1, 1.5)) ** 2) / size**2),
        np.clip(size + 0.5 - np.hypot(i, j), 0, 1),
        np.clip(size + 1 - np.abs(along), 0, 1) * np.clip(1 - np.abs(across), 0, 1),
        np.sum(np.exp(-rng.uniform(1, 3) * ((i - path[0]) ** 2 + (j - path[1]) ** 2)), 0),
        1.0 * (np.hypot(i, j) == 0),
    ]
    kernel = kernels[rng.choice(5, p=[0.25, 0.2, 0.1, 0.38, 0.07])]
    return kernel / kernel.sum()


def restore(case: Case, M: pg.Operator, lam: Any) -> Any:
    A, solver = pg.Convolution(case.psf, case.b.shape, "unknown"), pg.Tikhonov(pg.Fixed(lam), rtol=1e-4, max_steps=3)
    return pg.solve(A, case.b, M, solver, weights=case.weights, x0=case.x, throw=False)


def photographed(rng: np.random.Generator, scene: np.ndarray, psf: np.ndarray) -> np.ndarray:
    """With the faults of a real picture: a kernel that is off, and changes over the frame; smooth noise; 8 bits."""

    def blurred() -> np.ndarray:
        kernel = scipy.ndimage.gaussian_filter(psf * np.exp(error * rng.standard_normal(psf.shape)), 1.5 * error)
        return scipy.signal.convolve(scene, kernel / kernel.sum(), "valid")

    error, blend = rng.uniform(0, 0.35), np.linspace(0, 1, FRAME)
    noise = scipy.ndimage.gaussian_filter(rng.standard_normal((FRAME, FRAME)), rng.choice([0, rng.uniform(0.3, 0.7)]))
    b = 255 * (blend * blurred() + (1 - blend) * blurred() + 10 ** rng.uniform(-3, -2) * noise / noise.std())
    return (compressed(b, int(rng.integers(80, 99))) if rng.random() < 0.25 else np.rint(b)) / 255


def cases(rng: np.random.Generator, given: np.ndarray | None) -> Iterator[Case]:
    """Without end. Half of the scenes have white noise and an exact kernel."""
    images, shares = [*map(pyramid, PHOTOGRAPHS)], np.array([*PHOTOGRAPHS.values()])
    while True:
        levels = images[rng.choice(len(images), p=shares / shares.sum())]
        image = np.rot90(levels[rng.integers(len(levels))], rng.integers(4))[:: rng.choice([-1, 1])]
        i, j = rng.integers(np.array(image.shape) - FRAME - 2 * REACH)
        scene = image[i : i + FRAME + 2 * REACH, j : j + FRAME + 2 * REACH]
        scene, psf = rng.choice([scene, 1 - scene]), blur(rng) if given is None else given
        b, weights, noise = scipy.signal.convolve(scene, psf, "valid"), np.ones((FRAME, FRAME)), 0.01
        if given is None and psf.max() < 1 and rng.random() < 0.5:
            b, noise = photographed(rng, scene, psf), 0
        elif given is None:
            noise = 10 ** (rng.uniform(-1.8, -1) if psf.max() == 1 else rng.uniform(-2.8, -1.4))
            weights *= rng.random(weights.shape) > rng.choice([0, rng.uniform(0, 0.6)], p=[0.85, 0.15])
        b, psf, weights = map(np.float32, (b + noise * rng.standard_normal(b.shape), psf, weights))
        x, unit, ok = map(np.asarray, first_estimate(b, psf, weights))
        for i, j in rng.integers(FRAME - DATA + 1, size=(PATCHES * ok, 2)):
            seen, whole = (np.s_[i : i + side, j : j + side] for side in (DATA, SCENE))
            data, truth, start = (np.float32((v - b[seen].mean()) / unit) for v in (b[seen], scene[whole], x[whole]))
            yield Case(psf, data, weights[seen], truth, start)


@jax.jit
def first_estimate(b: Any, psf: Any, weights: Any) -> tuple[Any, Any, Any]:
    """x by total variation, the noise level, and whether to trust them."""
    A = pg.Convolution(psf, b.shape, "unknown")
    sol = pg.solve(A, b, pg.TotalVariation(A.in_shape), weights=weights, throw=False)
    neighbours = sum(correlation(b - A @ sol.x, weights > 0, axis) for axis in (0, 1)) / 2
    return sol.x, effective_noise(sol.noise_std, neighbours, sol.dof / weights.sum()), sol.ok


def train(
    steps: int, psf: np.ndarray | None = None, model: pg.LearnedPenalty | None = None, seed: int = 0
) -> pg.LearnedPenalty:
    """On many blurs, or on one `psf` with noise of 0.01. A `model` is trained further."""
    rate = optax.warmup_cosine_decay_schedule(0, 2e-3 if model is None else 7e-4, 100, steps, 2e-5)
    model = model or pg.LearnedPenalty(width=32, depth=5, noise_aware=True)
    optimizer, inside = optax.chain(optax.clip_by_global_norm(1), optax.adam(rate)), 2 * (slice(REACH + 1, -REACH - 1),)

    def loss(model: pg.LearnedPenalty, case: Case) -> tuple[Any, Any]:
        sol = restore(case, model(case.x, 1.0), 1.0)
        return jnp.log(jnp.mean((sol.x - case.truth)[inside] ** 2) + 2), sol.x

    gradient = eqx.filter_jit(eqx.filter_value_and_grad(loss, has_aux=True))

    @eqx.filter_jit
    def descend(model: pg.LearnedPenalty, state: Any, gradients: list[Any]) -> tuple[Any, Any]:
        updates, state = optimizer.update(
            jax.tree.map(lambda *g: sum(map(jnp.nan_to_num, g)) / BATCH, *gradients), state
        )
        return eqx.apply_updates(model, updates), state

    rng, state, losses, start = np.random.default_rng(seed), optimizer.init(model), [], time.time()
    fresh = cases(rng, psf)
    pool, stages = [next(fresh) for _ in range(POOL)], rng.integers(STAGES, size=POOL)
    for i in range(steps):
        gradients = []
        for j in rng.choice(POOL, BATCH, replace=False):
            (value, x), found = gradient(model, pool[j])
            stages[j] += 1
            pool[j] = pool[j]._replace(x=x) if stages[j] % STAGES else next(fresh)
            gradients.append(found)
            losses.append(float(value))
        model, state = descend(model, state, gradients)
        if i % 100 == 19:
            print(f"step {i + 1}: loss {np.mean(losses[-100 * BATCH :]):.3f}, {time.time() - start:.0f} s", flush=True)
    return model


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--steps", type=int, default=10_000)
    parser.add_argument("--out", type=Path, default="results")
    parser.add_argument("--resume", type=Path, help="a penalty to train further")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    pg.save(args.out / "pretrained.npz", train(args.steps, None, args.resume and pg.load(args.resume), args.seed))


if __name__ == "__main__":
    main()
