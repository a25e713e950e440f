"""How time and memory grow for a blocky model on a mesh, and for a surface through scattered points. In float32."""

import resource
from typing import Any

import numpy as np
import scipy.spatial

import jaxpgkb as pg

from .common import in_own_process, options, table, timed

Case = tuple[Any, np.ndarray, Any, np.ndarray]


def blocky(cells: int, rng: np.random.Generator) -> Case:
    """Two bodies in a mesh of random triangles. Each cell is read once, with noise."""
    mesh = scipy.spatial.Delaunay(rng.random((cells // 2, 2)))
    (east, north), n = mesh.points[mesh.simplices].mean(1).T, len(mesh.simplices)
    edges = np.c_[np.repeat(np.arange(n), 3), mesh.neighbors.ravel()]
    x = 1.0 * (np.hypot(east - 0.3, north - 0.4) < 0.2) - 0.5 * (east + north > 1.4)
    M = pg.Sparsity(n, pg.Incidence(edges[edges[:, 0] < edges[:, 1]], n))
    return pg.Identity(n), x + 0.2 * rng.standard_normal(n), M, x


def surface(points: int, rng: np.random.Generator) -> Case:
    """On a grid with a node for every four points."""

    def height(east: np.ndarray, north: np.ndarray) -> np.ndarray:
        return np.sin(20 * east * north) + np.exp(-((east - 0.3) ** 2 + (north - 0.6) ** 2) / 0.002)

    axis, places = np.linspace(0, 1, round(points**0.5 / 2)), rng.random((points, 2))
    b, x = height(*places.T) + 0.2 * rng.standard_normal(points), height(axis[:, None], axis)
    return pg.Interpolation([axis, axis], places), b, pg.GradientPenalty(x.shape, order=2), x


def _measure(case: Any, size: int) -> list[Any]:
    A, b, M, x = case(size, np.random.default_rng(0))
    sol, seconds = timed(lambda: pg.solve(A, np.float32(b), M, throw=False), 1)
    error, peak = np.linalg.norm(sol.x - x) / np.linalg.norm(x), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return [case.__name__, size, sol.engine, sol.status.name, int(sol.steps), float(error), seconds, peak / 2**20]


def main() -> None:
    args, rows = options(__doc__), []
    for case, size in [(blocky, 10**4), (blocky, 10**5), (surface, 10**5), (surface, 10**6)]:
        rows.append(in_own_process(_measure, case, size))
        print(rows[-1], flush=True)
    table(args.out / "scattered.md", ["Case", "Size", "Engine", "Status", "Steps", "Error", "Seconds", "GB"], rows)


if __name__ == "__main__":
    main()
