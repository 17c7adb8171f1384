"""The caller's UFL expressions: their mesh, and their values."""

from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.algorithms import extract_arguments, extract_coefficients
from ufl.algorithms.analysis import extract_type
from ufl.domain import extract_domains

from dolfinx_recovery._base import checks
from dolfinx_recovery._base.collective import anywhere
from dolfinx_recovery._base.expressions.sampling import Sampler
from dolfinx_recovery._base.functions import with_fresh_ghosts

_ON_FACETS = (ufl.classes.GeometricFacetQuantity, ufl.classes.Restricted)


def communicator(*arguments: Any) -> MPI.Comm:
    """The communicator of the first argument that has one, expressions included."""
    expressions = [value for value in arguments if isinstance(value, ufl.core.expr.Expr)]
    return checks.communicator(*(mesh for e in expressions for mesh in _meshes(e)), *arguments)


def check_expression(expression: Any, name: str, mesh: Mesh | None = None) -> Mesh:
    """Require an expression that has values on one mesh, which is returned. Does not communicate.

    Args:
        expression: What the caller passed.
        name: Its name, for errors.
        mesh: The mesh that it must belong to, if it belongs to any.
    """
    if not isinstance(expression, ufl.core.expr.Expr):
        raise TypeError(
            f"{name} must be a Function or a UFL expression such as ufl.grad(uh), got "
            f"{checks.describe(expression)}."
        )
    if extract_arguments(expression) or expression.ufl_free_indices:
        raise ValueError(
            f"{name} holds a test function, a trial function or a free index, so it has no "
            "values: write it with the solution."
        )
    if extract_type(expression, _ON_FACETS):
        raise ValueError(f"{name} has values on facets only: pass a field that fills the cells.")
    for function in extract_coefficients(expression):
        checks.check_function(function, name if function is expression else f"{function} in {name}")
    meshes = ([] if mesh is None else [mesh]) + _meshes(expression)
    if not meshes:
        raise ValueError(f"{name} belongs to no mesh: write it with a Function or a Constant.")
    if len({each.ufl_domain() for each in meshes}) > 1:
        raise ValueError(f"{name} brings in a second mesh: interpolate everything onto one.")
    checks.check_mesh(meshes[0])
    return meshes[0]


def sample(mesh: Mesh, expression: Any, reference: np.ndarray) -> np.ndarray:
    """The values ``(owned cells, points, components)`` at some reference points. Collective."""
    sampler = Sampler(mesh, with_fresh_ghosts(expression, mesh.comm), reference)
    owned = mesh.topology.index_map(mesh.topology.dim).size_local
    values = sampler(np.arange(owned, dtype=np.int32))
    if anywhere(mesh.comm, ~np.isfinite(values)):
        raise ValueError(
            "the field is NaN or infinite in some cell: look for a division by zero, the root of "
            "a negative number, or a flat cell."
        )
    return values


def _meshes(expression: Any) -> list[Mesh]:
    functions = [f for f in extract_coefficients(expression) if isinstance(f, fem.Function)]
    meshes = [function.function_space.mesh for function in functions]
    known = {mesh.ufl_domain() for mesh in meshes}
    others = [domain for domain in extract_domains(expression) if domain not in known]
    return meshes + [Mesh(domain.ufl_cargo(), domain) for domain in others if domain.ufl_cargo()]
