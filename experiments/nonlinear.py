"""Non-linear models: the choice of lambda, a survey from the field, and a PDE beside optimistix."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.ndimage
from matplotlib.figure import Figure

import jaxpgkb as pg

from .common import compare, gallery, options, table, timed

_DRAWS = 34


def _basin(x: Any) -> Any:
    """The gravity above a basin whose floor lies at the depth 0.1 exp(x)."""
    t = (np.arange(len(x)) + 0.5) / len(x)
    distances = np.linspace(0, 1, 101)[:, None] - t + 0.1 / len(x)
    return jnp.mean(jnp.log1p((0.1 * jnp.exp(x)) ** 2 / (distances**2 + 1e-4)), 1)


def _kinds() -> dict[str, tuple[Any, float, float]]:
    """A model, the mean of its x, and the greatest deviation."""
    return {
        "A magnetotelluric sounding": (pg.problems.sounding().A, 4.5, 2.0),
        "The depth of a basin, from gravity": (pg.NonLinear(_basin, 60), 0.0, 0.8),
        "A coefficient of a PDE, 12 x 12": (pg.problems.darcy(12).A, 0.0, 1.0),
    }


def draw(A: Any, level: float, deviation: float, seed: int) -> pg.problems.Problem:
    """A smooth random x, at an offset from the flat start, with noise of 0.1% to 3%."""
    rng = np.random.default_rng(seed)
    x = scipy.ndimage.gaussian_filter(rng.standard_normal(A.in_shape), rng.uniform(0.06, 0.15) * A.in_shape[0])
    x = level + rng.uniform(-0.5, 0.5) + rng.uniform(0.3, 1) * deviation * (x - x.mean()) / x.std()
    return pg.problems.observe(A, x, noise=10 ** rng.uniform(-3, -1.5), seed=seed)


def best_error(p: pg.problems.Problem, sol: pg.Solution) -> float:
    """Over four decades to each side of `sol.lam`, each solve starting from the last."""
    errors = [float(p.error(sol.x))]
    for direction in (-1, 1):
        x = sol.x
        for lam in sol.lam * 10 ** (direction * np.arange(0.25, 4.1, 0.25)):
            x = pg.solve(p.A, p.b, p.M, pg.Tikhonov(pg.Fixed(lam), inner=pg.Direct(), rtol=1e-5), x0=x, throw=False).x
            errors.append(float(p.error(x)))
            if errors[-1] > 1.5 * min(errors):
                break
    return min(errors)


def rule(args: Any, first_seed: int = 1000) -> None:
    rows = []
    for name, kind in _kinds().items():
        ratios, steps = [], []
        for seed in range(first_seed, first_seed + _DRAWS):
            p = draw(*kind, seed)
            sol = pg.solve(p.A, p.b, p.M, throw=False)
            ratio = float(p.error(sol.x)) / best_error(p, sol)
            if ratio > 1.5 or not sol.ok:
                print(f"{name}, seed {seed}: {ratio:.2f}, {sol.status.name}, {sol.steps} steps", flush=True)
            ratios.append((ratio, bool(sol.ok)))
            steps.append(int(sol.steps))
        all_of_them, successes = [r for r, _ in ratios], [r for r, ok in ratios if ok]
        rows.append([name, len(successes), np.median(all_of_them), max(successes), int(np.median(steps)), max(steps)])
    header = ["Model", f"Successes of {_DRAWS}", "Median", "Worst success", "Steps, median", "Most"]
    table(args.out / "nonlinear.md", header, rows)


class Survey:
    """pyGIMLi's simulator for a resistivity profile, in the logarithms of data and model."""

    def __init__(self, path: Path) -> None:
        from pygimli.physics import ert

        self.data = ert.load(str(path))
        self.data["k"] = ert.geometricFactors(self.data)
        self.manager = ert.ERTManager(self.data)
        self.manager.setMesh(self.manager.createMesh(self.data, paraDepth=70, paraMaxCellSize=60, quality=33))
        self.fop, self.seconds, self.jacobians = self.manager.fop, 0.0, 0
        self.mesh = self.fop.paraDomain
        self.fop.mesh()
        self.fop._core.setThreadCount(1)
        self.b, self.weights = np.log(np.array(self.data["rhoa"])), 1 / np.array(self.data["err"])
        self.mesh.createNeighborInfos()
        inner = [face for face in self.mesh.boundaries() if face.leftCell() and face.rightCell()]
        self.edges = [(face.leftCell().marker(), face.rightCell().marker()) for face in inner]

    def simulate(self, x: np.ndarray) -> np.ndarray:
        start = time.perf_counter()
        self.response = np.array(self.fop.response(np.exp(x)))
        self.seconds += time.perf_counter() - start
        return np.log(self.response)

    def sensitivity(self, x: np.ndarray) -> np.ndarray:
        """At the x of the last `simulate`. d log(f) / d log(m) = J m / f."""
        start = time.perf_counter()
        self.fop.createJacobian(np.exp(x))
        J = np.array(self.fop.jacobian()) * np.exp(x) / self.response[:, None]
        self.seconds, self.jacobians = self.seconds + time.perf_counter() - start, self.jacobians + 1
        return J


