"""One sample of a request as a plain problem: checked, centred and scaled."""

import dataclasses

import equinox as eqx
from jaxtyping import Array, Bool

from ..operators.algebra import Congruent
from ..operators.base import Operator
from ..operators.structure import Structure
from ..operators.terms import Features, Term, site_sizes
from ..plumbing.arrays import Flag, Scalar, Vector, clip, dot, literal, stop_gradient
from .fidelity import Fidelity
from .system import System


class Problem(eqx.Module):
    """The user's problem in (x - `centre`) / `x_unit`. If it is not quadratic, `system` is its first model."""

    system: System
    fidelity: Fidelity
    term: Term | None
    """The penalty, unless it is quadratic."""
    bounds: tuple[Vector, Vector] | None
    centre: Vector | None
    """The prior mean, plus any constant offset."""
    x_unit: Scalar
    lam_unit: Scalar
    """The user's lambda over ours. It is 1, so that rules see the user's, unless that is too extreme for the dtype."""
    m_root: Scalar
    """Our M is the user's times the square of this, which might not fit the dtype."""
    first_estimate: Vector
    """The x at which `system` is linearised."""
    x0: Vector | None
    lam0: Scalar | None
    """With `x0`, a warm start."""
    valid: Flag
    """False if the input has failed its checks, so that no work should be done."""
    structures: tuple[Structure, Structure] = eqx.field(static=True)
    """Of the A and M in `system`."""

    @property
    def reweighted(self) -> bool:
        """Whether the weights of the penalty or of the data depend on x."""
        return self.term is not None or self.fidelity.noise is not None

    @property
    def quadratic(self) -> bool:
        return not self.reweighted and self.bounds is None

    def homogeneous(self) -> "Problem":
        """Without the linear term of an offset, which is zero but for its derivative."""
        return dataclasses.replace(self, system=self.system.homogeneous())

    def without_derivatives(self) -> "Problem":
        return stop_gradient(self.homogeneous())

    def nudged(self, change: Vector) -> "Problem":
        """With `change` added to the weighted data."""
        fidelity = dataclasses.replace(self.fidelity, b=self.fidelity.b + change)
        if fidelity.noise is not None:  # every model takes its b from there
            return dataclasses.replace(self, fidelity=fidelity)
        system = dataclasses.replace(self.system, b=fidelity.least_squares(None)[1])
        return dataclasses.replace(self, fidelity=fidelity, system=system)

    def holding(self, holds: Flag, weights: Vector | None) -> "Problem":
        """With these `weights` for those of the noise model, if it `holds` them."""
        return dataclasses.replace(self, fidelity=self.fidelity.holding(holds, weights))

    def unscaled(self, x: Vector) -> Vector:
        return self.x_unit * x if self.centre is None else self.x_unit * x + self.centre

    def start(self) -> Vector:
        """The x from which to minimise."""
        if self.x0 is not None:
            return self.clip(self.x0)
        trusts_data = self.fidelity.noise is None or self.fidelity.noise.trusts_data
        return self.clip(self.first_estimate if trusts_data else self.system.zeros())

    def lagged_penalty(self, x: Vector) -> Operator:
        """M, with the weights of a `Term` frozen at x."""
        return self.system.M if self.term is None else Congruent(self.term.linearize(self.x_unit * x), self.m_root)

    def penalty(self, x: Vector) -> Scalar:
        """x'Mx with that M."""
        system, over_sites = self.system, literal(0, self.x_unit.dtype)
        if self.term is not None:
            size = site_sizes(self.term.features(self.x_unit * x))
            scaled = self.m_root * (size / self.x_unit)
            over_sites = dot(scaled, self.term.weight(size) * scaled)
            if self.term._rest is None:
                return over_sites
            system = dataclasses.replace(system, M=Congruent(self.term._rest, self.m_root))
        return over_sites + system.penalty(x, system.penalty_gradient(x))

    def _weighted_at(self, x: Vector, scale: Scalar | None = None) -> System:
        if self.fidelity.noise is None:
            return self.system
        A, b = self.fidelity.least_squares(self.fidelity.fit(x, scale).weights)
        return dataclasses.replace(self.system, A=A, b=b)

    def lagged_model(self, x: Vector) -> System:
        """The quadratic problem with all weights frozen at x. Its gradient there is the true one."""
        system = self._weighted_at(x)
        return system if self.term is None else system.with_penalty(self.lagged_penalty(x))

    def descent(self, x: Vector, lam: Scalar, scale: Scalar | None = None) -> Vector:
        """Minus half the gradient of the objective. The noise's `scale` is estimated, unless it is given."""
        return dataclasses.replace(self._weighted_at(x, scale), M=self.lagged_penalty(x)).descent(x, lam)

    def curvature(self, x: Vector, flux: Features | None = None) -> System:
        """A system whose G is the Hessian at x, with that of `Term.newton` as M."""
        system = self._weighted_at(x)
        if self.term is None:
            return system
        return system.with_penalty(Congruent(self.term.newton(self.x_unit * x, flux).operator(), self.m_root))

    def newton_model(self, x: Vector, flux: Features | None = None) -> System:
        """The same, with the value and the gradient of `lagged_model` at x."""
        system = self.curvature(x, flux)
        if self.term is None:
            return system
        # y'Hy + 2 y't - x't, with t = (M - H) x, has the value and the gradient of y'My at y = x
        t = self.lagged_penalty(x).mv(x) - system.M.mv(x)
        return dataclasses.replace(system, linear_term=t, constant_term=-dot(x, t))

    def free(self, x: Vector) -> Bool[Array, "*n"] | None:
        """The variables that lie inside their bounds."""
        return None if self.bounds is None else (self.bounds[0] < x) & (x < self.bounds[1])

    def on_active_set(self, x: Vector) -> System:
        """`curvature`, with the other variables held."""
        return dataclasses.replace(self.curvature(x), free=self.free(x))

    def predicted_flux(self, x: Vector, flux: Features | None, moved: Vector) -> Features | None:
        """What the model at x predicts for `moved`."""
        return None if self.term is None else self.term.newton(self.x_unit * x, flux).flux(self.x_unit * moved)

    def clip(self, x: Vector) -> Vector:
        return x if self.bounds is None else clip(x, *self.bounds)
