"""Jobs with structure, each beside the code that one would write by hand. Warm, with lambda chosen unless stated."""

import itertools
import resource
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.sparse.linalg
import numpy as np
import scipy.fft
import scipy.linalg
import scipy.ndimage
import scipy.optimize
import scipy.signal
import scipy.sparse
import skimage.data
import skimage.restoration
import whittaker_eilers

import jaxpgkb as pg

from .benchmark import distance
from .common import compare, defocus, in_own_process, options, timed
from .peers import Deblur

Rows = Iterator[list[Any]]
"""The job, our seconds, the peer, its seconds, and a remark."""
CAMERA, rng = skimage.data.camera() / 255, np.random.default_rng(0)


def cosine_gcv(psf: np.ndarray, b: np.ndarray) -> np.ndarray:
    impulse = np.zeros(b.shape)
    impulse[0, 0], r = 1, len(psf) // 2
    column = np.zeros(b.shape)
    column[: 2 * r, : 2 * r] = scipy.ndimage.convolve(impulse[: 2 * r, : 2 * r], psf)
    a, data = scipy.fft.dctn(column) / scipy.fft.dctn(impulse), scipy.fft.dctn(b, norm="ortho")
    m = np.add.outer(*(4 * np.sin(np.pi * np.arange(n) / (2 * n)) ** 2 for n in b.shape))
    gain = a * a

    def gcv(t: float) -> float:
        rest = np.exp(t) * m / (gain + np.exp(t) * m)
        return np.sum((rest * data) ** 2) / np.sum(rest) ** 2

    lam = np.exp(scipy.optimize.minimize_scalar(gcv, bounds=(-20, 5), options={"xatol": 1e-3}).x)
    return scipy.fft.idctn(a * data / (gain + lam * m), norm="ortho")


def transforms(_: Path | None) -> Rows:
    psf, noise = np.asarray(pg.problems.gaussian_psf(2, 8)), 0.01 * rng.standard_normal(CAMERA.shape)
    stencil = np.array([[0, -1.0, 0], [-1, 4, -1], [0, -1, 0]])
    wiener = skimage.restoration.unsupervised_wiener
    for boundary, mode, M, name, peer in [
        ("reflect", "reflect", pg.GradientPenalty(CAMERA.shape), "NumPy cosine transform with GCV", cosine_gcv),
        (
            "periodic",
            "wrap",
            pg.gram(pg.Convolution(stencil, CAMERA.shape, "periodic")),
            "scikit-image's `unsupervised_wiener`",
            lambda psf, b: wiener(b, psf, rng=0)[0],
        ),
    ]:
        A, b = pg.Convolution(psf, CAMERA.shape, boundary), scipy.ndimage.convolve(CAMERA, psf, mode=mode) + noise
        (sol, ours), (x, theirs) = (
            timed(lambda A=A, b=b, M=M: pg.solve(A, b, M), 9),
            timed(lambda f=peer, b=b: f(psf, b)),
        )
        errors = f"errors {distance(sol.x, CAMERA):.4f} and {distance(x, CAMERA):.4f}"
        yield [f"512 x 512, {boundary} blur", ours, name, theirs, errors]


def smoothing(_: Path | None) -> Rows:
    n = 200_000
    truth, weights = np.sin(np.arange(n) / 500), 1.0 * (rng.random(n) > 0.3)
    y = truth + 0.1 * rng.standard_normal(n)
    sol, ours = timed(lambda: pg.solve(pg.Identity(n), y, pg.GradientPenalty(n, 2), weights=weights), 2)
    D = scipy.sparse.diags_array([1.0, -2, 1], offsets=[0, 1, 2], shape=(n - 2, n))
    G = float(sol.lam) * D.T @ D + scipy.sparse.diags_array(weights)
    bands = np.stack([np.pad(G.diagonal(k), (k, 0)) for k in (2, 1, 0)])
    smoother = whittaker_eilers.WhittakerSmoother(1.0, 2, n, weights=weights)
    peers: dict[str, Callable[[], Any]] = {
        "one `solveh_banded`, handed lambda": lambda: scipy.linalg.solveh_banded(bands, weights * y),
        "whittaker-eilers' own search": lambda: smoother.smooth_optimal(y, False).get_optimal().get_smoothed(),
    }
    for name, peer in peers.items():
        x, theirs = timed(peer, 1 if "own" in name else 5, warm=False)
        errors = f"errors {distance(sol.x, truth):.4f} and {distance(x, truth):.4f}"
        yield ["Smoothing 200,000 points, 30% missing", ours, name, theirs, errors]


def _spectra(count: int) -> tuple[Any, Any, Any]:
    p = pg.problems.shaw(100)
    return p.A, jnp.asarray(p.b + 0.01 * rng.standard_normal((count, 100))), p.M


