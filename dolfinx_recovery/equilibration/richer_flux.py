"""A flux of one degree more, for coarse tetrahedra in a strongly anisotropic material.

There, Poincaré's inequality has the weakest direction's constant, and the load that a flux leaves
unbalanced costs far more than the flux that would carry it.
"""

import basix
import numpy as np
from dolfinx import fem

from dolfinx_recovery.equilibration.equilibrator import Equilibrated, Equilibration
from dolfinx_recovery.equilibration.projected_data import Data
from dolfinx_recovery.equilibration.ridge_curls import best_of_all_curls


class RicherEquilibration(Equilibration):
    """For a conforming form whose flux is not varying. All is collective."""

    def __init__(self, plain: Equilibration) -> None:
        super().__init__(plain.form, "RT", None, plain.form.degree + 1)
        self._plain, self.facets = plain, plain.facets

    def improve(self, result: Equilibrated) -> Equilibrated:
        """Balance one more degree of the loads, and correct the flux by curls of that degree."""
        tables, space, cells, plain = self.tables, self.space, result.cells, self._plain
        data, element = self.projector.project(cells, enclosed=True)[0], plain.tables.element
        dofs = plain.space.read(result.flux, space.cells)
        dofs = dofs @ tables.element.dofs_of(element.fields, element.top).T
        self._add_higher_traces(dofs, data, self._films(cells))

        moments = np.zeros((self.facets.count, tables.sizes["MOMENTS"]))
        for rows in space.chunks():
            dofs[rows] -= space.lift(rows, moments, data.raw)
        dofs = self._with_bubbles(dofs, moments, data, result.strong)
        targets = space.targets(moments, data.raw, dofs)
        dofs += best_of_all_curls(self.form, tables, self.facets, space, cells.metric, targets)
        flux = space.from_moments(moments, data.raw, None, dofs)
        return Equilibrated(flux, cells, data, result.strong, self._sheet_fluxes(data)[1])

    def in_plain_space(self, flux: fem.Function) -> fem.Function:
        """A flux's interpolant, which balances the loads to the plain degree."""
        elements = self.tables.element.basix, self._plain.tables.element.basix
        matrix = basix.compute_interpolation_operator(*elements)
        return self._plain.space.from_cells(lambda rows: self.space.read(flux, rows) @ matrix.T)

    def _add_higher_traces(self, dofs: np.ndarray, data: Data, films: np.ndarray | None) -> None:
        """Those of the natural facets' loads, unless a stiff Robin term bounds them for less."""
        (cells, sides), known = self.form.supports.natural, self._plain.tables.facet_tests.shape[2]
        loads = data.facets.modes[:, known:] * (1 if films is None else films[:, None] == 0)
        lifts = self.tables.facet_lifts[sides, :, known:]
        np.add.at(dofs, cells, np.einsum("fdm,fm->fd", lifts, loads))
