"""Tuning by gradient: alpha against the true image; a penalty from the data alone."""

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


def anisotropy(_: Path | None) -> Rows:
    streaks = scipy.ndimage.gaussian_filter(np.random.default_rng(0).standard_normal((128, 128)), (1, 15))
    p = pg.problems.observe(pg.Convolution(pg.problems.gaussian_psf(1.5, 6), (128, 128), "reflect"), streaks, noise=0.1)

    def solve(t: Any) -> pg.Solution:
        weights = jnp.exp(jnp.stack([-t, t]))[:, None, None] * jnp.ones(streaks.shape)
        return pg.solve(p.A, p.b, pg.GradientPenalty(streaks.shape, weights=weights), pg.Tikhonov(pg.Evidence()))

    t, _ = pg.tune(lambda t: solve(t).criterion, 0.0, optax.adam(0.2), steps=20)
    yield [
        "Error on streaks, isotropic to anisotropic penalty",
        float(p.error(solve(0 * t).x)),
        float(p.error(solve(t).x)),
    ]


def main() -> None:
    parts = {part.__name__: part for part in (alpha, anisotropy)}
    args = options(__doc__, list(parts))
    table(
        args.out / "tuning.md",
        ["Quantity", "Start", "Tuned"],
        [r for name in args.only for r in parts[name](args.data)],
    )


if __name__ == "__main__":
    main()
