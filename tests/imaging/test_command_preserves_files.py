"""The command loses nothing: not the light, not the meaning of a file, and not a file of the user's."""

import itertools
import os
import stat
import types
from pathlib import Path
from xml.etree import ElementTree

import fake_restoration
import numpy as np
import pytest
import scipy.ndimage
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import ExifTags, Image, TiffImagePlugin, TiffTags

import jaxpgkb as pg
from jaxpgkb.imaging import command
from jaxpgkb.imaging.files import formats

run = fake_restoration.run  # This fixture replaces the restoration by one that compiles nothing.
Tag, IFD = ExifTags.Base, ExifTags.IFD
RAMP = np.add.outer(3 * np.arange(16), 8 * np.arange(24)).astype(np.uint8)


def counts(mean, shape=(32, 32), dtype=np.uint16):
    return np.random.default_rng(0).poisson(mean, shape).astype(dtype)


def mean_of_each(images):
    return np.broadcast_to(images.mean((1, 2), keepdims=True), images.shape)


def refusal(run, capsys, line):
    with pytest.raises(SystemExit, match="2"):
        run(line)
    (message,) = capsys.readouterr().err.splitlines()
    return message


# Rounding

TABLE = np.tile(257 * np.arange(256, dtype=np.uint16), (3, 1))


@pytest.mark.parametrize(
    ("dtype", "offset", "options"),
    [
        ("u2", 0, {}),
        ("u1", 0, {}),
        ("u2", 100, {"ome": True}),
        ("u4", 2**25, {}),
        ("f2", 1024, {}),
        ("u1", 0, {"imagej": True, "colormap": TABLE}),
        ("u2", 0, {"imagej": True, "photometric": "miniswhite"}),
    ],
)
def test_a_tiff_gets_floats_where_rounding_would_lose_the_light(run, dtype, offset, options):
    data = counts(0.25)
    tifffile.imwrite("a.tif", (offset + data.astype(float)).astype(dtype), **options)
    run.effect = mean_of_each
    with pytest.warns(UserWarning, match="Rounding to .* would lose the result, so the file is in float"):
        run("a.tif --disc 1 --counts --no-data none")
    with tifffile.TiffFile("a-deblurred.tif") as saved:
        assert_allclose(saved.asarray() - offset, data.mean(), rtol=1e-3)
        assert_array_equal(saved.pages[0].colormap, options.get("colormap"))


def test_a_negative_in_floats_holds_the_light(run):
    tifffile.imwrite("a.tif", ~counts(0.25), photometric="miniswhite")
    run.effect = mean_of_each
    with pytest.warns(UserWarning, match="float32"):
        run("a.tif --disc 1 --counts")
    assert_allclose(formats.read(Path("a-deblurred.tif")).values, counts(0.25).mean())


@pytest.mark.parametrize("beside", ["a star", "a bright channel"])
def test_weak_light_is_kept_beside_bright_light(run, beside):
    x = np.full((2, 32, 32), 0.25)
    if beside == "a star":
        x[:, 5, 5] = 60000
    else:
        x[1] = counts(20000)
    tifffile.imwrite("a.tif", counts(x, x.shape), imagej=True, metadata={"axes": "CYX"})
    run.effect = lambda _: x[..., None]
    with pytest.warns(UserWarning, match="float32"):
        run("a.tif --disc 1" + " --counts" * (beside == "a star"))
    assert_array_equal(tifffile.imread("a-deblurred.tif"), x)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("background", [0, 100])
def test_a_bright_picture_keeps_its_dtype_even_with_an_empty_channel(run, background):
    data = np.zeros((2, 32, 32), np.uint16)
    data[0] = background
    data[0, 4:10, 4:10] += counts(500, (6, 6))
    tifffile.imwrite("a.tif", data, imagej=True, metadata={"axes": "CYX"})
    run.effect = lambda image: image + (0.3 if background else 0.002)
    run("a.tif --disc 1 --counts --no-data none")
    assert_array_equal(tifffile.imread("a-deblurred.tif"), data, strict=True)


@pytest.mark.parametrize("output", ["b.png", "b.jpg", "b.webp", "b.tif"])
def test_a_format_without_floats_gets_an_array_beside_it(run, output):
    data = counts(0.25, (32, 32, 3), np.uint8)
    tifffile.imwrite("a.tif", data, imagej=True)
    Path("b.npy").write_text("mine")
    run.effect = mean_of_each
    with pytest.warns(UserWarning, match=f"{output} cannot hold floats. Use b-2.npy"):
        run(f"a.tif --disc 1 --counts --output {output}")
    assert_allclose(np.load("b-2.npy").sum((0, 1)), data.sum((0, 1)))
    assert formats.read(Path(output)).values.shape == data.shape
    assert Path("b.npy").read_text() == "mine"


