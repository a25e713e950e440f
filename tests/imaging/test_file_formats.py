"""The command on files from other writers, with a restoration that compiles nothing."""

import importlib.util
import itertools
import types
from pathlib import Path

import fake_restoration
import numpy as np
import png
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, ImageOps, PngImagePlugin

import jaxpgkb as pg
from jaxpgkb.imaging import command
from jaxpgkb.imaging.files import formats

run = fake_restoration.run
rng = np.random.default_rng(0)


def values(shape, dtype):
    if np.dtype(dtype).kind == "f":
        return (100 * rng.standard_normal(shape)).astype(dtype)
    return rng.integers(np.iinfo(dtype).min, np.iinfo(dtype).max, shape, dtype, endpoint=True)


LAYOUTS = {
    "YX": {},
    "YXS 3": {"photometric": "rgb"},
    "SYX 3": {"photometric": "rgb", "planarconfig": "separate"},
    "YXS 4": {"photometric": "minisblack", "planarconfig": "contig", "extrasamples": [0, 0, 0]},
    "YXS 4 infrared": {"photometric": "rgb", "extrasamples": [0]},
    "SYX 2": {"photometric": "minisblack", "planarconfig": "separate", "extrasamples": [0]},
    "YX negative": {"photometric": "miniswhite"},
    "QYX 5": {"photometric": "minisblack"},
    "QYXS 2 3": {"photometric": "rgb"},
}


@pytest.mark.parametrize("dtype", ["u1", "i1", "u2", "i2", "u4", "i4", "f2", "f4", "f8"])
def test_a_grid_of_tiffs(run, dtype):
    ways = [{}, {"compression": "zlib"}, {"compression": "lzw", "predictor": True}, {"tile": (16, 16), "bigtiff": True}]
    for (name, layout), order, way in itertools.product(LAYOUTS.items(), "<>", ways):
        axes, *sizes = name.split()
        sizes = iter(sizes)
        data = values([{"Y": 6, "X": 7}.get(axis) or int(next(sizes)) for axis in axes], dtype)
        tifffile.imwrite("a.tif", data, byteorder=order, **layout, **way)
        run("a.tif --disc 1")
        with tifffile.TiffFile("a.tif") as old, tifffile.TiffFile("a-deblurred.tif") as new:
            assert_array_equal(new.asarray(), np.flip(data, axes.index("X")), (name, order, way), strict=True)
            for field in ("photometric", "extrasamples", "planarconfig", "shape"):
                assert getattr(new.pages[0], field) == getattr(old.pages[0], field), (name, field)


@pytest.mark.parametrize(
    ("planes", "depth", "key"),
    [(1, d, k) for d in (1, 2, 4, 8, 16) for k in (None, 1)]
    + [(p, d, None) for p in (2, 3, 4) for d in (8, 16)]
    + [(3, d, (1, 1, 1)) for d in (8, 16)],
)
def test_a_grid_of_pngs(run, planes, depth, key):
    data = rng.integers(0, 2**depth, (5, 7, planes), np.uint16 if depth == 16 else np.uint8)
    data[0, 0], options = 1, {"greyscale": planes < 3, "alpha": planes % 2 == 0, "transparent": key, "gamma": 0.7}
    with open("a.png", "wb") as file:
        png.Writer(7, 5, bitdepth=depth, interlace=key is None, **options).write(file, data.reshape(5, -1).tolist())
    run("a.png --disc 1")
    *_, rows, info = png.Reader(bytes=Path("a-deblurred.png").read_bytes()).read()
    saved, colours = np.reshape(list(rows), (5, 7, -1)) / (2 ** info["bitdepth"] - 1), 1 if planes < 3 else 3
    assert_allclose(saved[..., :colours], data[:, ::-1, :colours] / (2**depth - 1))
    assert_allclose(
        saved[..., colours:], data[..., colours:] / (2**depth - 1) if key is None else (data != 1).any(2, keepdims=True)
    )
    assert info["bitdepth"] == max(depth, 8) and info["gamma"] == 0.7


@pytest.mark.parametrize("channels", [1, 2, 3, 4])
@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
def test_a_change_of_format_keeps_every_bit(tmp_path, dtype, channels):
    first = formats.Picture(
        values((5, 7, channels), dtype), alpha=None if channels % 2 else channels - 1, profile=b"icc"
    )
    picture = first
    for name in ("a.tif", "a.png", "b.tif"):
        formats.write(tmp_path / name, picture)
        picture = formats.read(tmp_path / name)
        assert_array_equal(picture.values, first.values, strict=True)
        assert picture[1:4] == first[1:4]


