"""Solve the error's equation on each cell (Horváth and Izsák, eq. 3)."""

from typing import NamedTuple

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from dolfinx_recovery._base.collective import anywhere
from dolfinx_recovery._base.forms.coefficients import CellCoefficients, reference_tensor
from dolfinx_recovery._base.forms.regions import Region, RegionSampler
from dolfinx_recovery._base.forms.weak_form import WeakForm
from dolfinx_recovery._base.functions import real_function
from dolfinx_recovery._base.mesh import reference
from dolfinx_recovery._base.mesh.patches import BATCH
from dolfinx_recovery._base.native.loader import Kernels
from dolfinx_recovery.implicit.error_element import ErrorElement, error_element
from dolfinx_recovery.implicit.neumann_data import NeumannData
from dolfinx_recovery.implicit.quadrature import rule_for

# Up to this c h^2 / a, a cell floats. Just above the round number, which a uniform mesh may hit.
_WEAK = 1.001


class LocalErrors(NamedTuple):
    """What the local problems give.

    Attributes:
        error: Their solutions.
        squares: The square of its energy norm on each owned cell.
        residuals: Each owned cell's part of the form's residual, in the error's basis.
    """

    error: fem.Function
    squares: np.ndarray
    residuals: np.ndarray


def solve_local_problems(form: WeakForm, cells: CellCoefficients, data: NeumannData) -> LocalErrors:
    """Solve on every owned cell. Collective."""
    element = error_element(form.geometry.cell_type, form.degree)
    error, squares = real_function(_error_space(form, element), "error"), np.empty(form.halo.owned)
    residuals = np.empty((form.halo.owned, element.basix.dim))
    natural = np.full(form.supports.firm.shape, -1, dtype=np.int32)
    natural[form.supports.natural] = np.arange(len(data.robin))
    arrays = {
        "closures": element.closures,
        "moments": data.moments,
        "natural": natural,
        "robin": data.robin,
        "dirichlet": form.supports.firm.astype(np.int8),
        "floating": _floating(form, cells).astype(np.int8),
        "tensor": cells.tensor,
        "dofmap": error.function_space.dofmap.list,
        "error": error.x.array,
        "squares": squares,
        "residuals": residuals,
    }
    kernels = Kernels(
        form.comm,
        __file__,
        arrays,
        DIM=form.geometry.dim,
        DOFS=element.basix.dim,
        FACETS=len(element.closures),
        MOMENTS=element.closures.shape[1],
    )
    for region in form.cell_regions:
        _solve_region(form, region, element, kernels)
    if anywhere(form.comm, ~np.isfinite(squares)):
        raise ValueError("the form is NaN or infinite somewhere: check its load and its flux.")
    error.x.scatter_forward()
    rows, sides = form.supports.natural
    np.add.at(residuals, (rows[:, None], element.closures[sides]), data.moments[rows, sides])
    return LocalErrors(error, squares, residuals)


def _solve_region(form: WeakForm, region: Region, element: ErrorElement, kernels: Kernels) -> None:
    integrand, rule = region.integrand, _rule(form, region, element)
    flux = ufl.JacobianInverse(form.mesh) * integrand.flux
    parts = [1, integrand.reaction, integrand.load, *flux, *reference_tensor(form, region)]
    sampler = RegionSampler(region, ufl.as_vector(parts), rule.points, density=True)
    basis = reference.tidy(element.basix.tabulate(1, rule.points)[..., 0].transpose(2, 0, 1))
    work = np.empty((kernels.room(points=len(rule.weights)), BATCH))
    for rows, values in sampler.chunks():
        kernels.solve_cells(
            count=len(rows),
            cells=rows,
            values=values,
            points=len(rule.weights),
            weights=rule.weights,
            basis=basis,
            work=work,
        )


def _rule(form: WeakForm, region: Region, element: ErrorElement) -> reference.Rule:
    integrand, values = region.integrand, element.degree
    slopes = values - form.geometry.simplex
    degrees = [
        form.degree_of(integrand.load) + values,
        form.degree_of(integrand.flux) + slopes,
        form.degree_of(integrand.reaction) + 2 * values,
        form.degree_of(integrand.diffusion) + 2 * slopes,
    ]
    return rule_for(form, region, degrees)


def _floating(form: WeakForm, cells: CellCoefficients) -> np.ndarray:
    """The cells whose level nothing holds. A weak ``c`` would divide the data's imbalance."""
    absorption = np.zeros(form.halo.owned) if cells.reaction is None else cells.reaction.mean.copy()
    if cells.robin is not None:
        cell = form.geometry.cell_type
        share = basix.cell.volume(reference.facet_type(cell)) / basix.cell.volume(cell)
        np.add.at(absorption, form.supports.natural[0], share * cells.robin.mean)
    return (absorption * cells.reach**2 <= _WEAK) & ~form.supports.firm.any(axis=1)


def _error_space(form: WeakForm, element: ErrorElement) -> fem.FunctionSpace:
    variant = element.basix.lagrange_variant
    return fem.functionspace(
        form.mesh, basix.ufl.element("DG", element.cell, element.degree, lagrange_variant=variant)
    )
