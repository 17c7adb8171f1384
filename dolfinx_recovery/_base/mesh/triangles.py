"""The sizes, edges and normals of the owned cells of a flat mesh of straight triangles."""

import functools

import numpy as np
from dolfinx.mesh import CellType, Mesh

from dolfinx_recovery._base.collective import anywhere
from dolfinx_recovery._base.mesh.geometry import Geometry
from dolfinx_recovery._base.mesh.halo import cell_entities

EDGES = np.array([[1, 2], [0, 2], [0, 1]])
"""The first and last vertex of each edge of a cell, as in Basix."""


class Triangles:
    """The triangles of a plate, as they are now. Making one is collective.

    Attributes:
        cells: The indices of the owned cells.
        frame: Orthonormal columns that span the mesh's plane, ``(gdim, 2)``.
        corners: The vertices in that frame, ``(cells, 3, 2)``.
        edges: The vector along each edge in that frame, ``(cells, 3, 2)``.
        lengths: Their lengths.
        areas: The cells' areas.
    """

    def __init__(self, mesh: Mesh) -> None:
        if mesh.topology.cell_type != CellType.triangle:
            raise NotImplementedError(
                f"a plate needs a mesh of triangles, got {mesh.topology.cell_type.name} cells."
            )
        geometry = Geometry(mesh)
        if geometry.curved:
            raise NotImplementedError(
                "plates with curved cells are not supported: use a mesh of straight triangles."
            )
        self.mesh, self.frame = mesh, geometry.frame
        self.cells = np.arange(len(geometry.nodes), dtype=np.int32)
        self.corners = geometry.points.take(geometry.nodes[:, :3], axis=0)
        self.edges = self.corners.take(EDGES[:, 1], axis=1) - self.corners.take(EDGES[:, 0], axis=1)
        x, y = self.edges.transpose(2, 1, 0)
        self.lengths = np.sqrt(x**2 + y**2).T
        self._determinants = x[2] * y[1] - y[2] * x[1]
        self.areas = np.abs(self._determinants) / 2
        if anywhere(mesh.comm, self.areas <= 1e-14 * self.lengths[:, 1] * self.lengths[:, 2]):
            raise ValueError("the mesh has a triangle of zero area: remove it or mesh again.")

    @functools.cached_property
    def tangents(self) -> np.ndarray:
        """The unit tangent of each edge in the mesh's coordinates, ``(cells, 3, gdim)``."""
        return self._unit(self.edges, self.frame.T)

    @functools.cached_property
    def normals(self) -> np.ndarray:
        """The outward unit normal of each edge in the mesh's coordinates."""
        anticlockwise = np.sign(self._determinants)[:, None] * [1, -1, 1]
        return self._unit(self.edges * anticlockwise[..., None], [[0, -1], [1, 0]] @ self.frame.T)

    @functools.cached_property
    def directions(self) -> np.ndarray:
        """For each edge, 1 if it runs the way on which all its cells agree, and else -1."""
        vertices = cell_entities(self.mesh, 0)[: len(self.cells)]
        numbers = self.mesh.topology.index_map(0).local_to_global(vertices.ravel()).reshape(-1, 3)
        return np.sign(numbers[:, EDGES[:, 1]] - numbers[:, EDGES[:, 0]]).astype(np.int32)

    def _unit(self, edges: np.ndarray, matrix: np.ndarray) -> np.ndarray:
        mapped = (edges.reshape(-1, 2) @ matrix).reshape(-1, 3, len(self.frame))
        return mapped / self.lengths[..., None]
