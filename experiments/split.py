"""The split engine on edges, bounds and counts, each beside its cheapest part. In float32, with lambda chosen.

Times are medians, and those of the parts are taken inside a compiled loop.
"""

import itertools
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.ndimage
import scipy.signal
import skimage.data
from jax import lax

import jaxpgkb as pg
from jaxpgkb.operators.forward.convolution import fast_grid
from jaxpgkb.plumbing.internals import compiler_options

from .benchmark import distance
from .common import compare, gallery, in_own_process, options, timed
from .layer import plain_cg

Rows = Iterator[list[Any]]
"""The job, our seconds, the peer, its seconds, and a remark."""
DISC, REPEATS = np.float32(pg.problems.disc_psf(4)), 30


def median_time(fn: Callable[[], Any], repeats: int = 5) -> tuple[Any, float]:
    result, times = jax.block_until_ready(fn()), []
    for _ in range(repeats):
        start = time.perf_counter()
        jax.block_until_ready(fn())
        times.append(time.perf_counter() - start)
    return result, float(np.median(times))


def in_a_loop(step: Callable[[Any], Any], start: Any) -> float:
    """The seconds of one step, with no cost of dispatch."""
    loop = jax.jit(lambda x: lax.fori_loop(0, REPEATS, lambda _, x: step(x), x))
    return median_time(lambda: loop(start))[1] / REPEATS


def blurred(shape: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    """The camera, mirrored to fill `shape`; and the same out of focus, with 1% noise."""
    truth = np.pad(np.float32(skimage.data.camera() / 255), [(0, n - 512) for n in shape], "symmetric")
    b = scipy.signal.oaconvolve(np.pad(truth, 4, "reflect"), DISC, "valid")
    return truth, b + 0.01 * np.random.default_rng(0).standard_normal(shape, np.float32)


def photograph(*_: Any) -> Rows:
    (truth, b), grid = blurred((512, 512)), fast_grid((520, 520))
    sol, ours = median_time(lambda: pg.deblur(b, DISC))
    pair = in_a_loop(lambda x: jnp.fft.irfft2(jnp.fft.rfft2(x), grid), jnp.ones(grid))
    yield ["`deblur`, 512 x 512", ours, "one real FFT and its inverse", pair, f"error {distance(sol.x, truth):.4f}"]


def first_call(job: str) -> float:
    """The seconds of the first call in this process, less those of the second."""
    b = jnp.asarray(blurred((512, 512))[1])
    A, M, plain = pg.Convolution(DISC, b.shape), pg.GradientPenalty(b.shape), jax.jit(plain_cg)
    run = {"plain": lambda: plain(A, b, M, 0.01), "deblur": lambda: pg.deblur(b, DISC)}[job]
    return timed(run, 1, False)[1] - timed(run, 1, False)[1]


def compilation(*_: Any) -> Rows:
    ours, theirs = (in_own_process(first_call, job) for job in ("deblur", "plain"))
    yield ["Compiling `deblur`", ours, "a jitted `cg`", theirs, ""]


def tomography(*_: Any) -> Rows:
    p = pg.problems.tomography(128, 60)
    sol, ours = median_time(lambda: pg.solve(p.A, p.b, p.M, bounds=(0, None)), 3)
    pair = in_a_loop(lambda x: p.A.rmv(p.A.mv(x)) / x.size, p.x_true)
    yield ["Tomography, 128 x 128, x >= 0", ours, "one pair of products", pair, f"error {p.error(sol.x):.4f}"]


def _volume(path: Path, M: Any, **model: Any) -> tuple[np.ndarray, list[Any]]:
    """The solution for a stack, and the middle of its row."""
    b, psf = (jnp.asarray(np.load(path)[name], jnp.float32) for name in ("b", "psf"))
    A = pg.Convolution(psf / psf.sum(), b.shape, "periodic")
    sol, ours = median_time(lambda: pg.solve(A, b, M and M(b.shape), bounds=(0, None), throw=False, **model), 3)
    assert not sol.status.failed
    A = A.prepared()
    return np.asarray(sol.x), [ours, "one Richardson-Lucy step", in_a_loop(lambda x: x * A.rmv(b / A.mv(x)), b + 1)]


def volumes(data: Path | None, out: Path) -> Rows:
    if data is None:
        return
    bars, row = _volume(data / "bars.npz", pg.TotalVariation, noise=pg.Poisson())
    shifted = (
        scipy.ndimage.shift(bars, d, order=1, mode="grid-wrap") for d in itertools.product((-0.5, 0, 0.5), repeat=3)
    )
    truth = np.load(data / "bars.npz")["x_true"]
    score = max(np.corrcoef(x.ravel(), truth.ravel())[0, 1] for x in shifted)
    yield ["`bars.npz`: counts, total variation, x >= 0", *row, f"correlation {score:.3f}"]
    bead, row = _volume(data / "bead.npz", None)
    line = bead[25, 32]
    gallery(out / "volumes.png", {"bars": bars[16], "bead, across": bead[25], "bead, along": bead[:, 32]})
    yield ["`bead.npz`: M = I, x >= 0", *row, f"the centre has {line[28:36].min() / line.max():.2f} of the rim"]


def _compiled(shape: tuple[int, int]) -> tuple[float, float]:
    """The seconds of `deblur`, and the vectors that its program holds."""
    b = blurred(shape)[1]
    program = (
        jax.jit(lambda b: pg.deblur(b, DISC, throw=False).x, compiler_options=compiler_options()).lower(b).compile()
    )
    memory = program.memory_analysis()
    held = memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes
    return timed(lambda: program(b), 1, False)[1], held / b.nbytes


def growth(*_: Any) -> Rows:
    (small, _), (seconds, vectors) = map(_compiled, ((950, 1265), (3000, 4000)))
    yield ["`deblur`, 12 megapixels", seconds, "1.2 megapixels", small, f"{vectors:.0f} vectors"]


def main() -> None:
    parts = {f.__name__: f for f in (photograph, compilation, tomography, volumes, growth)}
    args = options(__doc__, list(parts))
    jax.config.update("jax_enable_x64", False)
    for name in args.only:
        compare(args.out / f"split-{name}.md", parts[name](args.data, args.out))


if __name__ == "__main__":
    main()
