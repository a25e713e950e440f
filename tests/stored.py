"""What `released/74404a1.eqx` and `released/e4c19ed.eqx` hold, for v = 2. Each was written by that release."""

import numpy as np

import jaxpgkb as pg


def first(v):
    shape, taps = (4, 4), v * np.ones((3, 3))
    return [
        pg.gram(pg.Radon(shape, v * np.array([5.0, 20.0, 40.0]))),
        v * pg.GradientPenalty(shape, weights=v * np.ones(shape)) + pg.gram(pg.Convolution(taps, shape)),
        pg.gram(pg.Diffusion(shape, v / 100)),
        pg.TotalVariation(shape, v),
        pg.PeronaMalik(shape, v),
        pg.Tikhonov(pg.GCV(v), rtol=v / 100, inner=pg.CG(v / 10)),
        pg.Tikhonov(pg.UPRE(v)),
        pg.SPR(pg.Discrepancy(v), alpha=v),
        pg.Hybrid(pg.Fixed(v)),
    ]


def second(v):
    shape = (4, 4)
    return [
        *first(v),
        pg.gram(pg.Radon(shape, 3, centre=v)),
        pg.gram(pg.FanBeam(shape, 3, 6, 10 * v, v)),
        pg.Tikhonov(pg.Evidence(), alpha=v),
        pg.Outliers(),
        pg.Poisson(v, v, v),
        pg.Penalties(pg.Sparsity(shape, beta=v), pg.GradientPenalty(shape, spacing=v), v * pg.Identity(shape)),
    ]
