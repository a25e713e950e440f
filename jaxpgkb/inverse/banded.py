"""G on a signal, where A is banded and M is made of differences: a square-root information filter.

The sweep along the signal holds x by its differences, (x, Dx, ..., D^(k-1) x, and the k-th differences in A's window).
The penalty then acts on single unknowns, so nothing cancels however heavy the smoothing is, and Givens rotations
never square the condition number.

References: G. J. Bierman, Factorization Methods for Discrete Sequential Estimation, 1977; W. M. Gentleman, J. Inst.
Math. Appl. 12, 1973, for rotations without square roots.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..arrays import Flag, LinearMap, Scalar, Vector, coefficients, combine, constant, eps, nonzero, sqrt
from ..model.fidelity import Covariates, Deflated
from ..model.system import System
from ..operators.transforms import by_parts
from .base import Inverse

Rows = Float[Array, "state state+1"]
"""A unit upper triangle, and a right-hand side in the last column."""
Weights = Float[Array, " state"]

_UNROLLED = 4
"""The longest state whose loops are written out."""
_NOISY_PENALTY = 1e-5
"""Of lam |M| eps^2. Beyond it, products with M show only the rounding of x, so no derivative can be had from them."""


class Sweep(NamedTuple):
    """The factorisation of G / `scale`, with the solution for one b."""

    pivots: Float[Array, "steps state"]
    """For each k-th difference, its coefficients on the state that follows it, and its right-hand side."""
    weights: Float[Array, " steps"]
    last_rows: Rows
    last_weights: Weights
    residuals: Float[Array, "steps rows"]
    """Their squares add up to the least value of the objective."""
    scale: Scalar
    border: tuple[Vector, Vector] | None = None
    """For each covariate, what one deviation in its coefficient does to the `sides`."""
    border_weights: Vector | None = None
    """The pivots of the covariates' Schur complement."""

    @property
    def all_weights(self) -> list[Vector]:
        return [v for v in (self.weights, self.last_weights, self.border_weights) if v is not None]

    @property
    def log_determinant(self) -> Scalar:
        return jnp.asarray(sum(jnp.sum(jnp.log(nonzero(v))) for v in self.all_weights))

    @property
    def sides(self) -> tuple[Vector, Vector]:
        return self.pivots[:, -1], self.last_rows[:, -1]

    @property
    def variances(self) -> tuple[Vector, Vector]:
        """Those of the `sides`, which are independent but for the `border`, if x has the covariance G^-1."""
        return 1 / (self.scale * nonzero(self.weights)), 1 / (self.scale * nonzero(self.last_weights))

    def last_state(self, sides: Vector) -> Vector:
        for j in reversed(range(len(sides))):
            sides = sides.at[j].add(-jnp.sum(self.last_rows[j, j + 1 : -1] * sides[j + 1 :]))
        return sides

    @property
    def singular(self) -> Flag:
        return jnp.any(jnp.concatenate(self.all_weights) == 0)

    def moved(self, sides: tuple[Vector, Vector], coefficients: Vector) -> tuple[Vector, Vector]:
        """`sides`, after a change of so many deviations in each covariate's coefficient."""
        return jax.tree.map(lambda side, border: side + combine(coefficients, border), sides, self.border)


