"""Points that have the same reference coordinates in every cell."""

from mpi4py import MPI

import numpy as np

from dolfinx_recovery._base.mesh.patches import Patches
from dolfinx_recovery._base.native.loader import Kernels
from dolfinx_recovery.recovery.patches.ragged import running_sum


def load_kernels(comm: MPI.Comm) -> Kernels:
    """This module's kernels. Collective."""
    return Kernels(comm, __file__)


class Placement:
    """Nodes and their coordinates. Nothing here communicates.

    Args:
        kernels: The result of `load_kernels`.
        reference: A cell's nodes in the reference cell.
        cells: The nodes of each cell.
        count: The number of nodes.
        shapes: The geometry's shape functions at ``reference``.
        geometry: The rows of ``x`` that each cell is made from.
        x: The geometry's coordinates.

    Attributes:
        points: The coordinates of the nodes.
    """

    def __init__(
        self,
        kernels: Kernels,
        reference: np.ndarray,
        cells: np.ndarray,
        count: int,
        shapes: np.ndarray,
        geometry: np.ndarray,
        x: np.ndarray,
    ) -> None:
        self._kernels, self.reference, self.cells = kernels, reference, cells
        homes = np.full(count, -1, dtype=np.int32)
        kernels.find_homes(length=cells.size, nodes=cells, homes=homes)
        self._homes = {"count": count, "homes": homes, "width": len(reference)}
        self.points = np.zeros((count, x.shape[1]))
        kernels.locate(
            **self._homes,
            size=shapes.shape[1],
            shapes=np.ascontiguousarray(shapes),
            geometry=geometry,
            dim=x.shape[1],
            x=x,
            points=self.points,
        )

    def supports(
        self, hats: np.ndarray, vertices: np.ndarray, count: int
    ) -> tuple[Patches, np.ndarray]:
        """For each vertex, the nodes at which its hat function is not zero, and its values there.

        Args:
            hats: The hat functions at a cell's nodes, ``(nodes, corners)``.
            vertices: The vertices of each cell.
            count: The number of vertices.
        """
        inside, offsets = hats > 1e-12, np.zeros(count + 1, dtype=np.int32)
        arguments = self._homes | {
            "first": running_sum(inside.sum(axis=1)),
            "near": np.nonzero(inside)[1].astype(np.int32),
            "hats": hats[inside],
            "corners": hats.shape[1],
            "vertices": vertices,
            "ends": offsets,
        }
        self._kernels.sort_by_vertex(**arguments, entries=None, weights=None)
        np.cumsum(offsets, out=offsets, dtype=np.int32)
        entries, weights = np.empty(offsets[-1], dtype=np.int32), np.empty(offsets[-1])
        self._kernels.sort_by_vertex(**arguments, entries=entries, weights=weights)
        return Patches(offsets, entries), weights
