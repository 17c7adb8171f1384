"""Values on each cell's own side of its facets, and on the other side."""

import basix
import numpy as np
import ufl
from ufl.corealg.traversal import unique_post_traversal

from dolfinx_recovery._base.expressions.symbolic import Expr
from dolfinx_recovery._base.forms.bernstein import INSET
from dolfinx_recovery._base.forms.regions import Region, RegionSampler
from dolfinx_recovery._base.mesh import reference
from dolfinx_recovery._base.mesh.halo import Halo


def side_sampler(
    region: Region, expression: Expr, points: np.ndarray, density: bool = False
) -> RegionSampler:
    """A sampler for points of the reference facet, on each facet of a region's cells in turn."""
    points = reference.on_all_facets(region.cell_type, points)
    if any(isinstance(node, ufl.classes.Conditional) for node in unique_post_traversal(expression)):
        # On the facet itself, a condition such as x < 0.5 would pick one side for both cells.
        points = points + INSET * (basix.geometry(region.cell_type).mean(axis=0) - points)
    return RegionSampler(region, expression, points, density)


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
