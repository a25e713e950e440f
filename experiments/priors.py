"""`Regularizer` and `Denoiser` at the default settings: the choice of lambda, the work, the accuracy and the gradients.

All the data are simulated. The priors are built by hand or briefly trained here, on other pictures than those restored.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.fft
import scipy.optimize
import scipy.signal
import skimage

import jaxpgkb as pg

from .common import options, table, workers
from .slopes import scene

KINDS = ("deblurring", "denoising", "tomography", "MRI")
SCENES = {"coins": 1.0, "astronaut": 2.0}
"""With the factor on the noise. The constants of the minimisers were set on the camera alone."""
SIDE = 64


def smoothed_variation(x: Any, beta: Any = 0.01) -> Any:
    across, down = jnp.diff(x, axis=1, append=x[:, -1:]), jnp.diff(x, axis=0, append=x[-1:])
    return jnp.sum(jnp.sqrt(across**2 + down**2 + beta**2))


def students_t(x: Any, scale: Any = 0.1) -> Any:
    return sum(jnp.sum(jnp.log1p((jnp.diff(x, axis=axis) / scale) ** 2)) for axis in (0, 1))


def patches(x: Any) -> Any:
    """The nine shifts of an image by up to a pixel."""
    padded, (m, n) = jnp.pad(x, 1, "edge"), x.shape
    return jnp.stack([padded[i : i + m, j : j + n] for i, j in np.ndindex(3, 3)])


class Layer(eqx.Module):
    """A 3 x 3 convolution with biases. It starts near the cosine basis, less its constant."""

    weight: Any
    bias: Any

    def __init__(self, seed: int) -> None:
        rng, cosines = np.random.default_rng(seed), scipy.fft.dct(np.eye(3), axis=0, norm="ortho")
        weight = np.kron(cosines, cosines)[1:] + 0.05 * rng.standard_normal((8, 9))
        self.weight = jnp.asarray(weight - weight.mean(1, keepdims=True))
        self.bias = jnp.asarray(0.005 * rng.standard_normal((8, 1, 1)))

    def __call__(self, x: Any) -> Any:
        return jnp.tensordot(self.weight, patches(x), 1) + self.bias


class Ridge(eqx.Module):
    layer: Layer

    def __call__(self, x: Any) -> Any:
        return jnp.sum(jnp.sqrt(self.layer(x) ** 2 + 0.02**2))


class InputConvex(eqx.Module):
    """Two layers. The second has positive weights on the first (Amos, Xu and Kolter, 2017)."""

    first: Layer
    skip: Layer
    log_mix: Any

    def __call__(self, x: Any) -> Any:
        features = 50 * self.first(x)
        hidden = jax.nn.softplus(jnp.concatenate([features, -features]))
        return jnp.sum(jax.nn.softplus(jnp.tensordot(jnp.exp(self.log_mix), hidden, 1) + self.skip(x) - 1))


def shrinkage(x: Any, threshold: Any = 0.04) -> Any:
    """Soft thresholds on wavelets, averaged over two shifts."""
    W = pg.Wavelet(x.shape, "db2", 3)
    return (
        x
        - sum(jnp.roll(W.T @ jnp.clip(W @ jnp.roll(x, s, (0, 1)), -threshold, threshold), -s, (0, 1)) for s in (0, 1))
        / 2
    )


def bilateral(x: Any, scale: Any = 0.15) -> Any:
    """Its Jacobian is not symmetric."""
    near = patches(x)
    weights = 1 / (1 + ((near - x) / scale) ** 2)
    return jnp.sum(weights * near, 0) / jnp.sum(weights, 0)


class SmallCNN(eqx.Module):
    """Two layers with a residual connection."""

    first: Layer
    second: Any

    def __call__(self, x: Any) -> Any:
        hidden = jnp.tensordot(self.second, jnp.tanh(10 * self.first(x)), (0, 0))
        return x - 0.01 * sum(patches(plane)[8 - i] for i, plane in enumerate(hidden))


@functools.cache
def trained_cnn() -> SmallCNN:
    clean, start = jnp.asarray(scene("chelsea", 96)), SmallCNN(Layer(2), Layer(2).weight)

    def loss(network: SmallCNN, key: Any) -> Any:
        return jnp.mean((network(clean + 0.05 * jax.random.normal(key, clean.shape)) - clean) ** 2)

    return pg.tune(loss, start, optax.adam(3e-3), 300, key=jax.random.key(0), progress=False)[0]


REGULARIZERS: dict[str, Callable[[], Any]] = {
    "smoothed total variation": lambda: smoothed_variation,
    "Student's t": lambda: students_t,
    "ridge network": lambda: Ridge(Layer(0)),
    "input-convex network": lambda: InputConvex(
        Layer(0), Layer(1), jnp.asarray(np.random.default_rng(0).normal(-2.5, 0.5, (8, 16)))
    ),
}
DENOISERS: dict[str, Callable[[], Any]] = {
    "wavelet shrinkage": lambda: shrinkage,
    "bilateral filter": lambda: bilateral,
    "small CNN": trained_cnn,
}


def prior(name: str, on_parts: bool = False) -> Any:
    """If `on_parts`, it treats the real and imaginary parts of x alike."""
    if name in REGULARIZERS:
        R = REGULARIZERS[name]()
        return pg.Regularizer((lambda x: R(x.real) + R(x.imag)) if on_parts else R)
    D = DENOISERS[name]()
    return pg.Denoiser((lambda x: D(x.real) + 1j * D(x.imag)) if on_parts else D)


def draw(kind: str, name: str, noise: float = 1.0, side: int = SIDE) -> tuple[Any, Any, Any]:
    """A, b and the truth. The data come from SciPy, scikit-image and NumPy."""
    x, rng = scene(name, side), np.random.default_rng([KINDS.index(kind), len(name)])
    if kind == "denoising":
        return pg.Identity(x.shape), x + 0.05 * noise * rng.standard_normal(x.shape), x
    if kind == "deblurring":
        psf = np.asarray(pg.problems.gaussian_psf(1.3, 4))
        b = scipy.signal.convolve(np.pad(x, 4, "symmetric"), psf, "valid")
        return pg.Convolution(psf, x.shape, "reflect"), b + 0.01 * noise * rng.standard_normal(x.shape), x
    if kind == "tomography":
        b = skimage.transform.radon(x, np.arange(0.0, 180, 6), circle=False)
        return pg.Radon(x.shape, 30, len(b)), b + 0.02 * noise * b.std() * rng.standard_normal(b.shape), x
    x = x * np.exp(1j * np.linspace(-1, 1, side))
    rows = np.flatnonzero((np.abs(np.fft.fftfreq(side)) < 0.1) | (rng.random(side) < 0.35))
    b = np.fft.fft2(x, norm="ortho")[rows]
    b += 0.03 * noise * (rng.standard_normal(b.shape) + 1j * rng.standard_normal(b.shape))
    return pg.as_operator(lambda x: jnp.fft.fft2(x, norm="ortho")[rows], x.shape), b, x


class Choice(NamedTuple):
    prior: str
    kind: str
    scene: str
    status: str
    steps: int
    error: float
    over_the_best: float
    lambda_over_the_best: float


def choices(job: tuple[str, str], scenes: dict[str, float] = SCENES) -> list[Choice]:
    jax.config.update("jax_enable_x64", False)
    (name, kind), results = job, []
    M = prior(name, kind == "MRI")
    for picture, noise in scenes.items():
        A, b, truth = draw(kind, picture, noise)
        sol = pg.solve(A, jnp.asarray(b), M, throw=False)

        def error(half_octaves: int, A: Any = A, b: Any = b, truth: Any = truth, sol: pg.Solution = sol) -> float:
            solver = pg.Tikhonov(pg.Fixed(sol.lam * 2 ** (half_octaves / 2)))
            return float(np.linalg.norm(pg.solve(A, jnp.asarray(b), M, solver, x0=sol.x, throw=False).x - truth))

        errors = {k: error(k) for k in (-1, 0, 1)}
        while (best := min(errors, key=errors.__getitem__)) in (min(errors), max(errors)) and abs(best) < 16:
            errors[best + np.sign(best)] = error(best + np.sign(best))
        at_chosen = float(np.linalg.norm(sol.x - truth))
        ratios = at_chosen / float(np.linalg.norm(truth)), at_chosen / errors[best], float(2 ** (-best / 2))
        results.append(Choice(name, kind, picture, sol.status.name, int(sol.steps), *ratios))
    return results


def work(name: str, picture: str = "coins") -> list[Any]:
    """For a deblurring of 96 x 96: the evaluations of R and the memory, and the distance from SciPy's minimiser."""
    jax.config.update("jax_enable_x64", True)
    (A, b, _), R, calls = draw("deblurring", picture, side=96), REGULARIZERS[name](), []

    def counted(x: Any) -> Any:
        jax.debug.callback(lambda: calls.append(1))
        return R(x)

    def vectors(fn: Callable[[Any], Any]) -> float:
        return jax.jit(fn).lower(b).compile().memory_analysis().temp_size_in_bytes / b.nbytes

    sol = jax.block_until_ready(pg.solve(A, b, pg.Regularizer(counted), throw=False))
    jax.effects_barrier()
    memory = vectors(lambda b: pg.solve(A, b, pg.Regularizer(R), throw=False).x) - vectors(jax.grad(R))
    x = pg.solve(A, b, pg.Regularizer(R), pg.Tikhonov(pg.Fixed(sol.lam)), throw=False).x
    both = jax.jit(jax.value_and_grad(lambda v: jnp.sum((A @ v - b.ravel()) ** 2) + sol.lam * R(v.reshape(x.shape))))
    tight = {"ftol": 0, "gtol": 1e-10, "maxiter": 3000}
    theirs = scipy.optimize.minimize(both, b.ravel(), jac=True, method="L-BFGS-B", options=tight).x
    distances = (float(np.linalg.norm(v.ravel() - theirs) / np.linalg.norm(theirs)) for v in (x, sol.x))
    return [name, sol.status.name, len(calls), memory, *distances]


