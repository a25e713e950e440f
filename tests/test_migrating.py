"""The rows of docs/migrating.md that its own example leaves out, against the calls that they replace."""

import numpy as np
import pylops
import scipy.interpolate
import scipy.optimize
import scipy.signal
import scipy.sparse.linalg
import skimage.restoration
import skimage.transform
import skimage.util
from oracles import blur, difference, error

import jaxpgkb as pg

PHOTO = np.asarray(pg.problems.photograph(48))


def noise(*shape):
    return np.random.default_rng(0).standard_normal(shape)


def test_split_bregman_and_fista():
    A, b, _ = blur()
    Op, options = pylops.MatrixMult(A), {"niter_outer": 2000, "niter_inner": 1, "tol": 0, "iter_lim": 20}
    theirs = pylops.optimization.sparsity.splitbregman(
        Op, b, [pylops.MatrixMult(difference(32))], epsRL1s=[0.1], **options
    )
    assert error(pg.solve(Op, b, pg.TotalVariation(32, 1e-5), pg.Tikhonov(pg.Fixed(0.1**2))).x, theirs[0]) < 1e-2
    b = A @ (np.arange(32) % 11 == 5) + 0.01 * noise(32)
    theirs = pylops.optimization.sparsity.fista(Op, b, niter=5000, eps=0.02, tol=0)
    assert error(pg.solve(Op, b, pg.Sparsity(32, beta=1e-6), pg.Tikhonov(pg.Fixed(0.02 / 2))).x, theirs[0]) < 1e-2


def test_wiener_and_richardson_lucy():
    psf = np.asarray(pg.problems.disc_psf(2))
    counts = np.random.default_rng(0).poisson(scipy.signal.convolve(2000 * PHOTO, psf, "valid")).astype(float)
    truth, inside = 2000 * PHOTO[2:-2, 2:-2], np.s_[6:-6, 6:-6]
    wiener = skimage.restoration.unsupervised_wiener(counts, psf, clip=False, rng=0)[0]
    assert error(pg.deblur(counts, psf).x[inside], truth[inside]) < error(wiener[inside], truth[inside])
    lucy = skimage.restoration.richardson_lucy(counts, psf, clip=False)
    ours = pg.deblur(counts, psf, noise=pg.Poisson(), bounds=(0, None)).x
    assert error(ours[inside], truth[inside]) < error(lucy[inside], truth[inside])


def test_chambolle_on_integers():
    image = np.uint8(np.clip(255 * PHOTO[:20, :20] + 20 * noise(20, 20), 0, 255))
    theirs = skimage.restoration.denoise_tv_chambolle(image, 0.1, eps=1e-9, max_num_iter=5000)
    solver, M = pg.Tikhonov(pg.Fixed(0.1)), pg.TotalVariation(image.shape, 1e-4)
    assert error(pg.solve(pg.Identity(image.shape), skimage.util.img_as_float(image), M, solver).x, theirs) < 5e-3


def test_inpainting_with_a_mask_of_ones_and_zeros():
    image, mask = PHOTO[:20, :20], np.pad(np.ones((6, 6), int), 7)
    M, solver = pg.gram(pg.GradientPenalty(image.shape)), pg.Tikhonov(pg.Fixed(1e-6))
    ours = pg.solve(pg.Identity(image.shape), image * (1 - mask), M, solver, weights=mask == 0).x
    assert error(ours, skimage.restoration.inpaint_biharmonic(image * (1 - mask), mask)) < 1e-4


def test_iradon():
    theta, image = np.arange(0.0, 180, 9), np.pad(np.ones((8, 10)), [(5, 8), (7, 4)])
    sinogram = skimage.transform.radon(image, theta, circle=False)
    theirs = skimage.transform.iradon(sinogram, theta, circle=False)
    shape = 2 * (int(len(sinogram) / 2**0.5),)
    ours = pg.solve(pg.Radon(shape, theta, len(sinogram)), sinogram, pg.TotalVariation(shape), throw=False).x
    assert ours.shape == theirs.shape and error(ours, image) < error(theirs, image)


def test_the_smoothing_spline_on_uneven_times():
    t = np.cumsum(np.where(np.arange(200) < 100, 0.01, 0.06))
    y, w = np.sin(2 * t) + 0.1 * noise(200), np.linspace(1, 2, 200)
    M = pg.GradientPenalty(200, 2, np.roll(np.gradient(t), -1), [t])
    ours = pg.solve(pg.Identity(200), y, M, pg.Tikhonov(pg.Fixed(0.05)), weights=np.sqrt(w)).x
    assert error(ours, scipy.interpolate.make_smoothing_spline(t, y, w, 0.05)(t)) < 2e-3


def test_savitzky_golay():
    truth = np.sin(np.arange(200) / 15)
    y = truth + 0.1 * noise(200)
    best = min(error(scipy.signal.savgol_filter(y, window, 3), truth) for window in range(11, 99, 8))
    assert error(pg.solve(pg.Identity(200), y, pg.GradientPenalty(200, 2)).x, truth) < 1.3 * best


def test_lsqr_and_nnls():
    (A, b, _), solver = blur(), pg.Tikhonov(pg.Fixed(0.3**2))
    assert error(pg.solve(A, b, None, solver).x, scipy.sparse.linalg.lsqr(A, b, 0.3, 1e-14, 1e-14)[0]) < 1e-9
    theirs = scipy.optimize.nnls(np.r_[A, 0.3 * np.eye(32)], np.r_[b - 0.5, np.zeros(32)])[0]
    assert error(pg.solve(A, b - 0.5, None, solver, bounds=(0, None)).x, theirs) < 1e-9
