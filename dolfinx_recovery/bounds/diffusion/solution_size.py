"""The size against which a bound is measured, from coefficients that the bound has evaluated."""

import math

import numpy as np

from dolfinx_recovery._base.collective import largest, total
from dolfinx_recovery._base.forms.coefficients import CellCoefficients
from dolfinx_recovery._base.forms.weak_form import WeakForm
from dolfinx_recovery._base.native.loader import Kernels
from dolfinx_recovery.equilibration.flux_element import gradients

_MANY = 20_000  # on so many cells, a coefficient's cell means give the size to several digits


def solution_size(form: WeakForm, cells: CellCoefficients) -> float:
    """`WeakForm.gradient_norm`, which takes a sixth of a bound's time, by a kernel. Collective."""
    geometry, comm = form.geometry, form.comm
    if form.space.dofmap.bs > 1 or not geometry.affine or form.mixed:
        return form.gradient_norm()
    uniform = all(form.degree_of(term.integrand.diffusion) == 0 for term in form.terms)
    if not uniform and total(comm, form.halo.owned) < _MANY:
        return form.gradient_norm()
    space, values = form.approximation.function_space, form.approximation.x.array
    element = space.ufl_element().basix_element
    slopes = gradients(element, form.degree - geometry.simplex)
    kernels = Kernels(comm, __file__, DIM=geometry.dim, MODES=slopes.shape[1], DOFS=element.dim)
    energy = kernels.gradient_energy(
        count=form.halo.owned,
        dofmap=space.dofmap.list,
        solution=values,
        tensor=cells.tensor,
        slopes=slopes,
    )
    high, low = largest(comm, values, -np.inf), -largest(comm, -values, -np.inf)
    if high - low <= 64 * np.finfo(float).eps * max(high, -low):
        return 0.0
    return math.sqrt(abs(total(comm, energy)))