def gradients(job: tuple[str, str], picture: str = "coins", side: int = 48) -> list[Any]:
    """The distances from central differences of 1%, along a change in the network's weights, in b and in A."""
    jax.config.update("jax_enable_x64", False)
    (name, rule), (A, b, truth) = job, draw("deblurring", picture, side=side)
    M, rng = prior(name), np.random.default_rng(0)
    change = jax.tree.map(lambda v: v * rng.normal(1, 0.2, v.shape), M)
    b, truth = jnp.asarray(b), jnp.asarray(truth)
    lam, noise = pg.solve(A, b, M).lam if rule == "Fixed" else None, b - A @ truth

    def loss(t: Any) -> Any:
        moved = jax.tree.map(lambda v, d: v + t[0] * d, M, change)
        blur = pg.Convolution(pg.problems.gaussian_psf(1.2 * (1 + t[2]), 4), b.shape, "reflect")
        solver = pg.Tikhonov() if lam is None else pg.Tikhonov(pg.Fixed(lam))
        return jnp.log(jnp.sum((pg.solve(blur, b + t[1] * noise, moved, solver, throw=False).x - truth) ** 2))

    both = jax.jit(jax.value_and_grad(loss))
    found = both(jnp.zeros(3))[1]
    expected = np.array([both(h)[0] - both(-h)[0] for h in 0.01 * jnp.eye(3)]) / 0.02
    return [name, rule, *map(float, np.abs(found / expected - 1)), str(expected.round(3))]


