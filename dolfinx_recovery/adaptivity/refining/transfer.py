"""Carry tags, Functions and curved shapes from a mesh to its refinement."""

from typing import Any

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags, meshtags

from dolfinx_recovery._base import compat
from dolfinx_recovery._base.checks import check_function, same_mesh
from dolfinx_recovery._base.mesh import reference
from dolfinx_recovery._base.mesh.halo import Halo, cell_entities
from dolfinx_recovery.adaptivity.refining.lineage import Lineage


def transfer_tags(tags: MeshTags, lineage: Lineage) -> MeshTags:
    """Give each piece of a tagged entity that entity's tag. Collective."""
    fine, dim = lineage.fine, tags.dim
    tagged, values = spread_tags(tags, lineage.halo)
    if dim == fine.topology.dim:
        entities = np.flatnonzero(lineage.fetch(tagged)[lineage.parents])
        found = lineage.fetch(values)[lineage.parents[entities]]
    else:
        coarse_entities = cell_entities(lineage.coarse, dim)
        tagged, values = (lineage.fetch(rows[coarse_entities]) for rows in (tagged, values))
        cells = np.flatnonzero(tagged.any(axis=1)[lineage.parents])
        parents, hosts = lineage.parents[cells, None], _hosts(lineage, cells, dim)
        pieces = (hosts >= 0) & (tagged[parents, hosts] > 0)
        entities, first = np.unique(cell_entities(fine, dim)[cells][pieces], return_index=True)
        found = values[parents, hosts][pieces][first]
    return tags_like(tags, fine, entities, found)


def tags_like(like: MeshTags, mesh: Mesh, entities: np.ndarray, values: np.ndarray) -> MeshTags:
    """New tags with the dimension, type and name of others. Collective."""
    if like.dim < mesh.topology.dim:  # measures and writers need it
        mesh.topology.create_entities(like.dim)
        mesh.topology.create_connectivity(like.dim, mesh.topology.dim)
    result = meshtags(mesh, like.dim, entities.astype(np.int32), values.astype(like.values.dtype))
    result.name = like.name
    return result


def owned_entities(tags: MeshTags, mesh: Mesh) -> np.ndarray:
    """The entities in the tags that this rank owns."""
    return tags.indices[tags.indices < mesh.topology.index_map(tags.dim).size_local]


def spread_tags(tags: MeshTags, halo: Halo) -> tuple[np.ndarray, np.ndarray]:
    """Whether each entity has a tag, and which. One rank that tags a shared entity is enough."""
    star = halo.ghosts(halo.mesh.topology.index_map(tags.dim))
    tagged = np.zeros(star.roots + star.leaves, dtype=np.int32)
    values = np.zeros(len(tagged), dtype=np.float64 if tags.values.dtype.kind == "f" else np.int64)
    tagged[tags.indices], values[tags.indices] = 1, tags.values
    offered, roots = star.gather(tagged[star.roots :])
    missing = offered > tagged[roots]
    values[roots[missing]] = star.gather(values[star.roots :])[0][missing]
    tagged[roots[missing]] = 1
    star.forward(tagged)
    star.forward(values)
    return tagged, values


def _hosts(lineage: Lineage, cells: np.ndarray, dim: int) -> np.ndarray:
    """For each entity of some fine cells, the parent's entity that it is a piece of, or -1."""
    entities = np.array(basix.topology(lineage.fine.basix_cell())[dim])
    # A set of the parent's vertices is a number, with a bit for each.
    bits = 1 << np.arange(lineage.places.shape[1])
    between = ((lineage.places > 0) @ bits)[lineage.vertex_places(cells)]
    hosts = np.full(2 * bits[-1], -1)
    hosts[bits[entities].sum(axis=1)] = np.arange(len(entities))
    return hosts[np.bitwise_or.reduce(between[:, entities], axis=2)]


