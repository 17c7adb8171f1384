"""The stiffness of a vector form on the space of one degree more, as a system without a matrix."""

import functools

import basix
import numpy as np
import ufl
from basix import CellType

from dolfinx_recovery._base.forms.regions import RegionSampler
from dolfinx_recovery._base.forms.weak_form import WeakForm
from dolfinx_recovery._base.mesh import reference
from dolfinx_recovery._base.solvers.cell_system import CellBasis
from dolfinx_recovery._base.solvers.cg import Stop
from dolfinx_recovery.bounds.family import ErrorSystem
from dolfinx_recovery.equilibration.flux_element import gradients
from dolfinx_recovery.equilibration.stress.hulls import distinct_entries


def error_system(form: WeakForm, stop: Stop) -> ErrorSystem:
    """With the stiffness and the map at each cell's centre, and without springs. Collective."""
    cell, dim, gdim = form.geometry.cell_type, form.geometry.dim, form.mesh.geometry.dim
    centre, lower = basix.geometry(cell).mean(axis=0, keepdims=True), np.tril_indices(dim * dim)
    inverse, metric = ufl.JacobianInverse(form.mesh), np.zeros((form.halo.owned, len(lower[0])))
    for region in form.cell_regions:
        distinct, spread = distinct_entries(region.integrand.diffusion)
        values = [abs(ufl.JacobianDeterminant(form.mesh)) * entry for entry in distinct]
        values += [inverse[index] for index in np.ndindex(dim, gdim)]
        for rows, samples in RegionSampler(region, ufl.as_vector(values), centre).chunks():
            moduli, maps = np.split(np.nan_to_num(samples[:, 0]), [len(spread)], axis=1)
            maps = maps.reshape(-1, dim, gdim)
            halves = (moduli @ spread).reshape(len(rows), -1, gdim) @ maps.transpose(0, 2, 1)
            pulled = maps[:, None] @ halves.reshape(len(rows), dim, gdim, dim * dim)
            metric[rows] = pulled.reshape(len(rows), dim * dim, dim * dim)[:, lower[0], lower[1]]
    held = [row.supports.dirichlet.copy() for row in form.components]
    return ErrorSystem(_basis(cell, form.degree + 1), metric, held, stop)


@functools.cache
def _basis(cell: CellType, degree: int) -> CellBasis:
    """The reference gradient of each component, for dofs in blocks."""
    slopes = gradients(reference.lagrange(cell, degree), degree - reference.is_simplex(cell))
    dim, modes, _ = slopes.shape
    table = np.einsum("ij,amn->iamnj", np.eye(dim), slopes).reshape(dim * dim, modes, -1)
    return CellBasis(np.ascontiguousarray(table), group=dim, block=dim)
