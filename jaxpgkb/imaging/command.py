"""The `jaxpgkb` command, which restores a picture in a file or runs a demonstration.

The command prints whatever it infers about a picture, with the flag that overrides the inference.
"""

import argparse
import math
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np
import platformdirs

from .. import plot, problems
from ..penalties.edges import TotalVariation
from ..penalties.ridge import RidgeNetwork
from ..problem.noise import Outliers, Poisson
from ..rules.gcv import GCV
from ..rules.known import Fixed
from ..solution import SolveError
from ..solvers.tikhonov import Tikhonov
from .blind import estimate_psf
from .deblur import deblur
from .encoding import Encoding, Gamma, in_light, misfit_of_light
from .files import formats
from .files.picture import Picture, has_blank_zeros, restored, stated_gamma, white_of
from .psf import cleaned, resampled
from .saturation import ceiling

_DESCRIPTION = "Restore a blurred IMAGE. With no IMAGE, restore a photograph of our own as a demonstration."
"""The command's help opens with this text."""
_GAUSSIAN_REACH = 4
"""A Gaussian kernel is cut off at this many standard deviations, beyond which lies under 0.1% of the blur."""
_LONG_SOLVE = 2**21
"""From this many pixels a progress bar is worth more than the cache, which JAX does not use for a program with a bar.
"""
_SAME_STEP = 0.01
"""Voxel sizes that differ by a smaller share than this are one size, rounded in two ways."""
_SMALLEST_DEMO = 16
"""The picture of the demonstration has at least this many pixels a side."""
_DEMO_OPTIONS = "pretrained", "output", "float32", "size", "noise"
"""The demonstration takes these options. Every other option needs an IMAGE."""


def _say(subject: str, text: str, flag: str | None = None) -> None:
    print(f"{subject:8}{text}" + (f"; see {flag}" if flag else ""))


def _as_understood(args: argparse.Namespace, picture: Picture) -> Picture:
    """Return the picture with its voxel size and its value for a missing datum, from the flags, file or data."""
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
        else:  # tifffile saves any stack of four planes as colours with alpha.
            warnings.warn(
                f'The file says that {text}. For {planes} planes, save with photometric="minisblack".', stacklevel=1
            )
    return picture


class Job:
    """The restoration of one picture, as the command's arguments ask. `point` is a picture of a blurred point."""

    def __init__(self, args: argparse.Namespace, picture: Picture, point: Picture | None) -> None:
        if args.counts and args.outliers:
            raise ValueError("Give --counts or --outliers, not both.")
        self.args = args
        self.picture = _as_understood(args, picture)
        self.point = point
        self.precision = np.float32 if args.float32 or picture.values.itemsize == 1 else np.float64
        jax.config.update("jax_enable_x64", self.precision is np.float64)
        self.counts = args.counts or args.gain is not None
        self.noise = Poisson(args.gain or 1) if self.counts else Outliers() if args.outliers else None
        self.encoding: Encoding | None = None

    def restore(self, images: np.ndarray, seen: np.ndarray, point: np.ndarray | None) -> np.ndarray:
        """Return the restored `images`, which share one kernel. This method is the `Restore` that `restored` calls."""
        args = self.args
        images = images.astype(self.precision)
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
        """Return the kernel that the arguments describe, scaled to sum to 1."""
        args = self.args
        if point is not None:
            psf = point if args.raw_psf else self._at_picture_step(_measured(point.astype(self.precision)))
        elif args.blind is not None:
            psf = np.asarray(estimate_psf(images.mean(0), args.blind))
        else:
            radius = args.disc or math.ceil(_GAUSSIAN_REACH * args.gaussian)
            rows, columns = images.shape[1:]
            if radius > max(rows, columns):
                raise ValueError(f"The blur is wider than the image, of {columns} x {rows}. Give its size in pixels.")
            psf = np.asarray(problems.disc_psf(radius) if args.disc else problems.gaussian_psf(args.gaussian, radius))
        return np.asarray(psf / (psf.sum() or 1), self.precision)

    def _at_picture_step(self, psf: np.ndarray) -> np.ndarray:
        """Return the kernel resampled to the picture's voxel size, if both sizes are known in microns."""
        assert self.point is not None
        picture_step, point_step = (np.array(picture.voxel[-psf.ndim :]) for picture in (self.picture, self.point))
        differs = (np.abs(picture_step / point_step - 1) > _SAME_STEP) & self.picture.in_microns & self.point.in_microns
        if differs.any():
            _say(
                "psf",
                f"resampled from steps of {_sizes(point_step)} microns to {_sizes(picture_step)}",
                "--raw-psf and --voxel",
            )
        return resampled(psf, np.where(differs, picture_step / point_step, 1).tolist())

    def _encoding(self, images: np.ndarray, seen: np.ndarray, psf: np.ndarray) -> Encoding:
        """Return the encoding under which the blur is linear, from the flag or by a trial on the data."""
        picture, dtype = self.picture, self.picture.values.dtype
        white = white_of(dtype)
        if self.args.gamma is not None:
            return Encoding(self.args.gamma, white)
        encoding = Encoding(stated_gamma(picture) or ("srgb" if dtype == np.uint8 else 1), white)
        if encoding.gamma == 1 or self.counts or picture.axes != "YXS":
            _say("gamma", "1: the values are taken as light", "--gamma")
            return Encoding(1, white)
        band = len(images) // 2  # The middle band is green, which a JPEG keeps best.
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
        """Return the `saturation` for `deblur`, in units of light."""
        if (level := self.args.saturation) is not None:
            return None if level == "none" else float(encoding.light(self.precision(level)))  # type: ignore[arg-type]
        levels = ceiling(np.where(seen, images, np.nan), tuple(range(1, images.ndim)), np)[0]
        if np.any(levels < np.inf):
            _say("ceiling", f"the data pile up at {levels.min():g}, and may be clipped there", "--saturation")
        return "auto"

    def _penalty(self, ndim: int) -> Any:
        """Return the `penalty` for `deblur`, for a kernel with `ndim` axes."""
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
    """Return the kernel in a picture of a point, and print how it was cleaned."""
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


