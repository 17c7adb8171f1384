"""Bound the residual of a reaction-diffusion equation, from an equilibrated flux and the data."""

import functools
import math

import numpy as np
from basix import CellType
from dolfinx import fem

from dolfinx_recovery._base.collective import anywhere, reduce, total
from dolfinx_recovery._base.enclosure.projections import Aim
from dolfinx_recovery._base.expressions.symbolic import Expr
from dolfinx_recovery._base.forms.coefficients import CellCoefficients, Flag
from dolfinx_recovery._base.forms.weak_form import WeakForm
from dolfinx_recovery._base.mesh import reference
from dolfinx_recovery._base.mesh.places import place_of
from dolfinx_recovery._base.solvers.cell_system import CellBasis
from dolfinx_recovery.bounds.cell_means import CHEAP, Means, added_linearly
from dolfinx_recovery.bounds.diffusion.boundary_values import Extension
from dolfinx_recovery.bounds.diffusion.cell_terms import Terms
from dolfinx_recovery.bounds.diffusion.corners import Corners, sharpen_at_corners
from dolfinx_recovery.bounds.diffusion.leftover import Leftover
from dolfinx_recovery.bounds.diffusion.loads import EnclosedLoads
from dolfinx_recovery.bounds.diffusion.solution_size import solution_size
from dolfinx_recovery.bounds.family import ErrorSystem, ResidualBound
from dolfinx_recovery.equilibration.equilibrator import Equilibrated, Equilibration
from dolfinx_recovery.equilibration.flux_element import gradients
from dolfinx_recovery.equilibration.richer_flux import RicherEquilibration

UNBOUNDED_FLUX = (
    "The diffusion coefficient, or what else multiplies grad(v), cannot be enclosed near {}."
)
_FEW_CELLS, _DEAR = 100_000, 0.1  # when a richer flux is worth several times the time


