"""What a displacement leaves of its discrete equations."""

from collections.abc import Sequence

import numpy as np

from dolfinx_recovery._base.forms.weak_form import WeakForm
from dolfinx_recovery.bounds.residual_checks import ResidualChecks
from dolfinx_recovery.equilibration.stress.elastic_law import Weighted

_INFINITE = " Under a point load, the exact solution has infinite energy."


class ElasticLeftover(ResidualChecks):
    """The `Diagnosis` of a displacement. All is collective.

    Args:
        form: The form.
        residual: At each owned dof.
        stiffnesses: For each owned cell, about the diagonal entries of its matrix for degree 1.
        springs: The cells and facets that have springs.
    """

    def __init__(
        self,
        form: WeakForm,
        residual: np.ndarray,
        stiffnesses: np.ndarray,
        springs: Sequence[Weighted] = (),
    ) -> None:
        self._stiffnesses, self._springs = np.abs(stiffnesses) / form.geometry.dim**2, springs
        super().__init__(form, residual, self._stiffnesses.min(initial=np.inf), whole=True)

    def absorbed_error(self, negligible: float) -> float:
        """Nothing: the bound shows what springs take as algebraic."""
        return 0.0

    def reasons(self, algebraic_share: float) -> tuple[str, ...]:
        """The reason, if the solution is plainly that of another problem."""
        return tuple(reason + _INFINITE for reason in super().reasons(algebraic_share))

    def is_quadrature(self) -> bool:
        """Whether the solution meets its equations as DOLFINx integrates them."""
        return self.matters and not self._is_significant(self._form.assembled_residual())

    def _held_cells(self) -> np.ndarray:
        return self._form.supports.dirichlet.any(axis=1) | (self._sprung() > 0)

    def _sum_diagonal(self) -> np.ndarray:
        form, sizes = self._form, self._stiffnesses + self._sprung()
        nodes, star = form.space.dofmap.list[: len(sizes)], form.supports.star
        return np.bincount(
            nodes.ravel(), np.repeat(sizes, nodes.shape[1]), star.roots + star.leaves
        )

    def _sprung(self) -> np.ndarray:
        """The stiffness that each cell's springs have at a node."""
        sizes = np.zeros(len(self._stiffnesses))
        for part in self._springs:
            np.add.at(sizes, part.cells, part.sizes * np.einsum("cii->c", part.matrices))
        return sizes / self._form.space.dofmap.list.shape[1]
