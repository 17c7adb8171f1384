"""Carry Functions and tags to a mesh that was not refined from theirs."""

import functools

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags

from dolfinx_recovery._base.collective import anywhere
from dolfinx_recovery._base.mesh.halo import Halo
from dolfinx_recovery.adaptivity.refining.closures import count_entities
from dolfinx_recovery.adaptivity.refining.transfer import (
    cell_dofs,
    function_like,
    rows_of,
    spread_tags,
    tags_like,
)
from dolfinx_recovery.adaptivity.remeshing.locator import Locator
from dolfinx_recovery.adaptivity.remeshing.parametrised import Pieces

_INSET = 1e-6  # keeps a discontinuous Function's nodes on their own side of a jump
_ON = 1e-3  # a centre lies on an entity if it is nearer than this share of its own size


class Interpolator:
    """Evaluates the Lagrange and DG Functions of one mesh anywhere. All is collective.

    Outside the mesh, the nearest cell's polynomial goes on.
    """

    def __init__(self, mesh: Mesh) -> None:
        self.mesh = mesh

    @functools.cached_property
    def halo(self) -> Halo:
        """Links the mesh's shared entities."""
        return Halo(self.mesh, 0)

    @functools.cached_property
    def cells(self) -> Locator:
        """Finds the mesh's owned cells."""
        return Locator(self.halo, Pieces.of(self.mesh, self.mesh.topology.dim))

    def values(
        self, function: fem.Function, points: np.ndarray, probes: np.ndarray | None = None
    ) -> np.ndarray:
        """A row for each point, from the cell that holds it, or that holds its probe."""
        element, pieces = function.ufl_element().basix_element, self.cells.pieces
        found = self.cells.find(points if probes is None else probes)
        dofs = found.fetch(cell_dofs(function, self.halo))
        inside = Pieces(pieces.element, found.fetch(pieces.x)).pull_back(points)
        if not len(points):
            return np.empty((0, dofs.shape[2]))
        return np.einsum("pd,pdw->pw", element.tabulate(0, inside)[0, :, :, 0], dofs)

    def onto(self, function: fem.Function, mesh: Mesh) -> fem.Function:
        """The Function's interpolant in the same element on another mesh."""
        result = function_like(function, mesh)
        element, dofmap = function.ufl_element().basix_element, result.function_space.dofmap
        dim, new = mesh.topology.dim, rows_of(result)
        if element.interpolation_is_identity and not element.discontinuous and element.degree:
            new[: dofmap.index_map.size_local] = self.values(function, dof_points(result))
        else:
            cells = Pieces.of(mesh, dim)
            points, centres = cells.at(element.points), cells.centres()[:, None]
            probes = points + _INSET * (centres - points) if element.degree else centres
            points = points if element.degree else centres
            values = self.values(function, points.reshape(-1, 3), probes.reshape(-1, 3))
            values = values.reshape(*points.shape[:2], new.shape[1])
            new[dofmap.list[: len(points)]] = element.interpolation_matrix @ values
        result.x.scatter_forward()
        return result


def dof_points(function: fem.Function) -> np.ndarray:
    """Where the owned dofs, or blocks of dofs, of a Lagrange Function are."""
    space = function.function_space
    return space.tabulate_dof_coordinates()[: space.dofmap.index_map.size_local]


def owned_tags(tags: MeshTags, halo: Halo) -> tuple[np.ndarray, np.ndarray]:
    """The tagged entities that this rank owns, and their values. Collective."""
    tagged, values = spread_tags(tags, halo)
    entities = np.flatnonzero(tagged[: halo.mesh.topology.index_map(tags.dim).size_local])
    return entities, values[entities]


def moved_tags(tags: MeshTags, source: Mesh, target: Mesh, name: str) -> MeshTags:
    """The same tags on a mesh whose entities make up those of theirs, or the other way round.

    Collective. Raises if the tags cannot be moved back as they were.
    """
    there = _located(tags, source, target)
    halo = Halo(source, 0)
    before, after = (owned_tags(each, halo) for each in (tags, _located(there, target, source)))
    if anywhere(source.comm, not all(map(np.array_equal, before, after))):
        raise ValueError(
            f"{name} cannot be carried between the mesh and the coarse one in `geometry`, since "
            "they do not cover whole entities of both. Pass the first mesh itself as `geometry`."
        )
    return there


def _located(tags: MeshTags, source: Mesh, target: Mesh) -> MeshTags:
    halo = Halo(source, 0)
    entities, values = owned_tags(tags, halo)
    if not anywhere(source.comm, len(entities)):
        return tags_like(tags, target, entities, values)
    pieces = Pieces.of(target, tags.dim, np.arange(count_entities(target, tags.dim)))
    reach = _ON * pieces.sizes()
    found = Locator(halo, Pieces.of(source, tags.dim, entities)).find(pieces.centres(), reach)
    return tags_like(tags, target, np.flatnonzero(found.kept), found.fetch(values))
