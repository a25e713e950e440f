"""Every engine on whatever backend JAX finds: first its answers, then its speed. Both in float32.

x is compared with a dense solve in NumPy at the same lambda, and the gradient with a central difference in float64.
The command fails if either is wrong.
"""

import functools
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax import lax

import jaxpgkb as pg
from jaxpgkb.operators.convolution import fast_grid
from jaxpgkb.plumbing.internals import compiler_options

from .common import DISC, blurred, compare, distance, in_a_loop, median_time, options, table
from .modl import benchmark, scanner
from .priors import smoothed_variation
from .speed.by_hand import textbook_cg

SHAPE, BETA, PSF = (28, 26), 0.02, np.float32(pg.problems.gaussian_psf(1.0, 3))
WORST_X, WORST_GRADIENT = 5e-3, 2e-2
"""What a success promises in float32, and four times that for a derivative."""


def cases() -> dict[str, tuple[str, pg.Operator, Any, Any, dict[str, Any]]]:
    """The engine that each must take, A, M, the solver, and further arguments."""
    zero, smooth, fixed = pg.Convolution(PSF, SHAPE), pg.GradientPenalty(SHAPE), pg.Tikhonov(pg.Fixed(0.01))
    matrix = pg.as_operator(np.float32(pg.problems.phillips(100).A.to_dense()))
    paper = pg.Hybrid(pg.Fixed(0.01), alpha=0.03, max_steps=20)
    return {
        "a reflecting blur": ("transform", pg.Convolution(PSF, SHAPE, "reflect"), smooth, pg.Tikhonov(), {}),
        "smoothing": ("banded", pg.Identity(728), pg.GradientPenalty(728, 2), pg.Tikhonov(), {}),
        "a matrix": ("dense", matrix, pg.GradientPenalty(100), pg.Tikhonov(), {}),
        "a known lambda": ("cg", zero, smooth, fixed, {}),
        "a blur": ("pgkb", zero, smooth, pg.Tikhonov(), {}),
        "tomography": ("pgkb", pg.Radon(SHAPE, np.arange(0, 180, 9, np.float32)), smooth, pg.Tikhonov(), {}),
        "x >= 0": ("split", zero, smooth, fixed, {"bounds": (0, None)}),
        "total variation": ("split", zero, pg.TotalVariation(SHAPE, BETA), fixed, {}),
        "`Regularizer`": ("lbfgs", zero, pg.Regularizer(pg.TotalVariation(SHAPE, BETA).value), fixed, {}),
        "`Hybrid`": ("pgkb", zero, smooth, paper, {}),
    }


def minimiser(A: np.ndarray, b: np.ndarray, M: Any, lam: float, bounded: bool) -> np.ndarray:
    if bounded:
        root = np.linalg.cholesky(A.T @ A + lam * np.float64(M.to_dense())).T
        return scipy.optimize.nnls(root, np.linalg.solve(root.T, A.T @ b))[0]
    if not isinstance(M, pg.TotalVariation | pg.Regularizer):
        return np.linalg.solve(A.T @ A + lam * np.float64(M.to_dense()), A.T @ b)
    basis, x, gram = np.eye(A.shape[1]).reshape(*SHAPE, -1), b, A.T @ A
    D = [np.diff(basis, axis=axis, append=basis.take([-1], axis)).reshape(len(b), -1) for axis in (0, 1)]
    for _ in range(100):  # lagged diffusivity
        weights = 1 / np.sqrt(sum((d @ x) ** 2 for d in D) + BETA**2)
        x = np.linalg.solve(gram + lam * sum(d.T * weights @ d for d in D), A.T @ b)
    return x


