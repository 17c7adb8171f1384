"""The cells that this rank's patches can reach, cut apart at seams and the borders of regions."""

import functools
from typing import Any

import basix
import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_recovery._base.collective import anywhere
from dolfinx_recovery._base.mesh.geometry import Geometry
from dolfinx_recovery._base.mesh.halo import Halo
from dolfinx_recovery._base.mesh.patches import label_pieces
from dolfinx_recovery._base.mesh.reference import lagrange
from dolfinx_recovery.recovery.patches import placement, ragged, seams
from dolfinx_recovery.recovery.patches.placement import Placement

REACH = 4  # no patch grows beyond this many layers of cells


class Cover:
    """The owned cells and their halo, with their geometry and regions. All is collective.

    Args:
        mesh: The mesh.
        labels: A number for each owned cell. Equal ones make a region.
        cuts: Whether each facet of each owned cell is a border, from both its sides.

    Attributes:
        divided: Whether there are regions.
        nodes: The geometry's nodes of each cell.
        x: Their coordinates, along the mesh's frame.
        opened: If the mesh is periodic, its vertices with a copy for each side of a seam.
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
        self.nodes, self.x = nodes.cells, nodes.star.extend(self.geometry.points)
        self.opened = self._open()

    @functools.cached_property
    def neighbours(self) -> np.ndarray:
        """The cell of the same region across each facet of each cell, or -1."""
        neighbours = self.halo.neighbours
        if self.opened is not None:
            neighbours = np.where(self._on_seam, np.int32(-1), neighbours)
        if self._labels is not None:
            labels = self.halo.cells.extend(self._labels)
            neighbours = np.where(labels[neighbours] == labels[:, None], neighbours, np.int32(-1))
        if self._cuts is not None:
            cuts = self.halo.cells.extend(self._cuts.astype(np.int32))
            neighbours = np.where(cuts, np.int32(-1), neighbours)
        return neighbours

    @functools.cached_property
    def _on_seam(self) -> np.ndarray:
        """Whether each facet of each cell lies elsewhere in the cell across it."""
        assert self.opened is not None
        facets, corners = self.halo.facets, basix.topology(self.geometry.cell_type)[-2]
        sides = np.sort(self.opened.cells[:, corners], axis=2)
        either = np.empty((facets.count, sides.shape[2]), dtype=sides.dtype)
        either[facets.cells] = sides
        differ = facets.cells[(either[facets.cells] != sides).any(axis=2)]
        return np.isin(facets.cells, differ)

    @functools.cached_property
    def turns_at_seams(self) -> bool:
        """Whether the two sides of some seam differ by more than a shift, as a sector's do."""
        if self.opened is None:
            return False
        cells, facets = np.nonzero(self._on_seam)
        corners = np.array(basix.topology(self.geometry.cell_type)[-2])[facets]
        order = np.argsort(self.halo.vertices.cells[cells[:, None], corners], axis=1)
        x = self.x[self.nodes[cells[:, None], np.take_along_axis(corners, order, axis=1)]]
        sides = (x - x[:, :1])[np.argsort(self.halo.facets.cells[cells, facets])]
        gaps = np.abs(sides[::2] - sides[1::2]).max(axis=(1, 2))
        return anywhere(self.comm, gaps > 1e-6 * np.abs(sides[::2]).max(axis=(1, 2)))

    def hats(self, reference: np.ndarray) -> np.ndarray:
        """The vertices' hat functions at some reference points, ``(points, corners)``."""
        return lagrange(self.geometry.cell_type, 1).tabulate(0, reference)[0, :, :, 0]

    def vertices(self) -> tuple[np.ndarray, np.ndarray]:
        """The vertices of each cell, and for each vertex whether this rank owns it.

        A vertex on a border is split into one for each fan of cells that no border divides.
        """
        vertices = self.halo.vertices
        cells, origins = self.opened or (vertices.cells, np.arange(vertices.count, dtype=np.int32))
        owned = origins < vertices.star.roots
        if not self.divided:
            return cells, owned
        links = np.empty((*cells.shape, self.neighbours.shape[1]), dtype=np.int32)
        for facet, across in enumerate(self.neighbours.T):
            same = (cells[:, :, None] == cells[across, None]) & (across >= 0)[:, None, None]
            position = across[:, None] * cells.shape[1] + same.argmax(axis=2)
            links[..., facet] = np.where(same.any(axis=2), position, -1)
        firsts = label_pieces(links.reshape(cells.size, links.shape[2]))
        is_first = firsts == np.arange(cells.size)
        split = ragged.running_sum(is_first)[firsts].reshape(cells.shape)
        return split, owned[cells.ravel()[is_first]]

    def corner_points(self, corners: np.ndarray) -> np.ndarray:
        """The coordinates of vertices, each given as ``cell * corners of a cell + corner``."""
        return self.x[self.nodes[np.divmod(corners, self.halo.vertices.cells.shape[1])]]

    def place(self, reference: np.ndarray, nodes: np.ndarray, count: int) -> Placement:
        """Place ``count`` nodes, given their reference points and those of each cell."""
        shapes = self.geometry.element.tabulate(0, reference)[0, :, :, 0]
        return Placement(self._placing, reference, nodes, count, shapes, self.nodes, self.x)

    def scatter(self, reference: np.ndarray, cells: int) -> Placement:
        """Nodes that no cells share, at some reference points in each of the first cells."""
        nodes = np.arange(cells * len(reference), dtype=np.int32).reshape(cells, len(reference))
        return self.place(np.ascontiguousarray(reference), nodes, nodes.size)

    def inverse_jacobians(
        self, reference: np.ndarray, cells: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Inverses ``(cells, points, dim, dim)`` and determinants. One point may stand for all."""
        if cells is None:
            affine, nodes = self.geometry.affine, self.nodes
        else:  # without a look at the other cells
            affine = self.geometry.simplex and self.geometry.element.degree == 1
            nodes = self.nodes[cells]
        reference = reference[:1] if affine else reference
        slopes = self.geometry.element.tabulate(1, reference)[1:, :, :, 0]
        x = self.x[nodes]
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

    def _open(self) -> seams.Opened | None:
        mesh = self.mesh
        if mesh.geometry.index_map().size_global == mesh.topology.index_map(0).size_global:
            return None
        cells, count = self.halo.vertices.cells, self.halo.vertices.count
        opened = seams.open_vertices(cells, count, self.nodes[:, : cells.shape[1]], self.x)
        return opened if anywhere(self.comm, len(opened.origins) > count) else None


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
