"""Outliers, counts, sparse spikes and an unknown axis of rotation, each beside a peer or the truth."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.ndimage
import skimage.color
import skimage.data
import skimage.restoration
import skimage.transform
import sklearn.linear_model
import sklearn.model_selection

import jaxpgkb as pg

from .common import options, table

Rows = list[list[Any]]


def error(x: Any, truth: np.ndarray) -> float:
    return float(np.linalg.norm(x - truth) / np.linalg.norm(truth))


def outliers() -> Rows:
    rng, rows = np.random.default_rng(0), []
    signal, image = np.sin(20 * np.linspace(0, 1, 1000) ** 2), skimage.data.camera()[::4, ::4][20:116, 20:116] / 255
    blur = pg.Convolution(pg.problems.gaussian_psf(1.5, 6), image.shape, "reflect")
    for label, A, M, x, clean, level in [
        ("a signal", pg.Identity(1000), pg.GradientPenalty(1000, 2), signal, signal, 0.05),
        (
            "a blurred image",
            blur,
            pg.GradientPenalty(image.shape),
            image,
            scipy.ndimage.gaussian_filter(image, 1.5),
            0.01,
        ),
    ]:
        b = clean + level * rng.standard_normal(x.shape)
        spiked = b + 200 * level * (rng.random(x.shape) < 0.05) * rng.choice([-1, 1], x.shape)
        robust, reference = error(pg.solve(A, spiked, M, noise=pg.Outliers()).x, x), error(pg.solve(A, b, M).x, x)
        rows.append(
            [f"`Outliers`, 5% spikes of 200 deviations, {label}", robust, f"{reference:.3g} without the spikes"]
        )
    return rows


def counts() -> Rows:
    sky, psf, rows = (
        skimage.color.rgb2gray(skimage.data.hubble_deep_field()),
        np.asarray(pg.problems.gaussian_psf(2, 8)),
        [],
    )
    A, M = pg.Convolution(psf, (96, 96), "unknown"), pg.TotalVariation((112, 112))
    for i, j in [(100, 100), (400, 500), (600, 200)]:
        scene = sky[i : i + 112, j : j + 112]
        scene = 6 * scene / A.crop(scene).mean()
        x, b = (
            np.asarray(A.crop(scene)),
            np.random.default_rng(i).poisson(scipy.ndimage.convolve(scene, psf)[8:-8, 8:-8]),
        )
        found = A.crop(pg.solve(A, b, M, noise=pg.Poisson()).x)
        lucy_error, padded = (
            min(
                error(
                    skimage.restoration.richardson_lucy(np.pad(1.0 * b, r, "symmetric"), psf, k, clip=False)[
                        r : r + 96, r : r + 96
                    ],
                    x,
                )
                for k in range(1, 30)
            )
            for r in (0, 16)
        )
        label = f"`Poisson` with `TotalVariation`, 6 counts a pixel; flux {found.sum() / x.sum():.3f} of the truth's"
        rows.append(
            [label, error(found, x), f"{lucy_error:.3g} by Richardson-Lucy at its best; {padded:.3g} on mirrored data"]
        )
    return rows


def spikes() -> Rows:
    t, n, errors = np.arange(-20, 21) / 4, 400, []
    A = pg.Convolution((1 - 2 * t**2) * np.exp(-(t**2)), n)
    lasso = sklearn.linear_model.LassoCV(
        fit_intercept=False, cv=sklearn.model_selection.KFold(5, shuffle=True, random_state=0)
    )
    for rng in map(np.random.default_rng, range(10)):
        x = (rng.random(n) < 0.03) * rng.standard_normal(n)
        b = np.convolve(x, A.psf, "same") + 0.05 * rng.standard_normal(n)
        errors.append(
            [error(v, x) for v in (pg.solve(A, b, pg.Sparsity(n)).x, lasso.fit(np.array(A.to_dense()), b).coef_)]
        )
    ours, theirs = np.array(errors).T
    ratios = f"{np.median(ours / theirs):.2f}, and at worst {max(ours / theirs):.2f}"
    peer = f"{np.median(theirs):.3g} by `LassoCV`; our ratio to it is {ratios}"
    return [["`Sparsity`, spikes under a Ricker wavelet; the median of 10", float(np.median(ours)), peer]]


def centre() -> Rows:
    p = pg.problems.tomography(48, 60, 0)
    b = scipy.ndimage.shift(np.asarray(p.b), (3, 0), order=0)
    b, middle = b + 0.01 * b.std() * np.random.default_rng(0).standard_normal(b.shape), len(b) // 2

    def loss(centre: Any) -> Any:
        A = pg.Radon((48, 48), 60, centre=centre)
        return jnp.log(pg.solve(A, b, pg.GradientPenalty((48, 48)), pg.Tikhonov(pg.Fixed(100.0))).criterion)

    found = pg.tune(loss, float(middle), steps=70, progress=False)[0]
    return [["`tune` of `Radon`'s centre, from 3 pixels off: pixels", abs(float(found) - middle - 3), ""]]


def main() -> None:
    parts = {part.__name__: part for part in (outliers, counts, spikes, centre)}
    args = options(__doc__, list(parts))
    table(args.out / "models.md", ["Case", "Error", "Reference"], [row for name in args.only for row in parts[name]()])


if __name__ == "__main__":
    main()
