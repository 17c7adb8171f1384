"""Make the Functions that methods return, and copies of those that they read."""

from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.algorithms import extract_coefficients

from dolfinx_recovery._base.collective import total
from dolfinx_recovery._base.mesh.star import Star


def real_function(space: fem.FunctionSpace, name: str) -> fem.Function:
    """A new float64 Function, whatever DOLFINx's default scalar type is."""
    return fem.Function(space, name=name, dtype=np.float64)


def cell_space(mesh: Mesh) -> fem.FunctionSpace:
    """The space with one value a cell."""
    return fem.functionspace(mesh, ("DG", 0))


def indicators_from(space: fem.FunctionSpace, squares: np.ndarray) -> tuple[float, fem.Function]:
    """The total and the indicators in `cell_space`, given their squares on the owned cells."""
    indicators = real_function(space, "indicators")
    indicators.x.array[space.dofmap.list[: len(squares), 0]] = np.sqrt(squares)
    indicators.x.scatter_forward()
    return float(np.sqrt(total(space.mesh.comm, squares))), indicators


def with_fresh_ghosts(expression: Any, comm: MPI.Comm) -> Any:
    """The expression, of copies of its Functions whose ghosts are up to date. Collective."""
    if comm.size == 1:
        return expression
    copies = {function: function.copy() for function in extract_coefficients(expression)}
    for copy in copies.values():
        copy.x.scatter_forward()
    return ufl.replace(expression, copies)


def average_into(
    function: fem.Function, star: Star, dofs: np.ndarray, values: np.ndarray, weights: Any = None
) -> np.ndarray:
    """Give each dof the mean of the values that any rank has for it. Collective.

    Args:
        function: A scalar Function. Dofs with no value keep theirs.
        star: Links its ghosts to their owners.
        dofs: Rows of dofs.
        values: One for each of those.
        weights: One for each row, unless they are equal.

    Returns:
        Whether each dof had a value.
    """
    size, flat = len(function.x.array), dofs.ravel()
    if weights is not None:
        values, weights = values * weights[:, None], np.repeat(weights, dofs.shape[1])
    sums = [np.bincount(flat, x, size).astype(float, copy=False) for x in (values.ravel(), weights)]
    for column in sums:
        star.share(column)
    np.divide(sums[0], sums[1], out=function.x.array, where=sums[1] > 0)
    return sums[1] > 0
