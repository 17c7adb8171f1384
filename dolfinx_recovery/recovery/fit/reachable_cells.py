"""The cells that this rank's patches can reach, cut apart at the borders of regions."""

import functools
from typing import Any

import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_recovery._base.collective import anywhere
from dolfinx_recovery._base.mesh.geometry import Geometry
from dolfinx_recovery._base.mesh.halo import Halo
from dolfinx_recovery._base.mesh.patches import label_pieces
from dolfinx_recovery.recovery.fit import placement, ragged
from dolfinx_recovery.recovery.fit.placement import Placement

REACH = 4  # no patch grows beyond this many layers of cells


class Cover:
    """The owned cells and their halo, with their geometry and regions. All is collective.

    Args:
        mesh: The mesh.
        labels: A number for each owned cell. Equal ones make a region.
        cuts: Instead, whether each facet of each owned cell is a border, from both its sides.

    Attributes:
        divided: Whether there are regions.
    """

    def __init__(
        self, mesh: Mesh, labels: np.ndarray | None = None, cuts: np.ndarray | None = None
    ) -> None:
        self.mesh, self.comm = mesh, mesh.comm
        self.divided = labels is not None or cuts is not None
        self.geometry, self.halo = Geometry(mesh), Halo(mesh, REACH)
        self._labels, self._cuts = labels, cuts
        ragged.load_kernels(self.comm)
        self._placing = placement.load_kernels(self.comm)
        nodes = self.halo.number(self.geometry.nodes, mesh.geometry.index_map())
        self._nodes, self._x = nodes.cells, nodes.star.extend(self.geometry.points)

    @functools.cached_property
    def neighbours(self) -> np.ndarray:
        """The cell of the same region across each facet of each cell, or -1."""
        neighbours = self.halo.neighbours
        if self._labels is not None:
            labels = self.halo.cells.extend(self._labels)
            return np.where(labels[neighbours] == labels[:, None], neighbours, np.int32(-1))
        if self._cuts is not None:
            cuts = self.halo.cells.extend(self._cuts.astype(np.int32))
            return np.where(cuts, np.int32(-1), neighbours)
        return neighbours

    def vertices(self) -> tuple[np.ndarray, np.ndarray]:
        """The vertices of each cell, and for each vertex whether this rank owns it.

        A vertex on a border is split into one for each fan of cells that no border divides.
        """
        vertices = self.halo.vertices
        cells, roots = vertices.cells, vertices.star.roots
        if not self.divided:
            return cells, np.arange(vertices.count, dtype=np.int32) < roots
        links = np.empty((*cells.shape, self.neighbours.shape[1]), dtype=np.int32)
        for facet, across in enumerate(self.neighbours.T):
            same = (cells[:, :, None] == cells[across, None]) & (across >= 0)[:, None, None]
            position = across[:, None] * cells.shape[1] + same.argmax(axis=2)
            links[..., facet] = np.where(same.any(axis=2), position, -1)
        firsts = label_pieces(links.reshape(cells.size, links.shape[2]))
        is_first = firsts == np.arange(cells.size)
        split = ragged.running_sum(is_first)[firsts].reshape(cells.shape)
        return split, cells.ravel()[is_first] < roots

    def corner_points(self, corners: np.ndarray) -> np.ndarray:
        """The coordinates of vertices, each given as ``cell * corners of a cell + corner``."""
        return self._x[self._nodes[np.divmod(corners, self.halo.vertices.cells.shape[1])]]

    def place(self, reference: np.ndarray, nodes: np.ndarray, count: int) -> Placement:
        """Place ``count`` nodes, given their reference points and those of each cell."""
        shapes = self.geometry.element.tabulate(0, reference)[0, :, :, 0]
        return Placement(self._placing, reference, nodes, count, shapes, self._nodes, self._x)

    def scatter(self, reference: np.ndarray, cells: int) -> Placement:
        """Nodes that no cells share, at some reference points in each of the first cells."""
        nodes = np.arange(cells * len(reference), dtype=np.int32).reshape(cells, len(reference))
        return self.place(np.ascontiguousarray(reference), nodes, nodes.size)

    def inverse_jacobians(self, reference: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Inverses ``(cells, points, dim, dim)`` and determinants, at one point if affine."""
        reference = reference[:1] if self.geometry.affine else reference
        slopes = self.geometry.element.tabulate(1, reference)[1:, :, :, 0]
        x = self._x[self._nodes]
        jacobians = np.einsum("cnd,rqn->cqdr", x - x[:, :1], slopes, optimize=True)
        adjugates, determinants = adjugate(jacobians)
        scales = np.prod(np.linalg.norm(jacobians, axis=-2), axis=-1)
        if anywhere(self.comm, np.abs(determinants) <= 1e-14 * scales):
            raise ValueError("the mesh has a flat cell, whose volume is zero: repair the mesh.")
        return adjugates / determinants[..., None, None], determinants

    def in_space(self, values: np.ndarray, rank: int = 1) -> np.ndarray:
        """Vectors or matrices, in the last axes, from the mesh's plane to its own coordinates."""
        frame: Any = self.geometry.frame
        if frame.shape[0] == frame.shape[1]:
            return values
        return values @ frame.T if rank == 1 else frame @ values @ frame.T


def adjugate(m: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The adjugates and the determinants of a stack of matrices of size 1, 2 or 3."""
    if m.shape[-1] == 1:
        adjugates = np.ones_like(m)
    elif m.shape[-1] == 2:
        adjugates = m[..., ::-1, ::-1].swapaxes(-1, -2) * [[1, -1], [-1, 1]]
    else:
        columns = m.swapaxes(-1, -2)
        adjugates = np.cross(columns[..., [1, 2, 0], :], columns[..., [2, 0, 1], :])
    return adjugates, np.einsum("...d,...d", adjugates[..., 0, :], m[..., :, 0])
