"""Small problems that the transform and banded engines solve exactly."""

import numpy as np

import jaxpgkb as pg

rng = np.random.default_rng(0)
PSF, TIMES = np.asarray(pg.problems.gaussian_psf(1.0, 2)), np.cumsum(rng.random(40) + 0.1)
IMAGE = np.asarray(pg.problems.photograph(12))[:, :10]
SIGNAL = np.sin(TIMES / 3) + 0.1 * rng.standard_normal(40)
LAPLACE = np.array([[0, -1.0, 0], [-1, 4, -1], [0, -1, 0]])


def reflecting(psf, length):
    return pg.Convolution(psf, IMAGE.shape, "reflect"), pg.MaternPenalty(IMAGE.shape, length, 1.0), None


def periodic(psf, weight):
    curvature = pg.gram(pg.Convolution(LAPLACE, IMAGE.shape, "periodic"))
    return pg.Convolution(psf, IMAGE.shape, "periodic"), curvature + weight * pg.Identity(IMAGE.shape), None


def uneven(weights, times):
    return pg.Identity(40), pg.GradientPenalty(40, 2, spacing=[times]), weights


CASES = {
    "reflecting": (reflecting, (PSF, 3.0), "transform"),
    "periodic": (periodic, (PSF * rng.uniform(1, 2, PSF.shape), 0.01), "transform"),
    "uneven": (uneven, ((rng.random(40) > 0.2) * rng.uniform(1, 2, 40), TIMES), "banded"),
}


def observed(name):
    build, numbers, engine = CASES[name]
    noise = 0.02 * np.random.default_rng(0).standard_normal(IMAGE.shape)
    return SIGNAL if engine == "banded" else build(*numbers)[0] @ IMAGE + noise