def check(engine: str, A: pg.Operator, M: Any, solver: Any, model: dict[str, Any]) -> list[Any]:
    rng, scene = np.random.default_rng(0), np.asarray(pg.problems.photograph(SHAPE[0]))[:, : SHAPE[1]]
    truth = np.maximum(scene - 0.4, 0) if len(A.in_shape) == 2 else np.sin(np.linspace(0, 9, *A.in_shape))
    clean = np.asarray(A @ truth)
    b, direction = clean + 0.03 * clean.std() * rng.standard_normal((2, *clean.shape))
    direction, weights = direction - b, rng.standard_normal(A.in_shape, np.float32)

    def loss(b: Any) -> tuple[Any, pg.Solution]:
        sol = pg.solve(A, b, M, solver, throw=False, **model)
        return jnp.sum(weights * sol.x**2), sol

    jit = functools.partial(jax.jit, compiler_options=compiler_options())
    gradient, sol = jit(jax.grad(loss, has_aux=True))(np.float32(b))
    assert sol.engine == engine and sol.x.dtype == np.float32
    double, step = jit(lambda b: loss(b)[0]), 3e-3
    slope = (double(b + step * direction) - double(b - step * direction)) / (2 * step)
    x = minimiser(np.float64(A.to_dense()), b.ravel(), M, float(sol.lam), "bounds" in model)
    # Beside the slope that a random direction has on average, since this one's may be near zero.
    missed = abs(np.sum(gradient * direction) - slope) / np.linalg.norm(gradient * direction)
    return [f"`{engine}`", sol.status.name, distance(sol.x.ravel(), x), float(missed)]


def check_layer(steps: int | None) -> list[Any]:
    """Against NumPy's solve. With so large a lambda, twelve steps come near it."""
    rng, A = np.random.default_rng(0), pg.Sense(*scanner(16, 4))
    matrix, (z, weights) = np.complex128(A.to_dense(np.complex64)), rng.standard_normal((2, 256), np.float32)
    b, layer = np.complex64(matrix @ rng.standard_normal(256)), pg.DataConsistency(0.3, steps)
    x, pullback = jax.vjp(lambda z: layer(A, b, z).ravel(), z)
    inverse = np.linalg.inv(matrix.conj().T @ matrix + 0.3 * np.eye(256))
    errors = (
        distance(x, inverse @ (matrix.conj().T @ b + 0.3 * z)),
        distance(pullback(weights + 0j)[0], 0.3 * (weights @ inverse).real),
    )
    return [f"`DataConsistency`, `steps={steps}`", "", "success", *errors]


def answers(out: Path) -> bool:
    rows = [[name, *check(*case)] for name, case in cases().items()] + [*map(check_layer, (12, None))]
    header = ["Problem", "Engine", "Status", "Error in x", "Error in the gradient"]
    table(out / "accelerator-answers.md", header, [[*row[:3], *(f"{v:.0e}" for v in row[3:])] for row in rows])
    return all(status == "success" and x < WORST_X and slope < WORST_GRADIENT for *_, status, x, slope in rows)


@jax.jit
def textbook_admm(b: Any, lam: Any, steps: Any) -> Any:
    """Total variation under `DISC` with an unknown boundary, after Almeida and Figueiredo, IEEE TIP 22(8), 2013."""
    r, grid = len(DISC) // 2, fast_grid(tuple(n + len(DISC) - 1 for n in b.shape))
    margin = [(r, size - n - r) for size, n in zip(grid, b.shape, strict=True)]
    seen, data = jnp.pad(jnp.ones_like(b), margin), jnp.pad(b, margin, "edge")
    taps = jnp.roll(jnp.zeros(grid, b.dtype).at[: len(DISC), : len(DISC)].set(DISC), (-r, -r), (0, 1))
    mu, rho, back = 0.1, 10 * lam, functools.partial(jnp.fft.irfft2, s=grid)

    def D(x: Any) -> Any:
        return jnp.stack([jnp.roll(x, -1, axis) - x for axis in (0, 1)])

    def Dt(g: Any) -> Any:
        return sum(jnp.roll(g[axis], 1, axis) - g[axis] for axis in (0, 1))

    h, laplacian = jnp.fft.rfft2(taps), jnp.fft.rfft2(Dt(D(jnp.zeros_like(taps).at[0, 0].set(1)))).real

    def step(_: Any, carry: Any) -> Any:
        _, p, q = carry  # the two splits, each with its multiplier added
        y = (seen * data + mu * p) / (seen + mu)
        z = q * jnp.maximum(1 - lam / rho / jnp.sqrt(jnp.sum(q**2, 0) + 1e-20), 0)
        rhs = mu * h.conj() * jnp.fft.rfft2(2 * y - p) + rho * jnp.fft.rfft2(Dt(2 * z - q))
        spectrum = rhs / (mu * jnp.abs(h) ** 2 + rho * laplacian)
        x = back(spectrum)
        return x, p + 1.8 * (back(h * spectrum) - y), q + 1.8 * (D(x) - z)

    return lax.fori_loop(0, steps, step, (data, data, D(data)))[0][r : r + b.shape[0], r : r + b.shape[1]]


