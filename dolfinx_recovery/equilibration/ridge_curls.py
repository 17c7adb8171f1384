"""The curls that carry flux round the vertices of triangles, or round the edges of tetrahedra.

The patch problems leave little for these to do, unless the material is strongly anisotropic. And a
flux that was balanced cell by cell may lack a smooth curl, which no other function of the
correction has.
"""

import dataclasses
import functools
from collections.abc import Iterable

from mpi4py import MPI

import basix
import numpy as np
from basix import CellType

from dolfinx_recovery._base.forms.weak_form import WeakForm
from dolfinx_recovery._base.mesh import reference
from dolfinx_recovery._base.mesh.halo import cell_entities
from dolfinx_recovery._base.mesh.star import Star
from dolfinx_recovery._base.solvers.cell_system import CellBasis, CellSystem
from dolfinx_recovery._base.solvers.cg import Stop
from dolfinx_recovery.equilibration.flux_element import CODES, change_degree, gradients
from dolfinx_recovery.equilibration.flux_space import FluxSpace
from dolfinx_recovery.equilibration.oriented_facets import Facets
from dolfinx_recovery.equilibration.reference_tables import Tables

_CONVERGED = Stop(steps=100, gain=2e-4)
_JOINTLY = Stop(steps=300, gain=1e-3)


def best_ridge_curls(
    form: WeakForm, tables: Tables, facets: Facets, metric: np.ndarray, gaps: np.ndarray
) -> np.ndarray:
    """The dofs on each cell of the curls that come nearest to a field. Collective.

    Args:
        form: A form on simplices.
        tables: Its flux's tables.
        facets: Its facets.
        metric: What weighs a flux on each owned cell.
        gaps: The field's constant mode on each, ``(cells, dim, 1)``.
    """
    basis = _basis(tables.cell)
    fitted = CellSystem(form.comm, basis, metric, *_number(form, facets)).fit([gaps], _CONVERGED)
    return fitted(np.arange(len(gaps))) @ tables.element.dofs_of(basis.table, 0).T


def best_of_all_curls(
    form: WeakForm,
    tables: Tables,
    facets: Facets,
    space: FluxSpace,
    metric: np.ndarray,
    targets: Iterable[np.ndarray],
) -> np.ndarray:
    """The same for the curls of ridges, facets and cells at once, and `FluxSpace.targets`."""
    basis, to_dofs = _joint_basis(tables)
    ridges, star = _number(form, facets, start=facets.count * basis.block)
    index = np.hstack([*space.curl_index.transpose(1, 0, 2), ridges])
    system = CellSystem(form.comm, basis, metric, index, facets.star, facets.count, star)
    fitted, dofs = system.fit(targets, _JOINTLY), np.empty((len(index), len(to_dofs)))
    for cells in space.chunks():
        dofs[cells] = fitted(cells) @ to_dofs.T
    return dofs


def _number(form: WeakForm, facets: Facets, start: int = 0) -> tuple[np.ndarray, Star]:
    """The ``index`` of a `CellSystem` for the ridges, with unknowns from ``start`` on."""
    mesh, dim, cell, owned = form.mesh, form.geometry.dim, form.geometry.cell_type, form.halo.owned
    index_map, numbers = mesh.topology.index_map(dim - 2), cell_entities(mesh, dim - 2)[:owned]
    star, (cells, sides) = form.halo.ghosts(index_map), form.supports.natural
    rims = np.array([each[dim - 2] for each in basix.cell.sub_entity_connectivity(cell)[-2]])
    fixed = np.zeros(star.roots + star.leaves, dtype=np.int32)
    fixed[numbers[cells[:, None], rims[sides]]] = 1
    star.share(fixed, MPI.MAX)

    turned = facets.codes[:, :1] >= CODES
    if dim == 3:  # an edge runs from its lower vertex to its higher one
        vertices = cell_entities(mesh, 0)[:owned]
        order = mesh.topology.index_map(0).local_to_global(vertices.ravel()).reshape(vertices.shape)
        first, second = np.transpose(basix.topology(cell)[1])
        turned = turned ^ (order[:, first] > order[:, second])
    index = np.where(turned, -1, 1) * (1 + start + numbers) * (1 - fixed[numbers])
    return index.astype(np.int32, "C"), star


@functools.cache
def _joint_basis(tables: Tables) -> tuple[CellBasis, np.ndarray]:
    """The tables' curls and those of the ridges, and the matrix from those to a flux's dofs."""
    curls, ridges = tables.curls, _basis(tables.cell).table
    ridges = change_degree(tables.cell, 0, tables.degree) @ ridges
    shared, inner = np.split(curls.table, [curls.table.shape[2] - curls.inner], axis=2)
    table = np.concatenate([shared, ridges, inner], axis=2)
    basis = dataclasses.replace(curls, table=table, singles=ridges.shape[2])
    return basis, tables.element.dofs_of(table, tables.degree)


@functools.cache
def _basis(cell: CellType) -> CellBasis:
    """The curls of the hat functions, or of Whitney's edge functions."""
    slopes = gradients(reference.lagrange(cell, 1), 0)
    if cell == CellType.triangle:
        return CellBasis(np.array([slopes[1], -slopes[0]]))
    first, second = np.transpose(basix.topology(cell)[1])
    return CellBasis(
        np.ascontiguousarray(np.cross(slopes[..., first], slopes[..., second], axis=0))
    )
