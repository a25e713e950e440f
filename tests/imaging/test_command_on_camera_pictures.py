"""The command on pictures as cameras and microscopes make them, with its real restoration."""

import jax
import numpy as np
import pytest
import scipy.ndimage
import scipy.signal
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, ImageCms, PngImagePlugin

import jaxpgkb as pg
from experiments.pictures import photograph, through_camera
from jaxpgkb.imaging import command
from jaxpgkb.imaging.files import formats
from jaxpgkb.imaging.files.picture import stated_gamma

DISC = np.asarray(pg.problems.disc_psf(3))


@pytest.fixture
def run(monkeypatch, tmp_path, capsys):
    monkeypatch.chdir(tmp_path)

    def run(line):
        command.main(f"{line} --output out.npy".split())
        return np.load("out.npy"), capsys.readouterr().out

    yield run
    jax.config.update("jax_enable_x64", True)


def error(x, truth):
    return np.linalg.norm(x - truth) / np.linalg.norm(truth - truth.mean())


@pytest.mark.parametrize(("in_light", "right", "wrong"), [(True, "srgb", "1"), (False, "1", "srgb")])
def test_the_data_tell_whether_light_was_blurred(run, in_light, right, wrong):
    scene = photograph("astronaut", 102)
    through_camera(scene, DISC, in_light, np.random.default_rng(0)).save("a.jpg", quality=95)
    x, said = run("a.jpg --disc 3")
    assert f"gamma   {right}, since" in said
    assert_array_equal(x, run(f"a.jpg --disc 3 --gamma {right}")[0])
    truth = 255 * scene[3:-3, 3:-3]
    assert error(x, truth) < 0.85 * error(run(f"a.jpg --disc 3 --gamma {wrong}")[0], truth)


def test_a_stated_curve_is_the_one_that_is_tried(tmp_path):
    image, chunks = Image.new("RGB", (4, 4)), PngImagePlugin.PngInfo()
    chunks.add(b"gAMA", (55556).to_bytes(4))
    image.save(tmp_path / "a.png", pnginfo=chunks)
    image.save(tmp_path / "a.jpg", icc_profile=ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes())
    image.save(tmp_path / "b.jpg")
    assert [stated_gamma(formats.read(tmp_path / name)) for name in ("a.png", "a.jpg", "b.jpg")] == [1.8, "srgb", None]


def test_gain_and_outliers(run):
    rng, scene = np.random.default_rng(0), 40 * photograph("camera", 70)
    mean, truth = scipy.signal.convolve(scene, DISC, "valid"), scene[3:-3, 3:-3]
    np.save("a.npy", 16.0 * rng.poisson(mean))
    x = run("a.npy --disc 3 --gain 16")[0]
    assert x.min() >= 0 and error(x / 16, truth) < 0.8 * error(mean, truth) + 0.1
    np.save("b.npy", mean + 0.3 * rng.standard_normal(mean.shape) + 4000 * (rng.random(mean.shape) < 0.001))
    assert error(run("b.npy --disc 3 --outliers")[0], truth) < 0.7 * error(mean, truth)


def _stack(rng):
    scene = 2000.0 * scipy.ndimage.binary_dilation(rng.random((12, 32, 32)) < 0.004, iterations=2)
    return scene, scipy.ndimage.gaussian_filter(scene, (1, 1.3, 1.3)) + 100 + 10 * rng.standard_normal(scene.shape)


def _bead(widths, shape):
    return np.float32(
        np.exp(-sum(((i - n // 2) / w) ** 2 for i, n, w in zip(np.indices(shape), shape, widths, strict=True)) / 2)
    )


def _save(name, values, spacing):
    metadata = {"axes": "ZYX", "spacing": spacing, "unit": "um"}
    tifffile.imwrite(name, values, imagej=True, resolution=(10, 10), metadata=metadata)


def test_a_bead_at_another_step_and_zeros_where_nothing_was_recorded(run):
    scene, b = _stack(np.random.default_rng(0))
    _save("a.tif", np.uint16(b), 0.3)
    _save("same.tif", _bead((1, 1.3, 1.3), (7, 9, 9)), 0.3)
    _save("fine.tif", _bead((3, 1.3, 1.3), (19, 9, 9)), 0.1)
    least, (x, said) = error(run("a.tif --psf same.tif")[0] - 100, scene), run("a.tif --psf fine.tif")
    assert "resampled" in said and "3 x 1 x 1" in said
    assert error(x - 100, scene) < max(1.2 * least, 0.5 * error(b - 100, scene))

    wedge = np.arange(32) < np.arange(12)[:, None, None] + np.zeros((32, 1))
    _save("b.tif", np.uint16(b * ~wedge), 0.3)
    np.save("c.npy", np.where(wedge, np.nan, np.uint16(b)))
    x, said = run("b.tif --psf same.tif")
    assert "--no-data" in said and np.all(x[wedge] == 0)
    assert_allclose(x[~wedge], run("c.npy --psf same.tif --voxel 0.3 0.1 0.1")[0][~wedge], atol=0.01)


@pytest.mark.parametrize("noise", [0, 1])
def test_a_white_patch_that_is_not_clipped(noise):
    scene = 215 * photograph("coffee", 102)
    scene[20:60, 30:80], scene[30:55:6, 40:70] = 255, 30
    b = scipy.signal.convolve(scene, DISC, "valid") + noise * np.random.default_rng(0).standard_normal((96, 96))
    found, reference = (
        pg.deblur(np.float32(np.clip(np.rint(b), 0, 255)), np.float32(DISC), saturation=s) for s in ("auto", None)
    )
    assert not np.array_equal(found.x, reference.x)
    assert error(found.x, scene[3:-3, 3:-3]) < 1.02 * error(reference.x, scene[3:-3, 3:-3])
