"""The one module that knows how DOLFINx's versions differ."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any
from weakref import WeakKeyDictionary

from mpi4py import MPI
from petsc4py import PETSc

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx.mesh import GhostMode, Mesh

from dolfinx_recovery._base.requirements import DOLFINX_VERSION

TAGS_REACH_INSIDE = DOLFINX_VERSION == (0, 10)
"""Whether ``ds(tag)`` takes in the interior facets with that tag, from one side."""

VTX_TAKES_CELL_DATA = DOLFINX_VERSION >= (0, 10)
"""Whether one of its files may have piecewise constants beside other fields."""

_geometry_dofmaps: WeakKeyDictionary[Mesh, np.ndarray] = WeakKeyDictionary()


def geometry_dofmap(mesh: Mesh) -> np.ndarray:
    """The geometry nodes of each cell, ghost cells included, in `coordinate_element`'s order."""
    if mesh not in _geometry_dofmaps:  # from 0.11 on, each access copies the whole array
        nodes = mesh.geometry.dofmap if DOLFINX_VERSION < (0, 11) else mesh.geometry.dofmaps[0]
        order = mesh.ufl_domain().ufl_coordinate_element().basix_element.dof_ordering
        _geometry_dofmaps[mesh] = np.ascontiguousarray(nodes[:, order]) if len(order) else nodes
    return _geometry_dofmaps[mesh]


def coordinate_element(mesh: Mesh) -> Any:
    """The scalar Basix element that maps the reference cell to the mesh's cells.

    Its vertices come first, even if the mesh has a tensor-product element.
    """
    element = mesh.ufl_domain().ufl_coordinate_element().basix_element
    if not len(element.dof_ordering):
        return element
    variant = element.lagrange_variant
    return basix.create_element(element.family, element.cell_type, element.degree, variant)


@contextmanager
def domains_of(meshes: Iterable[Mesh]) -> Iterator[None]:
    """Have each mesh's UFL domain stand for it, and not for the last mesh made from that domain."""
    with ExitStack() as stack:
        for mesh in meshes:
            domain = mesh.ufl_domain()
            stack.callback(setattr, domain, "_ufl_cargo", domain.ufl_cargo())
            domain._ufl_cargo = unwrapped(mesh)
        yield


def unwrapped(wrapper: Any) -> Any:
    """The C++ object behind a DOLFINx object. Versions differ in which objects they wrap."""
    return getattr(wrapper, "_cpp_object", wrapper)


def set_entries(matrix: PETSc.Mat, rows: np.ndarray, columns: np.ndarray, values: Any) -> None:
    """Assemble a new matrix from entries that add up. Negative rows and columns are left out."""
    rows, columns = rows.astype(PETSc.IntType), columns.astype(PETSc.IntType)
    values = values.astype(PETSc.ScalarType)
    if hasattr(matrix, "setPreallocationCOO"):  # the petsc4py of DOLFINx 0.9 has none
        matrix.setPreallocationCOO(rows, columns)
        matrix.setValuesCOO(values)
    else:
        matrix.setUp()
        matrix.setValuesRCV(rows[:, None], columns[:, None], values[:, None], addv=True)
        matrix.assemble()


def linear_mesh(mesh: Mesh, x: np.ndarray) -> Mesh:
    """A mesh of straight simplices that shares a mesh's topology, with its nodes at ``x``."""
    geometry, element = mesh.geometry, mesh.ufl_domain().ufl_coordinate_element()
    if element.degree > 1:  # another variant of degree 1 would have all forms compiled again
        element = basix.ufl.element("Lagrange", mesh.basix_cell(), 1, shape=(geometry.dim,))
    nodes = geometry_dofmap(mesh)[:, : mesh.topology.dim + 1]
    return with_geometry(
        mesh, element, geometry.index_map(), nodes, x, geometry.input_global_indices
    )


def with_geometry(
    mesh: Mesh, element: Any, index_map: Any, nodes: np.ndarray, x: np.ndarray, numbers: Any
) -> Mesh:
    """A mesh that shares a mesh's topology, with other nodes, whose input ``numbers`` are given."""
    # The C++ classes, since create_geometry takes another kind of element from 0.11 on.
    geometry = dolfinx.cpp.mesh.Geometry_float64(
        index_map,
        np.array(nodes, order="C"),
        unwrapped(dolfinx.fem.coordinate_element(element.basix_element)),
        np.ascontiguousarray(x[:, : mesh.geometry.dim]),
        numbers,
    )
    joined = dolfinx.cpp.mesh.Mesh_float64(mesh.comm, unwrapped(mesh.topology), geometry)
    joined.name = mesh.name
    return Mesh(joined, ufl.Mesh(element))


def cell_partitioner(ghost_mode: GhostMode, destinations: Any = None) -> Any:
    """DOLFINx's partitioner, or one that takes the ranks of cells from a function."""
    first = () if destinations is None else (destinations,)
    cells_of_a_facet = (2,) if DOLFINX_VERSION >= (0, 11) else ()
    return dolfinx.cpp.mesh.create_cell_partitioner(*first, ghost_mode, *cells_of_a_facet)