@pytest.mark.parametrize("name", ["a.webp", "a.jfif", "a.png", "a.tif"])
@pytest.mark.parametrize("mode", ["RGB", "P", "CMYK"])
def test_every_orientation_comes_upright(run, name, mode):
    image = Image.fromarray(np.uint8(np.add.outer(np.arange(16), 4 * np.arange(24))[..., None] * [1, 2, 1]))
    mode = "RGB" if (name, mode) in [("a.png", "CMYK"), ("a.jfif", "P")] else mode
    for orientation in range(1, 9):
        exif, in_rgb = Image.Exif(), image.convert(mode).convert("RGB")
        exif[274] = in_rgb.getexif()[274] = orientation
        image.convert(mode).save(name, exif=exif, **{} if name == "a.tif" else {"quality": 100, "lossless": True})
        run(f"{name} --gaussian 1")
        with Image.open(name.replace(".", "-deblurred.")) as saved:
            expected = np.asarray(ImageOps.exif_transpose(in_rgb))[:, ::-1]
            assert_allclose(np.asarray(saved, int), expected, atol=6 * (name == "a.jfif"))
            assert saved.getexif().get(274, 1) == 1


def test_a_palette_keeps_its_key_and_a_png_its_primaries(run):
    grey, chunks = np.uint8(np.add.outer(np.arange(16), 4 * np.arange(24))), PngImagePlugin.PngInfo()
    chunks.add(b"cHRM", np.arange(1, 9, dtype=">u4").tobytes())
    Image.fromarray(grey).convert("P").save("b.png", transparency=0, pnginfo=chunks)
    np.save("k.npy", np.full((3, 3), 128, np.uint8))
    run("b.png --psf k.npy")
    with Image.open("b-deblurred.png") as saved:
        assert_array_equal(np.asarray(saved)[..., ::3], np.stack([grey[:, ::-1], 255 * (grey > 0)], -1))
        assert_allclose(saved.info["chromaticity"], np.arange(1, 9) / 1e5)
    assert_allclose(run.calls[0].psf, np.full((3, 3), 1 / 9))
    assert_array_equal(run.calls[0].weights[0, ..., 0], grey > 0)


@pytest.mark.parametrize("kind", ["imagej", "one page", "ome"])
def test_a_stack_keeps_its_axes_and_has_a_kernel_for_each_channel(run, kind):
    data, point = values((2, 5, 3, 6, 7), np.uint16), 1 + rng.random((4, 3, 3, 3), np.float32)
    if kind == "ome":
        sizes = {"PhysicalSizeZ": 0.3, "PhysicalSizeXUnit": "nm", "Channel": {"Name": ["µ", "b", "c"]}}
        options = {"ome": True, "photometric": "minisblack"}
    else:
        sizes, options = (
            {"spacing": 0.3, "unit": "um", "finterval": 2},
            {"imagej": True, "truncate": kind == "one page"},
        )
    tifffile.imwrite("a.tif", data, resolution=(8, 4), metadata={"axes": "TZCYX"} | sizes, **options)
    tifffile.imwrite("k.tif", point, imagej=True, metadata={"axes": "ZCYX"})
    run("a.tif --psf k.tif --counts --lam 2")
    for channel, call in enumerate(run.calls):
        assert_array_equal(call.image, data[:, :, channel])
        assert_allclose(call.psf, point[:, channel] / point[:, channel].sum(), rtol=1e-6)
    assert_allclose(call.penalty((2, 2, 2)).spacing, [1, 1, 1] if kind == "ome" else [1.2, 1, 0.5])
    assert isinstance(call.noise, pg.Poisson) and call.bounds == (0, None) and call.solver.rule.lam == 2
    with tifffile.TiffFile("a-deblurred.tif") as saved:
        assert_array_equal(saved.asarray(), data[:, :, :, ::-1], strict=True)
        assert saved.series[0].axes == "TZCYX" and saved.pages[0].resolution == (8, 4)
        if kind == "ome":
            pixels = tifffile.xml2dict(saved.ome_metadata)["OME"]["Image"]["Pixels"]
            assert (pixels["PhysicalSizeZ"], pixels["PhysicalSizeXUnit"], pixels["Channel"][0]["Name"]) == (
                0.3,
                "nm",
                "µ",
            )
        else:
            assert sizes.items() <= saved.imagej_metadata.items()
    run("a.tif --disc 1")
    assert run.calls[-1].image.shape == (30, 6, 7)


