"""Restore a blurred IMAGE. With no IMAGE, restore a photograph of our own as a demonstration."""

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
from ..model.counts import Poisson
from ..operators.penalties.edges import TotalVariation
from ..operators.penalties.learned import LearnedPenalty
from ..rules.gcv import GCV
from ..rules.known import Fixed
from ..solvers.tikhonov import Tikhonov
from ..status import SolveError
from .blind import estimate_psf
from .deblur import deblur
from .files import formats
from .files.picture import Picture
from .files.restoring import holding, restored
from .psf import cleaned

_GAUSSIAN_REACH = 4
"""In deviations. Beyond it lies under 0.1% of the blur."""
_SMALLEST_DEMO = 16
_LONG_SOLVE = 2**21
"""The pixels from which a progress bar is worth more than the cache, which JAX does not use for a program with one."""


def _positive(text: str) -> float:
    if not 0 < float(text) < math.inf:
        raise argparse.ArgumentTypeError(f"must be above 0, but is {text}")
    return float(text)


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
    model.add_argument("--counts", action="store_true", help="its values count photons, and the result is not negative")
    model.add_argument("--pretrained", action="store_true", help="use the penalty that was trained on photographs")
    model.add_argument(
        "--boundary",
        choices=["unknown", "periodic"],
        help="what lies beyond its edge (default: unknown, but periodic for a volume with a kernel of its own shape)",
    )
    model.add_argument("--lam", type=_positive, metavar="VALUE", help="use this lambda (default: choose it)")
    demo = parser.add_argument_group("the demonstration")
    demo.add_argument("--size", type=int, default=256, help="pixels a side (default: %(default)s)")
    demo.add_argument("--noise", type=float, default=2e-3, help="relative noise level (default: %(default)s)")
    return parser


def _has_blur(args: argparse.Namespace) -> bool:
    return any(value is not None for value in (args.psf, args.disc, args.gaussian, args.blind))


def _measured(picture: np.ndarray) -> np.ndarray:
    """The kernel in a picture of a point. It says what it changed."""
    found = jax.device_get(cleaned(picture))
    changes = {
        "taken out of FFT order": found.wrapped,
        f"a background of {found.background:.4g} subtracted": found.background,
        f"noise of {found.noise_std:.3g} around it removed": found.noise_std,
        f"moved by {found.shift.tolist()} pixels to the centre": found.shift.any(),
    }
    print(f"psf     {' x '.join(map(str, picture.shape))}; {', '.join(filter(changes.get, changes)) or 'only scaled'}")
    # A black border would only add unknowns that no datum sees. The centre must stay in place.
    lit = np.argwhere(found.psf)
    margins = np.minimum(lit.min(0), np.array(picture.shape) - 1 - lit.max(0))
    return found.psf[tuple(slice(margin, n - margin) for margin, n in zip(margins, picture.shape, strict=True))]


def _kernel(args: argparse.Namespace, images: np.ndarray, point: np.ndarray | None) -> Any:
    if point is not None:
        return _measured(point.astype(images.dtype))
    if args.blind is not None:
        return estimate_psf(images.mean(0), args.blind)
    radius, (rows, columns) = args.disc or math.ceil(_GAUSSIAN_REACH * args.gaussian), images.shape[1:]
    if radius > max(rows, columns):
        raise ValueError(f"The blur is wider than the image, of {columns} x {rows}. Give its size in pixels.")
    return problems.disc_psf(radius) if args.disc else problems.gaussian_psf(args.gaussian, radius)


def _penalty(args: argparse.Namespace, picture: Picture, ndim: int) -> Any:
    if ndim == 2:
        return LearnedPenalty.pretrained() if args.pretrained else TotalVariation
    if args.pretrained:
        raise ValueError("--pretrained is for photographs, and takes no kernel with depth.")
    return lambda shape: TotalVariation(shape, spacing=picture.voxel)


