"""The first call, and the command around it."""

import dataclasses
import os
import subprocess
import sys

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.signal
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from oracles import difference, error, tikhonov
from PIL import Image

import jaxpgkb as pg
from experiments.common import framed_camera
from jaxpgkb import __main__ as command
from jaxpgkb import image_files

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


@pytest.mark.parametrize("channels", [1, 2, 3, 4])
@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
@pytest.mark.parametrize("suffix", [".png", ".tif"])
def test_files_keep_every_bit(tmp_path, suffix, dtype, channels):
    pixels, path = rng.integers(0, np.iinfo(dtype).max, (5, 7, channels), dtype), tmp_path / f"a{suffix}"
    colours = 1 if channels < 3 else 3
    picture = image_files.Picture(pixels[..., :colours], None if channels % 2 else pixels[..., colours:], b"icc")
    image_files.write(path, picture)
    if suffix == ".tif":
        assert_array_equal(np.atleast_3d(tifffile.imread(path)), pixels, strict=True)
    else:
        assert_allclose(np.atleast_3d(plt.imread(path))[..., 0], pixels[..., 0] / np.iinfo(dtype).max, atol=1 / 255)
    if (suffix, dtype, channels) == (".tif", np.uint16, 2):
        with pytest.raises(ValueError, match="that Pillow reads"):
            image_files.read(path)
    else:
        assert jax.tree.all(jax.tree.map(np.array_equal, image_files.read(path), picture))


@pytest.mark.parametrize("options", [{}, {"byteorder": ">"}, {"compression": "zlib", "predictor": True}])
@pytest.mark.parametrize("shape", [(5, 7), (5, 7, 3)])
def test_deep_tiffs_from_another_writer_come_upright(tmp_path, shape, options):
    pixels = rng.integers(0, 2**16, shape, np.uint16)
    tifffile.imwrite(tmp_path / "a.tif", pixels, extratags=[(274, "H", 1, 6)], **options)
    assert_array_equal(image_files.read(tmp_path / "a.tif").colours, np.rot90(np.atleast_3d(pixels), -1), strict=True)


@pytest.fixture
def run(monkeypatch, tmp_path):
    """The command, with a restoration that inverts the image and so compiles nothing."""

    def invert(image, *args, **options):
        return dataclasses.make_dataclass("Found", ["x", "lam", "steps"])(255 - image, [1.0], 1)

    monkeypatch.setattr(command, "deblur", invert)
    monkeypatch.chdir(tmp_path)
    yield lambda line: command.main(line.split())
    jax.config.update("jax_enable_x64", True)


def test_the_command_turns_a_jpeg_upright_and_keeps_alpha(run):
    grey = np.uint8(np.add.outer(np.arange(16), 4 * np.arange(24)))
    exif = Image.Exif()
    exif[274] = 6
    Image.fromarray(grey).save("a.jpg", exif=exif, quality=100)
    run("a.jpg --gaussian 1")
    with Image.open("a-deblurred.jpg") as saved:
        assert_allclose(np.asarray(saved, int), 255 - np.rot90(grey, -1), atol=3)
        assert 274 not in saved.getexif()
    Image.fromarray(grey).convert("P").save("b.png", transparency=0)
    run("b.png --psf a.jpg")
    saved = image_files.read(command.Path("b-deblurred.png"))
    assert_array_equal(saved.colours[..., 0], 255 - grey)
    assert_array_equal(saved.alpha[..., 0], 255 * (grey > 0))


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("missing.png --disc 1", "No such file"),
        ("text.png --disc 1", "not a PNG"),
        ("cut.png --disc 1", "cannot be read"),
        ("huge.png --disc 1", "too large"),
        ("a.png", "--disc R"),
        ("a.png --disc 99", "wider than the image"),
        ("a.png --disc 1 --output ./a.png", "would be lost"),
        ("a.png --disc 1 --output a.jpg", "cannot hold"),
    ],
)
def test_the_command_refuses_in_one_line(run, tmp_path, capsys, monkeypatch, line, words):
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 1000)
    Image.fromarray(rng.integers(0, 2**16, (20, 20), np.uint16)).save("a.png")
    Image.new("L", (40, 40)).save("huge.png")
    original = (tmp_path / "a.png").read_bytes()
    (tmp_path / "cut.png").write_bytes(original[:400])
    (tmp_path / "text.png").write_text("not a picture")
    with pytest.raises(SystemExit, match="2"):
        run(line)
    (message,) = capsys.readouterr().err.splitlines()
    assert words in message
    assert (tmp_path / "a.png").read_bytes() == original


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
    words = call(tmp_path, "--size", "64", "--edges", "--float32").stdout.split()
    assert float(words[1]) < 0.3 * float(words[3].rstrip(")"))
    assert plt.imread(tmp_path / "jaxpgkb-demo.png").std() > 0.1
