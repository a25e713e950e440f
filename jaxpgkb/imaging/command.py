"""Restore a blurred IMAGE. With no IMAGE, restore a photograph of our own as a demonstration."""

import argparse
import math
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import jax
import platformdirs

from .. import plot, problems
from ..penalties.edges import TotalVariation
from ..penalties.ridge import RidgeNetwork
from ..solution import SolveError
from .deblur import deblur
from .encoding import Gamma
from .files import figure, formats, storing
from .files.restoring import restored
from .job import Job

_SMALLEST_DEMO = 16
_OF_THE_DEMO = "pretrained", "output", "float32", "size", "noise"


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
    parser = argparse.ArgumentParser(prog="jaxpgkb", description=__doc__)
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
    if not _has_blur(args):
        raise ValueError("Say what blurred the image, with --psf FILE, --disc R, --gaussian WIDTH or --blind SIZE.")
    picture = formats.read(args.image)
    if output.exists() and any(path and path.exists() and output.samefile(path) for path in (args.image, args.psf)):
        raise ValueError(f"{output} is an input, and would be lost. Give another --output.")
    formats.check_writable(output)
    if args.blind is not None and picture.axes != "YXS":
        raise ValueError("--blind takes one photograph, not a stack. Save each frame to a file of its own.")
    format_name, point = formats.format_for(output, picture), args.psf and formats.read(args.psf, coloured=False)
    job = Job(args, picture, point)
    x = restored(job.picture, point, job.restore)
    too_fine = storing.rounding_loses(job.picture, x, job.counts)
    picture, x = storing.with_alpha_for(format_name, job.picture, x)
    if too_fine and not storing.holds_floats(format_name, picture):
        unrounded = formats.unused_name(output.with_suffix(".npy"))
        formats.write(unrounded, storing.in_floats(picture, x))
        cause = f"Rounding to {picture.values.dtype} loses the result, and {output} cannot hold floats"
        warnings.warn(f"{cause}. Use {unrounded}, which holds the result unrounded.", stacklevel=1)
    formats.write(output, storing.holding(picture, x, format_name, too_fine))


def _demonstrate(args: argparse.Namespace, output: Path) -> None:
    from matplotlib.figure import Figure

    for_an_image = [value for name, value in vars(args).items() if name not in _OF_THE_DEMO]
    if any(value is not None and value is not False for value in for_an_image):
        raise ValueError("That option needs an IMAGE to restore.")
    if args.size < _SMALLEST_DEMO or not 0 < args.noise < 1:
        raise ValueError(f"--size must be at least {_SMALLEST_DEMO}, and --noise between 0 and 1.")
    formats.check_writable(output)
    if args.output and output.exists() and not figure.is_signed(output):
        raise ValueError(
            f"{output} exists, and the demonstration would replace it. Give an IMAGE to restore, or another --output."
        )
    figure.check_suffix(output)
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
    figure.write(output, drawing)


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
    """`main`, as a process of its own."""
    # So that the next image of the same size need not wait for the compiler. JAX's own settings win.
    if jax.config.values["jax_compilation_cache_dir"] is None:
        jax.config.update("jax_compilation_cache_dir", platformdirs.user_cache_dir("jaxpgkb"))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
    warnings.formatwarning = lambda message, *_, **__: f"warning: {message}\n"  # type: ignore[assignment]
    sys.stdout.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    main()
