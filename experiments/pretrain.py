"""Train the penalty of `LearnedPenalty.pretrained()` through the solver, and write it to pretrained.npz in --out.

A pool holds small problems at various stages of their restoration. A step takes a few, makes M from their estimates,
solves, descends the error, and puts the new estimates back. So one network learns all the stages.

The photographs come with scikit-image: astronaut (NASA), rocket (SpaceX), hubble_deep_field (NASA), text and
immunohistochemistry have no known restrictions; coffee (Rachel Michetti), retina (Mikael Haggstrom), brick, grass and
gravel are CC0. china and flower come with scikit-learn, from the Flickr users danielbuechele and vultilion, CC BY 2.0.
"""

import argparse
import time
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.signal
import skimage
import sklearn.datasets

import jaxpgkb as pg

PHOTOGRAPHS = {"astronaut": 5, "coffee": 4, "china": 3, "rocket": 2, "flower": 2, "immunohistochemistry": 1, "text": 1}
PHOTOGRAPHS |= {"brick": 1, "grass": 1, "gravel": 1, "retina": 0.3, "hubble_deep_field": 0.5}
"""With how often each is drawn."""
DATA, REACH, BATCH, POOL, STAGES = 36, 6, 4, 128, 4
SCENE = DATA + 2 * REACH


class Case(NamedTuple):
    """In units of the noise, as far as that is known."""

    psf: Any
    b: Any
    weights: Any
    truth: Any
    x: Any


def pyramid(name: str) -> list[np.ndarray]:
    """Shrunk, which removes the photograph's own blur and noise."""
    own = name in ("china", "flower")
    image = skimage.img_as_float(
        sklearn.datasets.load_sample_image(f"{name}.jpg") if own else getattr(skimage.data, name)()
    )
    image = skimage.color.rgb2gray(image) if image.ndim == 3 else image
    return [skimage.transform.rescale(image, factor, order=3) for factor in (0.8, 0.6, 0.45, 0.33)]


def blur(rng: np.random.Generator) -> np.ndarray:
    """Gaussian, disc, straight motion, or none."""
    (i, j), angle = np.mgrid[-REACH : REACH + 1, -REACH : REACH + 1], rng.uniform(0, np.pi)
    along, across = i * np.cos(angle) + j * np.sin(angle), j * np.cos(angle) - i * np.sin(angle)
    size = rng.uniform(1.2, 5.2)
    kernels = [
        np.exp(-2 * (along**2 + (across * rng.uniform(1, 1.5)) ** 2) / size**2),
        np.clip(size + 0.5 - np.hypot(i, j), 0, 1),
        np.clip(size + 1 - np.abs(along), 0, 1) * np.clip(1 - np.abs(across), 0, 1),
        1.0 * (np.hypot(i, j) == 0),
    ]
    kernel = kernels[rng.choice(4, p=[0.35, 0.3, 0.25, 0.1])]
    return kernel / kernel.sum()


def restore(case: Case, M: pg.Operator, lam: Any) -> Any:
    A, solver = pg.Convolution(case.psf, case.b.shape, "unknown"), pg.Tikhonov(pg.Fixed(lam), rtol=1e-4, max_steps=3)
    return pg.solve(A, case.b, M, solver, weights=case.weights, x0=case.x, throw=False)


first_estimate = jax.jit(lambda case, lam: restore(case, pg.GradientPenalty(case.x.shape), lam).x)


def draw(rng: np.random.Generator, images: list[list[np.ndarray]], psf: np.ndarray | None) -> Case:
    shares = np.array([*PHOTOGRAPHS.values()])
    image = images[rng.choice(len(images), p=shares / shares.sum())][rng.integers(4)]
    image = np.rot90(image, rng.integers(4))[:: rng.choice([-1, 1])]
    i, j = rng.integers(np.array(image.shape) - SCENE)
    noise, weights = 0.01, np.ones((DATA, DATA))
    if psf is None:
        psf = blur(rng)
        noise = 10 ** (rng.uniform(-1.8, -1) if psf.max() == 1 else rng.uniform(-2.7, -1.4))
        weights *= rng.random(weights.shape) > rng.choice([0, rng.uniform(0, 0.6)], p=[0.85, 0.15])
    truth = rng.choice([-1, 1]) * image[i : i + SCENE, j : j + SCENE] / noise
    b = scipy.signal.convolve(truth, psf, "valid") + rng.standard_normal(weights.shape)
    misjudged, level = np.exp(0.1 * rng.standard_normal()), b.mean()
    case = Case(*map(np.float32, (psf, misjudged * (b - level), weights, misjudged * (truth - level), 0 * truth)))
    # GCV's lambda follows the whole photograph, not the patch.
    slopes = np.mean(np.diff(image) ** 2) / noise**2
    return case._replace(x=first_estimate(case, np.float32(np.exp(0.5 * rng.standard_normal()) / (2 * slopes))))


def train(steps: int, psf: np.ndarray | None = None, model: pg.LearnedPenalty | None = None) -> pg.LearnedPenalty:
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

    rng, images, state = np.random.default_rng(0), [*map(pyramid, PHOTOGRAPHS)], optimizer.init(model)
    pool, stages, losses, start = (
        [draw(rng, images, psf) for _ in range(POOL)],
        rng.integers(STAGES, size=POOL),
        [],
        time.time(),
    )
    for i in range(steps):
        gradients = []
        for j in rng.choice(POOL, BATCH, replace=False):
            (value, x), found = gradient(model, pool[j])
            stages[j] += 1
            pool[j] = pool[j]._replace(x=x) if stages[j] % STAGES else draw(rng, images, psf)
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
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    pg.save(args.out / "pretrained.npz", train(args.steps))


if __name__ == "__main__":
    main()
