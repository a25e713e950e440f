"""`deblur` on large pictures, beside the last release, which chose lambda on every pixel and solved to convergence.

In float32, with simulated blur and noise. The sample was sized on the same scenes, with other blurs and noise.
The release has no `RidgeNetwork`, so that is set beside `solve`, which works as the release's `deblur` did.
"""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
import scipy.signal
import skimage.color
import skimage.data

import jaxpgkb as pg
from jaxpgkb.plumbing.internals import compiler_options

from .common import DISC, blurred, compressed, in_own_process, in_release, options, table, timed

Case = tuple[str, np.ndarray, np.ndarray, np.ndarray]
"""A name, the data, the kernel and the true picture."""
SIZES = {"TotalVariation": [(512, 512), (1000, 1500), (3000, 4000)]}
SIZES |= {"RidgeNetwork": [(1000, 1500)], "LearnedPenalty": [(512, 512), (1000, 1500)]}


def _grey(name: str) -> np.ndarray:
    image = getattr(skimage.data, name)()
    image = image[0] if isinstance(image, tuple) else image
    return skimage.color.rgb2gray(image) if image.ndim == 3 else image / 255


def cases() -> Iterator[Case]:
    rng, gaussian = np.random.default_rng(1), np.asarray(pg.problems.gaussian_psf(1.3, 4))
    streak = np.eye(9)[::-1] / 9
    page = np.full((700, 900), 0.85)
    page[400:572, 100:548] = _grey("text")
    bright = _grey("coffee") / np.quantile(_grey("coffee"), 0.95)
    scenes = [
        ("camera", _grey("camera"), streak, 0.007),
        ("astronaut, in colour", skimage.data.astronaut() / 255, DISC, 0.007),
        ("coffee, clipped", bright, gaussian, 0.007),
        ("motorcycle, a JPEG", _grey("stereo_motorcycle"), gaussian, 0.004),
        ("text, mostly blank", page, DISC, 0.01),
        ("deep field", _grey("hubble_deep_field"), gaussian, 0.02),
        ("retina", _grey("retina")[200:1200, 100:1100], streak, 0.005),
        ("rocket", _grey("rocket"), DISC, 0.02),
        ("brick", _grey("brick"), streak, 0.01),
        ("moon", _grey("moon"), gaussian, 0.003),
        ("cell", _grey("cell"), DISC, 0.03),
        ("tissue", _grey("immunohistochemistry"), DISC, 0.002),
    ]
    for name, scene, psf, noise in scenes:
        b = scipy.signal.fftconvolve(scene, psf[..., None] if scene.ndim == 3 else psf, "valid")
        b, truth = b + noise * rng.standard_normal(b.shape), scene[4:-4, 4:-4]
        b = np.minimum(b, 1) if "clipped" in name else compressed(255 * b, 90) / 255 if "JPEG" in name else b
        yield name, np.float32(b), np.float32(psf), np.float32(truth)


def restorer(penalty: str, whole: bool) -> Callable[[np.ndarray, np.ndarray], Any]:
    """If `whole`, as the release would have restored with this penalty."""
    M = pg.TotalVariation if penalty == "TotalVariation" else getattr(pg, penalty).pretrained()
    # An inner solver is no option of a solve on a sample, and this one is the default.
    solver = pg.Tikhonov(inner=pg.CG()) if whole and penalty == "RidgeNetwork" else pg.Tikhonov()
    return lambda b, psf: pg.deblur(b, psf, solver, penalty=M, throw=False).x


def scores(penalty: str, whole: bool) -> list[float]:
    """The PSNR of each case, as a display with a white of 1 would show it."""
    restore = restorer(penalty, whole)
    errors = (np.minimum(restore(b, psf), 1) - np.minimum(truth, 1) for _, b, psf, truth in cases())
    return [float(-10 * np.log10(np.mean(error**2))) for error in errors]


def seconds(penalty: str, shape: tuple[int, int], whole: bool) -> tuple[float, float]:
    """Those of the first call, and of a later one."""
    restore, b = restorer(penalty, whole), blurred(shape)[1]
    first = timed(lambda: restore(b, DISC), 1, warm=False)[1]
    return first, timed(lambda: restore(b, DISC), 3 if first < 7 else 1, warm=False)[1]


def _before(fn: Callable[..., Any], penalty: str, *arguments: Any) -> Any:
    return (in_own_process if penalty == "RidgeNetwork" else in_release)(fn, penalty, *arguments, True)


def quality(out: Path) -> None:
    columns = [np.subtract(in_own_process(scores, penalty, False), _before(scores, penalty)) for penalty in SIZES]
    rows = [[case[0], *(f"{gain:+.2f}" for gain in gains)] for case, *gains in zip(cases(), *columns, strict=True)]
    rows += [[name, *(f"{fn(gains):+.2f}" for gains in columns)] for name, fn in (("mean", np.mean), ("worst", min))]
    table(out / "large-quality.md", ["PSNR in dB, beside the release", *SIZES], rows)


def speed(out: Path) -> None:
    rows = []
    for penalty, shapes in SIZES.items():
        for shape in shapes:
            (first, warm), before = in_own_process(seconds, penalty, shape, False), _before(seconds, penalty, shape)
            rows.append([penalty, "{} x {}".format(*shape), warm, before[1], before[1] / warm, first, before[0]])
    header = ["Penalty", "Size", "Seconds", "The release", "Times as fast", "First call", "The release"]
    table(out / "large-speed.md", header, rows)


def memory(out: Path) -> None:
    b = jax.ShapeDtypeStruct(SIZES["TotalVariation"][-1], np.float32)
    restore = jax.jit(lambda b: pg.deblur(b, DISC, throw=False).x, compiler_options=compiler_options())
    use = restore.lower(b).compile().memory_analysis()
    held = (use.temp_size_in_bytes + use.argument_size_in_bytes + use.output_size_in_bytes) / (4 * b.size)
    table(out / "large-memory.md", ["Arrays of the picture's size, at 12 megapixels"], [[held]])


def main() -> None:
    parts = {part.__name__: part for part in (quality, speed, memory)}
    args = options(__doc__, list(parts))
    jax.config.update("jax_enable_x64", False)
    for name in args.only:
        parts[name](args.out)


if __name__ == "__main__":
    main()
