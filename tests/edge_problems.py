"""Blocky scenes, a reference minimiser for total variation, and the solver that a problem with edges gets."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.ndimage
import scipy.optimize
import scipy.signal
import scipy.sparse

import jaxpgkb as pg
from jaxpgkb.problem.arguments import read
from jaxpgkb.problem.normalise import normalise

DISC = np.asarray(pg.problems.disc_psf(2))


def blocks(shape, seed=0):
    rng = np.random.default_rng(seed)
    coarse = rng.random([n // 6 + 1 for n in shape])
    return np.kron(coarse * (coarse > 0.4), np.ones(len(shape) * [6]))[*map(slice, shape)]


def point_solver_for(A, b, M, **options):
    request = read(A, b, M, **options)
    return jax.eval_shape(lambda: pg.Tikhonov()._strategy(normalise(request, True)[0])).points


def variation(x, beta, steps=None):
    squares = (
        jnp.diff(x, axis=a, append=jnp.take(x, np.array([-1]), a)) ** 2 / (steps[a] ** 2 if steps else 1)
        for a in range(x.ndim)
    )
    return 2 * jnp.sum(jnp.sqrt(sum(squares) + beta**2))


def descended(objective, start, bounds=None):
    both = jax.jit(jax.value_and_grad(lambda x: objective(x.reshape(start.shape))))
    options = {"ftol": 0, "gtol": 1e-10, "maxiter": 5000, "maxfun": 10000}
    found = scipy.optimize.minimize(both, start.ravel(), jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    return found.x.reshape(start.shape)