def test_planes_saved_one_by_one_overviews_and_arrays(run):
    data = values((5, 32, 32), np.int16)
    with tifffile.TiffWriter("a.tif") as file:
        for plane in data:
            file.write(plane)
    np.save("a.npy", data)
    np.save("k.npy", np.ones((3, 3, 3)))
    for name, read in (("a.tif", tifffile.imread), ("a.npy", np.load)):
        run(f"{name} --psf k.npy")
        assert run.calls[-1].image.shape == (1, 5, 32, 32)
        assert_array_equal(read(name.replace(".", "-deblurred.")), data[:, ::-1])
    data[0, 3, 4], scale = -9999, (33550, "d", 3, (30.0, 30.0, 0.0))
    with tifffile.TiffWriter("b.tif") as file:
        file.write(data[0, ::4, ::4], subfiletype=1, metadata=None)
        file.write(data[0], metadata=None, extratags=[scale, (42113, "s", 0, "-9999")])
        file.write(data[0, ::2, ::2], subfiletype=1, metadata=None)
    run("b.tif --disc 1")
    with tifffile.TiffFile("b-deblurred.tif") as saved:
        assert saved.asarray()[3, 4] == -9999 and saved.pages[0].tags[33550].value == scale[3]
    assert run.calls[-1].weights.sum() == 32 * 32 - 1


def test_what_does_not_fit_is_not_clipped_in_silence(run):
    run.effect = lambda image: 300 * image
    for name, dtype, words, top in [("a.png", np.uint8, "clipped", 255), ("a.tif", np.uint16, "float32", 75000)]:
        Image.fromarray(np.full((6, 6), 250, dtype)).save(name)
        with pytest.warns(UserWarning, match=f"36 values .* {words}"):
            run(f"{name} --disc 1")
        assert formats.read(Path(name.replace(".", "-deblurred."))).values.max() == top


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("missing.png --disc 1", "No such file"),
        ("text.png --disc 1", "not a PNG"),
        ("cut.png --disc 1", "cannot be read"),
        ("cut.tif --disc 1", "cannot be read"),
        ("huge.png --disc 1", "too large"),
        ("a.png", "--disc R"),
        ("a.png --disc 99", "wider than the image"),
        ("a.png --disc 1 --output ./a.png", "would be lost"),
        ("a.png --disc 1 --output a.jpg", "cannot hold"),
        ("stack.tif --disc 1 --output b.png", "cannot hold"),
        ("a.png --psf stack.tif", "named axes"),
        ("stack.tif --blind 5", "not a stack"),
        ("two.tif --disc 1", "2 separate images"),
        ("odd.tif --disc 1", "cannot be read"),
        ("inks.tif --disc 1", "16-bit SEPARATED"),
        ("complex.tif --disc 1", "real numbers"),
        ("lzw.tif --disc 1", "pip install imagecodecs"),
    ],
)
def test_the_command_refuses_in_one_line(run, capsys, monkeypatch, line, words):
    data = values((5, 20, 20), np.uint16)
    Image.fromarray(data[0]).save("a.png")
    Image.new("L", (50, 50)).save("huge.png")
    tifffile.imwrite("stack.tif", data, metadata=None)
    tifffile.imwrite("inks.tif", data[:4].T, photometric="separated")
    tifffile.imwrite("complex.tif", 1j * data[0])
    tifffile.imwrite("lzw.tif", data[0], compression="lzw")
    for name, second in {"two.tif": data[0, :9], "odd.tif": data[1]}.items():
        tifffile.imwrite(name, data[0], metadata=None)
        tifffile.imwrite(name, second, metadata=None, append=True)
    with tifffile.TiffFile("odd.tif", mode="r+") as file:
        file.pages[1].tags["Compression"].overwrite(12345)
    original = Path("a.png").read_bytes()
    Path("cut.png").write_bytes(original[:400])
    Path("cut.tif").write_bytes(Path("stack.tif").read_bytes()[:-400])
    Path("text.png").write_text("not a picture")
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 1000)
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with pytest.raises(SystemExit, match="2"):
        run(line)
    (message,) = capsys.readouterr().err.splitlines()
    assert words in message
    assert Path("a.png").read_bytes() == original


@pytest.mark.parametrize(
    ("dtype", "text"), [("f4", "-3.4028234663852886e+38"), ("i2", "-9999.0"), ("u1", "0"), ("f4", "nan")]
)
def test_the_output_has_the_same_holes(run, dtype, text):
    data, holes = np.array(rng.integers(1, 200, (8, 9)), dtype), np.eye(8, 9, dtype=bool)
    data[holes] = float(text)
    tifffile.imwrite("a.tif", data, extratags=[(42113, "s", 0, text), (306, "s", 0, "")])
    run.effect = np.zeros_like
    run("a.tif --disc 1")
    assert_array_equal(run.calls[0].weights[0, ..., 0], ~holes)
    saved = tifffile.imread("a-deblurred.tif")
    assert_array_equal(np.isnan(saved) | (saved == data[0, 0]), holes)