def _restore(args: argparse.Namespace, output: Path) -> None:
    if not _has_blur(args):
        raise ValueError("Say what blurred the image, with --psf FILE, --disc R, --gaussian WIDTH or --blind SIZE.")
    picture = formats.read(args.image)
    if output.exists() and any(path and path.exists() and output.samefile(path) for path in (args.image, args.psf)):
        raise ValueError(f"{output} is an input, and would be lost. Give another --output.")
    if args.blind is not None and picture.axes != "YXS":
        raise ValueError("--blind takes one photograph, not a stack. Save each frame to a file of its own.")
    format_name = formats.format_for(output, picture)
    precision = np.float32 if args.float32 or picture.values.itemsize == 1 else np.float64
    jax.config.update("jax_enable_x64", precision is np.float64)
    solver = Tikhonov(Fixed(args.lam) if args.lam else GCV(), progress=picture.values.size >= _LONG_SOLVE)
    options: dict[str, Any] = {"noise": Poisson(), "bounds": (0, None)} if args.counts else {}

    def restore(images: np.ndarray, seen: np.ndarray, point: np.ndarray | None) -> np.ndarray:
        images = images.astype(precision)
        psf = np.asarray(_kernel(args, images, point), precision)
        options["penalty"], options["boundary"] = _penalty(args, picture, psf.ndim), args.boundary or "unknown"
        if args.boundary is None and point is not None and point.ndim == 3 and point.shape == images.shape[1:]:
            print("edges   taken as periodic, since the kernel has the stack's shape; see --boundary")
            options["boundary"] = "periodic"
        # On the last axis, a single band keeps a narrow image from being read as colours.
        sol = deblur(images[..., None], psf, solver, weights=None if seen.all() else seen[..., None], **options)
        print(f"done at step {np.max(sol.steps)}", file=sys.stderr)
        print("lambda ", ", ".join(f"{lam:.3g}" for lam in np.ravel(sol.lam)))
        return np.asarray(sol.x)

    x = restored(picture, args.psf and formats.read(args.psf, coloured=False), restore)
    formats.write(output, holding(picture, x, format_name))


def _demonstrate(args: argparse.Namespace, output: Path) -> None:
    from matplotlib.figure import Figure

    if _has_blur(args) or args.counts or args.pretrained or args.lam or args.boundary:
        raise ValueError("That option needs an IMAGE to restore.")
    if args.size < _SMALLEST_DEMO or not 0 < args.noise < 1:
        raise ValueError(f"--size must be at least {_SMALLEST_DEMO}, and --noise between 0 and 1.")
    jax.config.update("jax_enable_x64", not args.float32)
    problem: Any = problems.snapshot(args.size, noise=args.noise)
    start = time.perf_counter()
    sol = deblur(problem.b, problem.A.psf)
    print(f"error   {problem.error(sol.x):.4f} (blurred: {problem.error(problem.b):.4f})")
    print(f"lambda  {sol.lam:.3g}, chosen by GCV")
    print(f"steps   {sol.steps}, by the {sol.engine} engine")
    print(f"time    {time.perf_counter() - start:.1f} s, with compilation")

    figure = Figure(figsize=(7, 3.8), layout="constrained")
    plot.solution(sol, problem.b, ax=figure.subplots())
    figure.savefig(output, dpi=110)


def main(argv: list[str] | None = None) -> None:
    parser = _parser()
    args = parser.parse_args(argv)
    try:
        beside = args.image and args.image.parent / f"{args.image.stem}-deblurred{args.image.suffix}"
        output = args.output or beside or Path("jaxpgkb-demo.png")
        if args.output and not output.parent.is_dir():
            raise ValueError(f"--output: there is no folder {output.parent}")
        (_restore if args.image else _demonstrate)(args, output)
    except MemoryError as error:
        parser.exit(2, f"error: The image is too large; crop it. {str(error).partition('memory.')[0]}memory.\n")
    except (ValueError, OSError, SolveError) as error:
        parser.exit(2, f"error: {error}\n")
    print(f"saved   {output}")


def console() -> None:
    """`main`, as a process of its own."""
    # So that the next image of the same size need not wait for the compiler. JAX's own settings win.
    if jax.config.values["jax_compilation_cache_dir"] is None:
        jax.config.update("jax_compilation_cache_dir", platformdirs.user_cache_dir("jaxpgkb"))
    warnings.formatwarning = lambda message, *_, **__: f"warning: {message}\n"  # type: ignore[assignment]
    sys.stdout.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    main()
