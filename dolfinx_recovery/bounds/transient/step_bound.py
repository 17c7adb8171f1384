"""The bound on one step, for the user's equation with a time derivative added."""

import math
from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives

from dolfinx_recovery._base.collective import reduce, total
from dolfinx_recovery._base.expressions.symbolic import Expr, is_affine, terminals
from dolfinx_recovery._base.forms.validation import sides_of
from dolfinx_recovery._base.functions import cell_space, real_function
from dolfinx_recovery._base.schemes.scheme_form import SchemeForm
from dolfinx_recovery.bounds.transient.capacity import Capacity
from dolfinx_recovery.bounds.transient.instant import InstantBound
from dolfinx_recovery.bounds.transient.levels import PHASES, WEIGHTS, Copies, Level, Span, values_of
from dolfinx_recovery.bounds.transient.remainder import CUBIC, Remainder, Rest
from dolfinx_recovery.bounds.transient.skew_part import SkewPart
from dolfinx_recovery.bounds.transient.time_bubbles import (
    SQUARES,
    Correction,
    Corrector,
)

CHANGING = "The {} changes in time."
ROUGH_VELOCITY = "The velocity, or the capacity, cannot be enclosed."


@dataclass(frozen=True)
class StepBounds:
    """What a step adds: integrals over it.

    Attributes:
        space: Each owned cell's share of the square that is due to the mesh.
        time: The square that is due to the step.
        ripple: The square of `Rest.ripple`.
        bubbles: The squared energy norm of the correction to the parabola.
        drift: `Instant.drift`, with its sign.
        linear: What it adds to the bound itself, and not to its square.
        gap: The squared energy norm of what ``uh`` misses of its boundary values.
        size: The square of the solution's size.
        order: That of the scheme, as far as the residual shows it: 1 or 2.
        stray: The reason, if the residual looks like that of another problem.
    """

    length: float
    space: np.ndarray
    time: float
    ripple: float
    bubbles: float
    drift: np.ndarray | float
    linear: float
    gap: float
    size: float
    order: int
    reasons: tuple[str, ...]
    stray: tuple[str, ...]


