"""Pictures as instruments make them: real camera shake, with its kernel and without; clipped highlights; a stack."""

import contextlib
import io
import itertools
import subprocess
import sys
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
import scipy.ndimage
import scipy.signal
import skimage
import tifffile
from PIL import Image

import jaxpgkb as pg
from jaxpgkb.imaging import command

from .common import gallery, options, table, timed

Rows = Iterator[list[Any]]
Case = tuple[np.ndarray, np.ndarray, np.ndarray]

PHOTOGRAPHS = ["camera", "astronaut", "coffee", "chelsea", "rocket"]
_SIZES = 23, 27, 35
"""Those that `estimate_psf` is told, which overstate the blur by 4 to 10 pixels. Each takes its own compilation."""


def photograph(name: str, side: int) -> np.ndarray:
    """A grey square from one of scikit-image's, between 0 and 1."""
    image = getattr(skimage.data, name)()
    image = skimage.color.rgb2gray(image) if image.ndim == 3 else image / 255
    return skimage.transform.resize(image[: min(image.shape), : min(image.shape)], (side, side), anti_aliasing=True)


def psnr(x: np.ndarray, sharp: np.ndarray) -> float:
    """Without a border of 15, at the best shift on a grid of quarter pixels."""
    inside = np.clip(np.float64(x), 0, 1)

    def score(moved: np.ndarray) -> float:
        return -10 * np.log10(np.mean((moved - sharp)[15:-15, 15:-15] ** 2))

    whole = max(itertools.product(range(-8, 9), repeat=2), key=lambda shift: score(np.roll(inside, shift, (0, 1))))
    parts = itertools.product(np.arange(-0.75, 1, 0.25), repeat=2)
    return max(score(scipy.ndimage.shift(inside, np.add(whole, part), order=1)) for part in parts)


def _shaken(data: Path) -> Iterator[Case]:
    """A picture, its kernel, and the sharp scene. The two scenes take turns."""
    file = np.load(data / "shake.npz")
    for k, scene in itertools.product(range(8), range(2)):
        yield np.float32(file["blurred"][scene, k] / 255), np.float32(file[f"k{k + 1}"]), file["sharp"][scene] / 255


def _summary(name: str, found: list[tuple[float, float, float]]) -> list[Any]:
    """Of the PSNR, its gain on the data, and the seconds. The first scene pays for compiling, and is not timed."""
    scores, gains, seconds = np.transpose(found)
    means = f"{scores.mean():.2f} dB ({scores[::2].mean():.2f}, {scores[1::2].mean():.2f})"
    return [name, f"{means}; at least {gains.min():.1f} over the data; {seconds[1::2].mean():.2f} s"]


def known(data: Path, _: Path) -> Rows:
    pretrained = {kind.__name__: kind.pretrained() for kind in (pg.LearnedPenalty, pg.RidgeNetwork)}
    for name, penalty in ({"TotalVariation": pg.TotalVariation} | pretrained).items():
        found = []
        for b, psf, sharp in _shaken(data):
            sol, seconds = timed(lambda b=b, psf=psf, M=penalty: pg.deblur(b, psf, penalty=M), 1, warm=False)
            found.append((score := psnr(sol.x, sharp), score - psnr(b, sharp), seconds))
        yield _summary(f"`shake.npz`, kernel known, {name}", found)


def _estimated(cases: Iterable[Case]) -> Iterator[tuple[np.ndarray, float, float, float, bool]]:
    """For each: the kernel, the PSNR, its gain on the data, the seconds, and whether there was a warning."""
    for b, truth, sharp in cases:
        size = next(size for size in _SIZES if size >= len(truth) + 4)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            psf, seconds = timed(lambda b=b, size=size: pg.estimate_psf(b, size), 1, warm=False)
            score = psnr(pg.deblur(b, psf).x, sharp)
        yield psf, score, score - psnr(b, sharp), seconds, bool(caught)


