"""What ``uh`` leaves of its discrete equations, and what that says of how it was found."""

import functools
import math
from typing import Any

import basix
import numpy as np

from dolfinx_recovery._base.collective import total
from dolfinx_recovery._base.conditions.surfaces import facet_dofs
from dolfinx_recovery._base.forms.coefficients import CellCoefficients
from dolfinx_recovery._base.forms.load_balance import held_cells
from dolfinx_recovery._base.forms.weak_form import Findings, WeakForm
from dolfinx_recovery._base.mesh import reference
from dolfinx_recovery._base.solvers.cell_system import CellBasis, CellSystem
from dolfinx_recovery._base.solvers.cg import Stop
from dolfinx_recovery.bounds.residual_checks import ResidualChecks


class Leftover(ResidualChecks):
    """The residual that a form's last equilibration found. All is collective."""

    def __init__(self, form: WeakForm, cells: CellCoefficients) -> None:
        found, form.findings, self._cells = form.findings, Findings(), cells
        softest = cells.tensor[:, 0].min(initial=np.inf)
        if cells.reaction is not None:
            softest += cells.reaction.mean.min(initial=np.inf) / 100
        whole = found.whole and not cells.reasons  # a skew tensor is not read whole
        super().__init__(form, found.residual, softest, whole)

    def absorbed_error(self, negligible: float) -> float:
        """About the part of the algebraic error that reaction or Robin terms keep local.

        The bound takes that part for an oscillation. Below ``negligible`` a rough value will do.
        """
        form, cells = self._form, self._cells
        if not self.matters or (cells.reaction is None and cells.robin is None):
            return 0.0
        squares = self._residual**2 / self._diagonal
        rough = math.sqrt(total(self._comm, squares))
        if rough < negligible or cells.reaction is None:
            return rough
        # The cell system has no Robin term, so the dofs that one acts on keep their rough share.
        supports, fixed = form.supports, form.supports.constrained
        if cells.robin is not None:
            films = tuple(side[cells.robin.mean > 0] for side in supports.natural)
            fixed = fixed | supports.dofs_on(form.space, films, supports.star)
        numbers = np.where(fixed, 0, np.arange(1, len(fixed) + 1, dtype=np.int32))
        coupling = np.zeros((form.halo.owned, form.geometry.dim))
        solver = CellSystem(
            self._comm,
            _basis(form.space.ufl_element()),
            np.column_stack([cells.tensor, coupling, cells.reaction.mean]),
            numbers[form.space.dofmap.list[: form.halo.owned]],
            supports.star,
        ).solver
        load, fixed = np.zeros(len(fixed)), fixed[: len(squares)]
        load[: len(squares)] = self._residual * ~fixed
        solver.load[:, 0] = load
        work = load @ solver.solve(Stop(steps=12)).ravel()
        return math.sqrt(abs(total(self._comm, work + squares[fixed].sum())))

    def _held_cells(self) -> np.ndarray:
        return held_cells(self._form, self._cells)

    def _sum_diagonal(self) -> np.ndarray:
        """About twice the stiffness matrix's diagonal, plus the lumped reaction and Robin terms."""
        form, cells, star = self._form, self._cells, self._form.supports.star
        stiffness, mass, facet_mass = _reference_diagonals(form.geometry.cell_type, form.degree)
        local = np.abs(np.nan_to_num(cells.tensor) @ stiffness)
        if cells.reaction is not None:
            local += cells.reaction.mean[:, None] * mass
        dofs, size = form.space.dofmap.list[: form.halo.owned], star.roots + star.leaves
        diagonal = np.bincount(dofs.ravel(), local.ravel(), size).astype(float)
        if cells.robin is not None:
            dofs = facet_dofs(form.space, form.supports.natural)
            diagonal += np.bincount(
                dofs.ravel(), np.outer(cells.robin.mean, facet_mass).ravel(), size
            )
        return diagonal


@functools.cache
def _basis(element: Any) -> CellBasis:
    """The gradients and the values of a UFL element's functions."""
    values, slopes = reference.expand(element.basix_element, element.degree)
    return CellBasis(np.ascontiguousarray(np.vstack([slopes[:, 0], values])))


@functools.cache
def _reference_diagonals(cell: basix.CellType, degree: int) -> tuple[np.ndarray, ...]:
    """For each dof: by entry of a packed tensor, its stiffness; its mass; its mass on a facet."""

    def lumped(cell: basix.CellType) -> np.ndarray:
        masses = np.sum(
            reference.expand(reference.lagrange(cell, degree), degree)[0][0] ** 2, axis=0
        )
        return masses * basix.cell.volume(cell) / masses.sum()

    slopes = reference.expand(reference.lagrange(cell, degree), degree)[1][:, 0]
    i, j = np.tril_indices(len(slopes))
    stiffness = 2 * (1 + (i != j))[:, None] * np.sum(slopes[i] * slopes[j], axis=1)
    return stiffness, lumped(cell), lumped(reference.facet_type(cell))