class StepBound:
    """Works on copies of the user's objects. All is collective.

    Attributes:
        form: The steady equation, with the capacity times the rate of change among its loads.
    """

    def __init__(
        self,
        equation: ufl.equation.Equation,
        uh: fem.Function,
        steady: SchemeForm,
        time: fem.Constant,
        capacity: Expr,
    ) -> None:
        space, sides = uh.function_space, sides_of(equation)
        forms = [form for form, _ in sides]
        roots = [capacity, *(i.integrand() for form in forms for i in form.integrals())]
        leaves = [leaf for root in roots for leaf in terminals(root)]
        sources = [leaf for leaf in leaves if isinstance(leaf, fem.Function | fem.Constant)]
        self.copies = copies = Copies(space.mesh.comm, [time, *sources])
        unknown = copies.of[uh] if uh in copies.of else uh.copy()
        self._clock, capacity = copies.of[time], ufl.replace(capacity, copies.of)
        self._rate, drift = real_function(space, "rate"), real_function(cell_space(space.mesh), "d")
        self._orientation = fem.Constant(space.mesh, np.float64(1))
        storage = self._orientation * capacity * (self._rate + drift) * forms[0].arguments()[0]
        # With a rule of its own, so that the user's terms keep theirs.
        degree = estimate_total_polynomial_degree(storage) + 2 * (not steady.geometry.affine)
        storage = storage * ufl.dx(domain=space.mesh, degree=degree)
        signed = [sign * ufl.replace(form, copies.of) for form, sign in sides]
        self._skew = unskewed = None
        if steady.convection is not None:  # so that only the symmetric part acts on w
            b, d = steady.convection.velocities
            self._skew = SkewPart(space, ufl.replace(b - d, copies.of | {steady.sign: 1}))
            unskewed, skew = self._skew.z, self._skew.tested(forms[0].arguments()[0])
            signed.append(-skew * ufl.dx(space.mesh, degree=steady.fallback_degree))
        equation = ufl.equation.Equation(signed[0], -sum(signed[1:], storage))
        self.form = form = SchemeForm(equation, unknown, steady.supports)
        form.solution.x.array[:] = uh.x.array

        self.capacity = Capacity(form, capacity)
        self.capacity.measure()
        self._bound = InstantBound(form, self._rate, drift, unskewed, self.capacity)
        self._prepare()
        own = [x for x in (form.solution, self._rate, drift, unskewed) if x is not None]
        self._remainder = Remainder(form, self._clock, own)
        self._steady = True
        self._gap_norms: dict[Level, float] = {}

    def on(self, span: Span) -> StepBounds:
        """The bounds for a step."""
        form, bound, comm = self.form, self._bound, self.form.comm
        solutions, reasons = [level.solution for level in span.levels], self._unsteady(span)
        self._steady &= not (reasons or form.reasons)
        if not self._steady:
            for phase in 1.0, 0.0:
                self._set(span, phase, solutions)
                self.capacity.measure()
            self._prepare()
        found, stray = [], tuple[str, ...]()
        for phase in PHASES:
            self._set(span, phase, solutions)
            found.append(bound.residual())
            if phase == 0:
                stray = bound.family.stray_load(bound.cells, -found[-1].load)
        loads = np.array([each.load for each in found])
        correction = self._corrector.correct(span.length, loads, bound.answers(loads))
        if self._skew is not None and correction.bubbles is not None:
            correction = self._answered_again(span, solutions, correction)
        instants, energies = [], np.zeros(2)
        for i, phase in enumerate(PHASES):
            self._set(span, phase, solutions)
            answer, change = correction.answers[i], correction.change(i, span.length)
            instants.append(bound.evaluate(found.pop(0), answer, correction.squares[i], change))
            if phase == 0:
                size = bound.family.solution_size()
        if correction.bubbles is not None:
            energies[:] = [*map(bound.energy, correction.bubbles)]
        rest = self._remainder.on(span, self.capacity.least, bound.cells.reach)
        if self._skew is not None and correction.bubbles is not None:
            rest = self._with_skew_part(self._skew, rest, correction.bubbles[1])

        space = WEIGHTS @ np.array([each.space for each in instants])
        drift = sum(w * each.drift for w, each in zip(WEIGHTS, instants, strict=True))
        time, doubt = WEIGHTS @ [(each.time, each.doubt**2) for each in instants]
        time += (CUBIC * (rest.ripple + math.sqrt(energies[1]))) ** 2
        time += rest.on_slopes * (rest.on_slopes + 2 * math.sqrt(total(comm, space) + time))
        return StepBounds(
            length=span.length,
            space=span.length * space,
            time=span.length * time,
            ripple=span.length * rest.ripple**2,
            bubbles=span.length * SQUARES @ energies,
            drift=span.length * drift,
            linear=span.length * (math.sqrt(doubt) + rest.on_values),
            gap=span.length * self._gap_energy(span),
            size=span.length * size**2,
            order=correction.order,
            reasons=(*reasons, *(r for each in instants for r in each.reasons), *rest.reasons),
            stray=stray,
        )

    def gap_norm(self, level: Level) -> float:
        """The capacity's norm of what ``uh`` misses of its boundary values."""
        if level.gap is None:
            return 0.0
        self._rate.x.array[:] = level.gap
        return self.capacity.norm(self._rate)[0]

    def _answered_again(
        self, span: Span, solutions: list[np.ndarray], correction: Correction
    ) -> Correction:
        """The corrector takes the form for symmetric, so with convection its answers are off."""
        found = []
        for i, phase in enumerate(PHASES):
            self._set(span, phase, solutions)
            self._bound.shift(*correction.change(i, span.length) or ())
            found.append(self._bound.residual().load)
        answers = self._bound.answers(loads := np.array(found))
        squares = reduce(self.form.comm, np.sum(loads * answers, axis=1))
        return correction._replace(answers=answers, squares=np.abs(squares))

    def _with_skew_part(self, skew: SkewPart, rest: Rest, odd: np.ndarray) -> Rest:
        """With what the skew part makes of the odd bubble, beyond a parabola."""
        skew.z.x.array[: len(odd)] = odd
        skew.z.x.scatter_forward()
        values, slopes = skew.norms(self.form, self.capacity.expression, self._bound.cells.least)
        if math.isinf(values):
            return rest._replace(reasons=(*rest.reasons, ROUGH_VELOCITY))
        return rest._replace(
            on_values=rest.on_values + CUBIC * values, on_slopes=rest.on_slopes + CUBIC * slopes
        )

    def _set(self, span: Span, phase: float, solutions: list[np.ndarray]) -> None:
        span.set_copies(phase)
        self.form.solution.x.array[:] = span.at(phase, solutions)
        values_of(self._rate)[:] = span.slope(phase, solutions)

    def _unsteady(self, span: Span) -> tuple[str, ...]:
        """The proof needs a norm that stays, and a flux that is a parabola in time."""
        found, changing = {"capacity": [self.capacity.expression]}, set(span.changing)
        if self.form.convection is not None:
            found["velocity"] = list(self.form.convection.velocities)
        for term in self.form.terms:
            integrand = term.integrand
            found.setdefault("diffusion coefficient", []).append(integrand.diffusion)
            name = "Robin coefficient" if term.on_facets else "reaction coefficient"
            found.setdefault(name, []).append(integrand.reaction)
            moving = list(changing.intersection(terminals(integrand.flux)))
            if len(moving) > 1 or not all(is_affine(integrand.flux, x) for x in moving):
                found.setdefault("term that multiplies grad(v)", []).append(integrand.flux)
        return tuple(
            CHANGING.format(name)
            for name, parts in found.items()
            if any(not changing.isdisjoint(terminals(part)) for part in parts)
        )[:1]

    def _gap_energy(self, span: Span) -> float:
        """By the triangle inequality, so that each level's energy is found once."""
        known, self._gap_norms = self._gap_norms, {}
        for level in span.levels:
            if (norm := known.get(level)) is None:
                norm = 0.0 if level.gap is None else math.sqrt(self._bound.energy(level.gap))
            self._gap_norms[level] = norm
        shapes = np.abs([span.at(phase, list(np.eye(len(span.levels)))) for phase in PHASES])
        return float(WEIGHTS @ (shapes @ list(self._gap_norms.values())) ** 2)

    def _prepare(self) -> None:
        """Take the present values of the coefficients."""
        form = self.form
        whole = form.as_written()
        stiffness, mass = (
            expand_derivatives(ufl.derivative(whole, x)) for x in (form.solution, self._rate)
        )
        if form.convective:
            stiffness = 0.5 * (stiffness + ufl.adjoint(stiffness))
        form.measure_speed()
        self._bound.prepare(stiffness)
        self._orientation.value = form.sign.value  # the user may have written the negative
        self._corrector = Corrector(form, stiffness, mass)
