"""Speed, work and memory, each beside a peer in the same run. Times exclude compilation."""

import itertools
import resource
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import jaxpgkb as pg
from jaxpgkb.linear.cg import jax_cg
from jaxpgkb.problem.arguments import read
from jaxpgkb.problem.normalise import normalise

from .common import count_products, defocus, distance, in_own_process, options, table, timed
from .comparisons import numpy_spr
from .peers import Deblur

Problem = pg.problems.Problem
Rows = Iterator[list[Any]]
"""What was run, seconds, relative error, and a remark."""


def ratio(theirs: float, ours: float) -> str:
    return f"we are {theirs / ours:.1f} times as fast" if theirs > ours else f"we cost {ours / theirs:.1f} of these"


def paper(p: Problem) -> Rows:
    rule = pg.Discrepancy(p.noise_norm)
    arrays = [np.asarray(v) for v in (p.A.psf, p.M.weights, p.b)]
    (x, count), peer = timed(lambda: numpy_spr(*arrays, 0.1, float(rule.target)), 1, warm=False)
    yield ["Algorithm 3 in NumPy, unpreconditioned CG to 1e-6", peer, float(p.error(x)), f"{count:,} products"]
    for label, solver in [
        ("`SPR(Discrepancy, alpha=0.1)`", pg.SPR(rule, alpha=0.1)),
        ("the same with `CG(rtol=1e-2)`", pg.SPR(rule, alpha=0.1, inner=pg.CG(rtol=1e-2))),
        ("`Tikhonov(Discrepancy)`", pg.Tikhonov(rule)),
        ("`Tikhonov(GCV)`, the default", pg.Tikhonov()),
    ]:
        default = isinstance(solver, pg.Tikhonov)
        sol, seconds = timed(lambda solver=solver: solver(p.A, p.b, p.M), 3 if default else 1)
        work = f"{count_products(p, solver)[1]:,} products" if default else f"{sol.steps} steps"
        yield [label, seconds, float(p.error(sol.x)), f"{peer / seconds:.0f} times as fast; {work}"]


@eqx.filter_jit
def known_lambda(A: pg.Operator, b: Any, M: pg.Operator, lam: Any, rtol: Any) -> Any:
    """One solve by our own preconditioned CG."""
    problem = normalise(read(A, b, M))[0]
    system, lam = problem.system, lam / problem.lam_unit
    precondition = pg.CG().prepare(system).at(lam)
    return problem.x_unit * jax_cg(lambda v: system.normal(v, lam), system.A.rmv(system.b), precondition, rtol, 5000)


def choosing(p: Problem) -> Rows:
    M, peer = pg.GradientPenalty(p.b.shape), Deblur(p.A, p.b)
    tolerances = 10 ** np.arange(-4, -12, -0.25)
    for rule in (pg.Discrepancy(p.noise_norm), pg.GCV()):
        name = type(rule).__name__
        sol, ours = timed(lambda rule=rule: pg.solve(p.A, p.b, M, pg.Tikhonov(rule)), 5)
        lam, exact = float(sol.lam), known_lambda(p.A, p.b, M, sol.lam, jnp.asarray(1e-13))
        accuracy = distance(sol.x, exact)
        yield [f"`Tikhonov({name})`, unweighted gradient penalty", ours, float(p.error(sol.x)), f"x to {accuracy:.0e}"]

        # Each peer gets the loosest tolerance at which its x is as accurate as ours.
        solvers = {"our preconditioned CG": lambda tol, lam=sol.lam: known_lambda(p.A, p.b, M, lam, jnp.asarray(tol))}
        if name == "Discrepancy":
            solvers["PyLops LSQR"] = lambda tol, lam=lam: peer.lsqr(lam, tol)
        for label, solve in solvers.items():
            tolerance = next(float(t) for t in tolerances if distance(solve(float(t)), exact) <= accuracy)
            x, seconds = timed(lambda solve=solve, t=tolerance: solve(t), 5)
            yield [f"{label}, handed that lambda", seconds, float(p.error(x.reshape(p.b.shape))), ratio(seconds, ours)]
        if name == "Discrepancy":
            x, seconds = timed(lambda r=rule, lam=lam, t=tolerance: peer.brent(float(r.target), lam, t), 1, False)
            yield ["PyLops LSQR in a Brent search", seconds, float(p.error(x.reshape(p.b.shape))), ratio(seconds, ours)]


