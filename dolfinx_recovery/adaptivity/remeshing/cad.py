"""Mesh a CAD model again with Gmsh, on the first rank, and distribute the result with its tags."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx.mesh import Mesh, MeshTags

from dolfinx_recovery._base import compat
from dolfinx_recovery._base.checks import describe
from dolfinx_recovery._base.collective import together, total
from dolfinx_recovery._base.mesh.halo import Halo, cell_entities
from dolfinx_recovery.adaptivity.refining.closures import count_entities
from dolfinx_recovery.adaptivity.refining.cutting import ghost_mode_of
from dolfinx_recovery.adaptivity.remeshing import gmsh_meshing
from dolfinx_recovery.adaptivity.remeshing.extent import box_of, check_extent
from dolfinx_recovery.adaptivity.remeshing.gmsh_session import loaded
from dolfinx_recovery.adaptivity.remeshing.sizes import cell_volumes

Source = str | os.PathLike | Callable[[], Any]

MOST_CELLS = 10_000_000
_SIMPLICES = ("interval", "triangle", "tetrahedron")


class Model:
    """A geometry for Gmsh that has been found to fit a mesh. All is collective.

    Attributes:
        groups: For each dimension, the entities of each physical group. In a CAD file without
            groups, each entity is its own.
    """

    def __init__(self, source: Any, mesh: Mesh) -> None:
        self._source, self._comm, self._dim = source, mesh.comm, mesh.topology.dim
        box, groups = box_of(mesh.comm, mesh.geometry.x), None
        with together(mesh.comm):
            if not (callable(source) or isinstance(source, str | os.PathLike)):
                raise TypeError(
                    "geometry must be the path of a file for Gmsh, a function that builds the "
                    f"model, or a coarse Mesh, got {describe(source)}."
                )
            if mesh.basix_cell() not in gmsh_meshing.KINDS:
                raise NotImplementedError(f"{mesh.basix_cell().name} cells cannot be remeshed.")
            if mesh.comm.rank == 0:
                if not (callable(source) or Path(source).is_file()):
                    raise FileNotFoundError(
                        f"geometry names the file {source}, which is not there."
                    )
                with loaded(source) as gmsh:
                    groups = self._read_groups(gmsh)
                    boxes = [gmsh.model.getBoundingBox(self._dim, k) for k in self._body(groups)]
                corners = np.reshape(boxes, (-1, 3))
                check_extent(np.array([corners.min(axis=0), corners.max(axis=0)]), box, loose=True)
        self.groups: list[dict[int, list[int]]] = mesh.comm.bcast(groups)

    def mesh(
        self, old: Halo, factors: np.ndarray, dims: Sequence[int], sketch: bool = False
    ) -> tuple[Mesh, dict[int, MeshTags]]:
        """A new mesh, and the model's entities of some dimensions as tags on it.

        Args:
            old: Of the mesh that gives the sizes, the cell type, the degree and the ghost mode.
            factors: For each of its owned cells, the new size over the old.
            dims: Those dimensions.
            sketch: Whether the mesh is only to show where the entities are. It then has quadratic
                simplices, which may be inverted.
        """
        comm, dim, cell = self._comm, self._dim, old.mesh.basix_cell()
        if (cells := total(comm, factors**-dim)) > MOST_CELLS:
            raise ValueError(
                f"the new mesh would have about {cells:.1e} cells, and Gmsh, on its one rank, "
                f"is given at most {MOST_CELLS:.0e}. Raise the tolerance, or use refine with snap."
            )
        degree = 2 if sketch else compat.coordinate_element(old.mesh).degree
        cell = getattr(basix.CellType, _SIMPLICES[dim - 1]) if sketch else cell
        field, points = _size_field(old, factors), np.empty((0, 3))
        elements: dict[int, gmsh_meshing.Elements] = {}
        with together(comm):
            if field is not None:
                with loaded(self._source) as gmsh:
                    gmsh_meshing.generate(gmsh, field, cell, degree)
                    if not sketch:
                        gmsh_meshing.untangle(gmsh, dim)
                    wanted = {d: [k for _, k in gmsh.model.getEntities(d)] for d in dims}
                    wanted[dim] = self._body(self.groups)
                    points, elements = gmsh_meshing.extract(gmsh, wanted, dim)
        widths = comm.bcast({d: each.nodes.shape[1] for d, each in elements.items()})
        for d, width in widths.items():
            nothing = gmsh_meshing.Elements(np.empty((0, width), np.int64), np.empty(0, np.int32))
            elements.setdefault(d, nothing)
        mesh = _distributed(old.mesh, points, elements[dim].nodes, cell, degree)
        check_extent(box_of(comm, mesh.geometry.x), box_of(comm, old.mesh.geometry.x))
        return mesh, {d: _entity_tags(mesh, d, elements[d]) for d in sorted(set(dims))}

    def _read_groups(self, gmsh: Any) -> list[dict[int, list[int]]]:
        if (dim := gmsh.model.getDimension()) != self._dim:
            raise ValueError(
                f"geometry has dimension {dim}, and the mesh has dimension {self._dim}: pass the "
                "model that the mesh was made from."
            )
        groups: list[dict[int, list[int]]] = [{} for _ in range(dim + 1)]
        for d, tag in gmsh.model.getPhysicalGroups():
            groups[d][tag] = np.abs(gmsh.model.getEntitiesForPhysicalGroup(d, tag)).tolist()
        if not any(groups):
            if callable(self._source) or Path(self._source).suffix.lower() == ".geo":
                raise ValueError(
                    "geometry has no physical groups: add one for the cells, and others for the "
                    "tags, as DOLFINx's reader needs them too."
                )
            for d, tag in gmsh.model.getEntities():
                groups[d][tag] = [tag]
        if not groups[dim]:
            raise ValueError(f"geometry has no physical groups of dimension {dim}, for the cells.")
        return groups

    def _body(self, groups: list[dict[int, list[int]]]) -> list[int]:
        """The entities that are filled with cells."""
        return sorted({entity for group in groups[self._dim].values() for entity in group})


def _size_field(halo: Halo, factors: np.ndarray) -> gmsh_meshing.SizeField | None:
    """On the first rank. It is continuous, since Gmsh's cells are poor where the size jumps."""
    mesh, vertices = halo.mesh, cell_entities(halo.mesh, 0)[: halo.owned]
    logarithms = np.log(cell_volumes(mesh) * factors**mesh.topology.dim)
    sums = np.zeros((count_entities(mesh, 0), 2))
    np.add.at(sums, vertices, np.column_stack([logarithms, np.ones(halo.owned)])[:, None])
    halo.ghosts(mesh.topology.index_map(0)).share(sums)
    corners = mesh.geometry.x[compat.geometry_dofmap(mesh)[: halo.owned, : vertices.shape[1]]]
    parts = mesh.comm.gather((corners, np.exp(sums[vertices, 0] / sums[vertices, 1])))
    if parts is None:
        return None
    return gmsh_meshing.SizeField(mesh.basix_cell(), *map(np.concatenate, zip(*parts, strict=True)))


