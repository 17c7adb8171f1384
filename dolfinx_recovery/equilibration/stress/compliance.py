"""The shape and the compliance of each cell."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from dolfinx_recovery._base.mesh.geometry import Geometry
from dolfinx_recovery._base.native.loader import Kernels
from dolfinx_recovery.equilibration.stress.split_element import mandel, split_cell


@dataclass(frozen=True)
class Compliances:
    """The owned cells. Symmetric matrices are lower triangles, row by row.

    Attributes:
        jacobians: The matrix ``J`` of the map from the reference cell.
        determinants: Its determinant.
        shapes: The inverse of ``J^T J``.
        compliances: The inverse of the mean stiffness, on symmetric tensors in the mesh's axes.
        metric: The same for densities in the regular frame.
        floors: The stiffness is at least this times its mean, on the whole cell. It is 0 or less
            where nothing shows that the stiffness is positive definite.
        stiffness_traces: The trace of the mean stiffness.
    """

    jacobians: np.ndarray
    determinants: np.ndarray
    shapes: np.ndarray
    compliances: np.ndarray
    metric: np.ndarray
    floors: np.ndarray
    stiffness_traces: np.ndarray

    def softness(self) -> np.ndarray:
        """The trace of the compliance, which bounds its eigenvalues."""
        size = self.shapes.shape[1]
        return self.compliances @ np.eye(size)[np.tril_indices(size)]


def measure_cells(
    geometry: Geometry, moduli: Iterable[tuple[np.ndarray, np.ndarray]]
) -> Compliances:
    """Invert the stiffness of each cell. Collective.

    Args:
        geometry: A mesh of affine simplices.
        moduli: Runs of cells, each with stiffnesses whose convex hull holds all those of a cell,
            ``(cells, controls, entries)``.
    """
    count, dim = len(geometry.nodes), geometry.dim
    entries = dim * (dim + 1) // 2
    weights = entries * (entries + 1) // 2
    shapes = [(dim, dim), (), (entries,), (weights,), (weights,), (), ()]
    found = Compliances(*(np.empty((count, *shape)) for shape in shapes))
    mesh = {"points": geometry.points, "nodes": geometry.nodes, "width": geometry.nodes.shape[1]}
    regular = {"regular": split_cell(geometry.cell_type).frame}
    kernels = Kernels(geometry.comm, __file__, mesh | regular | vars(found), DIM=dim)
    for cells, values in moduli:
        kernels.measure_cells(
            count=len(cells), cells=cells, moduli=values, controls=values.shape[1]
        )
    return found


def unpacking(size: int) -> np.ndarray:
    """The symmetric matrix for each entry of a lower triangle, ``(entries, size, size)``."""
    return np.ceil(mandel(size))