def test_dark_counts_are_not_taken_for_a_blank(run):
    for mean in (0.05, 1, 3, 200 * (np.arange(40) > 20) * np.linspace(0, 1, 40) ** 8):
        np.save("a.npy", 64 * rng.poisson(mean, (40, 40)))
        run("a.npy --disc 1")
        assert run.calls[-1].weights is None


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_four_planes_that_are_tagged_as_rgba(run):
    tifffile.imwrite("a.tif", values((4, 6, 7), np.uint16), photometric="rgb", planarconfig="separate")
    with pytest.warns(UserWarning, match="band 4 of 4 is alpha.*minisblack"):
        run("a.tif --disc 1")


def test_voxels_in_any_units(run):
    data, ome = (
        values((5, 6, 7), np.uint16),
        {"PhysicalSizeZ": 0.3, "PhysicalSizeXUnit": "nm", "PhysicalSizeYUnit": "nm"},
    )
    tifffile.imwrite("a.tif", data, imagej=True, resolution=(10, 10), metadata={"axes": "ZYX", "unit": "um"})
    tifffile.imwrite(
        "b.tif", data, ome=True, metadata={"axes": "ZYX", "PhysicalSizeX": 100, "PhysicalSizeY": 100} | ome
    )
    np.save("k.npy", np.ones((3, 3, 3)))
    for line, depth in [("a.tif", 10), ("b.tif", 3), ("b.tif --voxel 4 2 2", 2)]:
        run(f"{line} --psf k.npy")
        assert_allclose(run.calls[-1].penalty((2, 2, 2)).spacing, [depth, 1, 1], rtol=1e-6)


def test_ome_files_of_a_set_and_an_extra_sample_of_no_known_kind(run):
    data = values((6, 7), np.uint16)
    head = '<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" UUID="urn:uuid:0">'
    sizes = 'DimensionOrder="XYZCT" Type="uint16" SizeX="7" SizeY="6" SizeZ="1" SizeC="1" SizeT="1"'
    images = [
        f'<Image ID="Image:{i}"><Pixels ID="Pixels:{i}" {sizes}><TiffData IFD="0" PlaneCount="1">'
        f'<UUID FileName="{name}">urn:uuid:{i}</UUID></TiffData></Pixels></Image>'
        for i, name in enumerate(("a.tif", "other.tif"))
    ]
    binary = '<BinaryOnly MetadataFile="set.companion.ome" UUID="urn:uuid:9"/>'
    tifffile.imwrite("a.tif", data, description=f"{head}{binary}</OME>", metadata=None)
    run("a.tif --disc 1")
    assert_array_equal(tifffile.imread("a-deblurred.tif"), data[:, ::-1])
    tifffile.imwrite("a.tif", data, description=f"{head}{''.join(images)}</OME>", metadata=None)
    with pytest.raises(ValueError, match="failed to read 'other"):
        formats.read(Path("a.tif"))
    tifffile.imwrite("b.tif", bands := values((6, 7, 4), np.uint8), photometric="rgb", extrasamples=[0])
    with tifffile.TiffFile("b.tif", mode="r+") as file:
        file.pages[0].tags["ExtraSamples"].overwrite(999)
    run("b.tif --disc 1")
    assert_array_equal(tifffile.imread("b-deblurred.tif"), bands[:, ::-1])


def test_a_failure_to_write_leaves_the_old_file(run, capsys, monkeypatch):
    def half(path, data):
        with open(path, "wb") as file:
            file.write(data[:10])
        raise OSError(28, "No space left on device")

    np.save("a.npy", np.ones((6, 6)))
    Path("b.npy").write_text("old")
    monkeypatch.setattr(Path, "write_bytes", half)
    with pytest.raises(SystemExit):
        run("a.npy --disc 1 --output b.npy")
    assert "b.npy cannot be written: No space" in capsys.readouterr().err
    assert Path("b.npy").read_text() == "old" and len(list(Path().iterdir())) == 2


@pytest.mark.parametrize("shape", [(20, 24, 3), (20, 24)], ids=["colour", "grey"])
def test_the_pretrained_penalty_gets_three_colours_as_one_problem(run, monkeypatch, shape):
    def deblur(image, psf, solver, penalty, **_):
        assert isinstance(penalty, pg.RidgeNetwork) and image.shape == (shape if len(shape) == 3 else (1, *shape, 1))
        return types.SimpleNamespace(x=np.flip(image, -2), lam=1.0, steps=1)

    monkeypatch.setattr(command, "deblur", deblur)
    picture = values(shape, np.uint8)
    Image.fromarray(picture).save("a.png")
    run("a.png --disc 1 --pretrained --gamma 1")
    assert_array_equal(Image.open("a-deblurred.png"), picture[:, ::-1])