def _positive(text: str) -> float:
    if not 0 < float(text) < math.inf:
        raise argparse.ArgumentTypeError(f"must be above 0, but is {text}")
    return float(text)


def _gamma(text: str) -> Gamma:
    try:
        return "srgb" if text.lower() == "srgb" else _positive(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"must be a number or srgb, but is {text}") from None


def _or_none(text: str) -> float | str:
    try:
        return "none" if text.lower() == "none" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"must be a number or none, but is {text}") from None


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="jaxpgkb", description=_DESCRIPTION)
    parser.add_argument("image", nargs="?", type=Path, metavar="IMAGE", help="a PNG, JPEG, WebP, TIFF or .npy file")
    parser.add_argument("--output", type=Path, help="default: IMAGE with -deblurred in its name, or jaxpgkb-demo.png")
    parser.add_argument("--float32", action="store_true", help="work in single precision, as an 8-bit IMAGE does")
    blur = parser.add_argument_group("the blur of IMAGE, in pixels").add_mutually_exclusive_group()
    blur.add_argument("--psf", type=Path, metavar="FILE", help="a picture or a stack of one blurred point")
    blur.add_argument("--disc", type=_positive, metavar="R", help="out of focus, with this radius")
    blur.add_argument("--gaussian", type=_positive, metavar="WIDTH", help="Gaussian, with this standard deviation")
    blur.add_argument("--blind", type=int, metavar="SIZE", help="unknown, and at most this wide: a camera's shake")
    model = parser.add_argument_group("the restoration of IMAGE")
    noise = model.add_mutually_exclusive_group()
    noise.add_argument("--outliers", action="store_true", help="some values are far off, as at hot pixels")
    model.add_argument("--counts", action="store_true", help="its values count photons, and the result is not negative")
    noise.add_argument("--gain", type=_positive, metavar="VALUE", help="as --counts, where a photon adds this much")
    model.add_argument("--pretrained", action="store_true", help="use the penalty for photographs: better, and slower")
    model.add_argument("--lam", type=_positive, metavar="VALUE", help="use this lambda (default: choose it)")
    guess = parser.add_argument_group("in place of what the files state, or what the command infers and prints")
    guess.add_argument("--gamma", type=_gamma, metavar="VALUE", help="the power that gives light: a number, or srgb")
    guess.add_argument("--no-data", type=_or_none, metavar="VALUE", help="the value of a missing datum, or none")
    guess.add_argument("--saturation", type=_or_none, metavar="VALUE", help="the value that it is clipped at, or none")
    guess.add_argument("--voxel", type=_positive, nargs=3, metavar=("Z", "Y", "X"), help="a voxel's size, in microns")
    guess.add_argument("--raw-psf", action="store_true", help="only scale the kernel; do not clean or resample it")
    guess.add_argument(
        "--boundary",
        choices=["unknown", "periodic"],
        help="what lies beyond its edge (default: unknown, but periodic for a volume with a kernel of its own shape)",
    )
    demo = parser.add_argument_group("the demonstration")
    demo.add_argument("--size", type=int, default=256, help="pixels a side (default: %(default)s)")
    demo.add_argument("--noise", type=float, default=2e-3, help="relative noise level (default: %(default)s)")
    return parser


