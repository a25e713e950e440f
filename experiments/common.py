"""What the experiments share: options, timing and output."""

import argparse
import concurrent.futures
import inspect
import io
import json
import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
import scipy.signal
import skimage.data
from matplotlib.figure import Figure
from PIL import Image

import jaxpgkb as pg

RELEASE = "7b4592c"
"""The commit that `in_release` runs."""
DISC = np.float32(pg.problems.disc_psf(4))


def workers() -> concurrent.futures.Executor:
    """A process for each core that we may use."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return concurrent.futures.ProcessPoolExecutor(cores, multiprocessing.get_context("spawn"))


def in_own_process(fn: Callable[..., Any], *arguments: Any) -> Any:
    """What `fn` returns in a new process, which has compiled nothing and has its own peak of memory."""
    with workers() as pool:
        return pool.submit(fn, *arguments).result()


def in_release(fn: Callable[..., Any], *arguments: Any, commit: str = RELEASE) -> Any:
    """What an experiment's `fn` returns with the package of a release, which git takes from the history.

    The arguments and the result travel as JSON.
    """
    root = Path(__file__).parents[1]
    module = ".".join(Path(inspect.getfile(fn)).relative_to(root).with_suffix("").parts)
    call = f"{fn.__name__}(*json.loads(sys.argv[1]))"
    program = f"import json, sys; from {module} import {fn.__name__}; print(json.dumps({call}))"
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", commit, "jaxpgkb"], cwd=root)
        subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
        environment = os.environ | {"PYTHONPATH": os.pathsep.join([folder, str(root)])}
        line = [sys.executable, "-c", program, json.dumps(arguments)]
        return json.loads(subprocess.check_output(line, cwd=folder, env=environment).splitlines()[-1])


def options(description: str | None, parts: Sequence[str] = (), seed: int | None = None) -> argparse.Namespace:
    """Parse --data, --out, the names of the `parts` to run and any `seed`, and turn on float64."""
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", type=Path, help="the folder of hubble.npz and the measured sets")
    parser.add_argument("--out", type=Path, default="results", help="where to write (default: %(default)s)")
    if parts:
        parser.add_argument("--only", nargs="+", choices=parts, default=parts, help="the parts to run")
    if seed is not None:
        parser.add_argument("--seed", type=int, default=seed, help="of the random draw (default: %(default)s)")
    args = parser.parse_args()
    if args.data is not None and not args.data.is_dir():
        parser.error(f"--data: there is no folder {args.data}")
    args.out.mkdir(parents=True, exist_ok=True)
    jax.config.update("jax_enable_x64", True)
    return args


def defocus(data: Path | None) -> pg.problems.Problem:
    """The paper's defocus problem: on the Hubble image if there is a data folder, else on a photograph."""
    if data is None:
        print("No --data: a photograph stands in for the Hubble image, so figures differ from the paper's.")
    return pg.problems.defocus(None if data is None else np.load(data / "hubble.npz")["x_true"])


def as_function(matrix: np.ndarray) -> pg.Operator:
    """The matrix, known only by its products. All of one shape share a compilation."""
    return pg.as_operator(jax.tree_util.Partial(jax.numpy.matmul, matrix), matrix.shape[1])


def count_products(p: pg.problems.Problem, solver: Any, **options: Any) -> tuple[pg.Solution, int]:
    """The solution, and how many products with A or A' it took, with A as an opaque function."""
    calls = []

    def counted(fn: Any) -> Any:
        def count(x: Any) -> Any:  # the callback takes an entry of x, so that under vmap it counts each vector
            jax.debug.callback(lambda _: calls.append(1), x.ravel()[0])
            return fn(x)

        return count

    A = pg.as_operator(counted(p.A.mv), p.A.in_shape, counted(p.A.rmv))
    sol = jax.block_until_ready(solver(A, p.b, p.M, **options))
    jax.effects_barrier()
    return sol, len(calls)


def timed(fn: Callable[[], Any], repeats: int = 3, warm: bool = True) -> tuple[Any, float]:
    """The result and the least wall time, after one call to compile if `warm`."""
    times = []
    for _ in range(repeats + warm):
        start = time.perf_counter()
        result = jax.block_until_ready(fn())
        times.append(time.perf_counter() - start)
    return result, min(times[warm:])


def median_time(fn: Callable[[], Any], repeats: int = 5) -> tuple[Any, float]:
    result, times = jax.block_until_ready(fn()), []
    for _ in range(repeats):
        start = time.perf_counter()
        jax.block_until_ready(fn())
        times.append(time.perf_counter() - start)
    return result, float(np.median(times))


def in_a_loop(step: Callable[[Any], Any], start: Any, repeats: int = 30) -> float:
    """The seconds of one step, with no cost of dispatch."""
    loop = jax.jit(lambda x: jax.lax.fori_loop(0, repeats, lambda _, x: step(x), x))
    return median_time(lambda: loop(start))[1] / repeats


def blurred(shape: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    """The camera, mirrored to fill `shape`; and the same out of focus, with 1% noise."""
    truth = np.pad(np.float32(skimage.data.camera() / 255), [(0, n - 512) for n in shape], "symmetric")
    b = scipy.signal.oaconvolve(np.pad(truth, 4, "reflect"), DISC, "valid")
    return truth, b + 0.01 * np.random.default_rng(0).standard_normal(shape, np.float32)


def distance(x: Any, reference: Any) -> float:
    return float(np.linalg.norm(np.ravel(x) - np.ravel(reference)) / np.linalg.norm(reference))


def table(path: Path, header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    """Print a Markdown table and write it to `path`."""
    lines = [header, len(header) * ["---"], *rows]
    text = "".join(
        "| " + " | ".join(f"{float(f'{v:.3g}'):g}" if isinstance(v, float) else str(v) for v in line) + " |\n"
        for line in lines
    )
    print(text, flush=True)
    path.write_text(text)


def compare(path: Path, rows: Iterable[list[Any]]) -> None:
    """A table of rows that hold a job, our seconds, a peer, its seconds, and a remark."""
    header = ["Job", "Seconds", "Against", "Seconds", "Ratio", "Remark"]
    table(path, header, [[*row[:4], row[3] and row[1] / row[3], row[4]] for row in rows])


def gallery(path: Path, images: dict[str, Any], columns: int | None = None, **style: Any) -> None:
    columns = columns or len(images)
    rows = -(-len(images) // columns)
    figure = Figure(figsize=(2.8 * columns, 3 * rows), layout="constrained")
    for i, (title, image) in enumerate(images.items()):
        ax = figure.add_subplot(rows, columns, i + 1, xticks=[], yticks=[])
        ax.set_title(title, fontsize=10)
        ax.imshow(image, **{"cmap": "gray"} | style)
    figure.savefig(path, dpi=100)


def compressed(image: np.ndarray, quality: int) -> np.ndarray:
    """The image, from 0 to 255, after a trip through a JPEG file."""
    file = io.BytesIO()
    Image.fromarray(np.uint8(np.clip(np.rint(image), 0, 255))).save(file, "JPEG", quality=quality)
    return np.asarray(Image.open(file))


def framed_camera() -> tuple[np.ndarray, Any, np.ndarray]:
    """The middle of scikit-image's camera, out of focus and saved as a JPEG; its blur; and the sharp frame."""
    scene, psf, middle = skimage.data.camera().astype(float), pg.problems.disc_psf(4), np.s_[128:384, 128:384]
    return compressed(scipy.signal.fftconvolve(scene, np.asarray(psf), "same")[middle], 90), psf, scene[middle]