# The user's files


@pytest.fixture
def demo(run, monkeypatch):
    """The demonstration, with a restoration that compiles nothing. The list holds the image of each restoration."""
    images = []
    problem = types.SimpleNamespace(b=RAMP, A=types.SimpleNamespace(psf=None), error=np.mean)

    def deblur(image, psf, penalty):
        images.append(image)
        return types.SimpleNamespace(x=image, lam=1.0, steps=1, engine="none")

    monkeypatch.setattr(command, "deblur", deblur)
    monkeypatch.setattr(command.problems, "snapshot", lambda size, noise: problem)
    monkeypatch.setattr(command.plot, "solution", lambda sol, b, ax: ax.set_axis_off())
    return images


@pytest.mark.parametrize(("output", "words"), [("mine.png", "Give an IMAGE"), ("mine", "End its name")])
def test_the_demo_leaves_a_users_picture(run, demo, capsys, output, words):
    Image.fromarray(RAMP).save("mine.png")
    original = Path("mine.png").read_bytes()
    assert words in refusal(run, capsys, f"--output {output}")
    assert Path("mine.png").read_bytes() == original
    assert not demo


@pytest.mark.parametrize("output", [None, "a.png", "a.pdf", "a.svg", "a.eps", "a.JPG", "a.tif", "a.webp"])
def test_the_demo_replaces_its_own_figure(run, demo, capsys, output):
    for is_second in (False, True):
        run(f"--output {output}" if output else "")
        assert ("replaced" in capsys.readouterr().out) == is_second
    assert os.listdir() == [output or "jaxpgkb-demo.png"]


@pytest.mark.parametrize(
    ("line", "output"),
    [("a.png --disc 1", "a-deblurred.png"), ("a.png --disc 1 --output b.png", "b.png"), ("", "jaxpgkb-demo.png")],
)
def test_a_read_only_output_is_refused_before_the_solve(run, demo, capsys, line, output):
    Image.fromarray(RAMP).save("a.png")
    Path(output).write_text("mine")
    Path(output).chmod(0o444)
    assert "read-only; make it writable" in refusal(run, capsys, line)
    assert Path(output).read_text() == "mine"
    assert not run.calls and not demo


@pytest.mark.parametrize(("output", "words"), [("folder.png", "not a plain file"), ("none/b.png", "no folder")])
def test_an_impossible_output_is_refused_before_the_solve(run, capsys, output, words):
    Image.fromarray(RAMP).save("a.png")
    Path("folder.png").mkdir()
    assert words in refusal(run, capsys, f"a.png --disc 1 --output {output}")
    assert not run.calls


@pytest.mark.skipif(os.name != "posix", reason="Windows has no such modes")
@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_a_replacement_is_printed_and_keeps_the_mode(run, capsys, mode):
    np.save("a.npy", RAMP)
    Path("b.npy").touch()
    Path("b.npy").chmod(mode)
    run("a.npy --disc 1 --output b.npy")
    assert "b.npy, which replaced" in capsys.readouterr().out
    assert_array_equal(np.load("b.npy"), RAMP[:, ::-1])
    assert stat.S_IMODE(os.stat("b.npy").st_mode) == mode


@pytest.mark.skipif(os.name != "posix", reason="Windows has no such modes")
def test_save_keeps_the_mode_and_a_link_and_leaves_a_read_only_file(tmp_path):
    path, link = tmp_path / "penalty.npz", tmp_path / "latest.npz"
    path.touch(0o600)
    link.symlink_to(path)
    pg.save(link, pg.Identity(3))
    assert link.is_symlink() and stat.S_IMODE(path.stat().st_mode) == 0o600
    path.chmod(0o400)
    with pytest.raises(PermissionError, match="read-only"):
        pg.save(path, pg.Identity(4))
    assert pg.load(path).in_shape == (3,)


# Meaning


@pytest.mark.parametrize("dtype", ["u1", "u2", "f4"])
@pytest.mark.parametrize("options", [{"imagej": True}, {"extratags": [(42113, "s", 0, "255")]}], ids=["ImageJ", "GDAL"])
def test_an_inverting_table_is_only_for_display(run, dtype, options):
    data = RAMP.astype(dtype)
    tifffile.imwrite("a.tif", data, photometric="miniswhite", **options)
    run("a.tif --disc 1 --counts")
    assert_array_equal(run.calls[0].image[0], data)
    with tifffile.TiffFile("a-deblurred.tif") as saved:
        assert_array_equal(saved.asarray(), data[:, ::-1], strict=True)
        assert saved.pages[0].photometric == tifffile.PHOTOMETRIC.MINISWHITE


