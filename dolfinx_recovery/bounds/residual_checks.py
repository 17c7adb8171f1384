"""Tell from its discrete residual whether ``uh`` belongs to the equation and the conditions."""

import functools
from abc import ABC, abstractmethod

from mpi4py import MPI

import numpy as np

from dolfinx_recovery._base.collective import anywhere, largest, reduce, total
from dolfinx_recovery._base.conditions.stray_loads import SIGNIFICANT, StrayLoad, find_stray_load
from dolfinx_recovery._base.conditions.surfaces import shared_mask
from dolfinx_recovery._base.forms.supports import unmet
from dolfinx_recovery._base.forms.weak_form import WeakForm
from dolfinx_recovery._base.mesh.pieces import FloatingPieces

_SLIGHT = 0.01  # of the solution's size: a gap that counts as error, whatever caused it


class ResidualChecks(ABC):
    """The part of a `Diagnosis` that serves a scalar and a vector alike. All is collective.

    Args:
        form: The form.
        residual: At each owned dof.
        softest: About this rank's least diagonal entry of the matrix.
        whole: Whether ``residual`` is that of the form, or only shows whether it vanishes.

    Attributes:
        matters: Whether it is more than rounding.
    """

    def __init__(self, form: WeakForm, residual: np.ndarray, softest: float, whole: bool) -> None:
        self._form, self._comm, self._block = form, form.comm, form.space.dofmap.bs
        self._free = ~form.supports.constrained[: len(residual)]
        self._residual = residual = residual * self._free
        values = form.solution.x.array
        ends = [max(x.max(initial=0), -x.min(initial=0)) for x in (residual, values)]
        worst, self._size, softest = reduce(self._comm, [*ends, -softest], MPI.MAX) * [1, 1, -1]
        # This test spares the Galerkin solution the cost of any other.
        self.matters = worst > SIGNIFICANT * softest * self._size and self._is_significant(residual)
        if self.matters and not whole:
            self._residual = form.assembled_residual() * self._free
            self.matters = self._is_significant(self._residual)
        self._check_gap()

    def reasons(self, algebraic_share: float) -> tuple[str, ...]:
        """The reason, if the solution is plainly that of another problem."""
        form = self._form
        if not self.matters or self._stray_load(self._residual, algebraic_share) is None:
            return ()
        # Where a point of the rule lies on a jump of the data, only DOLFINx knows what it saw.
        stray = self._stray_load(form.assembled_residual(), algebraic_share)
        return () if stray is None else (stray.reason,)

    @abstractmethod
    def _held_cells(self) -> np.ndarray:
        """Whether a facet or a term of the form holds each owned cell."""

    @abstractmethod
    def _sum_diagonal(self) -> np.ndarray:
        """This rank's part of about twice the matrix's diagonal, at each dof or block of dofs."""

    @functools.cached_property
    def _diagonal(self) -> np.ndarray:
        star, diagonal = self._form.supports.star, self._sum_diagonal().astype(float)
        star.reverse(diagonal)
        return np.maximum(diagonal[: star.roots], 1e-200)

    def _moves(self, residual: np.ndarray) -> np.ndarray:
        """About how far each free dof is from meeting its equation."""
        return np.abs(residual) * self._free / np.repeat(self._diagonal, self._block)

    def _is_significant(self, residual: np.ndarray) -> bool:
        return anywhere(self._comm, self._moves(residual) > SIGNIFICANT * self._size)

    def _check_gap(self) -> None:
        """Refuse a solution that misses its boundary values by far more than its equations."""
        form = self._form
        if form.boundary_gap is None:
            return
        gap = largest(self._comm, np.abs(form.boundary_gap))
        if gap > _SLIGHT * self._size:
            if largest(self._comm, self._moves(self._residual)) < 1e-5 * gap:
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
        """Whether it is the quadrature's imbalance of floating pieces, left where they are pinned.

        A solver pins one node of each for a scalar, and one for each dimension for a vector.
        """
        form, supports = self._form, self._form.supports
        dofs = form.space.dofmap.list[: form.halo.owned]
        constrained = supports.constrained.reshape(-1, self._block).any(axis=1)
        pieces = FloatingPieces(form.halo, self._held_cells() | constrained[dofs].any(axis=1))
        floating = shared_mask(supports.star, dofs[pieces.labels < pieces.count])
        count, elsewhere = reduce(self._comm, [len(stray.nodes), np.sum(~floating[stray.nodes])])
        return count <= self._block * pieces.count and elsewhere == 0