def check_transferable(function: Any, mesh: Mesh, name: str) -> None:
    """Require a Lagrange or DG Function on a mesh. Does not communicate."""
    if not (isinstance(function, fem.Function) and function.x.array.dtype == np.complex128):
        check_function(function, name)
    if not same_mesh(function.function_space.mesh, mesh):
        raise ValueError(f"{name} belongs to another mesh: pass Functions of the present one.")
    element = function.ufl_element()
    if element.is_mixed or element.element_family != basix.ElementFamily.P:
        raise NotImplementedError(
            f"{name} is not a Lagrange or DG Function, and only those are carried. Pass the parts "
            "of a mixed Function one by one, and interpolate other elements into a DG space."
        )


def transfer_function(function: fem.Function, lineage: Lineage, fine: Mesh) -> fem.Function:
    """The same function in the refined space, which holds the coarse one. Collective."""
    result, element = function_like(function, fine), function.ufl_element().basix_element
    old = cell_dofs(function, lineage.halo)
    _restrict(element, old, lineage, result.function_space.dofmap.list, rows_of(result))
    result.x.scatter_forward()
    return result


def transfer_shape(lineage: Lineage) -> Mesh:
    """The fine mesh, with each cell on its parent's curved map. Collective."""
    coarse, fine = lineage.coarse, lineage.fine
    element = coarse.ufl_domain().ufl_coordinate_element()
    scalar, corners = element.basix_element, coarse.topology.dim + 1
    linear = reference.tidy(np.column_stack([1 - scalar.points.sum(axis=1), scalar.points]))
    dofmap = fem.functionspace(fine, element).dofmap
    numbers = np.arange(dofmap.index_map.size_local + dofmap.index_map.num_ghosts, dtype=np.int32)

    # Only the bulge is interpolated, so that straight cells gather no rounding.
    old = coarse.geometry.x[compat.geometry_dofmap(coarse)]
    bulges = np.empty((len(numbers), 3))
    _restrict(scalar, old - linear @ old[:, :corners], lineage, dofmap.list, bulges)
    x = np.empty_like(bulges)
    x[dofmap.list] = linear @ fine.geometry.x[compat.geometry_dofmap(fine)]
    x += bulges
    Halo(fine, 0).ghosts(dofmap.index_map).forward(x)
    numbers = dofmap.index_map.local_to_global(numbers)
    return compat.with_geometry(fine, element, dofmap.index_map, dofmap.list, x, numbers)


def _restrict(
    element: Any, old: np.ndarray, lineage: Lineage, dofs: np.ndarray, new: np.ndarray
) -> None:
    """Write the dofs of each fine cell, given those of each coarse one."""
    old = lineage.fetch(old)
    if element.dim == 1:  # where a child lies, which is the most work, does not matter
        new[dofs] = old[lineage.parents]
        return
    for vertices, cells in lineage.shapes:
        points = vertices[0] + element.points @ (vertices[1:] - vertices[0])
        matrix = element.interpolation_matrix @ element.tabulate(0, points)[0, :, :, 0]
        new[dofs[cells]] = reference.tidy(matrix) @ old[lineage.parents[cells]]


def function_like(function: fem.Function, mesh: Mesh) -> fem.Function:
    """A new Function on a mesh, with the element, name and type of another. Collective."""
    space = fem.functionspace(mesh, function.ufl_element())
    return fem.Function(space, name=function.name, dtype=function.x.array.dtype)


def rows_of(function: fem.Function) -> np.ndarray:
    """A view of the values as a row of real numbers for each block of dofs."""
    width = function.function_space.dofmap.bs * function.x.array.itemsize // 8
    return function.x.array.view(np.float64).reshape(-1, width)


def cell_dofs(function: fem.Function, halo: Halo) -> np.ndarray:
    """The `rows_of` each owned cell's dofs, as their owners have them: ghosts may be stale."""
    dofmap, rows = function.function_space.dofmap, rows_of(function)
    values = rows.reshape(-1, rows.shape[1] * dofmap.index_map_bs // dofmap.bs)
    values = halo.ghosts(dofmap.index_map).extend(values).reshape(-1, rows.shape[1])
    dim = function.ufl_element().basix_element.dim  # a mixed Function's part has no blocks
    width = rows.shape[1] * dofmap.list.shape[1] // dim
    return values[dofmap.list[: halo.owned]].reshape(halo.owned, dim, width)
