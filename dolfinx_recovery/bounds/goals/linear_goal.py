"""A goal as ``G(u) - F(u; z)``, with an affine ``G`` and any ``z`` of known boundary values."""

from collections.abc import Callable

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_recovery._base.collective import anywhere, total
from dolfinx_recovery._base.expressions.sampling import compile_form
from dolfinx_recovery._base.expressions.symbolic import Expr, contains, is_affine, substitute
from dolfinx_recovery._base.forms.integrals import Enclosed, Integral
from dolfinx_recovery._base.forms.weak_form import WeakForm
from dolfinx_recovery._base.functions import real_function
from dolfinx_recovery.bounds.goals import energies
from dolfinx_recovery.bounds.goals.fluxes import as_reactions
from dolfinx_recovery.bounds.goals.goal_terms import Goal

NONLINEAR_GOAL = "The goal is nonlinear in the solution, and has been linearised."


class LinearGoal:
    """Made after a form's `update`, and before a bound has chosen its sign. All is collective.

    Args:
        form: The problem.
        written: The user's goal.
        data: The exact boundary values, if they are not the solution's.

    Attributes:
        goal: ``G``. It is ``written`` itself if that needs no change.
        frozen: A copy of the discrete solution, at which ``G`` is linearised if it is not affine.
        reasons: Why the two goals are equal only approximately.
        misfits: As in `Reactions`, if there are any.
    """

    def __init__(self, form: WeakForm, written: Goal, data: Expr | None) -> None:
        self.form, solution = form, form.solution
        self.frozen = real_function(form.space, "frozen")
        self.frozen.x.array[:] = solution.x.array
        pieces, self._weight, self.reasons, misfits = as_reactions(
            form, written.pieces, self.frozen
        )
        self.misfits = misfits if self.reasons else None
        if data is not None:
            known = {solution: data}
            pieces = [p.with_goal(substitute(p.goal, known)) if p.firm else p for p in pieces]

        slopes = [p for p in written.pieces if p.on_facets and contains(p.goal, ufl.grad(solution))]
        curvature = energies.curvature_of(form, pieces)
        if curvature is None or not all(is_affine(piece.goal, solution) for piece in slopes):
            self.reasons += (NONLINEAR_GOAL,)
        least, most = curvature or (0.0, 0.0)
        self._energy, self._excess = (most, (0.0, 0.0)) if least == most else (0.0, (least, most))
        self._pure = bool(self._energy) and not (slopes or written.others)
        self._pure = self._pure and all(map(energies.is_pure, pieces))
        if self._energy:
            pieces = [energies.with_work_for_energy(piece, self._energy) for piece in pieces]
        same = all(new.goal is old.goal for new, old in zip(pieces, written.pieces, strict=True))
        self.goal = written if same else Goal(pieces, written.others)

    @property
    def energy(self) -> float:
        """The multiple of the energy in the goal, and of ``-u`` in the values of ``z``."""
        return self._energy * float(self.form.sign.value)

    @property
    def excess(self) -> list[float]:
        """What the linearisation leaves out is between these multiples of the squared error."""
        return sorted(end * float(self.form.sign.value) for end in self._excess)

    def dual_sign(self) -> int:
        """1 or -1 if the dual solution is that times `energy` times the primal one, and else 0."""
        form, gap = self.form, self.form.boundary_gap
        if not self._pure:
            return 0
        values = form.solution.x.array[form.supports.constrained] + (0 if gap is None else gap)
        return 1 if not anywhere(form.comm, values) else -int(energies.is_unloaded(form))

    def dual_values(self) -> fem.Function:
        """A Function with the boundary values of ``z``."""
        values, sign = real_function(self.form.space, "values"), float(self.form.sign.value)
        values.x.array[:] = -sign * self._weight.x.array - self.energy * self.form.solution.x.array
        return values


def enclose_goal(form: WeakForm, goal: Goal, tolerance: Callable[[float], float]) -> Enclosed:
    """The goal of the form's solution, as `Integral.enclose` has it. Collective."""
    integrands = [(piece.region, piece.goal) for piece in goal.integrands()]
    found = Integral(form, integrands, form.fallback_degree).enclose(tolerance)
    for other in goal.others:  # each alone, since DOLFINx 0.9 can mix up their rules
        (integral,) = other.integrals()
        if not (form.geometry.affine and form.degree_of(integral.integrand()) < np.inf):
            found = found._replace(place=found.place or "the interior facets or the points")
        value = total(form.comm, fem.assemble_scalar(compile_form(other)))
        found = found._replace(value=found.value + value)
    return found
