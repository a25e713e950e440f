"""G on a signal, where A is banded and M is made of differences: a square-root information filter.

The sweep along the signal holds x by its differences, (x, Dx, ..., D^(k-1) x, and the k-th differences in A's window).
The penalty then acts on single unknowns, so nothing cancels however heavy the smoothing is, and Givens rotations
never square the condition number.

It takes short kernels and covariates too. They are no faster than by pGKB, but that cannot smooth a long signal heavily
in float32.

Reference: G. J. Bierman, Factorization Methods for Discrete Sequential Estimation, 1977.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..operators.transforms import by_parts
from ..plumbing.arrays import (
    Flag,
    LinearMap,
    Scalar,
    Vector,
    coefficients,
    combine,
    eps,
    largest,
    safe_divisor,
    sqrt,
    stop_gradient,
)
from ..plumbing.widths import scan_in_blocks
from ..problem.fidelity import Covariates, Deflated
from ..problem.scaled import System
from .base import Preconditioner
from .givens import Row, Triangle, plus


class Sweep(NamedTuple):
    """The factorisation of G / `scale`, with the solution for one b."""

    pivots: Float[Array, "steps state"]
    """For each k-th difference, its coefficients on the state that follows it, and its right-hand side."""
    weights: Float[Array, " steps"]
    last_rows: Float[Array, "state state+1"]
    last_weights: Float[Array, " state"]
    residuals: Float[Array, "steps rows"]
    scale: Scalar
    objective: Scalar
    """Its least value: the sum of the squares of the residuals."""
    log_determinant: Scalar
    """Up to a constant."""
    border: tuple[Vector, Vector] | None = None
    """For each covariate, what one deviation in its coefficient does to the `sides`."""
    border_weights: Vector | None = None
    """The pivots of the covariates' Schur complement."""

    @property
    def all_weights(self) -> list[Vector]:
        return [v for v in (self.weights, self.last_weights, self.border_weights) if v is not None]

    @property
    def sides(self) -> tuple[Vector, Vector]:
        return self.pivots[:, -1], self.last_rows[:, -1]

    @property
    def variances(self) -> tuple[Vector, Vector]:
        """Those of the `sides`, which are independent but for the `border`, if x has the covariance G^-1."""
        return 1 / (self.scale * safe_divisor(self.weights)), 1 / (self.scale * safe_divisor(self.last_weights))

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


def _terms(left: list[Row], pivots: Vector) -> tuple[Scalar, Scalar]:
    """What rows with no unknown left add to the objective, and what pivots add to the log determinant."""
    return jnp.asarray(sum(row.weight * row.entries[0] ** 2 for row in left)), jnp.log(safe_divisor(pivots))


class _Block(NamedTuple):
    """The least objective of a run of steps, as a function of the states at its two ends."""

    link: Triangle
    """On the last state, with further columns for the first."""
    seen: Triangle
    """On the first state alone."""

    @staticmethod
    def empty(size: int, rigid: Scalar) -> "_Block":
        """No steps: the term rigid |last - first|^2, with a weight so large that the two states are equal."""
        U, d = jnp.eye(size, size + 1, dtype=rigid.dtype), jnp.zeros(size, rigid.dtype)
        return _Block(Triangle.of(jnp.concatenate([U[:, :-1], -U], 1), d + rigid), Triangle.of(U, d))

    @staticmethod
    def join(before: Triangle, block: "_Block") -> tuple[Triangle, tuple[Scalar, Scalar]]:
        """Triangularise all the rows on (first state, last state). The lower half no longer has the first."""
        (own, link, seen), weights = zip(*(t.as_arrays() for t in (before, *block)), strict=True)
        size = len(own)
        alone = jnp.insert(jnp.concatenate([own, seen]), np.full(size, size), 0, axis=1)
        both = jnp.concatenate([link[:, size:-1], link[:, :size], link[:, -1:]], 1)
        rows = Row(jnp.concatenate([alone, both]), jnp.concatenate([weights[0], weights[2], weights[1]]))
        start = Triangle(jnp.eye(2 * size, 2 * size + 1, dtype=own.dtype), jnp.zeros(2 * size, own.dtype))
        whole, left = lax.scan(Triangle.observe, start, rows)
        U, d = whole.as_arrays()
        objective, logs = _terms([left._replace(entries=left.entries.T)], d[:size])
        return Triangle.of(U[size:, size:], d[size:]), (jnp.sum(objective), jnp.sum(logs))


