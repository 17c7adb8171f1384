"""What ``uh`` leaves of its discrete equations, and what that says of how it was found."""

import functools
import math
from typing import Any

from mpi4py import MPI

import basix
import numpy as np

from dolfinx_recovery._base.collective import anywhere, largest, reduce, total
from dolfinx_recovery._base.conditions.stray_loads import SIGNIFICANT, StrayLoad, find_stray_load
from dolfinx_recovery._base.conditions.surfaces import facet_dofs, shared_mask
from dolfinx_recovery._base.forms.coefficients import CellCoefficients
from dolfinx_recovery._base.forms.load_balance import held_cells
from dolfinx_recovery._base.forms.supports import unmet
from dolfinx_recovery._base.forms.weak_form import Findings, WeakForm
from dolfinx_recovery._base.mesh import reference
from dolfinx_recovery._base.mesh.pieces import FloatingPieces
from dolfinx_recovery._base.solvers.cell_system import CellBasis, CellSystem
from dolfinx_recovery._base.solvers.cg import Stop

_SLIGHT = 0.01  # of the solution's size: a gap that counts as error, whatever caused it


class Leftover:
    """The residual that a form's last equilibration found. All is collective.

    Attributes:
        matters: Whether it is more than rounding.
    """

    def __init__(self, form: WeakForm, cells: CellCoefficients) -> None:
        found, form.findings = form.findings, Findings()
        self._form, self._cells, self._comm = form, cells, form.comm
        self._free = ~form.supports.constrained[: len(found.residual)]
        self._residual = residual = found.residual * self._free
        values = form.solution.x.array
        ends = [max(x.max(initial=0), -x.min(initial=0)) for x in (residual, values)]
        softest = cells.tensor[:, 0].min(initial=np.inf)
        if cells.reaction is not None:
            softest += cells.reaction.mean.min(initial=np.inf) / 100
        worst, self._size, softest = reduce(self._comm, [*ends, -softest], MPI.MAX) * [1, 1, -1]
        # This test spares the Galerkin solution the cost of any other.
        self.matters = worst > SIGNIFICANT * softest * self._size and self._is_significant()
        if self.matters and (cells.reasons or not found.whole):  # a skew tensor is not read whole
            self._residual = form.assembled_residual() * self._free
            self.matters = self._is_significant()
        self._check_gap()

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

    def reasons(self, algebraic_share: float) -> tuple[str, ...]:
        """The reason, if the solution is plainly that of another problem."""
        form = self._form
        if not self.matters or self._stray_load(self._residual, algebraic_share) is None:
            return ()
        # Where a point of the rule lies on a jump of the data, only DOLFINx knows what it saw.
        stray = self._stray_load(form.assembled_residual(), algebraic_share)
        return () if stray is None else (stray.reason,)

    def _is_significant(self) -> bool:
        noise = SIGNIFICANT * self._size * self._diagonal
        return anywhere(self._comm, np.abs(self._residual) > noise)

    def _check_gap(self) -> None:
        """Refuse a solution that misses its boundary values by far more than its equations."""
        form = self._form
        if form.boundary_gap is None:
            return
        gap = largest(self._comm, np.abs(form.boundary_gap))
        if gap > _SLIGHT * self._size:
            if largest(self._comm, np.abs(self._residual) / self._diagonal) < 1e-5 * gap:
                raise unmet(gap)

    def _stray_load(self, residual: np.ndarray, algebraic_share: float) -> StrayLoad | None:
        form, supports = self._form, self._form.supports
        boundary = supports.dofs_on(form.space, supports.natural, supports.star)
        stray = find_stray_load(
            form.solution, supports.star, residual, self._diagonal, supports.constrained, boundary
        )
        if stray is None or self._is_pin(stray):
            return None
        # An interpolant on a regular mesh leaves a balanced residual where the pattern ends, which
        # is as large as the error of a few cells.
        few_cells = 3 * total(self._comm, form.halo.owned) ** (-1 / form.geometry.dim)
        return None if stray.balanced and algebraic_share < min(few_cells, 0.4) else stray

    def _is_pin(self, stray: StrayLoad) -> bool:
        """Whether it is the quadrature's imbalance of floating pieces, left at one dof of each."""
        form, supports = self._form, self._form.supports
        dofs = form.space.dofmap.list[: form.halo.owned]
        held = held_cells(form, self._cells) | supports.constrained[dofs].any(axis=1)
        pieces = FloatingPieces(form.halo, held)
        floating = shared_mask(supports.star, dofs[pieces.labels < pieces.count])
        count, elsewhere = reduce(self._comm, [len(stray.nodes), np.sum(~floating[stray.nodes])])
        return count <= pieces.count and elsewhere == 0

    @functools.cached_property
    def _diagonal(self) -> np.ndarray:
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
        star.reverse(diagonal)
        return np.maximum(diagonal[: star.roots], 1e-200)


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