def blind(data: Path, out: Path) -> Rows:
    real = list(_shaken(data))
    sets = {
        "`shake.npz`": real,
        "the same, transposed": [(b.T, psf.T, sharp.T) for b, psf, sharp in real],
        "20 simulated shakes": simulated_shakes(2, 20),
    }
    for name, cases in sets.items():
        kernels, scores, gains, seconds, warned = zip(*_estimated(cases), strict=True)
        if cases is real:
            pairs = {}
            for i, (psf, score) in enumerate(zip(kernels, scores, strict=True)):
                pairs |= {f"kernel {i // 2 + 1}": real[i][1], f"{i // 2 + 1}, scene {i % 2 + 1}: {score:.1f} dB": psf}
            gallery(out / "blind.png", pairs, 6)
        least = min(gain for gain, warning in zip(gains, warned, strict=True) if not warning)
        found = f"{np.mean(scores):.2f} dB; at least {least:.1f} over the data, but for {sum(warned)} with a warning"
        yield [f"{name}, by `estimate_psf`", f"{found}; {np.median(seconds):.1f} s"]


def shake_kernel(rng: np.random.Generator, side: int) -> np.ndarray:
    """A random path with momentum that spans `side` pixels, through a slightly soft lens."""
    path = np.cumsum(scipy.ndimage.gaussian_filter1d(rng.standard_normal((2, 2000)), rng.uniform(60, 200)), 1)
    path -= (path.max(1) + path.min(1))[:, None] / 2
    path *= (side - 4) / np.ptp(path, axis=1).max()
    kernel = scipy.ndimage.gaussian_filter(np.histogram2d(*path, side, 2 * [[-side / 2, side / 2]])[0], 0.6)
    return np.float32(kernel / kernel.sum())


