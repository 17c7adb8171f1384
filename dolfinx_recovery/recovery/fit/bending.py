"""Patches of thin cells: how far they are bent, and the charts in which they are straight."""

import math
from typing import NamedTuple

import numpy as np

from dolfinx_recovery._base.mesh.patches import Patches
from dolfinx_recovery._base.mesh.reference import lagrange
from dolfinx_recovery._base.native.loader import Kernels
from dolfinx_recovery.recovery.patches.reachable_cells import Cover

# A patch is thin if its cells are this many times as long as thick. A right simplex with equal legs
# has about 2.
_ASPECT = {"boxes": 2.4, "simplices": 3.7}
# By dimension, the volumes below which a cell may be that thin, where a unit box has one.
_FLATNESS = {"boxes": (0, 0, 0.75, 0.8), "simplices": (0, 0, 0.55, 0.3)}
_BOW = 0.01  # an edge is bowed if it turns by more than eight times this


class Bends(NamedTuple):
    """Measures of some patches, in units of their cells' thickness. All are zero unless thin.

    Attributes:
        curved: One if the cells themselves are curved.
        sag: How far the patch leaves its tangent over the length of a cell.
        cubic: About how far a change of curvature takes it off its chart's quadratic.
        quartic: How far a circle with its curvature would leave that quadratic.
        swelling: The square of the cells' thickness across the chart's layers.
    """

    curved: np.ndarray
    sag: np.ndarray
    cubic: np.ndarray
    quartic: np.ndarray
    swelling: np.ndarray


class Bending:
    """Measures patches. Making one is collective, and using it is not.

    Attributes:
        kind: ``"simplices"`` or ``"boxes"``.
        thin: Whether each cell may be thin.
        bowed: Whether it is clearly curved.
    """

    def __init__(self, cover: Cover) -> None:
        geometry = cover.geometry
        linear = lagrange(geometry.cell_type, 1).tabulate(0, geometry.element.points)[0, :, :, 0]
        tables = {"nodes": cover.nodes, "x": cover.x, "linear": np.ascontiguousarray(linear)}
        self._dim, (nodes, corners) = geometry.dim, linear.shape
        self._kernels = Kernels(
            cover.comm, __file__, tables, DIM=self._dim, NODES=nodes, CORNERS=corners
        )
        self.kind = "simplices" if geometry.simplex else "boxes"
        flags = np.empty((2, cover.halo.size), dtype=np.int8)
        self._kernels.screen(
            count=cover.halo.size,
            flatness=_FLATNESS[self.kind][self._dim],
            bow=_BOW,
            thin=flags[0],
            bowed=flags[1],
        )
        self.thin, self.bowed = flags.view(bool)

    def __call__(self, cells: Patches) -> tuple[np.ndarray, Bends]:
        """The chart of each patch, as a row that is a `Chart` of chart.h, and its measures."""
        count, dim = len(cells.offsets) - 1, self._dim
        charts = np.empty((count, dim + dim**2 + math.comb(dim + 1, 3) + 1))
        measures = np.empty((count, len(Bends._fields)))
        self._kernels.survey(
            length=len(cells.batches),
            batches=cells.batches,
            offsets=cells.offsets,
            entries=cells.entries,
            aspect=_ASPECT[self.kind],
            charts=charts,
            measures=measures,
        )
        return charts, Bends(*measures.T)
