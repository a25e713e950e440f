"""The speed of convolutional priors, in float32. It needs --data, flax, SCICO's weights and PyTorch."""

import itertools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import skimage.data
from flax import nnx

import jaxpgkb as pg

from .common import compare, in_release, options, timed
from .trained import TRAINING_PICTURES, Job, Ridge, denoising_loss, dncnn, jobs, patches, psnr

PICTURE = np.float32(skimage.data.camera()[100:356, 130:386] / 255)
LAMBDAS = {"noise 0.1": 2.0, "blur, noise 0.01": 0.03}
"""About the best for the stored ridge regulariser."""
JOBS = {job.name: job for job in jobs(PICTURE, 0)}


class FlaxNetwork(nnx.Module):
    def __init__(self, rngs: nnx.Rngs) -> None:
        self.first, self.second = nnx.Conv(1, 16, (3, 3), rngs=rngs), nnx.Conv(16, 32, (3, 3), rngs=rngs)

    def __call__(self, x: Any) -> Any:
        return jnp.sum(jnp.sqrt(self.second(jnp.tanh(self.first(x[..., None]))) ** 2 + 0.01**2))


def count_calls(job: Job, kind: Any, network: Any, solver: Any) -> int:
    calls = []

    def counted(x: Any) -> Any:
        jax.debug.callback(lambda _: calls.append(1), x[0, 0])
        return network(x)

    jax.block_until_ready(job.solve(kind(counted), solver))
    jax.effects_barrier()
    return len(calls)


def evaluations(data: Path) -> Iterator[list[Any]]:
    """The whole time of a solve, over its evaluations, beside one evaluation under `jit`."""
    job, solver = JOBS["blur, noise 0.01"], pg.Tikhonov(pg.Fixed(0.03), steps=30)
    networks = {
        "equinox's ridge": (pg.Regularizer, Ridge.stored(data)),
        "a flax network": (pg.Regularizer, FlaxNetwork(nnx.Rngs(0))),
        "DnCNN": (pg.Denoiser, dncnn("6L")),
    }
    for name, (kind, network) in networks.items():
        alone = jax.jit(lambda f, x, kind=kind: f(x) if kind is pg.Denoiser else jax.value_and_grad(f)(x))
        as_tree = jax.tree_util.Partial(network) if kind is pg.Denoiser else network
        outside = timed(lambda: alone(as_tree, job.b), 10)[1]  # noqa: B023
        calls, inside = count_calls(job, kind, network, solver), timed(lambda: job.solve(kind(network), solver))[1]  # noqa: B023
        yield [f"An evaluation of {name}", inside / calls, "alone under jit", outside, f"{calls} evaluations"]


def training_step() -> float:
    """The seconds for the gradient of 32 filters on 12 patches of 40 x 40, with converged solves."""
    loss = denoising_loss(pg.Tikhonov(pg.Fixed(2.0), rtol=1e-3), patches(TRAINING_PICTURES, 12, 40), 12)
    gradient, key = eqx.filter_jit(eqx.filter_grad(loss)), jax.random.key(0)
    return timed(lambda: gradient(Ridge(key), key), 2)[1]


def training(_: Path) -> Iterator[list[Any]]:
    yield ["A training step", training_step(), "the release", in_release(training_step), ""]