class Banded(Preconditioner):
    """Step i takes in row i of A. Free unknowns before and after the signal make all the steps alike."""

    rows: Float[Array, "steps state"]
    """Those of A, on the state."""
    strengths: Float[Array, " steps+window"]
    """The weights of the k-th differences, over `m_norm`."""
    spans: Float[Array, "steps k"]
    ridge: Float[Array, " steps"] | None
    active: Float[Array, " steps"] | None
    """1 where x is held at a bound."""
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
        self.active = None if system.free is None else jnp.pad(~system.free, (before, 0)).astype(dtype)

        # A times every width-th unit vector gives its entries. Horner's scheme in x_{i+1} = x_i + span D x_i then
        # writes each row in terms of the state.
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

    def _step(self, old: Triangle, inputs: Any, weight: Scalar, linked: bool) -> tuple[Triangle, Row, list[Row]]:
        """The triangle on the next state, the pivot of the k-th difference that leaves, and the rest of the data."""
        (row, datum, strength, spans, on_x), k, size = inputs, self._order, self.rows.shape[1]
        # Add the newest k-th difference d, with the term strength d^2; then the term weight (row . state - datum)^2.
        new, further = old.inserted(k, strength), [0] * (size - 1) * linked
        observed = [Row([*row, *further, datum], jnp.broadcast_to(weight, datum.shape))]
        if on_x is not None:
            observed.append(Row([*(int(j == (0 if k else size - 1)) for j in range(size)), *further, 0], on_x))
        for i, row in enumerate(observed):
            new, observed[i] = new.observe(row)

        def advance(columns: list[Any]) -> list[Any]:
            """D^j x = (the next D^j x) - span * D^(j+1) x."""
            for j in range(k):
                following = j + 1 if j + 1 < k else size - 1
                columns[following] = plus(columns[following], -spans[j], columns[j])
            return columns

        new, pivot = new.with_columns(advance).eliminate()
        return jax.tree.map(lambda v, like: v + jnp.zeros_like(like), new, old), pivot, observed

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
        sweep = sweep._replace(border=border, border_weights=(sizes != 0) / safe_divisor(sizes) ** 2)  # type: ignore[arg-type]
        sides, last = sweep.moved(sweep.sides, -coefficients(theirs.basis, sweep.residuals))
        pivots, last_rows = sweep.pivots.at[:, -1].set(sides), sweep.last_rows.at[:, -1].set(last)
        residuals = theirs.remove(sweep.residuals)
        return sweep._replace(
            pivots=pivots,
            last_rows=last_rows,
            residuals=residuals,
            objective=jnp.sum(residuals**2),
            log_determinant=sweep.log_determinant - 2 * jnp.sum(jnp.log(jnp.abs(safe_divisor(sizes)))),
        )

    def _sweep(self, lam: Scalar, b: Vector) -> Sweep:
        (steps, size), k, lam = self.rows.shape, self._order, lam * self.m_norm
        root = stop_gradient(jnp.sqrt(lam))  # shared between the two terms, so that their squares stay in range
        weight, strengths = 1 / (lam / root), root * self.strengths  # the derivative of root / lam would square lam
        b = jnp.pad(b, (0, steps - len(b)))
        diagonal = None if self.ridge is None else root * self.ridge
        if self.active is not None:
            diagonal = self.active * stop_gradient(root + weight) / eps(b) ** 2 + (0 if diagonal is None else diagonal)

        def step(state: Triangle, inputs: Any) -> tuple[Triangle, Any]:
            state, pivot, left = self._step(state, inputs, weight, False)
            return state, ((pivot, [sqrt(row.weight) * row.entries[0] for row in left]), _terms(left, pivot.weight))

        def extend(block: _Block, inputs: Any) -> tuple[_Block, Any]:
            (link, pivot, left), seen = self._step(block.link, inputs, weight, True), block.seen
            for i, row in enumerate(left):
                seen, left[i] = seen.observe(row)
            return _Block(link, seen), _terms(left, pivot.weight)

        prior = jnp.concatenate([jnp.zeros(k, b.dtype), strengths[: size - 1 - k][::-1]])
        first = Triangle.of(jnp.eye(size - 1, size, dtype=b.dtype), prior)
        inputs = self.rows, b, strengths[-steps:], self.spans, diagonal
        empty = _Block.empty(size - 1, stop_gradient(largest(strengths) + weight) / eps(b))
        last, ((pivots, weights), left), sums = scan_in_blocks(step, first, inputs, empty, extend, _Block.join)
        (U, d), residuals = last.as_arrays(), jnp.stack(left, 1) / jnp.sqrt(weight)
        log_determinant = sums[1] + jnp.sum(jnp.log(safe_divisor(d)))
        return Sweep(jnp.stack(pivots, 1), weights, U, d, residuals, 1 / weight, sums[0] / weight, log_determinant)

    def dof(self, system: System, lam: Scalar) -> Scalar:
        moved, b = Banded(system, self.band), jnp.zeros_like(system.b)
        return -jax.jvp(lambda lam: moved.sweep(lam, b).log_determinant, (lam,), (lam,))[1]

    def correction(self, system: System, lam: Scalar, x: Vector, r: Vector, rtol: object, max_steps: object) -> Vector:
        if system.free is not None or system.linear_term is not None:
            return system.restrict(self.at(lam)(r))
        sweep = self.sweep(lam, system.b)  # under heavy smoothing r is mostly rounding error, and b has none
        return self.substitute(sweep, sweep.sides) - x

    def log_pivots(self, lam: Scalar) -> Vector:
        """They add up to log det(A'A / lam + M), but for a constant."""
        sweep = self.sweep(lam, jnp.zeros_like(self.rows[:, 0]))
        own, border = jnp.append(sweep.weights, sweep.last_weights), sweep.all_weights[2:]
        return jnp.log(safe_divisor(jnp.concatenate([own / stop_gradient(sweep.scale), *border])))

    def polynomials(self) -> Float[Array, "k n"]:
        """Those that the differences ignore."""
        spans, found = self.spans[self.band[0] :], jnp.zeros((0, len(self.spans) - self.band[0]), self.spans.dtype)
        for j in reversed(range(self._order)):
            sums = jnp.cumsum(spans[:, j] * found, 1) - spans[:, j] * found
            found = jnp.concatenate([jnp.ones_like(spans[:, :1].T), sums])
        return found

    def _step_back(self, state: Vector, pivot: Vector, side: Scalar, spans: Vector) -> tuple[Vector, Scalar]:
        """The state before, and its x."""
        k, differences = self._order, [oldest := side - jnp.sum(pivot[:-1] * state, 0)]
        for j in reversed(range(k)):
            differences.insert(0, state[j] - spans[j] * differences[0])
        lagged = jnp.concatenate([state[k:], oldest[None]])[1:]
        return jnp.concatenate([jnp.stack(differences)[:k], lagged]), differences[0]

    def _backwards(self, step: Any, last: Vector, sweep: Sweep, sources: Vector) -> Vector:
        """The outputs of `step` along x. It is affine in a state or a covariance: `_step_back` acts on each axis."""

        def output(state: Vector, inputs: Any) -> Any:
            state, value = step(state, inputs)
            return state, (value, None)

        def extend(block: tuple[Vector, Vector], inputs: Any) -> Any:
            T = jax.vmap(lambda v: self._step_back(v, inputs[0], jnp.zeros_like(inputs[1]), inputs[2])[0])(block[0])
            return (T, step(block[1], inputs)[0]), None

        def join(state: Vector, block: tuple[Vector, Vector]) -> Any:
            for _ in range(state.ndim):
                state = combine(state.T, block[0])
            return state + block[1], None

        inputs = sweep.pivots[::-1], sources[::-1], self.spans[::-1]
        empty = jnp.eye(len(last), dtype=last.dtype), jnp.zeros_like(last)
        return scan_in_blocks(output, last, inputs, empty, extend, join)[1][::-1][self.band[0] :]

    def substitute(self, sweep: Sweep, sides: tuple[Vector, Vector]) -> Vector:
        """Back substitution for x."""
        return self._backwards(lambda state, v: self._step_back(state, *v), sweep.last_state(sides[1]), sweep, sides[0])

    def variances(self, sweep: Sweep) -> Vector:
        """The diagonal of G^-1: the back substitution, applied to the covariance of the state."""

        def step(P: Vector, inputs: Any) -> tuple[Vector, Scalar]:
            pivot, variance, spans = inputs

            def back(v: Vector) -> Vector:
                state, x = self._step_back(v[:-1], pivot, v[-1], spans)
                return jnp.concatenate([state, x[None]])

            joint = jnp.pad(P, 2 * [(0, 1)] + variance.ndim * [(0, 0)]).at[-1, -1].set(variance)
            joint = jax.vmap(back, 1)(jax.vmap(back)(joint))
            return joint[:-1, :-1], joint[-1, -1]

        sides, last = sweep.variances
        root = jax.vmap(sweep.last_state)(jnp.diag(jnp.sqrt(last)))
        own = self._backwards(step, combine(root.T, root), sweep, sides)
        if sweep.border is None:
            return own
        return own + jnp.sum(jax.vmap(lambda sides: self.substitute(sweep, sides))(sweep.border) ** 2, 0)

    def at(self, lam: Scalar) -> LinearMap:
        sweep = self.sweep(lam, jnp.zeros_like(self.rows[:, 0]))
        variances = sweep.variances

        def solve(r: Vector) -> Vector:
            # G^-1 = S diag(variances) S', where S is the back substitution
            sides = jax.vjp(lambda s: self.substitute(sweep, s), sweep.sides)[1](r)[0]
            scaled = sides[0] * variances[0], sides[1] * variances[1]
            if sweep.border is not None:
                scaled = sweep.moved(scaled, jnp.add(*map(coefficients, sweep.border, sides)))
            return self.substitute(sweep, scaled)

        return lambda r: by_parts(solve, r)
