"""Tractions that balance each cell, from the scalar patch problems of each row of the stress.

The tests of those problems hold the rigid motions, so a cell is balanced in torque too.
"""

import numpy as np

from dolfinx_recovery._base.forms.projection import Projected
from dolfinx_recovery._base.forms.weak_form import WeakForm
from dolfinx_recovery._base.native.loader import Kernels
from dolfinx_recovery.equilibration.moments import Balancer
from dolfinx_recovery.equilibration.oriented_facets import Facets
from dolfinx_recovery.equilibration.projected_data import Data
from dolfinx_recovery.equilibration.stress.compliance import Compliances
from dolfinx_recovery.equilibration.stress.stress_tables import StressTables


class RowBalancer:
    """Making one, and `balance`, is collective.

    Attributes:
        facets: The mesh's facets.
    """

    def __init__(self, form: WeakForm, tables: StressTables, mirrored: np.ndarray) -> None:
        self._form, self._tables = form, tables
        facets = [Facets(row, mirrored) for row in form.components]
        self.facets = facets[0]
        self._rows = [
            Balancer(row, tables.rows, own)
            for row, own in zip(form.components, facets, strict=True)
        ]
        sizes = {"DIM": form.geometry.dim, "MODES": tables.arrays["raw_modes"]}
        self._kernels = Kernels(form.comm, __file__, {"count": form.halo.owned}, **sizes)

    def balance(
        self, cells: Compliances, raw: np.ndarray, loads: np.ndarray, given: np.ndarray
    ) -> np.ndarray:
        """The tractions of each facet. On natural facets they are the data's projection.

        Args:
            cells: The cells.
            raw: The raw stress, ``(cells, entries, modes)``.
            loads: The cells' loads, ``(cells, dim, modes)``.
            given: Those of the form's natural facets, likewise.
        """
        tables, dim = self._tables, self._form.geometry.dim
        moments, nothing = tables.sizes["MOMENTS"], np.zeros(0)
        tractions, flux = np.empty((self.facets.count, moments, dim)), np.empty_like(raw[:, :dim])
        # The facets' weights follow the shear modulus, which the bulk modulus must not swamp.
        tensor = cells.shapes * (np.abs(cells.determinants) / cells.softness())[:, None]
        tested = np.zeros((len(raw), tables.sizes["NODES"]))
        for i, (row, balancer) in enumerate(zip(self._form.components, self._rows, strict=True)):
            self._kernels.stress_row(jacobians=cells.jacobians, raw=raw, row=i, flux=flux)
            tested[:, : loads.shape[2]] = loads[:, i, : tested.shape[1]]
            natural = given[~row.supports.firm[self._form.supports.natural], i, :moments]
            data = Data(flux, Projected(tested, nothing), Projected(natural, nothing))
            found = balancer.balance(data, tensor, None, None, None)
            tractions[:, :, i] = found @ tables.from_moments.T
        return tractions