def stacks(_: Path | None) -> Rows:
    A, b, M = _spectra(1000)
    one = b[0]
    yield [
        "1,000 spectra, n = 100",
        timed(lambda: pg.solve(A, b, M))[1],
        "one spectrum",
        timed(lambda: pg.solve(A, one, M), 20)[1],
        "",
    ]
    few, bounded = b[:100], lambda b: pg.solve(A, b, M, bounds=(0, None), throw=False).x
    yield [
        "100 of them, x >= 0",
        timed(lambda: bounded(few.reshape(10, 10, -1)))[1],
        "a Python loop",
        timed(lambda: [*map(bounded, few)])[1],
        "",
    ]
    seconds, _, peak = in_own_process(peak_of, many)
    yield ["50,000 of them, with compilation", seconds, "", "", f"the process peaks at {peak / 1e9:.1f} GB"]


def many() -> Callable[[], Any]:
    jax.config.update("jax_enable_x64", True)
    problem = _spectra(50_000)
    return lambda: pg.solve(*problem, throw=False)


def cube() -> Callable[[], Any]:
    shape, line = 3 * (256,), np.float32(np.exp(-(np.arange(-3, 4) ** 2) / 2))
    b = np.repeat(np.float32(CAMERA[None, ::2, ::2]), 256, 0) * np.sin(np.arange(256, dtype="f") / 40)[:, None, None]
    for axis in range(3):
        b = scipy.ndimage.convolve1d(b, line, axis, mode="constant")
    b += 0.3 * rng.standard_normal(shape, np.float32)
    A = pg.Convolution(np.einsum("i,j,k", line, line, line), shape)
    return lambda: pg.solve(A, b, pg.GradientPenalty(shape))


def peak_of(job: Callable[[], Callable[[], Any]]) -> tuple[float, int, int]:
    """The seconds of one call, and the bytes that the process had used at most before and after it."""
    run, before = job(), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    seconds = timed(run, 1, False)[1]
    return seconds, 1024 * before, 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def volume(_: Path | None) -> Rows:
    seconds, before, peak = in_own_process(peak_of, cube)
    yield [
        "A 256^3 blur, float32, with compilation",
        seconds,
        "",
        "",
        f"a peak of {(peak - before) / 4 / 256**3:.0f} vectors",
    ]


def hubble(data: Path | None) -> Rows:
    p = defocus(data)
    product, A = jax.jit(lambda A, x: A @ x), p.A.prepared()
    ours, theirs = timed(lambda: pg.solve(p.A, p.b, p.M), 5)[1], timed(lambda: product(A, p.b), 200)[1]
    yield ["Hubble, the paper's M", ours, "one product with A", theirs, ""]


def _framed(psf: np.ndarray, scene: np.ndarray) -> tuple[pg.Convolution, Any]:
    b = scipy.signal.fftconvolve(scene, psf, "valid")
    return pg.Convolution(psf, b.shape, "unknown"), jnp.asarray(b + 0.01 * rng.standard_normal(b.shape))


def boundary(_: Path | None) -> Rows:
    A, b = _framed(np.asarray(pg.problems.disc_psf(4)), CAMERA[120:384, 120:384])
    M, lam = pg.GradientPenalty(A.in_shape), 1e-3

    @jax.jit
    def plain(A: pg.Operator, b: Any, tol: float) -> Any:
        A = A.prepared()
        return jax.scipy.sparse.linalg.cg(lambda x: A.rmv(A.mv(x)) + lam * M.mv(x), A.rmv(b), tol=tol)[0]

    (sol, ours), exact = timed(lambda: pg.solve(A, b, M, pg.Tikhonov(pg.Fixed(lam))), 5), plain(A, b, 1e-12)
    accuracy = distance(sol.x, exact)
    tol = next(t for t in 10 ** np.arange(-5, -12, -0.25) if distance(plain(A, b, t), exact) <= accuracy)
    theirs = timed(lambda: plain(A, b, tol))[1]
    yield ["Unknown boundary, 256 x 256, known lambda", ours, "plain `cg`", theirs, f"x to {accuracy:.0e}"]


def photograph(_: Path | None) -> Rows:
    A, b = _framed(np.asarray(pg.problems.disc_psf(4)), np.pad(CAMERA, 4, "reflect"))
    sol, ours = timed(lambda: pg.deblur(np.float32(b), np.float32(A.psf)), 1)
    peer, goal, runs = Deblur(A, b), distance(sol.x, CAMERA), {}
    for setting in itertools.product(float(sol.lam) * np.array([0.4, 0.8]), (0.01, 0.03), (5,)):
        errors = runs[setting] = []
        peer.split_bregman(*setting, 25, lambda x, e=errors: e.append(distance(A.crop(x.reshape(A.in_shape)), CAMERA)))
    goal = max(goal, 1.01 * min(map(min, runs.values())))
    outer, setting = min((1 + int(np.argmax(np.array(e) <= goal)), s) for s, e in runs.items() if min(e) <= goal)
    x, theirs = timed(lambda: peer.split_bregman(*setting, outer), 1, False)
    errors = f"errors {distance(sol.x, CAMERA):.4f} and {distance(A.crop(x), CAMERA):.4f}"
    yield ["`deblur`, 512 x 512, float32", ours, "PyLops split Bregman, tuned on the true image", theirs, errors]
    for label, rule in (("the same", pg.GCV()), ("handed lambda too", pg.Fixed(sol.lam))):
        for rtol in (1e-2, 1e-3, 1e-4, 1e-5):  # the loosest that comes within 1% of the goal that the peer was set
            found, ours = timed(
                lambda s=pg.Tikhonov(rule, rtol=rtol): pg.deblur(np.float32(b), np.float32(A.psf), s), 1
            )
            if distance(found.x, CAMERA) <= 1.01 * goal:
                break
        yield [f"{label}, with `rtol={rtol:g}`", ours, "the same", theirs, f"error {distance(found.x, CAMERA):.4f}"]


