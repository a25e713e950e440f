"""Train `RidgeNetwork.pretrained()` through the solver, and write it to ridge.npz in --out. Run it again to resume.

Each step restores a few patches from noise, from a blur, from half their size and from a mask, and descends the mean of
their log errors. A rule would cost several solves, so the lambda of each patch is a power law in what a rule could
see: the noise, the texture and the severity of the job. Its exponents are trained too, and then thrown away.

The photographs are those of `experiments.pretrain`, which credits them, and nine from Debian's package
lomiri-wallpapers-16.04. Under CC BY 4.0 are aitzgorri, friends, life, picosdeeuropa and sunset, by Aitzol Berasategi;
Picture_0B and Picture_1A, by Trevor "Freespace"; and Wine, by Jakub Mede. seeding, by Clemens Engelhardt, is CC0.
"""

import argparse
import os
import time
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import PIL.Image
from jax import lax

import jaxpgkb as pg

from .pretrain import PHOTOGRAPHS, blur, grey
from .trained import halved

WALLPAPERS = {"aitzgorri": 2, "friends": 3, "life": 2, "picosdeeuropa": 3, "sunset": 1, "Picture_0B": 1}
WALLPAPERS |= {"Picture_1A": 3, "Wine": 3, "seeding": 2}
"""With how often each is drawn."""
WALLPAPER_WIDTHS = 300, 450, 700
SCENE, SIDE, RIM = 100, 40, 3
"""The side of the square that sets the scale and lambda; that of the patch in its middle; and the part not scored."""
JOBS = {"noise": 2, "blur": 3, "half size": 1, "mask": 2}
"""With the patches that each has in a step."""
NOISE = {"noise": (0.015, 0.13), "blur": (0.003, 0.05), "half size": (0.004, 0.03), "mask": (0.005, 0.05)}
STEPS = {"noise": 25, "blur": 40, "half size": 40, "mask": 40}
"""The budget of a solve."""
TYPICAL_SLOPE = 0.07
"""A scene whose differences are smaller is drawn less often, in proportion, since much of a photograph is sky."""
CHECKPOINT_STEPS = 250


class Patch(NamedTuple):
    """In units of the scale."""

    truth: Any
    noise: Any
    degradation: Any
    """The kernel of a blur, or the weights of a mask."""
    features: Any
    """Those in which log(lambda) is linear. The first is 1, and the second is the logarithm of the noise."""


class Model(NamedTuple):
    prior: pg.RidgeNetwork
    exponents: dict[str, Any]


