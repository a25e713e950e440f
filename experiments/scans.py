"""Simulated MRI scans. Their data are exact sums over a grid three times as fine as x, and not made by `Sense`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import skimage.data
import skimage.transform

import jaxpgkb as pg

FINER = 3
GOLDEN_ANGLE = np.pi * (5**0.5 - 1) / 2


class Scan(NamedTuple):
    A: pg.Sense
    b: np.ndarray
    truth: np.ndarray
    """The picture that all of k-space would give with no noise. That is the usual reference in MRI."""
    pixel_means: np.ndarray
    """The mean of the object over each pixel. This picture is smoother than any that fits the data."""


def radial(side: int, spokes: int, first: int = 0) -> np.ndarray:
    """Golden-angle spokes, from the `first` on. Each is sampled twice as finely as the grid."""
    turns = np.outer(np.exp(1j * GOLDEN_ANGLE * (first + np.arange(spokes))), np.arange(-side, side) / (2 * side))
    return np.float32(np.stack([turns.imag, turns.real], -1).reshape(-1, 2))


def spiral(side: int, arms: int = 8, undersampling: float = 2.5) -> np.ndarray:
    """Arms whose turns lie closer together near the centre."""
    t = np.linspace(0, 1, round(2 * side**2 / arms / undersampling)) ** 0.5
    angles = 2 * np.pi * (side / 2 / arms / undersampling * t + np.arange(arms)[:, None] / arms)
    turns = 0.5 * t**1.5 * np.exp(1j * angles)
    return np.float32(np.stack([turns.imag, turns.real], -1).reshape(-1, 2))


def _places(side: int, finer: int) -> np.ndarray:
    """The centres of the cells of a grid that is `finer` times as fine, in pixels from the pixel side // 2."""
    return (np.arange(side * finer) - (finer - 1) / 2) / finer - side // 2


def coil_maps(side: int, count: int, finer: int = 1, turn: float = 0.0) -> np.ndarray:
    """Smooth coils in a ring, which is turned by an angle."""
    line = _places(side, finer) / (side / 2)
    offsets = line + 1j * line[:, None] - 1.6 * np.exp(1j * turn + 2j * np.pi * np.arange(count) / count)[:, None, None]
    return 1 / offsets / np.linalg.norm(1 / offsets, axis=0)


def body(side: int, picture: str, beat: float | None = None) -> np.ndarray:
    """A picture with a smooth phase, on the fine grid. At a `beat` from 0 to 1, it holds a disc that pulses."""
    line = _places(side, FINER) / (side / 2)
    y, x = line[:, None], line
    image = skimage.transform.resize(np.float64(getattr(skimage.data, picture)()), 2 * (len(line),))
    image = image / image.max() * (x**2 + y**2 < 0.95)
    if beat is not None:
        image = np.where(np.hypot(x - 0.1, y + 0.1) < 0.2 + 0.07 * np.cos(2 * np.pi * beat), 0.9, image)
    return image * np.exp(1j * (0.8 * x - 0.5 * y + x * y))


def _measured(fine: np.ndarray, points: np.ndarray, coils: int, turn: float) -> np.ndarray:
    side = len(fine) // FINER
    down, along = (np.exp(-2j * np.pi * np.outer(k, _places(side, FINER))) for k in np.float64(points).T)
    images = coil_maps(side, coils, FINER, turn) * fine
    return np.stack([np.sum(down @ image * along, 1) for image in images]) / FINER**2 / side


def _scan(A: pg.Sense, clean: np.ndarray, fine: np.ndarray, noise: float, rng: np.random.Generator) -> Scan:
    side = A.in_shape[-1]
    means = fine.reshape(*A.in_shape[:-2], side, FINER, side, FINER).mean((-3, -1))
    frequencies = (np.arange(side) - side // 2) / side
    waves, fine_waves = (np.exp(-2j * np.pi * np.outer(frequencies, _places(side, finer))) for finer in (1, FINER))
    low_pass = waves.conj().T @ fine_waves / (FINER * side)
    truth = low_pass @ fine @ low_pass.T
    b = clean.reshape(A.out_shape) + noise * rng.standard_normal((*A.out_shape, 2)) @ [1, 1j]
    return Scan(
        A, np.complex64(b if A.mask is None else b * np.asarray(A.mask)), np.complex64(truth), np.complex64(means)
    )


def at_points(points: np.ndarray, side: int, picture: str, noise: float, coils: int = 4, seed: int = 0) -> Scan:
    A, fine = pg.Sense(np.complex64(coil_maps(side, coils)), points=points), body(side, picture)
    return _scan(A, _measured(fine, points, coils, 0), fine, noise, np.random.default_rng(seed))


def _grid(side: int) -> np.ndarray:
    return (np.indices((side, side)).reshape(2, -1).T - side // 2) / side


def _lines(rng: np.random.Generator, count: int, side: int, share: float) -> np.ndarray:
    """For each of `count` images: a random share of the rows of k-space, and those near its centre."""
    return ((rng.random((count, side)) < share) | (np.abs(np.arange(side) - side // 2) < side / 24))[..., None]


def slices(side: int, picture: str, noise: float, coils: int = 4, seed: int = 0) -> Scan:
    """Four slices, each with maps of its own, under one mask."""
    rng, turns = np.random.default_rng(seed), 0.4 * np.arange(4)
    fine = np.stack([(1 - 0.1 * i) * np.rot90(body(side, picture), i) for i in range(len(turns))])
    maps = np.complex64([coil_maps(side, coils, 1, turn) for turn in turns]).swapaxes(0, 1)
    clean = np.stack([_measured(image, _grid(side), coils, turn) for image, turn in zip(fine, turns, strict=True)], 1)
    return _scan(pg.Sense(maps, _lines(rng, 1, side, 0.33)[0], axes=(-2, -1)), clean, fine, noise, rng)


def cine(side: int, picture: str, noise: float, coils: int = 4, seed: int = 0, spokes: int | None = None) -> Scan:
    """Eight frames. Each has rows of k-space of its own, or so many `spokes`."""
    rng, maps, frames = np.random.default_rng(seed), np.complex64(coil_maps(side, coils)), 8
    fine = np.stack([body(side, picture, frame / frames) for frame in range(frames)])
    sampling: dict[str, Any] = {"mask": _lines(rng, frames, side, 0.15)}
    if spokes is not None:
        sampling = {"points": np.stack([radial(side, spokes, frame * spokes) for frame in range(frames)])}
    each = zip(fine, sampling.get("points", frames * [_grid(side)]), strict=True)
    clean = np.stack([_measured(image, points, coils, 0) for image, points in each], 1)
    return _scan(pg.Sense(maps, axes=(-2, -1), **sampling), clean, fine, noise, rng)


SCANS: dict[str, Callable[..., Scan]] = {
    "radial": lambda side, *more, **options: at_points(radial(side, side // 3), side, *more, **options),
    "spiral": lambda side, *more, **options: at_points(spiral(side), side, *more, **options),
    "slices": slices,
    "cine": cine,
    "radial cine": lambda side, *more, **options: cine(side, *more, spokes=side // 8, **options),
}
"""Each takes the side, the name of one of scikit-image's pictures, and the deviation of each part of the noise."""


def variation(shape: tuple[int, ...], kind: str) -> Any:
    """The total variation that suits a kind of scan."""
    in_plane = pg.TotalVariation(shape, axes=(-2, -1))
    return pg.TotalVariation(shape, axes=0) + 0.3 * in_plane if "cine" in kind else in_plane
