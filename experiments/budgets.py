"""What a budget of `steps` costs in quality, and whether training can break. All is in float32, on simulated noise."""

import time
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxpgkb as pg

from .common import options, table
from .trained import HELD_OUT_PICTURES, TRAINING_PICTURES, Job, Ridge, denoising_loss, dncnn, jobs, patches, psnr

CONVERGED, BUDGETED = pg.Tikhonov(pg.Fixed(2.0)), pg.Tikhonov(pg.Fixed(2.0), steps=20)
HELD_OUT = patches(HELD_OUT_PICTURES, 8, 96)


def train(ridge: Ridge, loss: Any, steps: int) -> tuple[Ridge, float]:
    """The ridge, and the seconds for each step after the first. Nothing guards against a NaN, so one would stay."""
    optimizer = optax.adam(optax.cosine_decay_schedule(0.02, steps), 0.8, 0.95)

    @jax.jit
    def step(ridge: Ridge, state: Any, key: Any) -> tuple[Ridge, Any]:
        updates, state = optimizer.update(jax.grad(loss)(ridge, key), state)
        return eqx.apply_updates(ridge, updates), state

    state, times = optimizer.init(ridge), []
    for key in jax.random.split(jax.random.key(1), steps):
        ridge, state = jax.block_until_ready(step(ridge, state, key))
        times.append(time.perf_counter())
    return ridge, float(np.mean(np.diff(times)))


def denoising_psnr(ridge: Ridge) -> float:
    """On the held-out pictures, with converged solves."""
    prior = pg.Regularizer(ridge.normalised())
    return float(np.mean([psnr(next(jobs(x, k)).solve(prior, CONVERGED).x, x) for k, x in enumerate(HELD_OUT)]))


def training() -> Iterator[list[Any]]:
    clean = patches(TRAINING_PICTURES, 400, 40)
    for name, solver in ("converged solves", CONVERGED), ("steps=20", BUDGETED):
        ridge, seconds = train(Ridge(jax.random.key(0)), denoising_loss(solver, clean, 4), 150)
        yield [f"150 training steps, with {name}", f"{denoising_psnr(ridge):.2f}", f"{seconds:.3f} s a step"]


def sharp() -> Iterator[list[Any]]:
    """Beta is held at 300, where the Hessian is often singular or not definite."""
    loss = denoising_loss(pg.Tikhonov(pg.Fixed(2.0), rtol=1e-3), patches(TRAINING_PICTURES, 400, 16), 2)

    def held(ridge: Ridge, key: Any) -> Any:
        return loss(eqx.tree_at(lambda r: r.log_beta, ridge, jax.lax.stop_gradient(ridge.log_beta)), key)

    ridge, _ = train(Ridge(jax.random.key(0), 8, beta=300), held, 2000)
    finite = all(jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(ridge))
    yield ["2,000 training steps, with a sharp potential", f"{denoising_psnr(ridge):.2f}", f"finite: {finite}"]


def half_quadratic_splitting(job: Job, denoise: Any, weight: float) -> Any:
    """Eight exact data steps, each followed by the denoiser."""
    z = job.b
    for _ in range(8):
        z = denoise(pg.DataConsistency(weight, rtol=1e-5)(job.A, job.b, z))
    return z


def eight_steps(job: Job, denoise: Any, lam: float) -> Any:
    return job.solve(pg.Denoiser(denoise), pg.Tikhonov(pg.Fixed(lam), steps=8)).x


def eight_steps_then_denoised(job: Job, denoise: Any, lam: float) -> Any:
    return denoise(eight_steps(job, denoise, lam))


def denoiser() -> Iterator[list[Any]]:
    """Each method has the one weight that is best for it in the mean."""
    for name, blur in ("6L", "blur, noise 0.01"), ("6M", "blur, noise 0.04"):
        denoise = jax.jit(dncnn(name))
        cases = [(job, x) for k, x in enumerate(HELD_OUT) for job in jobs(x, k) if job.name == blur]
        for restore in eight_steps, eight_steps_then_denoised, half_quadratic_splitting:
            weights = np.geomspace(0.005, 0.64, 8).tolist()
            scores = {lam: np.mean([psnr(restore(job, denoise, lam), x) for job, x in cases]) for lam in weights}
            best = max(scores, key=scores.get)
            yield [f"DnCNN {name}, {blur}, by {restore.__name__}", f"{scores[best]:.2f}", f"at {best:.2g}"]


PARTS = {part.__name__: part for part in (training, sharp, denoiser)}


def main() -> None:
    args = options(__doc__, list(PARTS))
    jax.config.update("jax_enable_x64", False)
    table(args.out / "budgets.md", ["Case", "PSNR", "Remark"], [row for name in args.only for row in PARTS[name]()])


if __name__ == "__main__":
    main()
