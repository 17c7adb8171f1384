"""Find the conditions that cut no cell, such as ``x[0] < 0.5`` along facets."""

from collections.abc import Iterable

import numpy as np
import ufl
from dolfinx.mesh import Mesh
from ufl import classes
from ufl.corealg.traversal import unique_pre_traversal

from dolfinx_recovery._base.collective import anywhere
from dolfinx_recovery._base.enclosure.ranges import ranges
from dolfinx_recovery._base.enclosure.taylor_models import Enclosure, Entities
from dolfinx_recovery._base.expressions.symbolic import Expr, terminals
from dolfinx_recovery._base.functions import cell_space, real_function
from dolfinx_recovery._base.mesh.geometry import Geometry

_FIXED = (classes.SpatialCoordinate, classes.ConstantValue, classes.MultiIndex, classes.Label)


def settled_conditions(
    mesh: Mesh, geometry: Geometry, expressions: Iterable[Expr]
) -> dict[Expr, Expr]:
    """For each such condition on the place alone, one on a DG0 Function to replace it. Collective.

    With those, data that jumps along facets is a polynomial on each cell, and needs no enclosure.
    """
    nodes = (node for expression in expressions for node in unique_pre_traversal(expression))
    found = (node.ufl_operands[0] for node in nodes if isinstance(node, classes.Conditional))
    cells = np.arange(len(geometry.nodes), dtype=np.int32)
    entities, changes, space = Entities(mesh, geometry, geometry.dim, cells), {}, None
    for condition in filter(_is_fixed, dict.fromkeys(found)):
        low, high = ranges(Enclosure(entities, ufl.conditional(condition, 1, 0)))
        if not anywhere(mesh.comm, ~(high - low < 0.5)):
            space = space or cell_space(mesh)
            holds = real_function(space, "holds")
            holds.x.array[space.dofmap.list[cells, 0]] = low[:, 0] > 0.5
            changes[condition] = ufl.gt(holds, 0.5)
    return changes


def _is_fixed(condition: Expr) -> bool:
    return all(isinstance(leaf, _FIXED) for leaf in terminals(condition))
