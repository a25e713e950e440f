"""A choice between two solves that only the values of the arrays can make.

An eager call sees those values before it compiles anything. A traced one must give the same answer, so it holds both.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..curves import Curve
from ..plumbing.arrays import Flag, Vector, select, when, zeros_from
from ..plumbing.closures import Hoisted
from ..solution import Solution


def either(first: Flag, solve_first: Callable[[], Solution], solve_second: Callable[[], Solution]) -> Solution:
    """Only one of the two runs. The engine that is named is that of the second, which serves any values."""
    solves = Hoisted(solve_first), Hoisted(solve_second)
    a, b = (
        when(flag, functools.partial(solve), zeros_from(solve))
        for flag, solve in zip((first, ~first), solves, strict=True)
    )
    curve = (
        a.curve
        and b.curve
        and _Either(*select(first, (a.curve.unit, a.curve.size), (b.curve.unit, b.curve.size)), first, a.curve, b.curve)
    )
    rows = max(len(a.history.lam), len(b.history.lam))

    def comparable(solution: Solution) -> Solution:
        history = jax.tree.map(lambda v: _padded(v, rows), solution.history)
        return dataclasses.replace(solution, history=history, engine=b.engine, curve=None)

    return dataclasses.replace(select(first, comparable(a), comparable(b)), curve=curve)


def _padded(v: Vector, rows: int) -> Vector:
    return jnp.pad(v, [(0, rows - len(v)), *(v.ndim - 1) * [(0, 0)]], constant_values=np.nan)


def _chosen(method: str) -> Any:
    return lambda self, lam: select(self.first, *(getattr(curve, method)(lam) for curve in (self.a, self.b)))


class _Either(Curve):
    first: Flag
    a: Curve
    b: Curve

    misfit, penalty, dof = _chosen("misfit"), _chosen("penalty"), _chosen("dof")
    residual_dof, normalisation = _chosen("residual_dof"), _chosen("normalisation")
