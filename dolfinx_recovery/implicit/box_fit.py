"""Adapt the cell fit to quadrilaterals and hexahedra.

There the solution has terms of a higher total degree than the fit, which would count as error.
"""

import numpy as np
import ufl
from basix import CellType

from dolfinx_recovery._base.expressions.sampling import Sampler
from dolfinx_recovery._base.forms.weak_form import WeakForm
from dolfinx_recovery._base.mesh import reference
from dolfinx_recovery.implicit.gradient_axes import frame


def pass_through_nodes(form: WeakForm, gradients: np.ndarray) -> None:
    """Turn the nodal gradients of each fit ``p`` into those of ``uh + p - I p``. Collective.

    ``I`` interpolates in the solution's space, so the fit adds only what that space lacks.
    """
    cell, dim, axes = form.geometry.cell_type, form.geometry.dim, frame(form)
    jacobian, inverse = axes.T * ufl.Jacobian(form.mesh), ufl.JacobianInverse(form.mesh) * axes
    parts = [matrix[index] for matrix in (jacobian, inverse) for index in np.ndindex(dim, dim)]
    parts += [*axes.T * ufl.grad(form.solution)]
    sampler = Sampler(form.mesh, ufl.as_vector(parts), reference.lagrange(cell, form.degree).points)
    lacking = _lacking(cell, form.degree)
    for cells, values in sampler.chunks(np.arange(len(gradients), dtype=np.int32)):
        rows = values.reshape(*values.shape[:2], -1, dim)
        jacobians, inverses, own = rows[:, :, :dim], rows[:, :, dim:-1], rows[:, :, -1]
        slopes = np.einsum("cnd,cndr->rcn", gradients[cells], jacobians) @ lacking
        gradients[cells] = own + np.einsum("rcn,cnrd->cnd", slopes, inverses)


def _lacking(cell: CellType, degree: int) -> np.ndarray:
    """For each reference axis, the matrix from a row of nodal slopes of ``p`` to ``p - I p``'s.

    The polynomial that vanishes at the Gauss-Lobatto nodes has Legendre's as its derivative, so
    this keeps the modes that no derivative in the space has.
    """
    (modes,), slopes = reference.expand(reference.lagrange(cell, degree), degree)
    absent = np.abs(slopes[:, 0]).max(axis=2, keepdims=True) < 1e-9
    return np.linalg.solve(modes, absent * modes).transpose(0, 2, 1)
