"""The error of an inexact solve, which the local problems do not see. All is collective."""

import functools
import math
from typing import Any

import numpy as np

from dolfinx_recovery._base.collective import largest, total, warn
from dolfinx_recovery._base.conditions.stray_loads import ALGEBRAIC, SIGNIFICANT
from dolfinx_recovery._base.forms.coefficients import CellCoefficients
from dolfinx_recovery._base.forms.weak_form import WeakForm
from dolfinx_recovery._base.mesh import reference
from dolfinx_recovery._base.solvers.cell_system import CellBasis, CellSystem
from dolfinx_recovery._base.solvers.cg import Stop
from dolfinx_recovery.implicit.error_element import error_element


def warn_if_algebraic(
    form: WeakForm, cells: CellCoefficients, residuals: np.ndarray, estimate: float
) -> None:
    """Warn if the distance to the Galerkin solution is half of the estimate or more.

    Args:
        form: The form.
        cells: Its coefficients.
        residuals: As `LocalErrors` has them.
        estimate: The estimate.
    """
    element, star = form.space.ufl_element().basix_element, form.supports.star
    nodes = error_element(form.geometry.cell_type, form.degree).basix.points
    local = residuals @ element.tabulate(0, nodes)[0, :, :, 0]
    dofs = form.space.dofmap.list[: form.halo.owned]
    load = np.bincount(dofs.ravel(), local.ravel(), star.roots + star.leaves)
    size = largest(form.comm, np.abs(form.solution.x.array))
    noise = SIGNIFICANT * size * math.sqrt(abs(total(form.comm, cells.tensor[:, 0])))
    if not _energy(form, cells, load, steps=1) > max(estimate / 50, noise):
        return
    # That residual has a finer quadrature than the solver saw, and this one has the same.
    if _energy(form, cells, form.assembled_residual(), steps=40) > max(estimate / 2, noise):
        warn(ALGEBRAIC)


def _energy(form: WeakForm, cells: CellCoefficients, load: np.ndarray, steps: int) -> float:
    """About the energy norm of the discrete solution for the sum of all ranks' loads, or less."""
    supports, fixed = form.supports, form.supports.constrained
    if cells.robin is not None:  # the cell system has no such term
        films = tuple(side[cells.robin.mean > 0] for side in supports.natural)
        fixed = fixed | supports.dofs_on(form.space, films, supports.star)
    metric = cells.tensor
    if cells.reaction is not None:
        coupling = np.zeros((form.halo.owned, form.geometry.dim))
        metric = np.column_stack([metric, coupling, cells.reaction.mean])
    numbers = np.where(fixed, 0, np.arange(1, len(fixed) + 1, dtype=np.int32))
    solver = CellSystem(
        form.comm,
        _basis(form.space.ufl_element(), cells.reaction is not None),
        metric,
        numbers[form.space.dofmap.list[: form.halo.owned]],
        supports.star,
    ).solver
    load = np.pad(load, (0, len(fixed) - len(load))) * ~fixed
    solver.load[:, 0] = load
    return math.sqrt(abs(total(form.comm, load @ solver.solve(Stop(steps=steps)).ravel())))


@functools.cache
def _basis(element: Any, with_values: bool) -> CellBasis:
    values, slopes = reference.expand(element.basix_element, element.degree)
    return CellBasis(np.ascontiguousarray(np.vstack([slopes[:, 0], *[values] * with_values])))