def main() -> None:
    args = options(__doc__, ("regularizers", "denoisers", "work", "gradients"))
    with workers() as pool:
        for part, names in {"regularizers": REGULARIZERS, "denoisers": DENOISERS}.items():
            if part in args.only:
                found = list(itertools.chain(*pool.map(choices, itertools.product(names, KINDS))))
                table(args.out / f"priors-{part}-each.md", Choice._fields, found)
                ratios = [choice.over_the_best for choice in found]
                summary = [len(found), sum(c.status == "success" for c in found), float(np.median(ratios)), max(ratios)]
                table(args.out / f"priors-{part}.md", ["Problems", "Successes", "Median", "Worst"], [summary])
        if "work" in args.only:
            header = ["R", "Status", "Evaluations", "Vectors", "From SciPy's x, given lambda", "With it chosen"]
            table(args.out / "priors-work.md", header, list(pool.map(work, REGULARIZERS)))
        if "gradients" in args.only:
            jobs = itertools.product(("ridge network", "input-convex network", "small CNN"), ("Fixed", "GCV"))
            header = ["Prior", "Rule", "In the weights", "In b", "In A", "The differences"]
            table(args.out / "priors-gradients.md", header, list(pool.map(gradients, jobs)))


if __name__ == "__main__":
    main()
