"""Values on the other side of each cell's facets."""

import numpy as np

from dolfinx_recovery._base.mesh.halo import Halo


class Across:
    """Looks across the facets of the owned cells. Calling it is collective.

    Attributes:
        interior: Whether each facet of each owned cell has another side.
    """

    def __init__(self, halo: Halo) -> None:
        self._halo, self._cells = halo, halo.neighbours[: halo.owned]
        numbers = halo.facets.cells
        self._sides = np.argmax(numbers[self._cells] == numbers[: halo.owned, :, None], axis=2)
        self.interior = self._cells >= 0

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """The other side's entries of ``(cells, facets, ...)``. Only `interior` ones are valid."""
        return self._halo.cells.extend(values)[self._cells, self._sides]