class DiffusionFamily:
    """The `Family` of scalar equations with Lagrange elements."""

    def __init__(self, form: WeakForm, space: str, iterations: int | None) -> None:
        self._form, self._equilibration = form, Equilibration(form, space, iterations)
        self._cells: CellCoefficients  # as of the last equilibration
        self._sharpened = space == "RT" and iterations is None
        self._corners: Corners | None = None

    def bound_residual(self, share: float, enough: float = 0.0) -> ResidualBound:
        """Steps 2 to 7 of the proof."""
        form, comm, equilibration = self._form, self._form.comm, self._equilibration
        loads = EnclosedLoads(equilibration, self._equilibrate(for_bound=True), share)
        richer = None
        if self._needs_richer_flux(loads):
            other = EnclosedLoads(self._richer, self._richer.improve(loads.result), share)
            gain = total(comm, loads.terms.squares() - other.terms.squares())
            if gain > 0 and not other.reasons:  # its loads are harder to enclose
                equilibration, richer, loads = self._richer, self._richer, other
        result, terms, self._cells = loads.result, loads.terms, loads.result.cells
        algebraic, flux = reduce(comm, [terms.unbalanced, terms.flux @ terms.flux])
        if algebraic > CHEAP**2 * max(flux, enough**2):
            equilibration.cancel(result)  # bubbles cost less than Poincaré's inequality
            terms = Terms(equilibration, result)
            algebraic = max(total(comm, terms.flux @ terms.flux) - flux, 0)

        means = self._means(result, terms.means)
        rest = max(math.sqrt(total(comm, terms.squares())), enough)
        reasons = (*result.cells.reasons, *loads.reasons, *self._perturb(terms, Aim(rest, share)))
        cheap = means.bound_cheaply(rest)
        if cheap is None:
            terms.carry(outflows := means.carry_away(absorbing=True))
        algebraic += outflows.energy if cheap is None else total(comm, cheap[0])
        if not reasons and anywhere(comm, unbounded := terms.enclose_flux(Aim(rest, share))):
            reasons = (UNBOUNDED_FLUX.format(place_of(form.mesh, unbounded)),)
        missed, unknown = loads.missed + total(comm, terms.flux_slack), None
        if terms.unknown_means is not None:
            unknown = means.bound_unknown(terms.unknown_means, Aim(rest, share))
        self._corners = None
        if self._sharpened and not reasons:
            others = [] if cheap is None else [cheap[0]]
            others += [] if unknown is None else [unknown]
            self._corners = sharpen_at_corners(equilibration, result, terms, others)
        squares = terms.squares()
        if cheap is not None:
            squares = added_linearly(comm, squares, cheap[0]) if cheap[1] else squares + cheap[0]
        if unknown is not None:
            squares, missed = added_linearly(comm, squares, unknown), missed + total(comm, unknown)
        unseen = loads.unseen_share(terms.means) * algebraic
        parts = terms.parts() | {"algebraic": algebraic - unseen, "quadrature": missed + unseen}
        reasons = (*reasons, *dict.fromkeys(means.reasons))
        balanced = result.flux if richer is None else richer.in_plain_space(result.flux)
        return ResidualBound(squares, parts, reasons, balanced, means.energy_scale)

    def balanced_flux(self) -> fem.Function:
        """A flux that balances the loads as the form integrates them, whatever the solution."""
        equilibration = self._equilibration
        result = self._equilibrate(for_bound=False)
        flux, self._cells = result.flux, result.cells
        means = self._means(
            result, equilibration.norms.measure(flux, result.data, result.cells).means
        )
        equilibration.cancel(result)
        if not means.are_rounding(means.values):
            equilibration.carry(flux, means.carry_away(absorbing=False).through)
        return flux

    def extension(self, values: Expr) -> Extension:
        """Step 1 of the proof."""
        return Extension(self._form, values)

    def error_system(self) -> ErrorSystem:
        """The form's matrix with the coefficients' means, and without its Robin term."""
        form, cells = self._form, self._cells
        held = form.supports.dirichlet.copy()
        if cells.robin is not None:  # a large one holds the error as a Dirichlet condition does
            natural = form.supports.natural
            held[natural] |= cells.robin.mean * cells.reach[natural[0]] ** 2 > 20 * form.degree**2
        richer = None if self._corners is None else self._corners.lower_bound
        return ErrorSystem(*energy_system(form, cells, form.degree + 1), [held], richer=richer)

    def solution_size(self) -> float:
        """The norm of ``a^(1/2) grad(uh)``."""
        return solution_size(self._form, self._cells)

    def diagnosis(self) -> Leftover:
        """What the last equilibration found of the discrete residual."""
        return Leftover(self._form, vars(self).pop("_cells"))  # nothing else needs their memory

    def _equilibrate(self, for_bound: bool) -> Equilibrated:
        return self._equilibration.run(for_bound)

    @functools.cached_property
    def _richer(self) -> RicherEquilibration:
        return RicherEquilibration(self._equilibration)

    def _needs_richer_flux(self, loads: EnclosedLoads) -> bool:
        """Whether anisotropy makes the unbalanced loads dear, on a mesh that is small enough."""
        form, cells = self._form, loads.result.cells
        if not (
            self._sharpened
            and form.geometry.cell_type == CellType.tetrahedron
            and cells.found & Flag.ANISOTROPIC
            and form.degree <= 2
            and form.standard
            and not (self._equilibration.varying or form.supports.loaded_inside)
            and not (cells.reasons or loads.reasons)
            and form.mesh.topology.index_map(3).size_global <= _FEW_CELLS
        ):
            return False
        parts = loads.terms.parts()
        return parts["oscillation"] + parts["boundary"] > _DEAR**2 * parts["flux"]

    def _perturb(self, terms: Terms, aim: Aim) -> tuple[str, ...]:
        """Add what the residual has beyond the form's regions. Returns any reasons."""
        return ()

    def _means(self, result: Equilibrated, values: np.ndarray) -> Means:
        tables, facets = self._equilibration.tables, self._equilibration.facets
        return Means(self._form, tables, facets, result.cells, result.data, values)


def energy_system(
    form: WeakForm, cells: CellCoefficients, degree: int
) -> tuple[CellBasis, np.ndarray]:
    """The basis and the metric of the cells' energy, in Lagrange's space of a degree."""
    metric = cells.tensor
    if cells.reaction is not None:
        coupling = np.zeros((len(metric), form.geometry.dim))
        metric = np.column_stack([metric, coupling, cells.reaction.mean])
    return _basis(form.geometry.cell_type, degree, cells.reaction is not None), metric


@functools.cache
def _basis(cell: CellType, degree: int, with_values: bool) -> CellBasis:
    element = reference.lagrange(cell, degree)
    if not with_values:
        return CellBasis(gradients(element, degree - reference.is_simplex(cell)))
    return CellBasis(np.vstack([gradients(element, degree), reference.expand(element, degree)[0]]))
