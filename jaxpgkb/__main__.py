"""A demonstration: blur a photograph, restore it, and save the two side by side."""

import argparse
import time
from pathlib import Path

import jax
from matplotlib.figure import Figure

from . import Convolution, GradientPenalty, TotalVariation, plot, problems, solve


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m jaxpgkb", description=__doc__)
    parser.add_argument("--size", type=int, default=256, help="pixels a side (default: %(default)s)")
    parser.add_argument("--noise", type=float, default=2e-3, help="relative noise level (default: %(default)s)")
    parser.add_argument("--edges", action="store_true", help="use total variation, not a gradient penalty")
    parser.add_argument("--float32", action="store_true", help="work in single precision")
    parser.add_argument("--output", type=Path, default="jaxpgkb-demo.png", help="the picture (default: %(default)s)")
    args = parser.parse_args()
    if args.size < 16 or not 0 < args.noise < 1:
        parser.error("--size must be at least 16, and --noise between 0 and 1")
    if not args.output.parent.is_dir():
        parser.error(f"--output: there is no folder {args.output.parent}")
    jax.config.update("jax_enable_x64", not args.float32)

    image = problems.photograph(args.size)
    A = Convolution(problems.disc_psf(max(args.size / 50, 1)), image.shape, boundary="reflect")
    problem = problems.observe(A, image, (TotalVariation if args.edges else GradientPenalty)(image.shape), args.noise)

    times = []
    for _ in range(2):
        start = time.perf_counter()
        sol = jax.block_until_ready(solve(problem.A, problem.b, problem.M))
        times.append(time.perf_counter() - start)
    print(f"error   {problem.error(sol.x):.4f} (blurred: {problem.error(problem.b):.4f})")
    print(f"lambda  {sol.lam:.3g}, chosen by GCV")
    print(f"steps   {sol.steps}")
    print(f"time    {times[1]:.2f} s ({times[0]:.1f} s with compilation)")

    figure = Figure(figsize=(7, 3.8), layout="constrained")
    plot.solution(sol, problem.b, ax=figure.subplots())
    figure.savefig(args.output, dpi=110)
    print(f"saved   {args.output}")


if __name__ == "__main__":
    main()