def cliffs(_: Path | None) -> Rows:
    """Just past the size at which one solve stops being factorised."""

    def seconds(side: int, *orders: int) -> float:
        blur = pg.Convolution(pg.problems.gaussian_psf(1.5, 4), (side, side))
        A, b = pg.as_operator(blur.mv, blur.in_shape), pg.problems.observe(blur, pg.problems.photograph(side)).b
        parts = [pg.GradientPenalty(blur.in_shape, order) for order in orders]
        M = pg.Penalties(*parts) if len(parts) > 1 else parts[0]
        return timed(lambda: pg.solve(A, b, M, pg.Tikhonov(pg.Evidence())), 1 if len(parts) > 1 else 3)[1]

    yield ["`Evidence`, A a function, 625 unknowns", seconds(25, 2), "484 unknowns", seconds(22, 2), ""]
    yield ["Two lambdas, likewise, 576 unknowns", seconds(24, 2, 1), "one lambda", seconds(24, 2), ""]


def fan_matrix(A: pg.FanBeam) -> scipy.sparse.csr_array:
    rows = jax.jit(lambda A: jax.vmap(A.rmv)(jnp.eye(A.out_shape[0])[..., None]).reshape(A.out_shape[0], -1))
    lengths = A.source_distance, A.detector_distance, A.pixel, A.cell
    views = (pg.FanBeam(A.in_shape, angle[None], A.out_shape[0], *lengths) for angle in A.angles)
    return scipy.sparse.vstack([scipy.sparse.csr_array(np.asarray(rows(view))) for view in views], "csr")


def fan(data: Path | None) -> Rows:
    if data is None:
        return
    scan = np.load(data / "fanbeam.npz")
    matrix = fan_matrix(pg.FanBeam((128, 128), scan["angles"], 140, 410.66, 143.08, pixel=0.59329, cell=0.8))
    A, b, x = pg.as_operator(matrix), np.float64(scan["b"]).T.ravel(), rng.random(128 * 128)
    sol, ours = timed(lambda: pg.solve(A, b, throw=False), 1)
    yield ["`fanbeam.npz`, sparse, M = I", ours, "one SciPy product", timed(lambda: matrix @ x, 50)[1], sol.status.name]


def growth(_: Path | None) -> Rows:
    """Each engine at two sizes, ten times apart. Memory is the compiled program's scratch space."""

    def image(boundary: Any, rule: Any) -> Callable[[int], Any]:
        def posed(n: int) -> Any:
            shape = 2 * (round(n**0.5),)
            p = pg.problems.observe(
                pg.Convolution(pg.problems.disc_psf(3), shape, boundary), CAMERA[*map(slice, shape)]
            )
            return p.A, p.b, None if boundary == "periodic" else p.M, pg.Tikhonov(rule)

        return posed

    def signal(n: int) -> Any:
        y = np.sin(np.arange(n) / 50) + 0.1 * rng.standard_normal(n)
        return pg.Identity(n), y, pg.GradientPenalty(n, 2), pg.Tikhonov()

    def matrix(n: int) -> Any:
        p = pg.problems.deriv2(n)
        return p.A, p.b, p.M, pg.Tikhonov()

    def cost(problem: Any) -> tuple[str, float, float]:
        program = jax.jit(lambda problem: pg.solve(*problem, throw=False)).lower(problem).compile()
        sol, seconds = timed(lambda: program(problem), 2)
        return sol.engine, seconds, program.memory_analysis().temp_size_in_bytes

    images = image("periodic", pg.GCV()), image("zero", pg.Fixed(1e-3)), image("zero", pg.GCV())
    for posed, n in [*((posed, 160**2) for posed in images), (signal, 20_000), (matrix, 150)]:
        (engine, small, less), (_, large, more) = cost(posed(n)), cost(posed(10 * n))
        yield [f"`{engine}`, n = {10 * n:,}", large, f"n = {n:,}", small, f"{more / less:.0f} times the memory"]


def main() -> None:
    jobs = transforms, smoothing, stacks, hubble, boundary, photograph, cliffs, fan, volume, growth
    parts = {job.__name__: job for job in jobs}
    args = options(__doc__, list(parts))
    for name in args.only:
        compare(args.out / f"speed-{name}.md", parts[name](args.data))


if __name__ == "__main__":
    main()
