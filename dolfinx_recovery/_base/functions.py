"""Make the Functions that methods return, and copies of those that they read."""

from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.algorithms import extract_coefficients

from dolfinx_recovery._base.collective import total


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
