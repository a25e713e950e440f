"""Tuning by gradient: alpha against the true image; a blur and a penalty from the data alone."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
import optax
import scipy.ndimage

import jaxpgkb as pg

from .common import defocus, options, table

Rows = Iterator[list[Any]]


def alpha(data: Path | None) -> Rows:
    p = defocus(data)

    def loss(log_alpha: Any) -> Any:
        return jnp.log(p.error(pg.SPR(alpha=jnp.exp(log_alpha), max_steps=10)(p.A, p.b, p.M).x))

    log_alpha, losses = pg.tune(loss, np.log(0.1), optax.adam(0.7, b1=0.5), steps=10)
    yield ["Error after 10 `SPR` steps on defocus", float(jnp.exp(losses[0])), float(jnp.exp(losses.min()))]
    yield ["alpha", 0.1, float(jnp.exp(log_alpha))]


def width(_: Path | None) -> Rows:
    """GCV explains the spectrum of b by the blur and the penalty together, so the penalty has a say in the width."""
    image = pg.problems.photograph(256)

    def fit(boundary: Any, name: str, M: pg.Operator) -> Rows:
        def blur(width: Any) -> pg.Operator:
            return pg.Convolution(pg.problems.gaussian_psf(width, 10), image.shape, boundary)

        def loss(log_width: Any) -> Any:
            return jnp.log(pg.solve(blur(jnp.exp(log_width)), b, M).criterion)

        b = pg.problems.observe(blur(2.0), image, noise=2e-3).b
        optimizer = optax.adam(optax.cosine_decay_schedule(0.12, 25), b1=0.5, b2=0.7)  # the minimum is very shallow
        for start in (1.2, 2.8):
            found = float(jnp.exp(pg.tune(loss, np.log(start), optimizer, steps=25)[0]))
            yield [f"Gaussian width (true: 2), {boundary} boundary, {name} as the penalty", start, found]

    slopes = pg.GradientPenalty(image.shape)
    yield from fit("zero", "the gradient", slopes)
    yield from fit("reflect", "the Laplacian", pg.gram(slopes))
    yield from fit("reflect", "the gradient", slopes)


def anisotropy(_: Path | None) -> Rows:
    streaks = scipy.ndimage.gaussian_filter(np.random.default_rng(0).standard_normal((128, 128)), (1, 15))
    p = pg.problems.observe(pg.Convolution(pg.problems.gaussian_psf(1.5, 6), (128, 128), "reflect"), streaks, noise=0.1)

    def solve(t: Any) -> pg.Solution:
        weights = jnp.exp(jnp.stack([-t, t]))[:, None, None] * jnp.ones(streaks.shape)
        return pg.solve(p.A, p.b, pg.GradientPenalty(streaks.shape, weights=weights))

    t, _ = pg.tune(lambda t: jnp.log(solve(t).criterion), 0.0, optax.adam(0.2), steps=20)
    yield [
        "Error on streaks, isotropic to anisotropic penalty",
        float(p.error(solve(0 * t).x)),
        float(p.error(solve(t).x)),
    ]


def main() -> None:
    parts = {part.__name__: part for part in (alpha, width, anisotropy)}
    args = options(__doc__, list(parts))
    table(
        args.out / "tuning.md",
        ["Quantity", "Start", "Tuned"],
        [r for name in args.only for r in parts[name](args.data)],
    )


if __name__ == "__main__":
    main()
