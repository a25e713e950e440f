"""The solver inside a program: its first call, a training step, a warm start and the persistent cache."""

import itertools
import tempfile
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.scipy.sparse.linalg
import numpy as np
import scipy.ndimage
from jax.flatten_util import ravel_pytree

import jaxpgkb as pg

from .benchmark import distance
from .common import compare, in_own_process, options, timed

Rows = Iterator[list[Any]]
"""The job, our seconds, the peer, its seconds, and a remark."""
PSF, rng = np.asarray(pg.problems.gaussian_psf(1.5, 6)), np.random.default_rng(0)


def plain_cg(A: pg.Operator, b: Any, M: pg.Operator, lam: Any, centre: Any = 0.0, tol: float = 1e-5) -> Any:
    A = A.prepared()
    rhs = A.rmv(b) + lam * M.mv(centre + jnp.zeros_like(b))
    return jax.scipy.sparse.linalg.cg(lambda x: A.rmv(A.mv(x)) + lam * M.mv(x), rhs, tol=tol)[0]


def first_call(job: str, size: int, cache: str | None = None) -> float:
    """The seconds of the first call in this process, less those of the second."""
    jax.config.update("jax_compilation_cache_dir", cache)
    p = pg.problems.observe(pg.Convolution(np.float32(PSF), (size, size)), pg.problems.photograph(size))
    batch, fixed = jnp.stack(4 * [p.b]), pg.Tikhonov(pg.Fixed(0.01))

    def gradient(solve: Callable[[Any], Any]) -> Callable[[], Any]:
        compiled = jax.jit(jax.grad(lambda batch: jnp.sum(jax.vmap(solve)(batch) ** 2)))
        return lambda: compiled(batch)

    def alone(solve: Callable[[Any], Any]) -> Callable[[], Any]:
        compiled = jax.jit(jax.grad(lambda b: jnp.sum(solve(b).x ** 2)))
        return lambda: compiled(p.b)

    plain = jax.jit(plain_cg)
    run = {
        "plain": lambda: plain(p.A, p.b, p.M, 0.01),
        "fixed": lambda: fixed(p.A, p.b, p.M),
        "default": lambda: pg.solve(p.A, p.b, p.M),
        "deblur": lambda: pg.deblur(p.b, p.A.psf),
        "default gradient": alone(lambda b: pg.solve(p.A, b, p.M, throw=False)),
        "deblur gradient": alone(lambda b: pg.deblur(b, p.A.psf, throw=False)),
        "plain gradient": gradient(lambda b: plain_cg(p.A, b, p.M, 0.01)),
        "fixed gradient": gradient(lambda b: fixed(p.A, b, p.M, throw=False).x),
    }[job]
    return timed(run, 1, False)[1] - timed(run, 1, False)[1]


def _first(*arguments: Any) -> float:
    return in_own_process(first_call, *arguments)


def compilation() -> Rows:
    jobs = ("plain", "fixed", "default", "deblur", "default gradient", "deblur gradient")
    plain, *least = np.min([[_first(job, 128) for job in jobs] for _ in range(3)], 0)
    for job, seconds in zip(jobs[1:], least, strict=True):
        yield [f"First call at 128 x 128: {job}", float(seconds), "a jitted `cg`", float(plain), ""]
    yield [
        "`grad` of `vmap` of `Fixed`",
        _first("fixed gradient", 128),
        "that of `cg`",
        _first("plain gradient", 128),
        "",
    ]
    with tempfile.TemporaryDirectory() as cache:
        cold, warm = (_first("default", 128, cache) for _ in range(2))
    yield ["The default in a second process, with the cache", warm, "the first process", cold, ""]


