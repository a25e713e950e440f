"""The solves. Each function takes a size, and sets up one problem with simulated data."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.ndimage
import skimage.data
import skimage.transform
from jax import lax

import jaxpgkb as pg

from ..modl import scanner
from . import by_hand

PSF = np.float32(pg.problems.gaussian_psf(1.4, 5))


class Solve(NamedTuple):
    ours: Callable[[pg.Tikhonov], pg.Solution]
    theirs: Callable[[Any, Any, Any], Any]
    """From the data, lambda and a number of steps, to x."""
    b: Any
    truth: Any


def scene(side: int) -> np.ndarray:
    return np.float32(skimage.transform.resize(skimage.data.astronaut()[..., 1], (side, side)))


def noisy(clean: Any, level: float = 0.01) -> Any:
    noise = jax.random.normal(jax.random.key(0), clean.shape, clean.dtype)
    return clean + level * jnp.sqrt(jnp.mean(jnp.abs(clean) ** 2)) * noise


def simulated(A: Any, truth: Any, M: Any, theirs: Any, b: Any = None, **options: Any) -> Solve:
    b = noisy(A @ truth) if b is None else b
    return Solve(lambda solver: pg.solve(A, b, M, solver, throw=False, **options), theirs, b, truth)


def with_cg(A: pg.Operator, truth: Any, M: pg.Operator) -> Solve:
    return simulated(A, truth, M, lambda b, lam, steps: by_hand.textbook_cg(A, b, M, lam, 0, steps))


def matrix(n: int, count: int | None = None) -> Solve:
    p = pg.problems.phillips(n)
    A, M = jnp.asarray(pg.as_operator(p.A).to_dense()), pg.GradientPenalty(n)
    truth = p.x_true if count is None else jnp.tile(p.x_true, (count, 1))
    return simulated(A, truth, M, lambda b, lam, _: by_hand.dense(A, b, M.to_dense(), lam), noisy(truth @ A.T))


def stack(count: int) -> Solve:
    return matrix(120, count)


def signal_with_gaps(n: int) -> Solve:
    truth, weights = jnp.sin(jnp.arange(n) / 40), 1.0 * (jax.random.uniform(jax.random.key(1), (n,)) > 0.3)

    def theirs(b: Any, lam: Any, _: Any) -> Any:
        side = jnp.full(n, -lam)
        middle = weights + lam * jnp.full(n, 2.0).at[jnp.array([0, -1])].set(1)
        return lax.linalg.tridiagonal_solve(side.at[0].set(0), middle, side.at[-1].set(0), (weights * b)[:, None])[:, 0]

    return simulated(pg.Identity(n), truth, pg.GradientPenalty(n), theirs, noisy(truth, 0.1), weights=weights)


def periodic_blur(side: int) -> Solve:
    A = pg.Convolution(PSF, (side, side), "periodic")
    return simulated(A, scene(side), None, lambda b, lam, _: by_hand.wiener(PSF, b, lam))


def function(side: int) -> Solve:
    A = pg.as_operator(lambda x: jnp.cumsum(x, 0) / side, (side, side))
    return with_cg(A, scene(side), pg.GradientPenalty((side, side)))


def edge_weights(side: int) -> Solve:
    truth = scene(side)
    M = pg.PeronaMalik(truth.shape, 0.02).linearize(truth)
    return with_cg(pg.Convolution(pg.problems.disc_psf(5), truth.shape), truth, M)


def scattered(side: int) -> Solve:
    points = np.random.default_rng(0).random((side * side // 2, 2), np.float32)
    A = pg.Interpolation(2 * [np.linspace(0, 1, side, dtype=np.float32)], points)
    return with_cg(A, scipy.ndimage.gaussian_filter(scene(side), side / 40), pg.GradientPenalty((side, side), 2))


def photograph(side: int) -> Solve:
    A = pg.Convolution(PSF, (side, side), "unknown")
    b = noisy(A @ (truth := scene(A.in_shape[0])))

    def theirs(b: Any, lam: Any, steps: Any) -> Any:
        return A.crop(by_hand.primal_dual(A, b, [by_hand.differences], lam, steps))

    return Solve(lambda solver: pg.deblur(b, PSF, solver, throw=False), theirs, b, A.crop(truth))


def tomography(side: int) -> Solve:
    A, truth = pg.Radon((side, side), side // 3), pg.problems.tomography(side, 2).x_true

    def theirs(b: Any, lam: Any, steps: Any) -> Any:
        return by_hand.primal_dual(A, b, [by_hand.differences], lam, steps, lowest=0)

    return simulated(A, truth, pg.TotalVariation(truth.shape), theirs, bounds=(0, None))


def mri(side: int) -> Solve:
    A, truth, W = pg.Sense(*scanner(side)), jnp.complex64(scene(side)), pg.Wavelet((side, side))

    def theirs(b: Any, lam: Any, steps: Any) -> Any:
        return by_hand.primal_dual(A, b, [by_hand.differences, lambda x: W.mv(x)[None]], lam, steps)

    M = pg.TotalVariation(truth.shape) + pg.Sparsity(truth.shape, W)
    return simulated(A, truth, M, theirs, A.mask * noisy(A @ truth, 0.03))


def counts(side: int) -> Solve:
    rng, line = np.random.default_rng(0), np.exp(-(np.arange(-4, 5) ** 2) / 4)
    truth = np.float32(5 + 100 * (scipy.ndimage.gaussian_filter(rng.standard_normal(3 * (side,)), 3) > 0.03))
    A = pg.Convolution(np.float32(np.einsum("i,j,k", line, line, line) / line.sum() ** 3), truth.shape, "periodic")
    b, M = np.float32(rng.poisson(A @ truth)), pg.TotalVariation(truth.shape)
    return simulated(
        A, truth, M, lambda *rest: by_hand.richardson_lucy(A, *rest), b, noise=pg.Poisson(), bounds=(0, None)
    )


def outliers(side: int) -> Solve:
    A, truth, M = pg.Convolution(PSF, (side, side)), scene(side), pg.GradientPenalty((side, side))
    b = noisy(A @ truth) + (jax.random.uniform(jax.random.key(1), truth.shape) < 0.03)
    return simulated(A, truth, M, lambda b, lam, steps: by_hand.reweighted(A, b, M, lam, steps), b, noise=pg.Outliers())


def spikes(n: int) -> Solve:
    rng, t = np.random.default_rng(0), np.arange(-15, 16) / 3
    truth = np.float32(rng.standard_normal(n) * (rng.random(n) < 0.03))
    A = pg.Convolution(np.float32((1 - t**2) * np.exp(-(t**2) / 2)), n)
    return simulated(A, truth, pg.Sparsity(n), lambda *rest: by_hand.fista(A, *rest), noisy(A @ truth, 0.05))


def with_prior(side: int, M: Any, slope: Any) -> Solve:
    A = pg.Convolution(PSF, (side, side), "reflect")
    return simulated(A, scene(side), M, lambda b, lam, steps: by_hand.gradient_descent(A, b, slope, lam, steps))


def regularizer(side: int) -> Solve:
    def value(x: Any) -> Any:
        return jnp.sum(jnp.sqrt(sum(by_hand.differences(x) ** 2) + 0.01**2))

    return with_prior(side, pg.Regularizer(value), jax.grad(lambda x: value(x) / 2))


def ridge_network(side: int) -> Solve:
    network = pg.RidgeNetwork.pretrained()
    return with_prior(side, network, jax.grad(lambda x: network.value(x) / 2))


def denoiser(side: int) -> Solve:
    def bilateral(x: Any) -> Any:
        padded = jnp.pad(x, 1, "edge")
        near = [padded[i : i + side, j : j + side] for i in range(3) for j in range(3)]
        weights = [jnp.exp(-(((v - x) / 0.2) ** 2)) for v in near]
        return sum(map(jnp.multiply, weights, near)) / sum(weights)

    return with_prior(side, pg.Denoiser(bilateral), lambda x: x - bilateral(x))


def nonlinear(side: int) -> Solve:
    blur, truth, M = pg.Convolution(PSF, (side, side)), scene(side), pg.GradientPenalty((side, side))

    def f(x: Any) -> Any:
        return blur.mv(jnp.exp(x))

    model = pg.NonLinear(f, truth.shape)
    return simulated(model, truth, M, lambda b, lam, steps: by_hand.gauss_newton(f, b, M, lam, steps), noisy(f(truth)))


SOLVES: dict[str, tuple[Callable[[int], Solve], int, int]] = {
    "A matrix, unknowns": (matrix, 100, 1000),
    "A stack of spectra, samples": (stack, 30, 3000),
    "Smoothing with gaps, points": (signal_with_gaps, 3000, 150_000),
    "A periodic blur": (periodic_blur, 100, 1200),
    "A as a function": (function, 72, 320),
    "An M with edge weights": (edge_weights, 72, 320),
    "Scattered data": (scattered, 50, 300),
    "`deblur`": (photograph, 150, 900),
    "Tomography, total variation, x >= 0": (tomography, 60, 160),
    "MRI, wavelets and total variation": (mri, 64, 192),
    "Counts in a volume": (counts, 24, 60),
    "`Outliers`": (outliers, 72, 320),
    "`Sparsity`, points": (spikes, 1000, 30_000),
    "`Regularizer`": (regularizer, 72, 320),
    "`RidgeNetwork`": (ridge_network, 72, 240),
    "`Denoiser`": (denoiser, 72, 320),
    "`NonLinear`": (nonlinear, 40, 200),
}
"""Each with its small and its large size, which is a side unless the name says otherwise."""