class Banded(Inverse):
    """Step i meets row i of A. Free unknowns before and after the signal make all the steps alike."""

    rows: Float[Array, "steps state"]
    """Those of A, on the state."""
    strengths: Float[Array, " steps+window"]
    """The weights of the k-th differences, over `m_norm`."""
    spans: Float[Array, "steps k"]
    ridge: Float[Array, " steps"] | None
    held: Float[Array, " steps"] | None
    m_norm: Scalar
    covariates: Float[Array, "columns m"] | None
    band: tuple[int, int] = eqx.field(static=True)

    def __init__(self, system: System, band: tuple[int, int]) -> None:
        (n,), (before, after), dtype = system.A.in_shape, band, system.unit.dtype
        A, self.covariates = system.A, None
        if isinstance(A, Deflated):
            self.covariates, A = A.covariates.basis, A.op
        M = system.M.differences().times(1 / system.m_norm)
        k, width = M.order, before + after + 1
        window = max(width - k, 1)
        self.strengths = jnp.pad(M.weights.astype(dtype), (before, k + window - 1), constant_values=1)
        spans = jnp.pad(M.spans.astype(dtype).T, ((before, width), (0, 0)), "edge" if k else "constant")
        self.spans, self.band, self.m_norm = spans[: n + before], band, system.m_norm
        self.ridge = None if M.ridge is None else jnp.pad(M.ridge.astype(dtype), (before, 0))
        self.held = None if system.free is None else jnp.pad(~system.free, (before, 0)).astype(dtype)

        # Combs that are a window apart read off the entries. Horner's scheme then moves them onto the state.
        columns = jnp.arange(n, dtype=jnp.int32) + before
        combs = jax.vmap(A.mv)((columns % width == jnp.arange(width, dtype=jnp.int32)[:, None]).astype(dtype))
        steps, rows = jnp.arange(n + before, dtype=jnp.int32), jnp.zeros((n + before, k + 1), dtype)
        combs, lagged = jnp.pad(combs, ((0, 0), (0, n + before - combs.shape[1]))), []
        for j in reversed(range(width)):
            moved = jnp.pad(rows[:, :k] * spans[j : j + n + before], ((0, 0), (1, 0)))
            entry = jnp.where((steps + j >= before) & (steps + j < n + before), combs[(steps + j) % width, steps], 0)
            rows = (rows.at[:, k].set(0) + moved).at[:, 0].add(entry)
            lagged += [rows[:, k:]] * (j < window)
        self.rows = jnp.concatenate([rows[:, :k], *lagged], 1)

    def refit(self, system: System) -> "Banded":
        return Banded(system, self.band)

    @property
    def _order(self) -> int:
        return self.spans.shape[1]

    def _advance(self, row: Vector, spans: Vector) -> Vector:
        """Coefficients on a state, as coefficients on the next state and on the k-th difference between the two."""
        k, entries = self._order, [row[..., j] for j in range(row.shape[-1])]
        for j in range(k):
            following = j + 1 if j + 1 < k else self.rows.shape[1] - 1
            entries[following] = entries[following] - spans[j] * entries[j]
        return jnp.stack(entries, -1)

    def sweep(self, lam: Scalar, b: Vector) -> Sweep:
        """Each covariate is swept as b is. Their coefficients then fit b's residuals with theirs."""
        if self.covariates is None:
            return self._sweep(lam, b)
        padded = [jnp.pad(v, [(0, 0), (0, len(self.rows) - v.shape[1])]) for v in (b[None], self.covariates)]
        sweeps = jax.vmap(lambda v: self._sweep(lam, v))(jnp.concatenate(padded))
        sweep = jax.tree.map(lambda v: v[0], sweeps)
        theirs = Covariates(sweeps.residuals[1:], 1.0)  # a covariate that x fits at no cost leaves only its rounding
        border = tuple(combine(theirs.mix, side[1:]) for side in (sweeps.pivots[..., -1], sweeps.last_rows[..., -1]))
        sizes = jnp.diagonal(theirs.mix)
        sweep = sweep._replace(border=border, border_weights=(sizes != 0) / nonzero(sizes) ** 2)  # type: ignore[arg-type]
        sides, last = sweep.moved(sweep.sides, -coefficients(theirs.basis, sweep.residuals))
        pivots, last_rows = sweep.pivots.at[:, -1].set(sides), sweep.last_rows.at[:, -1].set(last)
        return sweep._replace(pivots=pivots, last_rows=last_rows, residuals=theirs.remove(sweep.residuals))

    def _sweep(self, lam: Scalar, b: Vector) -> Sweep:
        (steps, size), k, lam = self.rows.shape, self._order, lam * self.m_norm
        root = constant(jnp.sqrt(lam))  # shared between the two terms, so that their squares stay in range
        weight, strengths = 1 / (lam / root), root * self.strengths  # the derivative of root / lam would square lam
        b = jnp.pad(b, (0, steps - len(b)))
        unit = jnp.eye(size, size + 1, dtype=b.dtype)
        diagonal = None if self.ridge is None else root * self.ridge
        if self.held is not None:
            diagonal = self.held * constant(root + weight) / eps(b) ** 2 + (0 if diagonal is None else diagonal)

        def step(state: tuple[Rows, Weights], inputs: Any) -> tuple[tuple[Rows, Weights], Any]:
            row, datum, strength, spans, on_x = inputs
            # The newest k-th difference enters, known only by its penalty.
            U = _insert(_insert(state[0], k, jnp.zeros(size - 1, b.dtype), 1), k, unit[k], 0)
            U, d, residual = _observe(U, _insert(state[1], k, strength, 0), jnp.append(row, datum), weight)
            residual = residual[None]
            if on_x is not None:
                U, d, more = _observe(U, d, unit[0 if k else -1], on_x)
                residual = jnp.append(residual, more)
            U, d, pivot, pivot_weight = _eliminate(self._advance(U, spans), d)
            return (U, d), (pivot, pivot_weight, residual)

        first = jnp.concatenate([jnp.zeros(k, b.dtype), strengths[: size - 1 - k][::-1]])
        inputs = self.rows, b, strengths[-steps:], self.spans, diagonal
        last, (pivots, weights, residuals) = lax.scan(step, (unit[:-1, :-1], first), inputs)
        return Sweep(pivots, weights, *last, residuals / jnp.sqrt(weight), 1 / weight)

    def dof(self, system: System, lam: Scalar) -> Scalar:
        moved, b = Banded(system, self.band), jnp.zeros_like(system.b)
        return -jax.jvp(lambda lam: moved.sweep(lam, b).log_determinant, (lam,), (lam,))[1]

    def correction(self, system: System, lam: Scalar, x: Vector, r: Vector, rtol: object, max_steps: object) -> Vector:
        if system.free is not None or system.tilt is not None:
            return system.restrict(self.at(lam)(r))
        sweep = self.sweep(lam, system.b)  # under heavy smoothing r is mostly rounding error, and b has none
        return self.substitute(sweep, sweep.sides) - x

    def log_pivots(self, lam: Scalar) -> Vector:
        """They add up to log det(A'A / lam + M), but for a constant."""
        sweep = self.sweep(lam, jnp.zeros_like(self.rows[:, 0]))
        own, border = jnp.append(sweep.weights, sweep.last_weights), sweep.all_weights[2:]
        return jnp.log(nonzero(jnp.concatenate([own / constant(sweep.scale), *border])))

    def polynomials(self) -> Float[Array, "k n"]:
        """Those that the differences ignore."""
        spans, found = self.spans[self.band[0] :], jnp.zeros((0, len(self.spans) - self.band[0]), self.spans.dtype)
        for j in reversed(range(self._order)):
            sums = jnp.cumsum(spans[:, j] * found, 1) - spans[:, j] * found
            found = jnp.concatenate([jnp.ones_like(spans[:, :1].T), sums])
        return found

    def _step_back(self, state: Vector, pivot: Vector, side: Scalar, spans: Vector) -> tuple[Vector, Scalar]:
        """The state before, and its x."""
        k, differences = self._order, [oldest := side - jnp.sum(pivot[:-1] * state)]
        for j in reversed(range(k)):
            differences.insert(0, state[j] - spans[j] * differences[0])
        lagged = jnp.append(state[k:], oldest)[1:]
        return jnp.concatenate([jnp.stack(differences)[:k], lagged]), differences[0]

    def substitute(self, sweep: Sweep, sides: tuple[Vector, Vector]) -> Vector:
        """Back substitution for x."""
        inputs = sweep.pivots, sides[0], self.spans
        x = lax.scan(lambda state, row: self._step_back(state, *row), sweep.last_state(sides[1]), inputs, reverse=True)
        return x[1][self.band[0] :]

    def variances(self, sweep: Sweep) -> Vector:
        """The diagonal of G^-1: the back substitution, applied to the covariance of the state."""

        def step(P: Vector, inputs: Any) -> tuple[Vector, Scalar]:
            pivot, variance, spans = inputs

            def back(v: Vector) -> Vector:
                return jnp.append(*self._step_back(v[:-1], pivot, v[-1], spans))

            joint = jnp.pad(P, (0, 1)).at[-1, -1].set(variance)
            joint = jax.vmap(back, 1)(jax.vmap(back)(joint))
            return joint[:-1, :-1], joint[-1, -1]

        sides, last = sweep.variances
        root = jax.vmap(sweep.last_state)(jnp.diag(jnp.sqrt(last)))
        own = lax.scan(step, combine(root.T, root), (sweep.pivots, sides, self.spans), reverse=True)[1][self.band[0] :]
        if sweep.border is None:
            return own
        return own + jnp.sum(jax.vmap(lambda sides: self.substitute(sweep, sides))(sweep.border) ** 2, 0)

    def at(self, lam: Scalar) -> LinearMap:
        sweep = self.sweep(lam, jnp.zeros_like(self.rows[:, 0]))
        variances = sweep.variances

        def solve(r: Vector) -> Vector:
            sides = jax.vjp(lambda s: self.substitute(sweep, s), sweep.sides)[1](r)[0]
            scaled = sides[0] * variances[0], sides[1] * variances[1]
            if sweep.border is not None:
                scaled = sweep.moved(scaled, jnp.add(*map(coefficients, sweep.border, sides)))
            return self.substitute(sweep, scaled)

        return lambda r: by_parts(solve, r)