def _quickest(run: Callable[[Any], Any], settings: Any, exact: Any, ours: Any) -> tuple[Any, float]:
    """The first setting at which a peer is as near to its own limit as we are to ours, and its seconds there."""
    setting = next((s for s in settings if distance(run(s), exact) <= ours), settings[-1])
    return setting, median_time(lambda: run(setting), 3)[1]


def times(size: int) -> Iterator[list[Any]]:
    truth, b = map(jnp.asarray, blurred((size, size)))
    A, M, cg = pg.Convolution(DISC, b.shape), pg.GradientPenalty(b.shape), jax.jit(textbook_cg)
    data = A @ truth + 0.01 * np.random.default_rng(0).standard_normal(b.shape, np.float32)
    sol, ours = median_time(lambda: pg.solve(A, data, M), 3)
    exact, tolerances = cg(A, data, M, sol.lam, tol=1e-8), np.float32(10 ** np.arange(-3, -8, -0.25))
    tol, theirs = _quickest(lambda t: cg(A, data, M, sol.lam, tol=t), tolerances, exact, distance(sol.x, exact))
    yield [
        f"The default, {size} x {size}",
        ours,
        "unpreconditioned `cg`, handed lambda",
        theirs,
        f"at a tolerance of {tol:.0e}",
    ]

    sol, ours = median_time(lambda: pg.deblur(b, DISC), 3)
    exact = pg.deblur(b, DISC, pg.Tikhonov(pg.Fixed(sol.lam), rtol=1e-4)).x
    admm = functools.partial(textbook_admm, b, sol.lam)
    steps, theirs = _quickest(admm, [5, 7, 10, 14, 20, 28, 40, 56, 80], admm(200), distance(sol.x, exact))
    errors = f"{steps} steps; errors {distance(sol.x, truth):.4f} and {distance(admm(steps), truth):.4f}"
    yield ["`deblur`", ours, "ADMM by hand, handed lambda", theirs, errors]

    A = pg.Convolution(DISC, b.shape, "periodic")
    counts = jnp.float32(np.random.default_rng(0).poisson(50 * np.maximum(A @ truth, 0)))
    M, model, prepared = pg.TotalVariation(b.shape), {"noise": pg.Poisson(), "bounds": (0, None)}, A.prepared()
    sol, ours = median_time(lambda: pg.solve(A, counts, M, **model), 3)
    step = in_a_loop(lambda x: x * prepared.rmv(counts / prepared.mv(x)), counts + 1)
    remark = f"error {distance(sol.x / 50, truth):.4f}"
    yield ["Counts, total variation, x >= 0", ours, "one Richardson-Lucy step", step, remark]

    R, data = (
        pg.Regularizer(smoothed_variation),
        A @ truth + 0.01 * np.random.default_rng(0).standard_normal(b.shape, np.float32),
    )
    sol, ours = median_time(lambda: pg.solve(A, data, R), 3)
    step = in_a_loop(lambda x: x - 1e-3 * (prepared.rmv(prepared.mv(x)) + jax.grad(smoothed_variation)(x)), data)
    yield ["`Regularizer`", ours, "one step of gradient descent", step, f"error {distance(sol.x, truth):.4f}"]
    yield from benchmark(size // 8)


def main() -> None:
    args, device = options(__doc__, ["answers", "times"]), jax.devices()[0]
    print(f"JAX {jax.__version__} on {device.device_kind}\n")
    right = "answers" not in args.only or answers(args.out)
    jax.config.update("jax_enable_x64", False)
    if "times" in args.only:
        compare(args.out / "accelerator-times.md", times(512 if device.platform == "cpu" else 2048))
    if not right:
        sys.exit("An answer is wrong: see the first table.")


if __name__ == "__main__":
    main()