RPC = (50844, "d", 92, tuple(np.linspace(-1, 1, 92)))


def test_gdal_metadata_are_kept_but_for_stale_statistics(run):
    items = '<Item name="SCALE" sample="0" role="scale">0.02</Item><Item name="UNITTYPE" sample="0">°C</Item>'
    stale = '\n  <Item name="STATISTICS_MAXIMUM" sample="0">229</Item>'
    xml = f"<GDALMetadata>{items}{stale}</GDALMetadata>"
    tifffile.imwrite("a.tif", RAMP, extratags=[(42112, "s", 0, xml.encode()), RPC])
    run("a.tif --disc 1")
    with tifffile.TiffFile("a-deblurred.tif") as saved:
        assert saved.pages[0].tags[42112].value == xml.replace(stale, "")
        assert_array_equal(saved.pages[0].tags[50844].value, RPC[3])


def test_a_map_with_a_palette_keeps_its_place_and_dpi(run):
    tifffile.imwrite("a.tif", RAMP, colormap=TABLE, resolution=(300, 200), extratags=[RPC])
    run("a.tif --disc 1")
    with tifffile.TiffFile("a-deblurred.tif") as saved:
        assert_array_equal(saved.pages[0].tags[50844].value, RPC[3])
        assert saved.pages[0].resolution == (300, 200)


def camera_record():
    record = Image.Exif()
    record.update({Tag.Make: "Kamera", Tag.Copyright: "© Zoë".encode(), Tag.Orientation: 6})
    record[IFD.Exif] = {Tag.ExposureTime: 0.008, Tag.ExifImageWidth: 24, Tag.ExifImageHeight: 16, 0x9214: (3, 4)}
    record[IFD.GPSInfo] = {ExifTags.GPS.GPSLatitude: (48.0, 51.0, 30.0)}
    return record


@pytest.mark.parametrize("route", ["jpg jpg", "jpg png jpg", "jpg webp jpg", "jpg tif tif jpg", "png tif png webp"])
def test_exif_and_dpi_describe_the_upright_picture_in_every_format(run, route):
    names = [f"{step}.{suffix}" for step, suffix in enumerate(route.split())]
    Image.fromarray(RAMP).convert("RGB").save(names[0], exif=camera_record(), dpi=(300, 150))
    for source, output in itertools.pairwise(names):
        run(f"{source} --disc 1 --output {output}")
        with Image.open(output) as saved:
            record = saved.getexif()
            assert saved.size == (16, 24) and Tag.Orientation not in record
            assert record[Tag.Make] == "Kamera" and record[Tag.Copyright].encode("latin-1").decode() == "© Zoë"
            assert record.get_ifd(IFD.Exif) == {
                Tag.ExposureTime: 0.008,
                Tag.ExifImageWidth: 16,
                Tag.ExifImageHeight: 24,
            }
            assert record.get_ifd(IFD.GPSInfo) == {ExifTags.GPS.GPSLatitude: (48, 51, 30)}
            dpi = saved.info.get("dpi") or (record[Tag.XResolution], record[Tag.YResolution])
            assert_allclose(np.array(dpi, float), (150, 300), rtol=1e-3)


@pytest.mark.parametrize("name", ["a.png", "a.tif"])
def test_sixteen_bits_of_colour_keep_exif_and_dpi(tmp_path, name):
    tags = {Tag.Model: "One", IFD.Exif: {Tag.ISOSpeedRatings: 400}}
    formats.write(tmp_path / name, formats.Picture(counts(999, (5, 7, 3)), exif=tags, dpi=(254, 127)))
    picture = formats.read(tmp_path / name)
    assert picture.exif == tags
    assert_allclose(picture.dpi, (254, 127))


def test_a_thumbnail_and_a_damaged_tag_are_left_out_and_no_dpi_is_invented(run):
    main = TiffImagePlugin.ImageFileDirectory_v2()
    main[Tag.ImageDescription] = "A caption"
    main.tagtype[Tag.XResolution] = TiffTags.ASCII
    main[Tag.XResolution] = "high"
    directory = bytearray(main.tobytes(8))
    # The pointer to the thumbnail's directory follows a count of 2 bytes and two entries of 12.
    directory[26:30] = (8 + len(directory)).to_bytes(4, "little")
    thumbnail = TiffImagePlugin.ImageFileDirectory_v2()
    thumbnail[Tag.JpegIFOffset] = 8 + len(directory) + 18
    block = b"Exif\0\0II*\0\x08\0\0\0" + directory + thumbnail.tobytes() + b"the old thumbnail"
    Image.fromarray(RAMP).save("a.jpg", exif=bytes(block))
    with Image.open("a.jpg") as original:
        assert original.getexif().get_ifd(IFD.IFD1)
    for output in ("b.jpg", "b.tif"):
        run(f"a.jpg --disc 1 --output {output}")
        with Image.open(output) as saved:
            assert saved.getexif()[Tag.ImageDescription] == "A caption" and not saved.getexif().get_ifd(IFD.IFD1)
        assert b"the old thumbnail" not in Path(output).read_bytes()
        assert formats.read(Path(output)).dpi is None