def refine(
    mesh: Mesh, edges: np.ndarray, ghost_mode: GhostMode, rebalance: bool
) -> tuple[Mesh, np.ndarray]:
    """The refined mesh, and the parent of each child that this rank cut, before children moved."""
    partitioner = None
    if mesh.comm.size > 1 and (rebalance or ghost_mode != GhostMode.none):
        partitioner = cell_partitioner(ghost_mode, None if rebalance else _stay_with_ghosts)
    option = dolfinx.mesh.RefinementOption.parent_cell
    return dolfinx.mesh.refine(mesh, edges, partitioner, option)[:2]


def _stay_with_ghosts(comm: MPI.Comm, _parts: int, neighbours: Any, _ghosted: bool) -> Any:
    """Each cell's ranks: this one, then its neighbours'. DOLFINx 0.9 has no such partitioner."""
    count = len(neighbours.offsets) - 1
    ranks = np.searchsorted(np.cumsum(comm.allgather(count)), neighbours.array, side="right")
    cells = np.repeat(np.arange(count), np.diff(neighbours.offsets))
    cells, ranks = np.divmod(np.unique((cells * comm.size + ranks)[ranks != comm.rank]), comm.size)
    destinations = np.insert(np.full(count, comm.rank, dtype=np.int32), cells + 1, ranks)
    offsets = np.arange(count + 1) + np.searchsorted(cells, np.arange(count + 1))
    return dolfinx.cpp.graph.AdjacencyList_int32(destinations, offsets.astype(np.int32))


def parent_cells(submesh: Mesh, entity_maps: Any) -> list[tuple[Any, np.ndarray]]:
    """The C++ topology of each parent that the maps name, and its cell for each of a submesh.

    DOLFINx 0.9 has a dict of arrays that start from the cells of the measure's mesh, which it does
    not name. If that is the parent, its topology is ``None`` here.
    """
    index_map, found = submesh.topology.index_map(submesh.topology.dim), []
    cells = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
    if isinstance(entity_maps, Mapping):
        for mesh, numbers in entity_maps.items():
            numbers = np.asarray(numbers, dtype=np.int32)
            if unwrapped(mesh) is unwrapped(submesh):
                parents = np.flatnonzero(numbers >= 0).astype(np.int32)
                found.append((None, parents[np.unique(numbers[parents], return_index=True)[1]]))
            else:
                found.append((unwrapped(mesh.topology), numbers))
        return [(topology, parents) for topology, parents in found if len(parents) == len(cells)]
    if not isinstance(entity_maps, list | tuple) or not all(
        hasattr(each, "sub_topology_to_topology") for each in entity_maps
    ):
        raise TypeError(
            "entity_maps must be what dolfinx.fem.form takes: a list of the EntityMaps that "
            "create_submesh returns, or in DOLFINx 0.9 a dict."
        )
    return [
        (unwrapped(each.topology), np.asarray(each.sub_topology_to_topology(cells, False), "i4"))
        for each in entity_maps
        if unwrapped(each.sub_topology) is unwrapped(submesh.topology)
    ]


def with_tags_on_all(form: Any) -> Any:
    """0.9 wants the tags of one integral on all of its kind, even on those that need none."""
    if DOLFINX_VERSION >= (0, 10) or not isinstance(form, ufl.Form):
        return form
    tagged = (each for each in form.integrals() if each.subdomain_data() is not None)
    tags = {each.integral_type(): each.subdomain_data() for each in tagged}
    return ufl.Form(
        [
            each.reconstruct(subdomain_data=tags.get(each.integral_type()))
            if each.subdomain_data() is None
            else each
            for each in form.integrals()
        ]
    )


def assemble_with_conditions(entries: Any, form: Any, bcs: Iterable[Any]) -> Any:
    """Add a form to a matrix of DOLFINx's own, and finish it. Collective.

    In parallel, 0.9 fails to put the ones of some conditions on a blocked matrix's diagonal.
    """
    if DOLFINX_VERSION >= (0, 10):
        dolfinx.fem.assemble_matrix(entries, form, bcs=list(bcs)).scatter_reverse()
        return entries
    cpp, own, conditions = dolfinx.cpp.fem, unwrapped(form), [*map(unwrapped, bcs)]
    packed = cpp.pack_constants(own), cpp.pack_coefficients(own)
    cpp.assemble_matrix(unwrapped(entries), own, *packed, conditions)
    entries.scatter_reverse()
    owned, block = entries.index_map(0).size_local, entries.block_size[0]
    rows = np.repeat(np.arange(owned), np.diff(entries.indptr[: owned + 1]))
    diagonal = np.flatnonzero(entries.indices[: len(rows)] == rows)
    for dofs in (bc.dof_indices()[0] for bc in conditions):
        nodes, axes = np.divmod(dofs[dofs < owned * block], block)
        entries.data.reshape(-1, block, block)[diagonal[nodes], axes, axes] = 1
    return entries
