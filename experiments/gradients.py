"""The gradient of every solver and rule against finite differences, under each transformation.

The problem is a blurred photograph, too large for any direct solve or exact trace. Each entry is the error of the
gradient relative to its norm, in five parameters that move the blur, b, M, alpha and the rule's number.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxpgkb as pg

from .common import options, table

SIZE, NOISE = 48, 0.01
TIGHT, DEFAULT = 1e-12, 1e-6  # the second is what rtol=None means at this size, and spares a compilation
NORM = NOISE * SIZE


def converged(rule: Callable[[Any], Any]) -> Callable[..., Any]:
    return lambda alpha, c, rtol: pg.Tikhonov(rule(c), rtol=rtol)


def stepped(solver: Any, rule: Callable[[Any], Any], steps: int) -> Callable[..., Any]:
    return lambda alpha, c, rtol: solver(rule(c), alpha=alpha, max_steps=steps, inner=pg.CG(rtol))


SOLVERS = {
    "Tikhonov(Fixed)": converged(lambda c: pg.Fixed(1e-3 * c)),
    "Tikhonov(GCV)": converged(lambda c: pg.GCV(40 * c)),
    "Tikhonov(UPRE)": converged(lambda c: pg.UPRE(NOISE * c)),
    "Tikhonov(Discrepancy)": converged(lambda c: pg.Discrepancy(NORM * c)),
    "Tikhonov(LCurve)": converged(lambda c: pg.LCurve()),
    "SPR()": stepped(pg.SPR, lambda c: None, 10),
    "SPR(Discrepancy)": stepped(pg.SPR, lambda c: pg.Discrepancy(NORM * c), 30),
    "SPR(LCurve)": stepped(pg.SPR, lambda c: pg.LCurve(), 30),
    "Hybrid(WGCV)": stepped(pg.Hybrid, lambda c: pg.WGCV(), 20),
    "Hybrid(SecantUpdate)": stepped(pg.Hybrid, lambda c: pg.SecantUpdate(NORM * c), 30),
    "Hybrid(Fixed)": stepped(pg.Hybrid, lambda c: pg.Fixed(1e-3 * c), 20),
}


def errors(make_solver: Callable[..., Any]) -> list[str]:
    image = pg.problems.photograph(SIZE)
    noises = NOISE * np.random.default_rng(0).standard_normal((3, SIZE, SIZE))

    def blur(width: Any) -> pg.Operator:
        return pg.Convolution(pg.problems.gaussian_psf(width, 4), image.shape)

    def loss(t: Any, b: Any, rtol: Any) -> Any:
        M = pg.GradientPenalty(image.shape, weights=jnp.exp(t[2] * image))
        solver = make_solver(0.03 * jnp.exp(t[3]), jnp.exp(t[4]), rtol)
        sol = solver(blur(1.2 + 0.1 * t[0]), b + t[1] * noises[2], M, throw=False)
        return jnp.log(jnp.sum((sol.x - image) ** 2)) + 0.1 * jnp.log(sol.lam + 1e-6)

    def each(fn: Callable[..., Any]) -> Callable[..., Any]:
        return jax.vmap(fn, (None, 0, None))

    jit = functools.partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})  # quicker overall
    t, h, batch = np.zeros(5), 1e-5, blur(1.2) @ image + noises[:2]
    both = jit(jax.value_and_grad(loss))
    outside, inside = jit(jax.grad(lambda *args: jnp.sum(each(loss)(*args)))), jit(each(jax.grad(loss)))

    def value(t: Any) -> Any:
        return sum(both(t, b, TIGHT)[0] for b in batch)

    expected = np.array([value(h * e) - value(-h * e) for e in np.eye(len(t))]) / (2 * h)
    ways = [
        lambda rtol: sum(both(t, b, rtol)[1] for b in batch),
        lambda rtol: outside(t, batch, rtol),
        lambda rtol: inside(t, batch, rtol).sum(0),
    ]
    found = [way(rtol) for rtol in (TIGHT, DEFAULT) for way in ways]
    return [f"{np.linalg.norm(gradient - expected) / np.linalg.norm(expected):.0e}" for gradient in found]


def main() -> None:
    args = options(__doc__, list(SOLVERS))
    ways = [
        f"{tolerance}, {way}" for tolerance in ("Tight", "Default") for way in ("jit", "grad of vmap", "vmap of grad")
    ]
    table(args.out / "gradients.md", ["Solver", *ways], [[f"`{name}`", *errors(SOLVERS[name])] for name in args.only])


if __name__ == "__main__":
    main()