class ExactBanded(Banded):
    """For a G that is no more than its bands. CG would only add the rounding of its products."""

    def __init__(self, system: System, band: tuple[int, int]) -> None:
        super().__init__(system, band)

    def solve(
        self, system: System, lam: Scalar, G: LinearMap, rhs: Vector, rtol: object, max_steps: object, strict: Flag
    ) -> tuple[Vector, Flag]:
        inverse, good = self.at(lam), lam * self.m_norm * eps(lam) ** 2 < _NOISY_PENALTY
        spoil = jnp.where(good | ~strict, 1, jnp.nan).astype(lam.dtype)
        return lax.custom_linear_solve(G, rhs, lambda _, r: spoil * inverse(r), symmetric=True), good


def _insert(a: Vector, index: int, new: Vector, axis: int) -> Vector:
    before, after = jnp.split(a, [index], axis)
    return jnp.concatenate([before, jnp.expand_dims(new, axis), after], axis)


def _rotate(pivot_weight: Scalar, entry: Scalar, weight: Scalar) -> tuple[Scalar, Scalar, Scalar]:
    """Fold a row into a pivot: the pivot's new weight, the share of the row that it takes, and the row's weight."""
    total = pivot_weight + weight * entry * entry
    share = weight / nonzero(total)
    return total, share * entry, jnp.where(total == 0, weight, share * pivot_weight)


