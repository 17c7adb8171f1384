"""Sets of facets as surfaces: which dofs they hold, and where they bend or end."""

import functools

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem

from dolfinx_recovery._base.mesh.geometry import Geometry
from dolfinx_recovery._base.mesh.halo import Halo, cell_entities
from dolfinx_recovery._base.mesh.star import Star


def facet_dofs(space: fem.FunctionSpace, facets: tuple[np.ndarray, ...]) -> np.ndarray:
    """The dofs, or blocks of dofs, on each facet, given as cells and local numbers."""
    closures = np.array(space.ufl_element().basix_element.entity_closure_dofs[-2])
    return space.dofmap.list[facets[0][:, None], closures[facets[1]]]


def shared_mask(star: Star, marked: np.ndarray | list) -> np.ndarray:
    """Which of a star's roots and leaves any rank has marked. Collective."""
    marks = np.zeros(star.roots + star.leaves, dtype=np.int32)
    marks[marked] = 1
    star.share(marks, MPI.MAX)
    return marks > 0


class Surface:
    """Facets of owned cells: all exterior, or all interior and listed from both sides.

    A ridge is a vertex in 2D, and an edge in 3D. Each method takes a flag for each facet that
    picks a part of the surface, and is collective.

    Attributes:
        dofs: The dofs on each facet.
    """

    def __init__(
        self,
        halo: Halo,
        geometry: Geometry,
        space: fem.FunctionSpace,
        star: Star,
        facets: tuple[np.ndarray, ...],
        interior: bool,
    ) -> None:
        self._halo, self._geometry, self._space, self._star = halo, geometry, space, star
        self.facets, self.interior, self.dofs = facets, interior, facet_dofs(space, facets)
        self._share, self._size = 0.5 if interior else 1.0, star.roots + star.leaves
        links = basix.cell.sub_entity_connectivity(geometry.cell_type)[geometry.dim - 1]
        self._local_ridges = np.array([link[geometry.dim - 2] for link in links])[facets[1]]

    def covers(self, part: np.ndarray) -> np.ndarray:
        """Whether each dof lies on the part."""
        return shared_mask(self._star, self.dofs[part])

    def count(self, part: np.ndarray) -> np.ndarray:
        """On how many facets of the part each dof lies."""
        return self._sum_at_dofs(part, np.ones(self.dofs[part].shape))

    def bends(self, part: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each ridge of each facet, the number of the part's facets there, and their angle.

        The angle is in degrees: 0 where two facets are flat or one ends, and 180 where more meet.
        """
        counts, sums = self._sum_at_ridges(part)
        angles = np.degrees(2 * np.arcsin(np.minimum(np.linalg.norm(sums, axis=2) / 2, 1)))
        return counts, np.select([counts < 2, counts > 2], [0, 180], angles)

    def continues(self, part: np.ndarray, angle: float) -> np.ndarray:
        """Whether each facet goes on, within this angle, from a ridge at which the part ends."""
        counts, sums = self._sum_at_ridges(part)
        cosines = -np.einsum("frd,frd->fr", sums, self._conormals)
        return np.any((counts == 1) & (cosines > np.cos(np.radians(angle))), axis=1)

    def largest_at_dofs(self, part: np.ndarray, at_ridges: np.ndarray) -> np.ndarray:
        """For each dof, the largest value on the part's ridges through it, or 0."""
        dofs, values = self.ridge_dofs[part], np.zeros(self._size)
        np.maximum.at(values, dofs.ravel(), np.repeat(at_ridges[part], dofs.shape[2]))
        self._star.share(values, MPI.MAX)
        return values

    def sectors(self, part: np.ndarray) -> np.ndarray:
        """For triangles of degree 1, the degrees that the part's angles at each dof add up to."""
        corners = self._corners[part]
        sides = _unit(np.roll(corners, -1, axis=1) - corners)
        cosines = -np.sum(sides * np.roll(sides, 1, axis=1), axis=2)
        return self._sum_at_dofs(part, np.degrees(np.arccos(np.clip(cosines, -1, 1))))

    @functools.cached_property
    def ridge_dofs(self) -> np.ndarray:
        """The dofs on each ridge of each facet."""
        closures = np.array(self._space.ufl_element().basix_element.entity_closure_dofs[-3])
        return self._space.dofmap.list[self.facets[0][:, None, None], closures[self._local_ridges]]

    def _sum_at_dofs(self, part: np.ndarray, values: np.ndarray) -> np.ndarray:
        sums = self._share * np.bincount(self.dofs[part].ravel(), values.ravel(), self._size)
        self._star.share(sums)
        return sums

    def _sum_at_ridges(self, part: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        ridges, star = self._ridges
        rows = np.concatenate([np.ones((*ridges.shape, 1)), self._conormals], axis=2)
        sums = np.zeros((star.roots + star.leaves, rows.shape[2]))
        np.add.at(sums, ridges[part], self._share * rows[part])
        star.share(sums)
        found = sums[ridges]
        return found[:, :, 0], found[:, :, 1:]

    @functools.cached_property
    def _ridges(self) -> tuple[np.ndarray, Star]:
        mesh, dim = self._halo.mesh, self._geometry.dim - 2
        ridges = cell_entities(mesh, dim)[self.facets[0][:, None], self._local_ridges]
        return ridges, self._halo.ghosts(mesh.topology.index_map(dim))

    @functools.cached_property
    def _corners(self) -> np.ndarray:
        return self._points(np.array(basix.topology(self._geometry.cell_type)[-2])[self.facets[1]])

    @functools.cached_property
    def _conormals(self) -> np.ndarray:
        """The unit vector in each facet that points away from each of its ridges."""
        ends = self._points(
            np.array(basix.topology(self._geometry.cell_type)[-3])[self._local_ridges]
        )
        inward = self._corners.mean(axis=1)[:, None] - ends[:, :, 0]
        along = _unit(ends[:, :, -1] - ends[:, :, 0])
        return _unit(inward - along * np.sum(inward * along, axis=2, keepdims=True))

    def _points(self, vertices: np.ndarray) -> np.ndarray:
        """The coordinates of local vertices of each facet's cell."""
        return self._geometry.points[self._geometry.nodes[self.facets[0], vertices.T].T]


def _unit(vectors: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(vectors, axis=-1, keepdims=True)
    return vectors / np.where(lengths > 0, lengths, 1)
