"""The curls that carry flux round the vertices of triangles, or round the edges of tetrahedra.

The patch problems leave nothing for these to do. But a flux that was balanced cell by cell may lack
a smooth curl, which no other function of the correction has.
"""

import functools

from mpi4py import MPI

import basix
import numpy as np
from basix import CellType

from dolfinx_recovery._base.forms.weak_form import WeakForm
from dolfinx_recovery._base.mesh import reference
from dolfinx_recovery._base.mesh.halo import cell_entities
from dolfinx_recovery._base.solvers.cell_system import CellBasis, CellSystem
from dolfinx_recovery._base.solvers.cg import Stop
from dolfinx_recovery.equilibration.flux_element import gradients
from dolfinx_recovery.equilibration.reference_tables import Tables

_CONVERGED = Stop(steps=100, gain=2e-4)


def best_ridge_curls(
    form: WeakForm, tables: Tables, mirrored: np.ndarray, metric: np.ndarray, gaps: np.ndarray
) -> np.ndarray:
    """The dofs on each cell of the curls that come nearest to a field. Collective.

    Args:
        form: A form on simplices.
        tables: Its flux's tables.
        mirrored: Whether each owned cell is.
        metric: What weighs a flux on each.
        gaps: The field's constant mode on each, ``(cells, dim, 1)``.
    """
    mesh, dim, basis = form.mesh, form.geometry.dim, _basis(tables.cell)
    index_map, numbers = mesh.topology.index_map(dim - 2), cell_entities(mesh, dim - 2)[: len(gaps)]
    star, (cells, sides) = form.halo.ghosts(index_map), form.supports.natural
    rims = np.array([each[dim - 2] for each in basix.cell.sub_entity_connectivity(tables.cell)[-2]])
    fixed = np.zeros(star.roots + star.leaves, dtype=np.int32)
    fixed[numbers[cells[:, None], rims[sides]]] = 1
    star.share(fixed, MPI.MAX)

    turned = mirrored[:, None]
    if dim == 3:  # an edge runs from its lower vertex to its higher one
        vertices = cell_entities(mesh, 0)[: len(gaps)]
        order = mesh.topology.index_map(0).local_to_global(vertices.ravel()).reshape(vertices.shape)
        first, second = np.transpose(basix.topology(tables.cell)[1])
        turned = turned ^ (order[:, first] > order[:, second])
    index = (np.where(turned, -1, 1) * (1 + numbers) * (1 - fixed[numbers])).astype(np.int32, "C")
    fitted = CellSystem(form.comm, basis, metric, index, star).fit([gaps], _CONVERGED)
    return fitted(np.arange(len(gaps))) @ tables.element.dofs_of(basis.table, 0).T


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