def _distributed(
    old: Mesh, points: np.ndarray, cells: np.ndarray, cell: basix.CellType, degree: int
) -> Mesh:
    gdim, own = old.geometry.dim, old.ufl_domain().ufl_coordinate_element()
    variant = basix.LagrangeVariant.equispaced
    element = basix.ufl.element("Lagrange", cell, degree, variant, shape=(gdim,))
    nodes, own_nodes = element.basix_element.points, own.basix_element.points
    if nodes.shape == own_nodes.shape and np.allclose(nodes, own_nodes):
        element = own  # so that no form is compiled again
    order = dolfinx.cpp.io.perm_gmsh(getattr(dolfinx.mesh.CellType, cell.name), len(nodes))
    ghost_mode = ghost_mode_of(old)
    mesh = dolfinx.mesh.create_mesh(
        old.comm,
        cells[:, order],
        x=points[:, :gdim].copy(),
        e=ufl.Mesh(element),
        partitioner=compat.cell_partitioner(ghost_mode) if old.comm.size > 1 else None,
    )
    mesh.name = old.name
    return mesh


def _entity_tags(mesh: Mesh, dim: int, elements: gmsh_meshing.Elements) -> MeshTags:
    mesh.topology.create_entities(dim)
    mesh.topology.create_connectivity(dim, mesh.topology.dim)
    nodes = elements.nodes
    if dim == mesh.topology.dim:
        nodes = nodes[:, dolfinx.cpp.io.perm_gmsh(mesh.topology.cell_type, nodes.shape[1])]
    found, values = dolfinx.io.distribute_entity_data(
        mesh, dim, np.ascontiguousarray(nodes), elements.entities
    )
    return dolfinx.mesh.meshtags_from_entities(
        mesh, dim, dolfinx.graph.adjacencylist(found), values
    )