def edges(p: Problem) -> Rows:
    TV, peer = pg.TotalVariation(p.b.shape), Deblur(p.A, p.b)
    sol, ours = timed(lambda: pg.solve(p.A, p.b, TV), 1)
    yield ["`TotalVariation`, GCV", ours, float(p.error(sol.x)), f"{sol.steps} steps"]
    bounded, seconds = timed(lambda: pg.solve(p.A, p.b, TV, bounds=(0, None)), 1)
    yield ["the same with x >= 0", seconds, float(p.error(bounded.x)), f"{bounded.steps} steps"]

    # Tune split Bregman with the true image, for the least error that it can reach.
    runs = {}
    for setting in itertools.product(float(sol.lam) * np.array([0.5, 1]), (1e-4, 3e-4, 1e-3), (20,)):
        errors = runs[setting] = []
        peer.split_bregman(*setting, 50, lambda x, errors=errors: errors.append(distance(x, p.x_true)))
    setting = min(runs, key=lambda s: min(runs[s]))
    goal = max(1.01 * min(runs[setting]), float(p.error(sol.x)))
    outer = 1 + int(np.argmax(np.array(runs[setting]) <= goal))
    x, seconds = timed(lambda: peer.split_bregman(*setting, outer), 1, False)
    yield ["PyLops split Bregman, tuned on the true image", seconds, float(p.error(x)), f"{outer} iterations"]

    for label, rule in (("GCV", pg.GCV()), ("handed lambda too", pg.Fixed(sol.lam))):
        for rtol in (1e-4, 1e-5, 1e-6):
            found, ours = timed(lambda s=pg.Tikhonov(rule, rtol=rtol): s(p.A, p.b, TV), 1)
            if p.error(found.x) <= p.error(x):
                break
        remark = f"{seconds / ours:.1f} times as fast"
        yield [f"`TotalVariation` to that error (rtol {rtol:g}), {label}", ours, float(p.error(found.x)), remark]


def gradients(p: Problem) -> Rows:
    def loss(arrays: Any, solver: Any) -> Any:
        psf, b, weights = arrays
        return p.error(solver(pg.Convolution(psf, b.shape), b, pg.GradientPenalty(b.shape, weights=weights)).x)

    def compiled(fn: Any, solver: Any) -> tuple[float, float]:
        arrays = p.A.psf, p.b, jnp.ones_like(p.b)
        program = jax.jit(lambda arrays: fn(arrays, solver)).lower(arrays).compile()
        repeats = 3 if isinstance(solver, pg.Tikhonov) else 1
        return timed(lambda: program(arrays), repeats, False)[1], program.memory_analysis().temp_size_in_bytes / 1e9

    rules = pg.Fixed(1e-4), pg.Discrepancy(p.noise_norm), pg.GCV()
    solvers = {f"Value and gradient, `Tikhonov({type(rule).__name__})`": pg.Tikhonov(rule) for rule in rules}
    solvers["the same with `rtol=1e-10, max_steps=3000`"] = pg.Tikhonov(rtol=1e-10, max_steps=3000)
    for label, solver in solvers.items():
        (value, _), (both, memory) = (compiled(fn, solver) for fn in (loss, jax.value_and_grad(loss)))
        yield [label, both, "", f"{both / value:.1f} times the value; {memory:.2f} GB"]
    seconds, memory = compiled(jax.value_and_grad(loss), pg.SPR(max_steps=100))
    yield ["Value and gradient, 100 `SPR` steps", seconds, "", f"{memory:.2f} GB"]


def measure_size(size: int) -> tuple[float, float, float, float]:
    """The time of the default solve and of an FFT, the error, and this process's peak memory."""
    jax.config.update("jax_enable_x64", True)
    image = jnp.tile(pg.problems.photograph(512), (size // 512, size // 512))
    p = pg.problems.observe(pg.Convolution(pg.problems.disc_psf(7), image.shape), image, noise=2e-3)
    solve = jax.jit(lambda p: pg.solve(p.A, p.b, p.M)).lower(p).compile()
    sol, seconds = timed(lambda: solve(p), 1, warm=False)
    fft = timed(lambda: jnp.fft.irfft2(jnp.fft.rfft2(image)), 20)[1]
    return seconds, fft, float(p.error(sol.x)), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def scaling(_: Problem) -> Rows:
    first = None
    for size in (512, 2048):
        seconds, fft, error, memory = in_own_process(measure_size, size)
        growth = f"; {seconds / first[0]:.0f} times as long, the FFT {fft / first[1]:.0f}" if first else ""
        first = first or (seconds, fft)
        yield [f"The default solve at {size} x {size}", seconds, error, f"peak {memory:.1f} GB{growth}"]


def sparse(_: Problem) -> Rows:
    rng, n = np.random.default_rng(0), 100_000
    matrix, x = scipy.sparse.random_array((n, n), density=20 / n, format="csr", rng=rng), rng.random(n)
    A, on_device = pg.as_operator(matrix), jnp.asarray(x)
    for label, op, theirs in (
        ("A x", A, matrix),
        ("A'x", A.T, matrix.T),
        ("A'x, inside a solve", A.prepared().T, matrix.T),
    ):
        product = jax.jit(lambda op, x: op @ x)
        ours, peer = (timed(lambda f=product, op=op: f(op, on_device), 30)[1], timed(lambda S=theirs: S @ x, 30)[1])
        yield [f"Sparse {label}, 2e6 entries", ours, "", f"{ours / peer:.1f} times SciPy's time"]


def main() -> None:
    parts = {part.__name__: part for part in (paper, choosing, edges, gradients, scaling, sparse)}
    args = options(__doc__, list(parts))
    p = defocus(args.data)
    for name in args.only:
        table(args.out / f"benchmark-{name}.md", ["Run", "Seconds", "Error", "Remark"], list(parts[name](p)))


if __name__ == "__main__":
    main()
