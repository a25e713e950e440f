"""What the command does to one picture. It prints whatever it infers, with the flag that overrides that."""

import argparse
import math
import sys
import warnings
from typing import Any

import jax
import numpy as np

from .. import problems
from ..penalties.edges import TotalVariation
from ..penalties.ridge import RidgeNetwork
from ..problem.noise import Outliers, Poisson
from ..rules.gcv import GCV
from ..rules.known import Fixed
from ..solvers.tikhonov import Tikhonov
from .blind import estimate_psf
from .deblur import deblur
from .encoding import Encoding, in_light, misfit_of_light
from .files.picture import Picture, stated_gamma, white_of
from .files.restoring import has_blank_zeros
from .psf import cleaned, resampled
from .saturation import ceiling

_GAUSSIAN_REACH = 4
"""In deviations. Beyond it lies under 0.1% of the blur."""
_LONG_SOLVE = 2**21
"""The pixels from which a progress bar is worth more than the cache, which JAX does not use for a program with one."""
_SAME_STEP = 0.01
"""Steps that differ by a smaller share are one step, rounded in two ways."""


def _say(subject: str, text: str, flag: str | None = None) -> None:
    print(f"{subject:8}{text}" + (f"; see {flag}" if flag else ""))


def _as_understood(args: argparse.Namespace, picture: Picture) -> Picture:
    """With its voxel, and the value of a missing datum."""
    if args.voxel is not None:
        picture = picture._replace(voxel=tuple(args.voxel), in_microns=True)
    if args.no_data is not None:
        picture = picture._replace(missing=None if args.no_data == "none" else args.no_data)
    elif picture.missing is not None:
        _say("no data", f"{picture.missing:g}, as the file states", "--no-data")
    elif has_blank_zeros(picture):
        _say("no data", "0, since the data jump from it as no blurred scene can", "--no-data")
        picture = picture._replace(missing=0)
    if picture.alpha is not None:
        planes = picture.values.shape[-1]
        text = f"band {picture.alpha + 1} of {planes} is alpha: it is not restored, and its zeros mask the others"
        if (picture.tiff or {}).get("axes", "S")[-1] == "S":
            _say("alpha", text)
        else:  # as tifffile saves any stack of four planes
            warnings.warn(
                f'The file says that {text}. For {planes} planes, save with photometric="minisblack".', stacklevel=1
            )
    return picture


