"""A training step of MoDL on `DataConsistency`, beside the same on `jax.scipy.sparse.linalg.cg`. In float32.

There are 8 coils, 5 rounds of 8 steps, and a batch of 4. The network is tiny, so that the layer takes most of the time.
"""

from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.scipy.sparse.linalg
import numpy as np

import jaxpgkb as pg

from .common import in_own_process, timed

ROUNDS, STEPS, BATCH = 5, 8, 4


def scanner(side: int, count: int = 8) -> tuple[np.ndarray, np.ndarray]:
    """Smooth coils in a ring; and every fourth row of k-space, with all those near its centre."""
    line = np.linspace(-1, 1, side)
    offsets = line + 1j * line[:, None] - 1.5 * np.exp(2j * np.pi * np.arange(count) / count)[:, None, None]
    rows = (np.arange(side) % 4 == 0) | (np.abs(line) < 0.1)
    coils = 1 / offsets / np.linalg.norm(1 / offsets, axis=0)
    return np.complex64(coils), np.repeat(rows[:, None], side, 1)


def by_hand(layer: pg.DataConsistency, A: pg.Sense, b: Any, z: Any) -> Any:
    """With the same operator, and an implicit gradient of as many steps."""
    rhs = A.rmv(b) + layer.lam * z
    return jax.scipy.sparse.linalg.cg(lambda x: A.rmv(A.mv(x)) + layer.lam * x, rhs, z, tol=0, maxiter=STEPS)[0]


def training_step(step: Callable[..., Any], side: int) -> Callable[[], Any]:
    A = pg.Sense(*scanner(side))
    truth = jnp.stack(BATCH * [jnp.complex64(pg.problems.photograph(side))])
    data = jax.jit(jax.vmap(lambda x: A.mv(x)))(truth)
    model = eqx.nn.Conv2d(2, 2, 3, padding=1, key=jax.random.key(0)), pg.DataConsistency(0.05, STEPS)

    def loss(model: Any, A: pg.Sense, b: Any, truth: Any) -> Any:
        def one_round(x: Any, _: None) -> tuple[Any, None]:
            change = model[0](jnp.stack([x.real, x.imag]))
            return step(model[1], A, b, x + 0.1 * (change[0] + 1j * change[1])), None

        return jnp.mean(jnp.abs(jax.lax.scan(one_round, A.rmv(b), length=ROUNDS)[0] - truth) ** 2)

    gradient = jax.jit(jax.grad(lambda *args: jnp.mean(jax.vmap(loss, (None, None, 0, 0))(*args))))
    return lambda: gradient(model, A, data, truth)


def measure(who: str, side: int) -> tuple[float, float]:
    """The seconds of the first call in this process less those of a later one, and the latter."""
    run = training_step(by_hand if who == "theirs" else pg.DataConsistency.__call__, side)
    first, later = (timed(run, n, False)[1] for n in (1, 7 if side < 100 else 1))
    return first - later, later


def benchmark(side: int, repeats: int = 1) -> Iterator[list[Any]]:
    runs = [[in_own_process(measure, who, side) for who in ("ours", "theirs")] for _ in range(repeats)]
    ours, theirs = np.min(runs, 0).tolist()
    for job, *pair in zip(("Compiling a step of MoDL", "A step of MoDL"), ours, theirs, strict=True):
        yield [f"{job}, {side} x {side}", pair[0], "the same on `cg`", pair[1], ""]