def test_metadata_too_large_for_a_jpegs_header(run):
    tifffile.imwrite("a.tif", RAMP, resolution=(1e5, 1e5), resolutionunit="centimeter")
    run("a.tif --disc 1 --output b.jpg")
    assert_allclose(formats.read(Path("b.jpg")).dpi, 254000)
    tifffile.imwrite("a.tif", RAMP, extratags=[(315, "s", 0, 70000 * "a")])
    with pytest.warns(UserWarning, match="too long for a JPEG"):
        run("a.tif --disc 1 --output b.jpg")


@pytest.mark.parametrize(("dtype", "output"), [("u1", "b.png"), ("u2", "b.png"), ("u1", "b.webp"), ("u1", "b.npy")])
def test_premultiplied_colours_are_divided_by_alpha(run, dtype, output):
    white = np.iinfo(dtype).max
    straight = np.dstack([RAMP // 5 * 5] * 3 + [np.full(RAMP.shape, white // 5)]).astype(dtype)
    stored = straight // np.array([5, 5, 5, 1], dtype)
    tifffile.imwrite("a.tif", stored, photometric="rgb", extrasamples=["assocalpha"])
    run(f"a.tif --disc 1 --output {output}")
    assert_allclose(formats.read(Path(output)).values, straight[:, ::-1])


def test_a_premultiplied_tiff_stays_so_and_a_kernel_is_not_multiplied_twice(run):
    stored = np.dstack([RAMP // 2] * 3 + [RAMP])
    for name, values in (("a.tif", stored), ("k.tif", stored[:3, :3])):
        tifffile.imwrite(name, values, photometric="rgb", extrasamples=["assocalpha"])
    run.effect = lambda image: image + 1
    run("a.tif --psf k.tif --raw-psf")
    assert_allclose(run.calls[0].psf, stored[:3, :3, 0] / stored[:3, :3, 0].sum(), rtol=1e-6)
    with tifffile.TiffFile("a-deblurred.tif") as saved:
        assert saved.pages[0].extrasamples == (tifffile.EXTRASAMPLE.ASSOCALPHA,)
        assert_array_equal(saved.asarray()[..., 0], np.where(RAMP > 0, RAMP // 2 + 1, 0))


def test_ome_channel_names_stay_text(run):
    names = ["007", "1e3", "true", "1,2", "1.50", "A & B"]
    tifffile.imwrite("a.tif", np.stack(6 * [RAMP]), ome=True, metadata={"axes": "CYX", "Channel": {"Name": names}})
    run("a.tif --disc 1")
    with tifffile.TiffFile("a-deblurred.tif") as saved:
        channels = ElementTree.fromstring(saved.ome_metadata).findall(".//{*}Channel")
    assert [channel.get("Name") for channel in channels] == names


# With the real restoration


def restore_counts(folder, brightness, **options):
    """The truth, the counts and the command's result, for a disc and a bar under a Gaussian blur."""
    rows, columns = np.indices((32, 32))
    truth = brightness * (1.0 * (np.hypot(rows - 11, columns - 11) < 7) + 0.5 * ((abs(rows - 24) < 3) & (columns > 8)))
    data = counts(scipy.ndimage.gaussian_filter(truth, 1.2))
    tifffile.imwrite(folder / "a.tif", data, **options)
    command.main([str(folder / "a.tif"), "--gaussian", "1.2", "--counts"])
    return truth, data, tifffile.imread(folder / "a-deblurred.tif")


def test_a_quarter_of_a_count_keeps_its_light(tmp_path):
    with pytest.warns(UserWarning, match="float32"):
        _, data, x = restore_counts(tmp_path, 1.2)
    # The counts are about 260, so their sum is itself uncertain by 6%.
    assert_allclose(x.sum(), data.sum(), rtol=0.12)


def test_counts_under_imagejs_inverting_table(tmp_path):
    truth, data, x = restore_counts(tmp_path, 100, imagej=True, photometric="miniswhite")
    assert np.linalg.norm(x - truth) < 0.13 * np.linalg.norm(truth)
    assert_allclose(x.sum(), data.sum(), rtol=0.02)