def torch_gradient(ridge: Ridge, job: Job, lam: float) -> Callable[[Any], Any]:
    """That of |A x - b|^2 + lam R(x), with the potential's slope written out, as published code has it."""
    import torch
    from torch.nn.functional import conv2d, conv_transpose2d

    def tensor(array: Any) -> Any:
        return torch.tensor(np.asarray(array))

    filters = [tensor(layer.weight).contiguous(memory_format=torch.channels_last) for layer in ridge.layers]
    scales, beta = tensor(jnp.exp(ridge.log_scales)), float(jnp.exp(ridge.log_beta))
    pulled_back = tensor(job.A.rmv(job.b))
    kernel = None if isinstance(job.A, pg.Identity) else tensor(job.A.psf)[None, None]
    mirrored = None if kernel is None else tensor(np.pad(np.arange(len(job.b)), kernel.shape[-1] // 2, "symmetric"))

    def blur(x: Any) -> Any:
        return x if kernel is None else conv2d(x[mirrored][:, mirrored][None], kernel)[0]

    def gradient(x: Any) -> Any:
        v = (x - x.mean())[None, None]
        for weight in filters:
            v = conv2d(v, weight, padding=2)
        t = scales * v
        v = ((beta * t).clamp_(-1, 1) - t.clamp_(-1, 1)).div_(scales)
        for weight in reversed(filters):
            v = conv_transpose2d(v, weight, padding=2)
        return 2 * (blur(blur(x)) - pulled_back) + lam * (v[0, 0] - v.mean())

    return gradient


def accelerated_descent(gradient: Callable[[Any], Any], x: Any, step: float) -> Iterator[Any]:
    """Nesterov's method, with the restarts of O'Donoghue and Candes (2015)."""
    y, t = x, 1.0
    while True:
        g = gradient(y)
        old, x = x, y - step * g
        t = 1.0 if (g * (x - old)).sum() > 0 else t
        following = (1 + (1 + 4 * t * t) ** 0.5) / 2
        y, t = x + (t - 1) / following * (x - old), following
        yield x


def _beside_pytorch(ridge: Ridge, job: Job, lam: float) -> list[Any]:
    """R is not convex, so each method's accuracy is its distance from its own limit."""
    import torch

    sol, seconds = timed(lambda: job.solve(pg.Regularizer(ridge), pg.Tikhonov(pg.Fixed(lam))))
    limit = job.solve(pg.Regularizer(ridge), pg.Tikhonov(pg.Fixed(lam), rtol=1e-6), x0=sol.x).x
    accuracy = float(jnp.linalg.norm(sol.x - limit))

    # The norms of A and of the filters are 1, and the potential curves by at most beta - 1.
    step = 1 / (2 + lam * (float(jnp.exp(ridge.log_beta)) - 1))
    gradient = torch_gradient(ridge, job, lam)

    def iterates(count: int) -> list[Any]:
        return list(itertools.islice(accelerated_descent(gradient, torch.tensor(job.b), step), count))

    path = iterates(800)
    needed = 1 + next(k for k, x in enumerate(path) if (x - path[-1]).norm() <= accuracy)
    theirs = timed(lambda: iterates(needed)[-1].numpy(), warm=False)
    remark = f"{sol.steps} steps and {psnr(sol.x, PICTURE):.2f} dB, against {needed} and {psnr(theirs[0], PICTURE):.2f}"
    return [f"Ridge, {job.name}", seconds, "PyTorch", theirs[1], remark]


def pytorch(data: Path) -> Iterator[list[Any]]:
    for name, lam in LAMBDAS.items():
        yield _beside_pytorch(Ridge.stored(data), JOBS[name], lam)


def hybrid(_: Path) -> Iterator[list[Any]]:
    truth = PICTURE[::4, ::4]
    job = next(job for job in jobs(truth, 0) if job.name == "blur, noise 0.01")

    def loss(log_alpha: Any) -> Any:
        solver = pg.Hybrid(pg.WGCV(), alpha=jnp.exp(log_alpha), steps=40)
        return jnp.mean((job.solve(pg.GradientPenalty(truth.shape), solver).x - truth) ** 2)

    value, gradient = jax.jit(loss), jax.jit(jax.grad(loss))
    yield ["The gradient of Hybrid", timed(lambda: gradient(-2.0))[1], "its value", timed(lambda: value(-2.0))[1], ""]


PARTS = {part.__name__: part for part in (evaluations, training, pytorch, hybrid)}


def main() -> None:
    args = options(__doc__, list(PARTS))
    jax.config.update("jax_enable_x64", False)
    compare(args.out / "networks.md", [row for name in args.only for row in PARTS[name](args.data)])


if __name__ == "__main__":
    main()