def simulated_shakes(seed: int, count: int) -> Iterator[Case]:
    """As `_shaken`, with kernels of 19 to 31 pixels, 1% noise and 8 bits."""
    rng = np.random.default_rng(seed)
    for i in range(count):
        psf = shake_kernel(rng, (19, 23, 27, 31)[i % 4])
        scene = photograph(PHOTOGRAPHS[i % len(PHOTOGRAPHS)], 255 + len(psf) - 1)
        b = scipy.signal.fftconvolve(scene, psf, "valid") + 0.01 * rng.standard_normal((255, 255))
        yield np.float32(np.rint(255 * b) / 255), psf, scene[2 * (slice(len(psf) // 2, -(len(psf) // 2)),)]


def through_camera(scene: np.ndarray, psf: np.ndarray, in_light: bool, rng: np.random.Generator) -> Image.Image:
    """The blurred scene in 8 bits. Its values are in sRGB, and the blur acts on those unless it is `in_light`."""
    values = np.where(scene < 0.04045, scene / 12.92, ((scene + 0.055) / 1.055) ** 2.4) if in_light else scene
    b = scipy.signal.fftconvolve(values, psf.reshape(psf.shape + (1,) * (scene.ndim - 2)), "valid").clip(0, 1)
    b = np.where(b < 0.0031308, 12.92 * b, 1.055 * b ** (1 / 2.4) - 0.055) if in_light else b
    return Image.fromarray(np.uint8(np.rint(255 * b + 0.8 * rng.standard_normal(b.shape)).clip(0, 255)))


def _command(*words: Any) -> np.ndarray:
    """The result of the command, whose first word is the file."""
    output = Path(words[0]).with_suffix(".npy")
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        command.main([*map(str, words), "--output", str(output)])
    return np.load(output) / 255


def encoding(data: Path | None, out: Path) -> Rows:
    """What the command loses with no flag, beside the right --gamma; and what the wrong one would."""
    rng, psf = np.random.default_rng(1), np.asarray(pg.problems.disc_psf(4))
    for in_light, right, wrong in [(True, "srgb", 1), (False, 1, "srgb")]:
        losses = []
        for name in PHOTOGRAPHS:
            scene = photograph(name, 263)
            through_camera(scene, psf, in_light, rng).save(out / "a.jpg", quality=92)
            flags = [], ["--gamma", right], ["--gamma", wrong]
            errors = [
                np.std(_command(out / "a.jpg", "--disc", 4, *flag).clip(0, 1) - scene[4:-4, 4:-4]) for flag in flags
            ]
            losses.append(20 * np.log10(np.array(errors[::2]) / errors[1]))
        (_, least), (lost, most) = np.min(losses, 0), np.max(losses, 0)
        case = f"Five JPEGs, blurred in {'light' if in_light else 'their stored values'}, simulated"
        yield [case, f"at most {lost:.2f} dB lost; the wrong `--gamma` loses {least:.1f} to {most:.1f}"]
    found = []
    for b, psf, sharp in _shaken(data) if data else ():
        Image.fromarray(np.uint8(np.rint(255 * b))).save(out / "a.png")
        np.save(out / "psf.npy", psf)
        found.append(
            [psnr(_command(out / "a.png", "--psf", out / "psf.npy", *flag), sharp) for flag in ([], ["--gamma", 1])]
        )
    if found:
        yield ["`shake.npz` by the command", "{:.2f} dB; with `--gamma 1`, {:.2f}".format(*np.mean(found, 0))]


def clipped(_: Path, __: Path) -> Rows:
    """The error more than 6 pixels from any clipped datum, over that with none clipped."""
    rng, psf, ratios = np.random.default_rng(1), np.float32(pg.problems.disc_psf(3)), []
    for name, lamps in itertools.product(("camera", "coins", "moon"), (0, 4, 60)):
        scene = (skimage.transform.resize(getattr(skimage.data, name)(), (166, 166)) * 15) ** 2
        for i, j in rng.integers(164, size=(lamps, 2)):
            scene[i : i + 2, j : j + 2] = rng.uniform(3000, 20000)
        whole = np.float32(np.rint(scipy.signal.convolve(scene, psf, "valid") + rng.standard_normal((160, 160))))
        top = 255 if lamps else np.sort(whole, None)[-whole.size // 10]
        far, b = ~scipy.ndimage.maximum_filter(whole >= top, 13), np.minimum(whole, top)
        found = (pg.deblur(y, psf, saturation=s, throw=False).x for y, s in [(whole, None), (b, "auto"), (b, None)])
        errors = np.array([np.linalg.norm((x - scene[3:-3, 3:-3])[far]) for x in found])
        ratios.append(errors[1:] / errors[0])
    yield [
        "Up to a tenth clipped, simulated",
        "at worst {:.2f}; with `saturation=None`, {:.2f}".format(*np.max(ratios, 0)),
    ]


def bead(data: Path, out: Path) -> Rows:
    file = np.load(data / "bead.npz")
    imagej: Any = {"imagej": True, "metadata": {"axes": "ZYX", "spacing": 0.25, "unit": "um"}}
    for name in ("b", "psf"):
        tifffile.imwrite(out / f"bead-{name}.tif", np.uint16(np.rint(file[name])), resolution=(10, 10), **imagej)
    line = [sys.executable, "-m", "jaxpgkb", out / "bead-b.tif", "--psf", out / "bead-psf.tif", "--counts", "--float32"]
    seconds = timed(lambda: subprocess.run(line, check=True).returncode, 1, warm=False)[1]
    stacks = {"data": file["b"], "restored": tifffile.imread(out / "bead-b-deblurred.tif")}
    z, y, x = np.rint(scipy.ndimage.center_of_mass(file["b"] > file["b"].max() / 2)).astype(int)
    cuts = {"across": np.s_[z, y - 12 : y + 13, x - 12 : x + 13], "along": np.s_[z - 12 : z + 13, y, x - 12 : x + 13]}
    gallery(out / "bead.png", {f"{name}, {way}": v[cut] for way, cut in cuts.items() for name, v in stacks.items()})
    shares = [v[z, y, x] / v[z, y].max() for v in stacks.values()]
    yield [
        "`bead.npz` by the command",
        f"the centre has {shares[1]:.2f} of the rim, from {shares[0]:.2f}; {seconds:.0f} s",
    ]


def main() -> None:
    parts = {f.__name__: f for f in (known, blind, encoding, clipped, bead)}
    args = options(__doc__, list(parts))
    jax.config.update("jax_enable_x64", False)
    for name in args.only:
        if args.data is not None or name in ("encoding", "clipped"):
            table(args.out / f"pictures-{name}.md", ["Case", "Result"], list(parts[name](args.data, args.out)))


if __name__ == "__main__":
    main()
