"""A square-root information filter, which factorises G on a signal where A is banded and M is made of differences.

The problem is min |A x - b|^2 + lam x'Mx, where x'Mx is a weighted sum of squared k-th differences and perhaps a ridge.
Its matrix is G = A'A + lam M. A sweep along the signal holds x by its differences: the state is x, Dx, ..., D^(k-1) x,
and the k-th differences in the window that one row of A covers. The penalty then acts on single unknowns, so nothing
cancels however heavy the smoothing is, and Givens rotations never square the condition number.

The rows seen so far are summarised by a small `Triangle` on the state: a unit upper triangular matrix with a weight for
each row, so that the rotations take no square roots. Each step adds the newest k-th difference, rotates in one row of
A, moves the state on by one sample, and eliminates the oldest k-th difference. The eliminated row is that step's pivot.
Back substitution through the pivots is a linear map S from their right-hand sides, the "sides", to x. Then G^-1 = S
diag(variances) S', where the variances come from the inverse weights of the pivots. Covariates add a dense border to
the factorisation, which is handled by its Schur complement.

On a CPU the steps run in turn. On an accelerator, `scan_in_blocks` first summarises blocks of steps side by side, each
as a `_Block`, and then joins them. In the shapes below, "state" is the size of the state between two steps. During a
step, the newest k-th difference makes it one longer.

Short kernels and covariates are no faster here than by the Krylov engine in `pgkb/`, but that engine cannot smooth a
long signal heavily in float32.

Reference: G. J. Bierman, Factorization Methods for Discrete Sequential Estimation, 1977.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..operators.base import Operator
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

    pivots: Float[Array, "steps state+1"]
    """Each row holds a k-th difference's coefficients on the state that follows it, and then its right-hand side."""
    weights: Float[Array, " steps"]
    """The weight of each pivot."""
    last_rows: Float[Array, "state state+1"]
    """These rows, with `last_weights`, are the triangle on the last state."""
    last_weights: Float[Array, " state"]
    residuals: Float[Array, "steps rows"]
    """The weighted rows that each step leaves over, once all their unknowns have been eliminated."""
    scale: Scalar
    objective: Scalar
    """The least value of the objective is the sum of the squares of the residuals."""
    log_determinant: Scalar
    """log det(G / lam), plus a term that has no derivative but depends on lam through `scale`. Only derivatives of this
    field are meaningful. `Banded.log_pivots` gives values."""
    border: tuple[Vector, Vector] | None = None
    """For each covariate, the border holds the change in the `sides` for one standard deviation in its coefficient."""
    border_weights: Vector | None = None
    """These weights are the pivots of the covariates' Schur complement."""

    @property
    def all_weights(self) -> list[Vector]:
        return [v for v in (self.weights, self.last_weights, self.border_weights) if v is not None]

    @property
    def sides(self) -> tuple[Vector, Vector]:
        """The right-hand sides of the pivots and of the last triangle."""
        return self.pivots[:, -1], self.last_rows[:, -1]

    @property
    def variances(self) -> tuple[Vector, Vector]:
        """The variances of the `sides` if x has the covariance G^-1. The sides are independent but for the `border`."""
        return 1 / (self.scale * safe_divisor(self.weights)), 1 / (self.scale * safe_divisor(self.last_weights))

    def last_state(self, sides: Vector) -> Vector:
        """Return the last state, by back substitution in the last triangle with these right-hand sides."""
        for j in reversed(range(len(sides))):
            sides = sides.at[j].add(-jnp.sum(self.last_rows[j, j + 1 : -1] * sides[j + 1 :]))
        return sides

    @property
    def singular(self) -> Flag:
        return jnp.any(jnp.concatenate(self.all_weights) == 0)

    def moved(self, sides: tuple[Vector, Vector], coefficients: Vector) -> tuple[Vector, Vector]:
        """Return `sides` after each covariate's coefficient has changed by so many standard deviations."""
        return jax.tree.map(lambda side, border: side + combine(coefficients, border), sides, self.border)


def _terms(left: list[Row], pivots: Vector) -> tuple[Scalar, Scalar]:
    """Return what the fully eliminated rows `left` add to the objective, and what the `pivots` add to the log
    determinant.
    """
    return jnp.asarray(sum(row.weight * row.entries[0] ** 2 for row in left)), jnp.log(safe_divisor(pivots))