def photographs(wallpapers: Path) -> list[tuple[np.ndarray, float]]:
    """Each at several sizes, with its share of the draws. Lanczos's filter keeps them as sharp as a camera's own."""
    found = []
    for name, share in (PHOTOGRAPHS | WALLPAPERS).items():
        if name in WALLPAPERS:
            picture = PIL.Image.open(next(wallpapers.glob(f"{name}_by_*.jpg"))).convert("F")
            widths = WALLPAPER_WIDTHS
        else:
            picture = PIL.Image.fromarray(np.float32(255 * grey(name)))
            widths = [round(picture.width * factor) for factor in (1, 1, 0.7)]
        for width in widths:
            resized = picture.resize((width, width * picture.height // picture.width), PIL.Image.LANCZOS)
            found.append((np.asarray(resized) / 255, share))
    return found


def draw_scene(rng: np.random.Generator, pictures: list[tuple[np.ndarray, float]]) -> np.ndarray:
    shares = np.array([share for _, share in pictures])
    while True:
        picture = pictures[rng.choice(len(pictures), p=shares / shares.sum())][0]
        row, column = rng.integers(np.subtract(picture.shape, SCENE))
        scene = np.rot90(picture[row : row + SCENE, column : column + SCENE], rng.integers(4))[:: rng.choice([-1, 1])]
        if rng.random() < np.diff(scene).std() / TYPICAL_SLOPE:
            return scene


def draw_patch(rng: np.random.Generator, scene: np.ndarray, job: str) -> Patch:
    deviation = np.exp(rng.uniform(*np.log(NOISE[job])))
    degradation, severity, spread = np.zeros(()), 0.0, np.hypot(scene.std(), deviation)
    if job == "blur":
        degradation = blur(rng)
        severity = -np.log(np.sum(degradation**2)) / 2 - 1.5
    if job == "mask":
        kept = rng.uniform(0.25, 0.7)
        degradation, severity, spread = rng.random((SIDE, SIDE)) < kept, np.log(kept / 0.4), spread * kept**0.5
    # A solve takes its scale from the spread of a first estimate, and a whole picture may vary more than the scene.
    scale, start = spread * np.exp(rng.uniform(-0.2, 0.3)), (SCENE - SIDE) // 2
    truth = scene[start : start + SIDE, start : start + SIDE]
    texture = np.hypot(np.diff(scene, axis=0).std(), np.diff(scene, axis=1).std())
    features = [1, np.log(deviation / scale / 0.15), np.log(texture / scale / 0.5), severity]
    noise = deviation * rng.standard_normal(2 * [SIDE // 2 if job == "half size" else SIDE])
    return Patch(*map(np.float32, ((truth - truth.mean()) / scale, noise / scale, degradation, features)))


def filled(b: Any, weights: Any) -> Any:
    """With each hole set to a mean of the data around it. From empty holes, a solve would not end within its budget."""
    smooth = pg.Convolution(pg.problems.gaussian_psf(1.0, 4), b.shape, "reflect")
    return jnp.where(weights > 0, b, smooth @ (weights * b) / (smooth @ weights + 1e-6))


def loss(model: Model, patch: Patch, job: str) -> Any:
    shape = patch.truth.shape
    A = pg.as_operator(halved, shape) if job == "half size" else pg.Identity(shape)
    A = pg.Convolution(patch.degradation, shape, "periodic") if job == "blur" else A
    solver = pg.Tikhonov(pg.Fixed(jnp.exp(model.exponents[job] @ patch.features)), steps=STEPS[job])
    weights = patch.degradation if job == "mask" else None
    b = A @ patch.truth + patch.noise
    start = filled(b, weights) if job == "mask" else None
    x = pg.solve(A, b, model.prior, solver, weights=weights, x0=start, throw=False).x
    # The floor keeps a blank patch from counting for more than one with detail.
    return jnp.log(jnp.mean((x - patch.truth)[RIM:-RIM, RIM:-RIM] ** 2) + 0.05 * jnp.var(patch.noise) + 1e-3)


def clipped_gradients(model: Model, patches: Patch, job: str) -> tuple[Any, Model]:
    """The sums over the patches. Each gradient is clipped by itself, since a nearly singular Hessian makes one huge."""

    def one(patch: Patch) -> tuple[Any, Model]:
        value, gradient = jax.value_and_grad(loss)(model, patch, job)
        length = jnp.maximum(optax.global_norm(gradient), 1)
        return jax.tree.map(jnp.nan_to_num, (value, jax.tree.map(lambda g: g / length, gradient)))

    return jax.tree.map(lambda v: v.sum(0), lax.map(one, patches))


def train(steps: int, filters: int, wallpapers: Path, checkpoint: Path) -> pg.RidgeNetwork:
    first_exponents = {job: jnp.array([-0.4 if job == "noise" else -1.5, 1.6, -0.3, 0]) for job in JOBS}
    model = Model(pg.RidgeNetwork(filters, scale=1), first_exponents)
    optimizer = optax.adam(optax.warmup_cosine_decay_schedule(0, 0.012, 30, steps, 1e-4), b2=0.99)
    done, state = 0, optimizer.init(model)
    if checkpoint.exists():
        done, model, state = eqx.tree_deserialise_leaves(checkpoint, (done, model, state))

    @jax.jit
    def descend(model: Model, state: Any, batch: dict[str, Patch]) -> tuple[Model, Any, Any]:
        parts = [clipped_gradients(model, patches, job) for job, patches in batch.items()]
        value, gradient = jax.tree.map(lambda *v: sum(v) / sum(JOBS.values()), *parts)
        updates, state = optimizer.update(gradient, state)
        return optax.apply_updates(model, updates), state, value

    pictures, losses, start = photographs(wallpapers), [], time.time()
    for step in range(done + 1, steps + 1):
        rng = np.random.default_rng(step)
        drawn = {job: [draw_patch(rng, draw_scene(rng, pictures), job) for _ in range(n)] for job, n in JOBS.items()}
        batch = {job: Patch(*map(np.stack, zip(*patches, strict=True))) for job, patches in drawn.items()}
        model, state, value = descend(model, state, batch)
        losses.append(float(value))
        if step % CHECKPOINT_STEPS == 0:
            eqx.tree_serialise_leaves(draft := checkpoint.with_suffix(".draft"), (step, model, state))
            os.replace(draft, checkpoint)
            print(
                f"step {step}: loss {np.mean(losses[-CHECKPOINT_STEPS:]):.3f}, {time.time() - start:.0f} s", flush=True
            )
    return jax.tree.unflatten(jax.tree.structure(pg.RidgeNetwork(filters)), jax.tree.leaves(model.prior))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--steps", type=int, default=12_000)
    parser.add_argument("--filters", type=int, default=32)
    parser.add_argument("--wallpapers", type=Path, default="/usr/share/backgrounds")
    parser.add_argument("--out", type=Path, default="results")
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    pg.save(args.out / "ridge.npz", train(args.steps, args.filters, args.wallpapers, args.out / "ridge-checkpoint.eqx"))


if __name__ == "__main__":
    main()
