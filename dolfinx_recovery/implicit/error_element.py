"""The element of the local problems, and its functions on facets."""

import functools
import itertools

import basix
import numpy as np
from basix import CellType

from dolfinx_recovery._base.mesh import reference


class ErrorElement:
    """Lagrange's element of one degree more than the solution's.

    The *moments* of a flux on a facet are its integrals against the functions in `closures`.

    Attributes:
        closures: The functions that do not vanish on each facet.
        corners: The vertices of each facet.
    """

    def __init__(self, cell: CellType, degree: int) -> None:
        self.cell, self.degree, self.basix = cell, degree, reference.lagrange(cell, degree)
        self.closures = np.array(self.basix.entity_closure_dofs[-2], dtype=np.int32)
        self.corners = np.array(basix.topology(cell)[-2])

    def on_facets(self, points: np.ndarray) -> np.ndarray:
        """Each facet's functions at reference facet points, ``(facets, moments, points)``."""
        placed = reference.onto_facets(self.cell, points)
        values = np.array([self.basix.tabulate(0, x)[0, :, :, 0].T for x in placed])
        return np.take_along_axis(values, self.closures[:, :, None], axis=1)

    def shared_order(self, vertices: np.ndarray) -> np.ndarray:
        """An order of each facet's moments that both its cells agree on.

        Args:
            vertices: The global numbers of the vertices of each cell.

        Returns:
            Shape ``(cells, facets, moments)``.
        """
        orders = np.argsort(vertices[:, self.corners], axis=2)
        return self._orders[(np.arange(len(self.corners)), *orders.transpose(2, 0, 1))]

    @functools.cached_property
    def _orders(self) -> np.ndarray:
        """For each facet and order of its vertices, its nodes sorted by their hat functions."""
        hats = reference.lagrange(self.cell, 1).tabulate(0, self.basix.points)[0, :, :, 0].round(8)
        (facets, size), moments = self.corners.shape, self.closures.shape[1]
        orders = np.zeros((facets, *[size] * size, moments), dtype=np.int8)
        for facet, order in itertools.product(range(facets), itertools.permutations(range(size))):
            keys = hats[self.closures[facet]][:, self.corners[facet, order]]
            orders[(facet, *order)] = np.lexsort(keys.T)
        return orders


@functools.cache
def error_element(cell: CellType, solution_degree: int) -> ErrorElement:
    """The one instance of the element."""
    return ErrorElement(cell, solution_degree + 1)