class _Block(NamedTuple):
    """The least objective of a run of steps, as a function of the states at its two ends."""

    link: Triangle
    """The link is the triangle on the last state, with further columns for the first state."""
    seen: Triangle
    """This triangle holds what the block's data say of the first state alone."""

    @staticmethod
    def empty(size: int, rigid: Scalar) -> "_Block":
        """Return a block of no steps: the term rigid |last - first|^2, whose vast weight makes the two states equal."""
        U, d = jnp.eye(size, size + 1, dtype=rigid.dtype), jnp.zeros(size, rigid.dtype)
        return _Block(Triangle.of(jnp.concatenate([U[:, :-1], -U], 1), d + rigid), Triangle.of(U, d))

    @staticmethod
    def join(before: Triangle, block: "_Block") -> tuple[Triangle, tuple[Scalar, Scalar]]:
        """Return the triangle on the block's last state, and the terms of the objective and the log determinant.

        `before` is the triangle on the first state. All the rows are triangularised on (first state, last state), after
        which the lower half no longer involves the first state.
        """
        (own, link, seen), weights = zip(*(t.as_arrays() for t in (before, *block)), strict=True)
        size = len(own)
        # The rows on the first state alone get zero columns for the last state.
        alone = jnp.insert(jnp.concatenate([own, seen]), np.full(size, size), 0, axis=1)
        # The columns of the link are reordered as (first state, last state, right-hand side).
        both = jnp.concatenate([link[:, size:-1], link[:, :size], link[:, -1:]], 1)
        own_weights, link_weights, seen_weights = weights
        rows = Row(jnp.concatenate([alone, both]), jnp.concatenate([own_weights, seen_weights, link_weights]))
        start = Triangle(jnp.eye(2 * size, 2 * size + 1, dtype=own.dtype), jnp.zeros(2 * size, own.dtype))
        whole, left = lax.scan(Triangle.observe, start, rows)
        U, d = whole.as_arrays()
        objective, logs = _terms([left._replace(entries=left.entries.T)], d[:size])
        return Triangle.of(U[size:, size:], d[size:]), (jnp.sum(objective), jnp.sum(logs))


def _rows_on_state(A: Operator, spans: Vector, band: tuple[int, int], window: int, dtype: Any) -> Vector:
    """Return the rows of the banded A, each written in terms of the state of its step.

    The columns are x, Dx, ..., D^(k-1) x, and then the k-th differences from the newest to the oldest.
    """
    (n,) = A.in_shape
    before, after = band
    width = before + after + 1
    k = spans.shape[1]
    # A comb has a 1 at every width-th place. A row of A meets one tooth of each comb, so the products give its entries.
    columns = jnp.arange(n, dtype=jnp.int32) + before
    combs = jax.vmap(A.mv)((columns % width == jnp.arange(width, dtype=jnp.int32)[:, None]).astype(dtype))
    steps = jnp.arange(n + before, dtype=jnp.int32)
    rows = jnp.zeros((n + before, k + 1), dtype)
    combs = jnp.pad(combs, ((0, 0), (0, n + before - combs.shape[1])))
    lagged = []
    # Horner's scheme in x_{i+1} = x_i + span D x_i takes in the entries of a row from the last to the first.
    for j in reversed(range(width)):
        moved = jnp.pad(rows[:, :k] * spans[j : j + n + before], ((0, 0), (1, 0)))
        in_signal = (steps + j >= before) & (steps + j < n + before)
        entry = jnp.where(in_signal, combs[(steps + j) % width, steps], 0)
        rows = (rows.at[:, k].set(0) + moved).at[:, 0].add(entry)
        on_difference = rows[:, k:]
        if j < window:
            lagged.append(on_difference)
    return jnp.concatenate([rows[:, :k], *lagged], 1)


