"""Restore a blurred IMAGE, given its blur. With no IMAGE, restore a photograph of our own as a demonstration."""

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

from . import SolveError, Tikhonov, deblur, image_files, plot, problems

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
    parser = argparse.ArgumentParser(prog="python -m jaxpgkb", description=__doc__)
    parser.add_argument("image", nargs="?", type=Path, metavar="IMAGE", help="a PNG, JPEG or TIFF file")
    parser.add_argument("--output", type=Path, help="default: IMAGE with -deblurred in its name, or jaxpgkb-demo.png")
    parser.add_argument("--float32", action="store_true", help="work in single precision, as an 8-bit IMAGE does")
    blur = parser.add_argument_group("the blur of IMAGE, in pixels").add_mutually_exclusive_group()
    blur.add_argument("--psf", type=Path, metavar="FILE", help="a picture of one blurred point, or a .npy array")
    blur.add_argument("--disc", type=_positive, metavar="R", help="out of focus, with this radius")
    blur.add_argument("--gaussian", type=_positive, metavar="WIDTH", help="Gaussian, with this standard deviation")
    demo = parser.add_argument_group("the demonstration")
    demo.add_argument("--size", type=int, default=256, help="pixels a side (default: %(default)s)")
    demo.add_argument("--noise", type=float, default=2e-3, help="relative noise level (default: %(default)s)")
    demo.add_argument("--edges", action="store_true", help="use total variation, which is the default")
    return parser


def _read_psf(path: Path) -> np.ndarray:
    if path.suffix.lower() != ".npy":
        picture = image_files.read(path)
        return np.mean(picture.colours * (1.0 if picture.alpha is None else picture.alpha / picture.alpha.max()), -1)
    try:
        psf = np.load(path)
    except (OSError, ValueError, EOFError):
        raise ValueError(f"{path} cannot be read as a NumPy array.") from None
    if psf.ndim != 2 or psf.dtype.kind not in "biuf":
        raise ValueError(f"{path} must hold a real 2-D array, but holds {psf.dtype}{list(psf.shape)}.")
    return psf


def _blur(args: argparse.Namespace, shape: tuple[int, ...]) -> Any:
    if args.psf:
        psf = _read_psf(args.psf)
        # A black border would only add unknowns that no datum sees. The centre must stay in place.
        lit = [np.flatnonzero((np.abs(psf) + np.abs(psf[::-1, ::-1])).sum(1 - axis)) for axis in (0, 1)]
        return psf[lit[0][0] : lit[0][-1] + 1, lit[1][0] : lit[1][-1] + 1] if psf.any() else psf
    radius = args.disc or math.ceil(_GAUSSIAN_REACH * args.gaussian)
    if radius > max(shape):
        raise ValueError(f"The blur is wider than the image, of {shape[1]} x {shape[0]}. Give its size in pixels.")
    return problems.disc_psf(radius) if args.disc else problems.gaussian_psf(args.gaussian, radius)


def _restore(args: argparse.Namespace, output: Path) -> None:
    if not (args.psf or args.disc or args.gaussian):
        raise ValueError("Say what blurred the image, with --psf FILE, --disc R or --gaussian WIDTH.")
    picture = image_files.read(args.image)
    if output.exists() and any(path and path.exists() and output.samefile(path) for path in (args.image, args.psf)):
        raise ValueError(f"{output} is an input, and would be lost. Give another --output.")
    image_files.format_for(output, picture)
    pixels = picture.colours
    precision = np.float32 if args.float32 or pixels.itemsize == 1 else np.float64
    jax.config.update("jax_enable_x64", precision is np.float64)

    # What lies under a transparent pixel is arbitrary.
    seen = np.isfinite(pixels) & (True if picture.alpha is None else picture.alpha > 0)
    psf = np.asarray(_blur(args, pixels.shape[:2]), precision)
    solver = Tikhonov(progress=pixels.size >= _LONG_SOLVE)
    sol = deblur(pixels.astype(precision), psf, solver, weights=None if seen.all() else seen)
    print(f"done at step {np.max(sol.steps)}", file=sys.stderr)
    x = np.asarray(sol.x)
    if pixels.dtype.kind != "f":
        x = np.clip(np.rint(x), np.iinfo(pixels.dtype).min, np.iinfo(pixels.dtype).max)
    image_files.write(output, picture._replace(colours=x.astype(pixels.dtype)))
    print("lambda ", ", ".join(f"{lam:.3g}" for lam in np.asarray(sol.lam)))


def _demonstrate(args: argparse.Namespace, output: Path) -> None:
    from matplotlib.figure import Figure

    if args.psf or args.disc or args.gaussian:
        raise ValueError("A blur needs an IMAGE to restore.")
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


def _keep_compiled_programs() -> None:
    """So that the next image of the same size need not wait for the compiler. JAX's own settings win."""
    if jax.config.values["jax_compilation_cache_dir"] is None:
        jax.config.update("jax_compilation_cache_dir", platformdirs.user_cache_dir("jaxpgkb"))


if __name__ == "__main__":
    _keep_compiled_programs()
    warnings.formatwarning = lambda message, *_, **__: f"warning: {message}\n"
    main()