def _training_step(solve: Callable[..., Any], A: pg.Operator, x: Any, b: Any) -> tuple[Any, float, float]:
    """The gradient of four unrolled rounds, its seconds, and those of compiling it."""
    keys = jax.random.split(jax.random.key(0))
    model = [eqx.nn.Conv2d(*sizes, 3, padding=1, key=key) for sizes, key in zip([(1, 4), (4, 1)], keys, strict=True)]

    def loss(parameters: Any, truth: Any, b: Any) -> Any:
        (first, second), log_lam = parameters

        def one_round(x: Any, _: None) -> tuple[Any, None]:
            return solve(A, b, jnp.exp(log_lam), x + 0.1 * second(jax.nn.relu(first(x[None])))[0]), None

        return jnp.mean((jax.lax.scan(one_round, b, length=4)[0] - truth) ** 2)

    step = jax.jit(jax.grad(lambda parameters, x, b: jnp.mean(jax.vmap(loss, (None, 0, 0))(parameters, x, b))))
    (_, first), (gradient, seconds) = (timed(lambda: step((model, np.log(0.003)), x, b), n, False) for n in (1, 7))
    return ravel_pytree(gradient)[0], seconds, first - seconds


def training() -> Rows:
    def theirs(tol: float) -> Callable[..., Any]:
        return lambda A, b, lam, centre: plain_cg(A, b, pg.Identity(b.shape), lam, centre, tol)

    def ours(A: pg.Operator, b: Any, lam: Any, centre: Any) -> Any:
        return pg.solve(A, b, None, pg.Tikhonov(pg.Fixed(lam), rtol=1e-3), prior_mean=centre, throw=False).x

    x = np.float32(pg.problems.photograph(256)).reshape(4, 64, 4, 64).swapaxes(1, 2).reshape(16, 64, 64)[4:12]
    with jax.enable_x64(False):
        for boundary in ("zero", "periodic"):
            A = pg.Convolution(np.float32(PSF), (64, 64), boundary)
            data = A, x, A @ x + 0.01 * rng.standard_normal(x.shape, np.float32)
            exact, (gradient, seconds, compiling) = _training_step(theirs(1e-7), *data)[0], _training_step(ours, *data)
            for tol in (1e-4, 3e-5, 1e-5, 3e-6, 1e-6):  # the loosest at which the peer's gradient is as good
                peer = _training_step(theirs(tol), *data)
                if distance(peer[0], exact) <= distance(gradient, exact):
                    break
            errors = f"gradient errors {distance(gradient, exact):.0e} and {distance(peer[0], exact):.0e}"
            yield [f"A training step, {boundary} boundary", seconds, f"the same on `cg` to {tol:g}", peer[1], errors]
            yield ["compiling it", compiling, "the same", peer[2], ""]


def frames() -> Rows:
    scene, A, M = (
        np.asarray(pg.problems.photograph(128)),
        pg.Convolution(PSF, (128, 128)),
        pg.GradientPenalty((128, 128)),
    )
    clean = [A @ scipy.ndimage.shift(scene, (0, shift), mode="nearest") for shift in (0, 0.05)]
    noises = 0.002 * rng.standard_normal((2, *scene.shape))
    jobs = [
        ("`Fixed`", M, pg.Fixed(1e-3)),
        ("the default", M, pg.GCV()),
        ("`TotalVariation`", pg.TotalVariation(scene.shape), pg.GCV()),
    ]
    for fresh, (label, penalty, rule) in itertools.product((0, 1), jobs):
        solver, b = pg.Tikhonov(rule), clean[1] + noises[fresh]
        label += ", new noise" if fresh else ", the same noise"
        before = solver(A, clean[0] + noises[0], penalty)
        (cold, theirs), (warm, ours) = (
            timed(lambda v=v, s=solver, M=penalty, b=b: s(A, b, M, x0=v)) for v in (None, before)
        )
        yield [
            f"The next frame from `x0`, {label}",
            ours,
            "a cold start",
            theirs,
            f"x differs by {distance(warm.x, cold.x):.0e}",
        ]


def main() -> None:
    parts = {part.__name__: part for part in (compilation, training, frames)}
    args = options(__doc__, list(parts))
    for name in args.only:
        compare(args.out / f"layer-{name}.md", parts[name]())


if __name__ == "__main__":
    main()
