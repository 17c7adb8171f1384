"""The upper bound, from an equilibrated flux and the data alone. docs/proof.md proves it."""

import functools
import math
from dataclasses import dataclass

import numpy as np
from dolfinx import fem

from dolfinx_recovery._base.collective import reduce, total
from dolfinx_recovery._base.expressions.symbolic import Expr
from dolfinx_recovery._base.forms.weak_form import WeakForm
from dolfinx_recovery._base.functions import real_function
from dolfinx_recovery.bounds.cell_means import CHEAP, ROUNDING, Means
from dolfinx_recovery.bounds.diffusion.boundary_values import Extension
from dolfinx_recovery.bounds.diffusion.cell_terms import Terms
from dolfinx_recovery.bounds.lower_bound import LowerBound
from dolfinx_recovery.equilibration.equilibrator import Equilibration


@dataclass(frozen=True)
class Bounds:
    """What one evaluation found.

    Attributes:
        squares: The squared indicator of each owned cell.
        energy_scale: The energy norm of a change to each dof by its own size.
    """

    squares: np.ndarray
    parts: dict[str, float]
    reasons: tuple[str, ...]
    flux: fem.Function
    lower: float | None
    energy_scale: float


class Bound:
    """Bounds a form's energy error, whenever asked. Making one, and `evaluate`, is collective."""

    def __init__(
        self,
        form: WeakForm,
        space: str = "RT",
        iterations: int | None = None,
        dirichlet_data: Expr | None = None,
        lower: bool = False,
    ) -> None:
        self.form, self._equilibration = form, Equilibration(form, space, iterations)
        self._extension = None
        if dirichlet_data is not None:
            self._extension = Extension(form, dirichlet_data - form.solution)
        self._lower = LowerBound(form) if lower and not form.reasons else None

    def evaluate(self) -> Bounds:
        """The bounds for the form's present values."""
        comm, equilibration = self.form.comm, self._equilibration
        result = equilibration.run(for_bound=True)
        terms = Terms(equilibration, result)
        algebraic, flux = reduce(comm, [terms.unbalanced, terms.flux @ terms.flux])
        if algebraic > CHEAP**2 * flux:  # bubbles cost less than Poincaré's inequality
            equilibration.cancel(result)
            terms = Terms(equilibration, result)
            algebraic = max(total(comm, terms.flux @ terms.flux) - flux, 0)

        means = equilibration.means(result, terms.means)
        squares, of_means = self._with_means(terms, means)
        dirichlet = self._dirichlet_energies()
        parts = terms.parts() | {
            "algebraic": algebraic + of_means,
            "dirichlet": total(comm, dirichlet),
        }
        reasons, scale = (*result.cells.reasons, *means.reasons), means.energy_scale
        lower = None
        if self._lower is not None and not reasons:
            lower = max(self._lower.evaluate(result.cells) - ROUNDING * scale, 0.0)
        parts = {name: math.sqrt(square) for name, square in parts.items()}
        return Bounds(squares + dirichlet, parts, reasons, result.flux, lower, scale)

    def _with_means(self, terms: Terms, means: Means) -> tuple[np.ndarray, float]:
        """The squared indicators with the means accounted for, and the square of their part."""
        squares = terms.squares()
        rest = math.sqrt(total(self.form.comm, squares))
        cheap = means.bound_cheaply(rest)
        if cheap is None:
            outflows = means.carry_away(absorbing=True)
            terms.carry(outflows)
            return terms.squares(), outflows.energy
        extra, adds_linearly = cheap
        part = total(self.form.comm, extra)
        if adds_linearly and part > 0:  # so that the root of the sum is the sum of the roots
            ratio = math.sqrt(part) / rest
            return (1 + ratio) * (squares + extra / ratio), part
        return squares + extra, part

    def _dirichlet_energies(self) -> np.ndarray | float:
        if self._extension is not None:
            return self._extension.energies()
        if self.form.boundary_gap is None:
            return 0.0
        gap, extension = self._gap_extension
        gap.x.array[self.form.supports.constrained] = self.form.boundary_gap
        return extension.energies()

    @functools.cached_property
    def _gap_extension(self) -> tuple[fem.Function, Extension]:
        gap = real_function(self.form.space, "gap")
        return gap, Extension(self.form, gap)