def _has_blur(args: argparse.Namespace) -> bool:
    return any(value is not None for value in (args.psf, args.disc, args.gaussian, args.blind))


def _restore(args: argparse.Namespace, output: Path) -> None:
    """Read IMAGE, restore it, and write the result to `output`."""
    if not _has_blur(args):
        raise ValueError("Say what blurred the image, with --psf FILE, --disc R, --gaussian WIDTH or --blind SIZE.")
    picture = formats.read(args.image)
    if output.exists() and any(path and path.exists() and output.samefile(path) for path in (args.image, args.psf)):
        raise ValueError(f"{output} is an input, and would be lost. Give another --output.")
    formats.check_writable(output)
    if args.blind is not None and picture.axes != "YXS":
        raise ValueError("--blind takes one photograph, not a stack. Save each frame to a file of its own.")
    format_name = formats.format_for(output, picture)
    point = args.psf and formats.read(args.psf, coloured=False)
    job = Job(args, picture, point)
    x = restored(job.picture, point, job.restore)
    too_fine = formats.rounding_loses(job.picture, x, job.counts)
    picture, x = formats.with_alpha_for(format_name, job.picture, x)
    if too_fine and not formats.holds_floats(format_name, picture):
        unrounded = formats.unused_name(output.with_suffix(".npy"))
        formats.write(unrounded, formats.in_floats(picture, x))
        cause = f"Rounding to {picture.values.dtype} loses the result, and {output} cannot hold floats"
        warnings.warn(f"{cause}. Use {unrounded}, which holds the result unrounded.", stacklevel=1)
    formats.write(output, formats.holding(picture, x, format_name, too_fine))


def _demonstrate(args: argparse.Namespace, output: Path) -> None:
    """Restore a test photograph, print the error, and draw the result in `output`."""
    from matplotlib.figure import Figure

    for_an_image = [value for name, value in vars(args).items() if name not in _DEMO_OPTIONS]
    if any(value is not None and value is not False for value in for_an_image):
        raise ValueError("That option needs an IMAGE to restore.")
    if args.size < _SMALLEST_DEMO or not 0 < args.noise < 1:
        raise ValueError(f"--size must be at least {_SMALLEST_DEMO}, and --noise between 0 and 1.")
    formats.check_writable(output)
    if args.output and output.exists() and not formats.is_signed(output):
        raise ValueError(
            f"{output} exists, and the demonstration would replace it. Give an IMAGE to restore, or another --output."
        )
    formats.check_figure_suffix(output)
    jax.config.update("jax_enable_x64", not args.float32)
    problem: Any = problems.snapshot(args.size, noise=args.noise)
    start = time.perf_counter()
    sol = deblur(problem.b, problem.A.psf, penalty=RidgeNetwork.pretrained() if args.pretrained else TotalVariation)
    print(f"error   {problem.error(sol.x):.4f} (blurred: {problem.error(problem.b):.4f})")
    print(f"lambda  {sol.lam:.3g}, chosen by GCV")
    print(f"steps   {sol.steps}, by the {sol.engine} engine")
    print(f"time    {time.perf_counter() - start:.1f} s, with compilation")

    drawing = Figure(figsize=(7, 3.8), layout="constrained")
    plot.solution(sol, problem.b, ax=drawing.subplots())
    formats.write_figure(output, drawing)


def main(argv: list[str] | None = None) -> None:
    parser = _parser()
    args = parser.parse_args(argv)
    try:
        beside = args.image and args.image.parent / f"{args.image.stem}-deblurred{args.image.suffix}"
        output = args.output or beside or Path("jaxpgkb-demo.png")
        existed = output.exists()
        (_restore if args.image else _demonstrate)(args, output)
    except MemoryError as error:
        parser.exit(2, f"error: The image is too large; crop it. {str(error).partition('memory.')[0]}memory.\n")
    except (ValueError, OSError, SolveError) as error:
        parser.exit(2, f"error: {error}\n")
    print(f"saved   {output}" + (", which replaced a file of that name" if existed else ""))


def console() -> None:
    """Run `main` with the settings that suit a process of its own."""
    # With a cache, the next image of the same size need not wait for the compiler. JAX's own settings win.
    if jax.config.values["jax_compilation_cache_dir"] is None:
        jax.config.update("jax_compilation_cache_dir", platformdirs.user_cache_dir("jaxpgkb"))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
    warnings.formatwarning = lambda message, *_, **__: f"warning: {message}\n"  # type: ignore[assignment]
    sys.stdout.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    main()
