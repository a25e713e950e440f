"""`deblur`, and the command around it."""

import os
import subprocess
import sys

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.signal
from numpy.testing import assert_allclose
from oracles import difference, error, tikhonov
from PIL import Image

import jaxpgkb as pg
from experiments.common import framed_camera

rng = np.random.default_rng(0)


@pytest.mark.parametrize(("shape", "kernel"), [((7, 9), (2, 5)), ((5,), (9,)), ((4, 5, 6), (3, 2, 3))])
def test_the_unknown_boundary_is_scipys_valid_mode(shape, kernel):
    psf = rng.standard_normal(kernel)
    A = pg.Convolution(psf, shape, "unknown")
    x, y = rng.standard_normal(A.in_shape), rng.standard_normal(shape)
    Ax, Ay = jax.jit(lambda: (A @ x, A.H @ y))()
    assert_allclose(Ax, scipy.signal.fftconvolve(x, psf, "valid"), atol=1e-12)
    assert_allclose(np.vdot(Ay, x), np.vdot(y, Ax))
    sharp = np.zeros(kernel)
    sharp[tuple(k // 2 for k in kernel)] = 1
    assert_allclose(scipy.signal.fftconvolve(x, sharp, "valid"), A.crop(x), atol=1e-12)


def test_a_jpeg_of_a_scene_that_runs_past_the_frame():
    with jax.enable_x64(False):
        photo, psf, truth = framed_camera()
        sol = pg.deblur(photo, psf)
    assert (photo.dtype, sol.x.dtype) == (np.uint8, np.float32)
    assert error(sol.x, truth) <= 0.075 < 0.14 < error(photo, truth)


def test_colours_keep_their_shape_and_scale_whatever_the_kernel_sums_to():
    image, psf, prior = rng.integers(0, 256, (6, 7, 3), np.uint8), np.array([[1, 5, 2]]), rng.random((6, 7))
    solver = pg.Tikhonov(pg.Fixed(0.1), keep_iterates=True)
    sol = pg.deblur(image, psf, solver, penalty=pg.GradientPenalty, prior_mean=prior)
    A = np.kron(np.eye(6), scipy.linalg.convolution_matrix(psf[0] / 8, 9, "valid"))
    L = np.vstack([np.kron(difference(6), np.eye(9)), np.kron(np.eye(6), difference(9))])
    mean = np.pad(prior, [(0, 0), (1, 1)], "edge").reshape(-1, 1)
    expected = mean + tikhonov(A, image.reshape(42, 3) - A @ mean, L.T @ L, 0.1)
    assert_allclose(sol.x, expected.reshape(6, 9, 3)[:, 1:-1])
    assert_allclose(sol.history.x[0], sol.x)
    with pytest.raises(ValueError, match="sum that is not 0"):
        pg.deblur(image, [[1, -1]])


def test_identity_smooths():
    y, D = rng.standard_normal(20), difference(20, 2)
    sol = pg.solve(pg.Identity(20), y, pg.GradientPenalty(20, 2), pg.Tikhonov(pg.Fixed(3.0)))
    assert_allclose(sol.x, tikhonov(np.eye(20), y, D.T @ D, 3))


def call(folder, *args):
    line = [sys.executable, "-m", "jaxpgkb", *args]
    env = os.environ | {"HOME": str(folder), "XDG_CACHE_HOME": str(folder / "cache")}
    return subprocess.run(line, env=env, cwd=folder, capture_output=True, text=True, check=True)


def test_the_command_restores_a_file_at_its_own_depth(tmp_path):
    p = pg.problems.snapshot(48, radius=2)
    Image.fromarray(np.uint16(60000 * p.b)).save(tmp_path / "a.png")
    assert "step" in call(tmp_path, "a.png", "--disc", "2").stderr
    with Image.open(tmp_path / "a-deblurred.png") as saved:
        assert p.error(np.asarray(saved) / 60000) < 0.4 * p.error(p.b)
    assert list(tmp_path.glob("**/jaxpgkb/jit_solve*"))  # the compiled program, in the user's cache folder


def test_the_demo_restores_a_photograph(tmp_path):
    words = call(tmp_path, "--size", "64", "--float32").stdout.split()
    assert float(words[1]) < 0.3 * float(words[3].rstrip(")"))
    assert plt.imread(tmp_path / "jaxpgkb-demo.png").std() > 0.1
