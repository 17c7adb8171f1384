"""The terms of the bound that each cell bounds by itself. docs/elasticity.md derives them."""

import numpy as np

from dolfinx_recovery._base.forms.weak_form import WeakForm
from dolfinx_recovery._base.mesh.patches import chunks_of
from dolfinx_recovery.bounds.elasticity.korn import CellConstants
from dolfinx_recovery.equilibration.stress.compliance import Compliances, unpacking
from dolfinx_recovery.equilibration.stress.split_element import lifting, mode_count, split_cell
from dolfinx_recovery.equilibration.stress.stress_data import StressData


class CellTerms:
    """Bounds the residual on each owned cell against the error's strain energy there.

    Attributes:
        constants: The cells' constants.
        weights: For each part of `StressData`, what a unit of its remainder adds on each row.
    """

    def __init__(self, form: WeakForm, cells: Compliances) -> None:
        self._form, self._cells, self._rows = form, cells, form.supports.natural[0]
        self.constants = constants = CellConstants(form.geometry.cell_type, cells)
        stress = np.sqrt(cells.softness() / (cells.floors * np.abs(cells.determinants)))
        self.weights = stress, constants.inside, constants.outside[self._rows]

    def of(self, data: StressData, distances: np.ndarray) -> dict[str, np.ndarray]:
        """Norms that add up, by name, given the distances to the raw stress's projection."""
        count, roots = len(distances), np.sqrt(self._cells.floors)
        raw, cells, facets = self._weighed([np.sqrt(part.remainders) for part in data])
        details = _lifted_details(self._form, self._cells, data.facets.modes)
        missed = [0.0 if part.missed is None else part.missed.norms for part in data]
        return {
            "flux": distances / roots + raw,
            "oscillation": cells,
            "boundary": facets + np.bincount(self._rows, details, count) / roots,
            "quadrature": np.sum(self._weighed(missed), axis=0),
        }

    def _weighed(self, norms: list) -> list[np.ndarray]:
        raw, cells, facets = (x * weights for x, weights in zip(norms, self.weights, strict=True))
        return [raw, cells, np.sqrt(np.bincount(self._rows, facets**2, len(cells)))]


def _lifted_details(form: WeakForm, cells: Compliances, modes: np.ndarray) -> np.ndarray:
    """For each natural facet, the norm of a stress that takes the modes above the tractions'.

    They have no force or torque. The trace inequality would bound them too, at 20 times the cost.
    """
    cell, dim = form.geometry.cell_type, form.geometry.dim
    first, (rows, sides) = mode_count(dim - 1, form.degree), form.supports.natural
    details, norms = modes[:, :, first:], np.zeros(len(rows))
    sizes = np.abs(modes).max(axis=(1, 2), initial=0)
    detailed = np.abs(details).max(axis=(1, 2), initial=0) > 1e-14 * sizes  # or else rounding
    for side in np.unique(sides[detailed]):
        table = lifting(cell, form.degree + 2).of_tractions[:, :, :, side, first:]
        table = table.reshape(len(table), -1, *table.shape[3:])
        for run in chunks_of(np.flatnonzero(detailed & (sides == side)), table[..., 0, 0].size):
            axes = cells.jacobians[rows[run]] @ split_cell(cell).frame
            stress = np.tensordot(np.linalg.solve(axes, details[run]), table, ([1, 2], [3, 2]))
            metric = np.tensordot(cells.metric[rows[run]], unpacking(len(table)), 1)
            norms[run] = np.sqrt(np.abs(np.sum(stress * (metric @ stress), axis=(1, 2))))
    return norms
