"""The mesh's nodes in as many coordinates as its cells have dimensions, and its cells' shape."""

import functools

from mpi4py import MPI

import basix
import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_recovery._base import compat
from dolfinx_recovery._base.collective import anywhere, largest, reduce

_EPSILON = float(np.finfo(float).eps)


class Geometry:
    """The geometry of a mesh as it is now. Everything here is collective.

    A planar mesh that is stored with three coordinates becomes an ordinary 2D mesh.

    Attributes:
        dim: The dimension of the cells.
        simplex: Whether they are intervals, triangles or tetrahedra.
        element: The scalar Basix element of the map from the reference cell.
        nodes: The nodes of each owned cell.
        frame: Orthonormal columns that span the mesh's plane, shape ``(gdim, dim)``.
        points: The coordinates of the nodes in that frame.
    """

    def __init__(self, mesh: Mesh) -> None:
        self.comm, self.dim, self.cell_type = mesh.comm, mesh.topology.dim, mesh.basix_cell()
        self.element = compat.coordinate_element(mesh)
        self._corners = len(basix.geometry(self.cell_type))
        self.simplex = self._corners == self.dim + 1
        self.nodes = compat.geometry_dofmap(mesh)[: mesh.topology.index_map(self.dim).size_local]
        x = mesh.geometry.x[:, : mesh.geometry.dim]
        if anywhere(self.comm, not np.isfinite(mesh.geometry.x).all()):
            raise ValueError("the mesh has NaN or infinite coordinates: check how it was moved.")
        self.frame = np.eye(self.dim) if x.shape[1] == self.dim else self._find_plane(x)
        self.points = np.ascontiguousarray(x if x.shape[1] == self.dim else x @ self.frame)

    @functools.cached_property
    def curved(self) -> bool:
        """Whether any cell differs from the one that its vertices alone would give."""
        if self.element.degree == 1:
            return False
        linear = basix.create_element(basix.ElementFamily.P, self.cell_type, 1)
        return self._differs_from(linear.tabulate(0, self.element.points)[0, :, :, 0])

    @functools.cached_property
    def affine(self) -> bool:
        """Whether the Jacobian is constant in every cell."""
        if self.simplex:
            return not self.curved
        reference = self.element.points
        weights = np.zeros((len(reference), self._corners))
        weights[:, 0] = 1 - reference.sum(axis=1)
        weights[:, 2 ** np.arange(self.dim)] = reference
        return not self._differs_from(weights)

    @functools.cached_property
    def warped(self) -> bool:
        """Whether any hexahedron has a face that is not flat."""
        if self.cell_type != basix.CellType.hexahedron or self.affine:
            return False
        x = self.points[self.nodes[:, basix.topology(self.cell_type)[2]]]
        edges = x[:, :, 1:] - x[:, :, :1]
        normals = np.cross(edges[:, :, 0], edges[:, :, 1])
        volumes = np.abs(np.sum(normals * edges[:, :, 2], axis=-1))
        tolerance = 16 * self._tolerance(x.reshape(-1, 24, 3))[:, None]
        return anywhere(self.comm, volumes > tolerance * np.linalg.norm(normals, axis=-1))

    def offset(self) -> float:
        """The largest coordinate over the shortest side of the bounding box. Collective."""
        return largest(self.comm, np.abs(self.points)) / self.extent().min()

    def remoteness(self) -> float:
        """The most, on any axis, of the largest coordinate over the bounding box's side."""
        ends = _ends(self.comm, self.points)
        return float(np.max(ends.max(axis=1) / ends.sum(axis=1)))

    def extent(self) -> np.ndarray:
        """The sides of the mesh's bounding box."""
        return _extent(self.comm, self.points)

    def _differs_from(self, weights: np.ndarray) -> bool:
        """Whether any cell's nodes are not these combinations of its vertices."""
        x = self.points[self.nodes]
        local = x - x[:, :1]
        gaps = np.abs(local - weights @ local[:, : self._corners]).max(axis=(1, 2))
        return anywhere(self.comm, gaps > self._tolerance(x))

    @staticmethod
    def _tolerance(x: np.ndarray) -> np.ndarray:
        """For each cell, the distance below which two of its points are the same."""
        size = np.abs(x - x[:, :1]).max(axis=(1, 2))
        return 1e-12 * size + 16 * _EPSILON * np.abs(x).max(axis=(1, 2))

    def _find_plane(self, x: np.ndarray) -> np.ndarray:
        extent = _extent(self.comm, x)
        tolerance = 1e-12 * extent.max() + 16 * _EPSILON * largest(self.comm, np.abs(x))
        if np.count_nonzero(extent > tolerance) == self.dim:
            return np.eye(len(extent))[:, extent > tolerance]
        edges = (x[self.nodes[:, 1:]] - x[self.nodes[:, :1]]).reshape(-1, x.shape[1])
        axes = np.linalg.eigh(reduce(self.comm, edges.T @ edges))[1][:, ::-1]
        axes = self.comm.bcast(axes)  # eigenvectors are sensitive to each rank's rounding
        if _extent(self.comm, x @ axes[:, self.dim :]).max() > tolerance:
            raise NotImplementedError(
                "the mesh is a bent surface or curve. Only meshes that lie in a plane or on a "
                "line, or that fill their space, are supported."
            )
        return np.ascontiguousarray(axes[:, : self.dim])


def _extent(comm: MPI.Comm, x: np.ndarray) -> np.ndarray:
    return _ends(comm, x).sum(axis=1)


def _ends(comm: MPI.Comm, x: np.ndarray) -> np.ndarray:
    """For each axis, the greatest coordinate and the negative of the least."""
    ends = [(column.max(initial=-np.inf), -column.min(initial=np.inf)) for column in x.T]
    return reduce(comm, ends, MPI.MAX)