class Job:
    def __init__(self, args: argparse.Namespace, picture: Picture, point: Picture | None) -> None:
        if args.counts and args.outliers:
            raise ValueError("Give --counts or --outliers, not both.")
        self.args, self.picture, self.point = args, _as_understood(args, picture), point
        self.precision = np.float32 if args.float32 or picture.values.itemsize == 1 else np.float64
        jax.config.update("jax_enable_x64", self.precision is np.float64)
        self.counts = args.counts or args.gain is not None
        self.noise = Poisson(args.gain or 1) if self.counts else Outliers() if args.outliers else None
        self.encoding: Encoding | None = None

    def restore(self, images: np.ndarray, seen: np.ndarray, point: np.ndarray | None) -> np.ndarray:
        """A `Restore`."""
        args, images = self.args, images.astype(self.precision)
        psf = self._kernel(images, point)
        encoding = self.encoding = self.encoding or self._encoding(images, seen, psf)
        if args.blind is not None and encoding.gamma != 1:
            psf = self._kernel(encoding.light(images), None)
        options = {"penalty": self._penalty(psf.ndim), "boundary": args.boundary or "unknown", "noise": self.noise}
        options |= {
            "bounds": (0, None) if self.counts else None,
            "saturation": self._saturation(images, seen, encoding),
        }
        if args.boundary is None and point is not None and point.ndim == 3 and point.shape == images.shape[1:]:
            _say("edges", "taken as periodic, since the kernel has the stack's shape", "--boundary")
            options["boundary"] = "periodic"
        solver = Tikhonov(Fixed(args.lam) if args.lam else GCV(), progress=self.picture.values.size >= _LONG_SOLVE)

        # The pretrained penalty takes three colours as one problem. Otherwise each band is a sample of a stack, and a
        # last axis of length 1 keeps a narrow image from being read as colours.
        in_colour = args.pretrained and self.picture.axes == "YXS" and len(images) == 3

        def arranged(bands: Any) -> Any:
            return np.moveaxis(bands, 0, -1) if in_colour else bands[..., None]

        def solve(light: np.ndarray, weights: np.ndarray | None) -> Any:
            return deblur(arranged(light), psf, solver, weights=jax.tree.map(arranged, weights), **options)

        sol = in_light(solve, encoding, images, seen)
        print(f"done at step {np.max(sol.steps)}", file=sys.stderr)
        _say("lambda", ", ".join(f"{lam:.3g}" for lam in np.ravel(sol.lam)))
        x = np.moveaxis(np.asarray(sol.x), -1, 0) if in_colour else np.asarray(sol.x)
        return x if encoding.gamma == 1 else encoding.values(x)

    def _kernel(self, images: np.ndarray, point: np.ndarray | None) -> np.ndarray:
        args = self.args
        if point is not None:
            psf = point if args.raw_psf else self._at_our_step(_measured(point.astype(self.precision)))
        elif args.blind is not None:
            psf = np.asarray(estimate_psf(images.mean(0), args.blind))
        else:
            radius, (rows, columns) = args.disc or math.ceil(_GAUSSIAN_REACH * args.gaussian), images.shape[1:]
            if radius > max(rows, columns):
                raise ValueError(f"The blur is wider than the image, of {columns} x {rows}. Give its size in pixels.")
            psf = np.asarray(problems.disc_psf(radius) if args.disc else problems.gaussian_psf(args.gaussian, radius))
        return np.asarray(psf / (psf.sum() or 1), self.precision)

    def _at_our_step(self, psf: np.ndarray) -> np.ndarray:
        assert self.point is not None
        ours, its = (np.array(picture.voxel[-psf.ndim :]) for picture in (self.picture, self.point))
        differs = (np.abs(ours / its - 1) > _SAME_STEP) & self.picture.in_microns & self.point.in_microns
        if differs.any():
            _say("psf", f"resampled from steps of {_sizes(its)} microns to {_sizes(ours)}", "--raw-psf and --voxel")
        return resampled(psf, np.where(differs, ours / its, 1).tolist())

    def _encoding(self, images: np.ndarray, seen: np.ndarray, psf: np.ndarray) -> Encoding:
        picture, dtype = self.picture, self.picture.values.dtype
        white = white_of(dtype)
        if self.args.gamma is not None:
            return Encoding(self.args.gamma, white)
        encoding = Encoding(stated_gamma(picture) or ("srgb" if dtype == np.uint8 else 1), white)
        if encoding.gamma == 1 or self.counts or picture.axes != "YXS":
            _say("gamma", "1: the values are taken as light", "--gamma")
            return Encoding(1, white)
        band = len(images) // 2  # green, which a JPEG keeps best
        ratio = misfit_of_light(encoding, images[band], seen[band], psf, self.noise)
        found = (
            "the image is too small to tell"
            if np.isnan(ratio)
            else f"{encoding.gamma} has {ratio:.2f} times the misfit of 1"
        )
        encoding = encoding if ratio < 1 else Encoding(1, white)
        _say("gamma", f"{encoding.gamma}, since {found}", "--gamma")
        return encoding

    def _saturation(self, images: np.ndarray, seen: np.ndarray, encoding: Encoding) -> Any:
        if (level := self.args.saturation) is not None:
            return None if level == "none" else float(encoding.light(self.precision(level)))  # type: ignore[arg-type]
        levels = ceiling(np.where(seen, images, np.nan), tuple(range(1, images.ndim)), np)[0]
        if np.any(levels < np.inf):
            _say("ceiling", f"the data pile up at {levels.min():g}, and may be clipped there", "--saturation")
        return "auto"

    def _penalty(self, ndim: int) -> Any:
        if ndim == 2:
            return RidgeNetwork.pretrained() if self.args.pretrained else TotalVariation
        if self.args.pretrained:
            raise ValueError("--pretrained is for photographs, and takes no kernel with depth.")
        voxel = np.array(self.picture.voxel)
        spacing = voxel / voxel[1] if np.all(voxel > 0) else np.ones(3)
        _say("voxel", f"{_sizes(spacing)}, in depth, height and width", "--voxel")
        return lambda shape: TotalVariation(shape, spacing=spacing.tolist())


def _sizes(values: Any) -> str:
    return " x ".join(f"{v:.4g}" for v in values)


def _measured(picture: np.ndarray) -> np.ndarray:
    """The kernel in a picture of a point."""
    found = jax.device_get(cleaned(picture))
    changes = {
        "taken out of FFT order": found.wrapped,
        f"a background of {found.background:.4g} subtracted": found.background,
        f"noise of {found.noise_std:.3g} around it removed": found.noise_std,
        f"moved by {found.shift.tolist()} pixels to the centre": found.shift.any(),
    }
    made = ", ".join(filter(changes.get, changes))
    _say("psf", f"{_sizes(picture.shape)}; {made or 'only scaled'}", made and "--raw-psf")
    # A black border would only add unknowns that no datum sees. The centre must stay in place.
    lit = np.argwhere(found.psf)
    margins = np.minimum(lit.min(0), np.array(picture.shape) - 1 - lit.max(0))
    return found.psf[tuple(slice(margin, n - margin) for margin, n in zip(margins, picture.shape, strict=True))]
