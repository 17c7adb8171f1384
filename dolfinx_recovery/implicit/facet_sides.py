"""Values on each cell's own side of its facets."""

import basix
import numpy as np
import ufl
from ufl.corealg.traversal import unique_post_traversal

from dolfinx_recovery._base.expressions.symbolic import Expr
from dolfinx_recovery._base.forms.regions import Region, RegionSampler
from dolfinx_recovery._base.mesh import reference

_INSET = 1e-7  # keeps samples on their own side of a jump along a facet


def side_sampler(
    region: Region, expression: Expr, points: np.ndarray, density: bool = False
) -> RegionSampler:
    """A sampler for points of the reference facet, on each facet of a region's cells in turn."""
    points = reference.on_all_facets(region.cell_type, points)
    if any(isinstance(node, ufl.classes.Conditional) for node in unique_post_traversal(expression)):
        # On the facet itself, a condition such as x < 0.5 would pick one side for both cells.
        points = points + _INSET * (basix.geometry(region.cell_type).mean(axis=0) - points)
    return RegionSampler(region, expression, points, density)