def survey(args: Any) -> None:
    import pygimli

    s, rows, sections = Survey(args.data / "bedrock.dat"), [], {}
    n = s.mesh.cellCount()
    model, M = pg.NonLinear(s.simulate, n, s.sensitivity), pg.gram(pg.Incidence(s.edges, n))
    for name, chosen in {"Discrepancy": pg.Discrepancy(len(s.b) ** 0.5), "GCV": pg.GCV()}.items():
        s.seconds, s.jacobians, start = 0.0, 0, time.perf_counter()
        sol = pg.solve(
            model, s.b, M, pg.Tikhonov(chosen, progress=True), weights=s.weights, x0=np.median(s.b), throw=False
        )
        seconds, chi2 = time.perf_counter() - start, np.asarray(sol.history.residual_norm[: sol.steps]) ** 2 / len(s.b)
        path = ", ".join(f"{v:.3g}" for v in chi2)
        rows.append([f"`{name}`", sol.status.name, s.jacobians, float(sol.lam), path, seconds, 1 - s.seconds / seconds])
        sections[name] = np.exp(np.asarray(sol.x))
        print(rows[-1], flush=True)
    sections["pyGIMLi, lambda 20"], seconds = timed(lambda: np.array(s.manager.invert(lam=20)), 1, warm=False)
    path = ", ".join(f"{v:.3g}" for v in s.manager.inv.chi2History[1:])
    rows.append(["pyGIMLi, lambda 20", "", len(s.manager.inv.chi2History) - 1, 20.0, path, seconds, ""])
    header = ["Rule", "Status", "Jacobians", "Lambda", "Chi squared after each step", "Seconds", "Our share"]
    table(args.out / "survey.md", header, rows)
    figure = Figure(figsize=(7, 6), layout="constrained")
    for ax, (name, section) in zip(figure.subplots(3), sections.items(), strict=True):
        drawn = pygimli.viewer.mpl.drawModel(ax, s.mesh, section, cMin=10, cMax=500, logScale=True, cMap="Spectral_r")
        ax.set(title=name, xlabel="", ylabel="depth (m)")
    figure.colorbar(drawn, ax=figure.axes, label="ohm m")
    figure.savefig(args.out / "survey.png", dpi=100)


def _time_to_reach(solver: Any, fn: Callable[..., Any], goal: Any, error: float, limit: float) -> tuple[float, float]:
    """The seconds that an optimistix solver takes to come within `error` of `goal`, up to `limit`; and how near."""
    x, rest = jnp.zeros_like(goal), (None, {})
    state = solver.init(fn, x, *rest, jax.eval_shape(fn, x, None)[0], None, frozenset())
    step = eqx.filter_jit(lambda x, state: solver.step(fn, x, *rest, state, frozenset())[:2])
    step(*step(x, state))
    start, distance = time.perf_counter(), np.inf
    while distance > error and time.perf_counter() - start < limit:
        x, state = step(x, state)
        distance = float(jnp.linalg.norm(x - goal) / jnp.linalg.norm(goal))
    return time.perf_counter() - start, distance


def pde(args: Any) -> None:
    import lineax
    import optimistix

    p = pg.problems.darcy(128)
    sol, seconds = timed(lambda: pg.solve(p.A, p.b, p.M), 1)
    exact = pg.solve(p.A, p.b, p.M, pg.Tikhonov(pg.Fixed(sol.lam), rtol=1e-9), x0=sol.x).x
    remaining = float(jnp.linalg.norm(sol.x - exact) / jnp.linalg.norm(exact))
    print(sol, f"{seconds:.1f} s, {remaining:.1e} from the minimiser, error {p.error(sol.x):.3f}", flush=True)
    gallery(args.out / "darcy.png", {"x": p.x_true, "data": p.b, "found": sol.x}, cmap="viridis")

    def residuals(x: Any, _: Any) -> Any:
        return (p.A.mv(x) - p.b, *(sol.lam**0.5 * jnp.diff(x, axis=axis) for axis in (0, 1))), None

    def objective(x: Any, _: Any) -> Any:
        return sum(jnp.sum(r**2) for r in residuals(x, None)[0]) / p.noise_norm**2, None

    inner = lineax.Normal(lineax.CG(rtol=1e-2, atol=0.0, max_steps=2000))
    peers = {
        "optimistix L-BFGS": (optimistix.LBFGS(0.0, 0.0), objective),
        "optimistix Levenberg-Marquardt, with CG": (
            optimistix.LevenbergMarquardt(0.0, 0.0, linear_solver=inner),
            residuals,
        ),
    }
    rows = []
    for name, (solver, fn) in peers.items():
        theirs, distance = _time_to_reach(solver, fn, exact, remaining, 3 * seconds)
        rows.append(["`darcy(128)`", seconds, name, theirs, f"from the minimiser: {remaining:.0e} and {distance:.0e}"])
    compare(args.out / "darcy.md", rows)


if __name__ == "__main__":
    parts = {"rule": rule, "survey": survey, "pde": pde}
    arguments = options(__doc__, list(parts))
    for part in arguments.only:
        if part != "survey" or arguments.data is not None:
            parts[part](arguments)