class Banded(Preconditioner):
    """The inverse of a banded G, by a sweep whose step i takes in row i of A.

    The signal is padded at both ends with unknowns that no row of A sees, so that all the steps are alike. Their k-th
    differences have a weight of 1, and come out as zero.
    """

    rows: Float[Array, "steps state+1"]
    """The rows of A are written in terms of the state."""
    strengths: Float[Array, " steps+window-1"]
    """The strengths are the weights of the k-th differences, divided by `m_norm`."""
    spans: Float[Array, "steps k"]
    """The spans are the spacings in the recurrence (the next D^j x) = D^j x + span * D^(j+1) x."""
    ridge: Float[Array, " steps"] | None
    active: Float[Array, " steps"] | None
    """This mask is 1 where x is held at a bound."""
    m_norm: Scalar
    """The typical size of M, by which M is divided and lambda is multiplied."""
    covariates: Float[Array, "columns m"] | None
    band: tuple[int, int] = eqx.field(static=True)
    """A row of A reaches this many columns before and after the diagonal."""

    def __init__(self, system: System, band: tuple[int, int]) -> None:
        (n,) = system.A.in_shape
        before, after = band
        dtype = system.unit.dtype
        A = system.A
        self.covariates = None
        if isinstance(A, Deflated):
            self.covariates, A = A.covariates.basis, A.op
        M = system.M.differences().times(1 / system.m_norm)
        k = M.order
        width = before + after + 1
        window = max(width - k, 1)  # A row of A with `width` entries reaches this many k-th differences.
        self.strengths = jnp.pad(M.weights.astype(dtype), (before, k + window - 1), constant_values=1)
        spans = jnp.pad(M.spans.astype(dtype).T, ((before, width), (0, 0)), "edge" if k else "constant")
        self.spans = spans[: n + before]
        self.band = band
        self.m_norm = system.m_norm
        self.ridge = None if M.ridge is None else jnp.pad(M.ridge.astype(dtype), (before, 0))
        self.active = None if system.free is None else jnp.pad(~system.free, (before, 0)).astype(dtype)
        self.rows = _rows_on_state(A, spans, band, window, dtype)

    def refit(self, system: System) -> "Banded":
        return Banded(system, self.band)

    @property
    def _order(self) -> int:
        return self.spans.shape[1]

    def _step(self, old: Triangle, inputs: Any, weight: Scalar, linked: bool) -> tuple[Triangle, Row, list[Row]]:
        """Return the triangle on the next state, the pivot of the k-th difference that leaves, and the residual rows.

        If `linked`, the triangle has further columns for the first state of a `_Block`.
        """
        row, datum, strength, spans, weight_on_x = inputs
        k = self._order
        size = self.rows.shape[1]
        # Add the newest k-th difference d, with the term strength d^2; then the term weight (row . state - datum)^2.
        new = old.inserted(k, strength)
        further = [0] * (size - 1) if linked else []
        observed = [Row([*row, *further, datum], jnp.broadcast_to(weight, datum.shape))]
        if weight_on_x is not None:
            place_of_x = 0 if k else size - 1
            observed.append(Row([*(int(j == place_of_x) for j in range(size)), *further, 0], weight_on_x))
        for i, row in enumerate(observed):
            new, observed[i] = new.observe(row)

        def advance(columns: list[Any]) -> list[Any]:
            """Return the columns on the next state, by D^j x = (the next D^j x) - span * D^(j+1) x."""
            for j in range(k):
                following = j + 1 if j + 1 < k else size - 1
                columns[following] = plus(columns[following], -spans[j], columns[j])
            return columns

        new, pivot = new.with_columns(advance).eliminate()
        # Adding zeros gives each entry the shape and dtype that the loop carries.
        return jax.tree.map(lambda v, like: v + jnp.zeros_like(like), new, old), pivot, observed

    def sweep(self, lam: Scalar, b: Vector) -> Sweep:
        """Return the factorisation at lam, with the solution for the data b.

        Each covariate is swept as if it were data. The residuals of b are then fitted by the residuals of the
        covariates.
        """
        if self.covariates is None:
            return self._sweep(lam, b)
        padded = [jnp.pad(v, [(0, 0), (0, len(self.rows) - v.shape[1])]) for v in (b[None], self.covariates)]
        sweeps = jax.vmap(lambda v: self._sweep(lam, v))(jnp.concatenate(padded))
        sweep = jax.tree.map(lambda v: v[0], sweeps)
        # The covariates' residuals are orthonormalised as basis = mix residuals, so mix is the inverse Cholesky factor
        # of the Schur complement. A covariate that x fits at no cost leaves a residual that is mere rounding error
        # beside its norm of 1, and is dropped.
        residual_fit = Covariates(sweeps.residuals[1:], 1.0)
        border = tuple(
            combine(residual_fit.mix, side[1:]) for side in (sweeps.pivots[..., -1], sweeps.last_rows[..., -1])
        )
        sizes = jnp.diagonal(residual_fit.mix)
        sweep = sweep._replace(border=border, border_weights=(sizes != 0) / safe_divisor(sizes) ** 2)  # type: ignore[arg-type]
        sides, last = sweep.moved(sweep.sides, -coefficients(residual_fit.basis, sweep.residuals))
        pivots = sweep.pivots.at[:, -1].set(sides)
        last_rows = sweep.last_rows.at[:, -1].set(last)
        residuals = residual_fit.remove(sweep.residuals)
        return sweep._replace(
            pivots=pivots,
            last_rows=last_rows,
            residuals=residuals,
            objective=jnp.sum(residuals**2),
            log_determinant=sweep.log_determinant - 2 * jnp.sum(jnp.log(jnp.abs(safe_divisor(sizes)))),
        )

    def _sweep(self, lam: Scalar, b: Vector) -> Sweep:
        """Return the factorisation at lam and the solution for b, with no regard to covariates."""
        steps, size = self.rows.shape
        k = self._order
        lam = lam * self.m_norm
        # The misfit is divided by sqrt(lam) and the penalty multiplied by it, so that their squares stay in range.
        root = stop_gradient(jnp.sqrt(lam))
        weight = 1 / (lam / root)  # The derivative of root / lam would square lam.
        strengths = root * self.strengths
        b = jnp.pad(b, (0, steps - len(b)))
        diagonal = None if self.ridge is None else root * self.ridge
        if self.active is not None:  # A vast ridge pins the variables that are held at a bound.
            diagonal = self.active * stop_gradient(root + weight) / eps(b) ** 2 + (0 if diagonal is None else diagonal)

        def step(state: Triangle, inputs: Any) -> tuple[Triangle, Any]:
            state, pivot, left = self._step(state, inputs, weight, False)
            return state, ((pivot, [sqrt(row.weight) * row.entries[0] for row in left]), _terms(left, pivot.weight))

        def extend(block: _Block, inputs: Any) -> tuple[_Block, Any]:
            link, pivot, left = self._step(block.link, inputs, weight, True)
            seen = block.seen
            for i, row in enumerate(left):
                seen, left[i] = seen.observe(row)
            return _Block(link, seen), _terms(left, pivot.weight)

        # The first state has no penalty on x and its lower differences. Its k-th differences are listed newest first.
        prior = jnp.concatenate([jnp.zeros(k, b.dtype), strengths[: size - 1 - k][::-1]])
        first = Triangle.of(jnp.eye(size - 1, size, dtype=b.dtype), prior)
        inputs = self.rows, b, strengths[-steps:], self.spans, diagonal
        empty = _Block.empty(size - 1, stop_gradient(largest(strengths) + weight) / eps(b))
        last, ((pivots, weights), left), sums = scan_in_blocks(step, first, inputs, empty, extend, _Block.join)
        objective, log_pivots = sums
        U, d = last.as_arrays()
        residuals = jnp.stack(left, 1) / jnp.sqrt(weight)
        log_determinant = log_pivots + jnp.sum(jnp.log(safe_divisor(d)))
        return Sweep(jnp.stack(pivots, 1), weights, U, d, residuals, 1 / weight, objective / weight, log_determinant)

    def dof(self, system: System, lam: Scalar) -> Scalar:
        """Return the degrees of freedom, as minus the slope of log det(G / lam) in log(lam)."""
        moved = Banded(system, self.band)
        b = jnp.zeros_like(system.b)
        return -jax.jvp(lambda lam: moved.sweep(lam, b).log_determinant, (lam,), (lam,))[1]

    def correction(self, system: System, lam: Scalar, x: Vector, r: Vector, rtol: object, max_steps: object) -> Vector:
        """Return the step from x to the minimiser, given the residual r of the normal equations at x.

        Under heavy smoothing, r is mostly rounding error. So the minimiser is found from b where that is possible,
        which is without bounds or a linear term.
        """
        if system.free is not None or system.linear_term is not None:
            return system.restrict(self.at(lam)(r))
        sweep = self.sweep(lam, system.b)
        return self.substitute(sweep, sweep.sides) - x

    def log_pivots(self, lam: Scalar) -> Vector:
        """Return the logarithms of the pivots, which add up to log det(A'A / lam + M) but for a constant."""
        sweep = self.sweep(lam, jnp.zeros_like(self.rows[:, 0]))
        own = jnp.append(sweep.weights, sweep.last_weights)
        border = sweep.all_weights[2:]
        return jnp.log(safe_divisor(jnp.concatenate([own / stop_gradient(sweep.scale), *border])))

    def polynomials(self) -> Float[Array, "k n"]:
        """Return a basis of the polynomials whose k-th differences vanish."""
        spans = self.spans[self.band[0] :]
        found = jnp.zeros((0, len(self.spans) - self.band[0]), self.spans.dtype)
        for j in reversed(range(self._order)):
            sums = jnp.cumsum(spans[:, j] * found, 1) - spans[:, j] * found
            found = jnp.concatenate([jnp.ones_like(spans[:, :1].T), sums])
        return found

    def _step_back(self, state: Vector, pivot: Vector, side: Scalar, spans: Vector) -> tuple[Vector, Scalar]:
        """Return the state one step earlier, and the value of x there."""
        k = self._order
        oldest = side - jnp.sum(pivot[:-1] * state, 0)
        differences = [oldest]
        for j in reversed(range(k)):
            differences.insert(0, state[j] - spans[j] * differences[0])
        lagged = jnp.concatenate([state[k:], oldest[None]])[1:]
        return jnp.concatenate([jnp.stack(differences)[:k], lagged]), differences[0]

    def _backwards(self, step: Any, last: Vector, sweep: Sweep, sources: Vector) -> Vector:
        """Return the outputs of `step`, run from the `last` state backwards, in the order of x.

        `step` is affine in a state or in its covariance, with `_step_back` acting on each axis. So a block of steps is
        summarised by a transition matrix and an offset.
        """

        def output(state: Vector, inputs: Any) -> Any:
            state, value = step(state, inputs)
            return state, (value, None)

        def extend(block: tuple[Vector, Vector], inputs: Any) -> Any:
            transition, offset = block
            pivot, source, spans = inputs
            transition = jax.vmap(lambda v: self._step_back(v, pivot, jnp.zeros_like(source), spans)[0])(transition)
            return (transition, step(offset, inputs)[0]), None

        def join(state: Vector, block: tuple[Vector, Vector]) -> Any:
            transition, offset = block
            for _ in range(state.ndim):
                state = combine(state.T, transition)
            return state + offset, None

        inputs = sweep.pivots[::-1], sources[::-1], self.spans[::-1]
        empty = jnp.eye(len(last), dtype=last.dtype), jnp.zeros_like(last)
        _, outputs, _ = scan_in_blocks(output, last, inputs, empty, extend, join)
        return outputs[::-1][self.band[0] :]  # The free unknowns before the signal are dropped.

    def substitute(self, sweep: Sweep, sides: tuple[Vector, Vector]) -> Vector:
        """Return x by back substitution, for these right-hand sides."""
        return self._backwards(lambda state, v: self._step_back(state, *v), sweep.last_state(sides[1]), sweep, sides[0])

    def variances(self, sweep: Sweep) -> Vector:
        """Return the diagonal of G^-1, by applying the back substitution to the covariance P of the state."""

        def step(P: Vector, inputs: Any) -> tuple[Vector, Scalar]:
            pivot, variance, spans = inputs

            def back(v: Vector) -> Vector:
                state, x = self._step_back(v[:-1], pivot, v[-1], spans)
                return jnp.concatenate([state, x[None]])

            # joint = B diag(P, variance) B', where B is the map `back`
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

        return lambda r: by_parts(solve, r)  # G is real, so the real and imaginary parts of r are solved apart.
