"""Refine a mesh, with its tags and Functions."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from dolfinx import fem
from dolfinx.mesh import CellType, Mesh, MeshTags

from dolfinx_recovery._base import compat
from dolfinx_recovery._base.checks import check_mesh, check_tags, communicator, describe
from dolfinx_recovery._base.collective import anywhere, reduce, together
from dolfinx_recovery._base.mesh.halo import cell_entities
from dolfinx_recovery._base.mesh.periodicity import is_periodic
from dolfinx_recovery.adaptivity.refining.cutting import cut, is_curved, too_small
from dolfinx_recovery.adaptivity.refining.snapping import Shape, Snap
from dolfinx_recovery.adaptivity.refining.transfer import (
    check_transferable,
    transfer_function,
    transfer_shape,
    transfer_tags,
)

_SIMPLICES = (CellType.interval, CellType.triangle, CellType.tetrahedron)


class Refinement(NamedTuple):
    """What `refine` and `remesh` return.

    Attributes:
        mesh: The new mesh.
        tags: The tags on it, in the order given.
        functions: The Functions on it, in the order given.
    """

    mesh: Mesh
    tags: tuple[MeshTags, ...]
    functions: tuple[fem.Function, ...]


def refine(
    mesh: Mesh,
    cells: npt.ArrayLike,
    *,
    tags: Sequence[MeshTags] = (),
    functions: Sequence[fem.Function] = (),
    rebalance: bool = True,
    snap: Snap | None = None,
) -> Refinement:
    """Halve the edges of some cells, and carry tags and Functions to the new mesh.

    Other cells are cut as far as is needed to keep the mesh conforming.

    Args:
        mesh: A mesh of intervals, triangles or tetrahedra. Curved cells keep their shape.
        cells: Local indices of the cells to refine, such as `mark` returns.
        tags: Tags of cells, facets, edges or vertices. The pieces of an entity inherit its tag.
        functions: Lagrange or DG Functions of any degree and shape. They are unchanged to rounding.
        rebalance: Whether to partition the new mesh afresh. If not, cells stay with their parents.
        snap: A function from points ``(3, n)`` to the nearest points of the true boundary, onto
            which the nodes of all exterior facets are moved. Or ``{facet tag: function}``, for
            facets in ``tags``, interior ones too. Functions move with the nodes. No cell is
            inverted: nodes nearby make way, and if they cannot, there is a warning.

    Returns:
        The new mesh, tags and Functions, under their old names. The mesh has the old one's ghost
        mode. It keeps the geometry's degree, unless all cells are straight and there is no
        ``snap``: then that is 1.

    Note:
        Collective. The new cells do not depend on the partition, but their numbering does.
    """
    comm = communicator(mesh)
    with together(comm):
        check_mesh(mesh)
        indices = _cell_indices(mesh, cells)
    check_functions(mesh, functions)
    check_refinable(mesh, tags)
    _check_same(comm, [bool(rebalance), snap is None], "rebalance or snap")
    shape = None if snap is None else Shape(snap, mesh, tags)
    if too_small(mesh, indices):
        raise ValueError(
            "a cell is too small to be refined in double precision. Stop here, or move the mesh "
            "so that its smallest cells are near the origin, where floats are denser."
        )
    edges = np.unique(cell_entities(mesh, 1)[indices])
    return halve(Refinement(mesh, tuple(tags), tuple(functions)), edges, shape, rebalance)


def halve(
    old: Refinement, edges: np.ndarray, shape: Shape | None, rebalance: bool = True
) -> Refinement:
    """`refine`, for edges and for input that has been checked. Collective."""
    straight = shape is None and not is_curved(old.mesh)
    lineage = cut(old.mesh, edges, rebalance, straight)
    linear = straight or compat.coordinate_element(old.mesh).degree == 1
    mesh = lineage.fine if linear else transfer_shape(lineage)
    new = Refinement(
        mesh,
        tuple(transfer_tags(each, lineage) for each in old.tags),
        tuple(transfer_function(function, lineage, mesh) for function in old.functions),
    )
    if shape is not None:
        shape.fit(*new)
    return new


def check_refinable(mesh: Any, tags: Any) -> None:
    """Require a mesh of simplices that is not periodic, and a list of its tags. Collective."""
    with together(communicator(mesh)):
        check_mesh(mesh)
        if mesh.topology.cell_type not in _SIMPLICES:
            raise NotImplementedError(
                f"DOLFINx cannot refine a {mesh.topology.cell_type.name} mesh locally: use "
                "triangles or tetrahedra, or have Gmsh mesh it again, with remesh or `geometry`."
            )
    check_adaptable(mesh, tags)


def check_adaptable(mesh: Any, tags: Any) -> None:
    """Require a mesh that is not periodic, and a list of its tags. Collective."""
    with together(communicator(mesh)):
        check_mesh(mesh)
        if not np.isfinite(mesh.geometry.x).all():
            raise ValueError("the mesh has NaN or infinite coordinates: check how it was moved.")
        check_list(tags, "tags")
        for k, each in enumerate(tags):
            check_tags(each, mesh, f"the tags at position {k}")
    _check_same(mesh.comm, [len(tags)], "tags")
    if is_periodic(mesh):
        raise NotImplementedError(
            "the mesh is periodic: some cells share a vertex but not its coordinates, and new "
            "cells would stretch across the domain. Refine the plain mesh, then join its sides."
        )


def check_functions(mesh: Mesh, functions: Any) -> None:
    """Require a list of Functions that can be carried from a mesh. Collective."""
    with together(mesh.comm):
        check_list(functions, "functions")
        for k, function in enumerate(functions):
            check_transferable(function, mesh, f"functions[{k}]")
    _check_same(mesh.comm, [len(functions)], "functions")


def _cell_indices(mesh: Mesh, cells: Any) -> np.ndarray:
    indices, index_map = np.asarray(cells), mesh.topology.index_map(mesh.topology.dim)
    if indices.ndim != 1 or (indices.size and indices.dtype.kind not in "iu"):
        raise TypeError(
            "cells must be a list or an array of whole numbers: use mark for an estimate, and "
            "np.flatnonzero for a mask."
        )
    count = index_map.size_local + index_map.num_ghosts
    if ((indices < 0) | (indices >= count)).any():
        raise ValueError(f"cells must be local indices of this mesh, from 0 to {count - 1}.")
    return indices.astype(np.int32)


def check_list(items: Any, name: str) -> None:
    """Require a list or a tuple. Does not communicate."""
    if not isinstance(items, Sequence):
        raise TypeError(f"{name} must be a list, even of one, got {describe(items)}.")


def _check_same(comm: MPI.Comm, numbers: list[int], name: str) -> None:
    if anywhere(comm, reduce(comm, numbers, MPI.MAX) != numbers):
        raise ValueError(f"the ranks differ in {name}: pass the same on all, even on empty ones.")