def _each_row(fn: Any, carry: Any, rows: Any, reverse: bool = False) -> Any:
    return lax.scan(fn, carry, rows, reverse=reverse, unroll=len(rows[0]) <= _UNROLLED)


def _observe(U: Rows, d: Weights, row: Vector, weight: Scalar) -> tuple[Rows, Weights, Scalar]:
    """Rotate a weighted row into the triangle. What is left of it is a residual."""

    def rotate(carry: tuple[Vector, Scalar], inputs: Any) -> tuple[tuple[Vector, Scalar], tuple[Vector, Scalar]]:
        (row, weight), (pivot, pivot_weight, j) = carry, inputs
        total, share, weight = _rotate(pivot_weight, row[j], weight)
        row = row - row[j] * pivot
        return (row, weight), (pivot + share * row, total)

    (row, weight), (U, d) = _each_row(rotate, (row, weight), (U, d, jnp.arange(len(d), dtype=jnp.uint32)))
    return U, d, sqrt(weight) * row[-1]


def _eliminate(U: Rows, d: Weights) -> tuple[Rows, Weights, Vector, Scalar]:
    """Gather the last unknown into one row, the pivot, and leave a triangle without it."""

    def rotate(carry: tuple[Vector, Scalar], inputs: Any) -> tuple[tuple[Vector, Scalar], tuple[Vector, Scalar]]:
        (pivot, pivot_weight), (row, entry, weight) = carry, inputs
        total, share, weight = _rotate(pivot_weight, entry, weight)
        row = row - entry * pivot
        return (pivot + share * row, total), (row, weight)

    rest = jnp.concatenate([U[:, :-2], U[:, -1:]], 1)
    pivot, triangle = _each_row(rotate, (rest[-1], d[-1]), (rest[:-1], U[:-1, -2], d[:-1]), reverse=True)
    return *triangle, *pivot
