"""Sizes, centres and tags of the entities of simplex meshes, without compiling anything."""

import math

import dolfinx
import numpy as np


def corners(mesh, dim):
    """The coordinates of the vertices of all local entities of a dimension."""
    topology = mesh.topology
    topology.create_entities(dim)
    topology.create_connectivity(dim, topology.dim)
    topology.create_connectivity(topology.dim, dim)
    count = topology.index_map(dim).size_local + topology.index_map(dim).num_ghosts
    if count == 0:  # DOLFINx 0.9 would divide by it
        return np.empty((0, dim + 1, 3))
    nodes = dolfinx.mesh.entities_to_geometry(mesh, dim, np.arange(count, dtype=np.int32))
    return mesh.geometry.x[nodes.reshape(count, -1)[:, : dim + 1]]


def owned(mesh, dim=None):
    return mesh.topology.index_map(mesh.topology.dim if dim is None else dim).size_local


def centres(mesh):
    """The centres of the owned cells, as rows of coordinates."""
    return corners(mesh, mesh.topology.dim)[: owned(mesh)].mean(axis=1).T


def sizes(mesh, dim):
    x = corners(mesh, dim)
    edges = x[:, 1:] - x[:, :1]
    return np.sqrt(np.linalg.det(edges @ edges.transpose(0, 2, 1))) / math.factorial(dim)


def tag(mesh, dim, label, dtype=np.int32):
    """Tags from a function of the entities' centres. Where it is 0, there is no tag."""
    values = np.asarray(label(corners(mesh, dim).mean(axis=1).T)).astype(dtype)
    return dolfinx.mesh.meshtags(mesh, dim, np.flatnonzero(values), values[values != 0])


def measures(mesh, tags):
    """The size of what each tag covers, over all ranks."""
    mine = tags.indices < owned(mesh, tags.dim)
    values = np.concatenate(mesh.comm.allgather(tags.values[mine]))
    found = np.concatenate(mesh.comm.allgather(sizes(mesh, tags.dim)[tags.indices[mine]]))
    return {value.item(): found[values == value].sum() for value in np.unique(values)}


def all_cells(mesh, cells=None):
    """The corners of owned cells from all ranks, in an order that depends on them alone."""
    x = corners(mesh, mesh.topology.dim)[slice(owned(mesh)) if cells is None else cells]
    rows = np.concatenate(mesh.comm.allgather(x.reshape(len(x), 3 * x.shape[1])))
    return rows[np.lexsort(rows.T)]


def cell_function(mesh, values):
    """A DG0 Function with these values on the owned cells."""
    function = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0)))
    function.x.array[function.function_space.dofmap.list[: owned(mesh), 0]] = values
    function.x.scatter_forward()
    return function
