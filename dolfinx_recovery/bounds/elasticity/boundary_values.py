"""The energy of an extension of the error in a displacement's Dirichlet values."""

import numpy as np

from dolfinx_recovery._base.collective import anywhere
from dolfinx_recovery._base.enclosure.projections import Aim
from dolfinx_recovery._base.expressions.symbolic import Expr
from dolfinx_recovery._base.forms.weak_form import WeakForm
from dolfinx_recovery.bounds.diffusion.boundary_values import Extension
from dolfinx_recovery.bounds.family import Energies, Extended


class RowExtensions:
    """The sum of a scalar extension of each component from its own facets. All is collective."""

    def __init__(self, form: WeakForm, values: Expr) -> None:
        self._count = form.halo.owned
        self._rows = {
            i: Extension(row, values[i])
            for i, row in enumerate(form.components)
            if anywhere(form.comm, row.supports.dirichlet)
        }

    def energies(self, aim: Aim) -> Energies:
        """By the triangle inequality on each cell."""
        found = [row.energies(aim) for row in self._rows.values()]
        roots = sum((np.sqrt(row.squares) for row in found), np.zeros(self._count))
        reasons = tuple(reason for row in found for reason in row.reasons)
        return Energies(roots**2, sum(row.slack for row in found), reasons[:1])

    def components(self) -> dict[int, Extended]:
        """Those that are held somewhere, as the last `energies` found them."""
        return {i: row.components()[0] for i, row in self._rows.items()}
