"""Each preconditioner is symmetric and positive, and gathers the spectrum of a dense G as far as it claims to."""

import jax
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose
from oracles import error, tikhonov

import jaxpgkb as pg
from jaxpgkb.linear import preconditioners
from jaxpgkb.linear.unknown_boundary import UnknownBoundary
from jaxpgkb.problem.arguments import read
from jaxpgkb.problem.normalise import normalise

rng = np.random.default_rng(0)


def normalised(A, M, **options):
    request = read(A, np.ones(A.out_shape), M, **options)
    return jax.jit(lambda request: normalise(request)[0])(request)


def spectrum(prepare, system, lam):
    """The eigenvalues of the preconditioned G."""
    n = system.A.shape[1]

    @jax.jit
    def dense(system):
        units = np.eye(n).reshape(n, *system.A.in_shape)
        return [jax.vmap(fn)(units).reshape(n, n) for fn in (prepare(system).at(lam), lambda x: system.normal(x, lam))]

    P, G = dense(system)
    assert_allclose(P, P.T, atol=1e-9 * np.abs(P).max())
    return scipy.linalg.eigvalsh(P, G, type=2)


@pytest.mark.parametrize(("taps", "shape"), [((5,), (40,)), ((5, 4), (14, 17)), ((3, 2, 3), (5, 6, 7))])
def test_an_unknown_boundary_is_inverted_but_for_its_corners(taps, shape):
    A = pg.Convolution(rng.random(taps), shape, "unknown")
    system = normalised(A, None).system
    framed, baseline = (
        spectrum(kind.of, system, 1e-3 * system.scale) for kind in (UnknownBoundary, preconditioners.Stationary)
    )
    assert framed[0] > 0
    assert framed[-1] < len(shape) + 1e-6  # the bands overlap no more often than that
    assert framed[-1] / framed[0] < (1 + 1e-6 if len(shape) == 1 else baseline[-1] / baseline[0] / 10)


def test_it_serves_only_the_blur_itself():
    psf, b = rng.random((5, 5)), rng.standard_normal((22, 22)) + 1j * rng.standard_normal((22, 22))
    A, M, solver = pg.Convolution(psf, b.shape, "unknown"), pg.GradientPenalty((26, 26)), pg.Tikhonov(pg.Fixed(0.1))
    sol = pg.solve(A, b, M, solver)
    assert error(sol.x.ravel(), tikhonov(A.to_dense(), b.ravel(), M.to_dense(), 0.1)) < 1e-6
    for op, weights, kind in ((-2 * A, None, UnknownBoundary), (A, b.real > 0, preconditioners.Stationary)):
        engine = jax.eval_shape(pg.Tikhonov()._strategy, normalised(op, M, weights=weights))
        assert isinstance(engine.growth.preconditioner, kind)


def test_detail_is_freed_where_the_weights_are_low(monkeypatch):
    weights = np.ones((24, 24))
    weights[6:18, 6:18] = 1e-3
    A = pg.Convolution(pg.problems.gaussian_psf(1.5, 5), weights.shape, "reflect")
    system = normalised(A, pg.GradientPenalty(weights.shape, weights=weights)).system
    freed = spectrum(preconditioners.Stationary.of, system, 0.1 * system.scale)
    monkeypatch.setattr(preconditioners, "texture", lambda stiffness: lambda r: 0 * r)
    baseline = spectrum(preconditioners.Stationary.of, system, 0.1 * system.scale)
    assert 0 < freed[-1] / freed[0] < baseline[-1] / baseline[0] / 2


def test_a_users_operator_may_have_a_field_called_kernel():
    class Blur(pg.Operator):
        kernel: jax.Array

        def mv(self, x):
            return jax.numpy.convolve(x, self.kernel, "same")

    A, b = Blur((30,), (30,), np.array([0.2, 0.6, 0.2])), np.sin(np.arange(30.0))
    sol = pg.solve(A, b, None, pg.Tikhonov(pg.Fixed(0.1), inner=pg.CG()))
    assert sol.engine == "cg" and error(sol.x, tikhonov(A.to_dense(), b, np.eye(30), 0.1)) < 1e-6


@pytest.mark.parametrize(
    "A", [pg.Radon((32, 32), 40), pg.FanBeam((32, 32), 60, 60, 30, 10, 0.5, 0.6)], ids=["radon", "fan"]
)
def test_the_ramp_gathers_the_spectrum_of_a_projector(A):
    system = normalised(A, pg.GradientPenalty(A.in_shape)).system
    ramp, baseline = (
        spectrum(kind, system, 1e-3 * system.scale) for kind in (preconditioners.Stationary.of, preconditioners.Jacobi)
    )
    assert ramp[0] > 0 and ramp[-1] / ramp[0] < baseline[-1] / baseline[0] / 4
