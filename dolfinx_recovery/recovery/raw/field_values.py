"""The caller's UFL expressions: their mesh, and their values."""

import math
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
from dolfinx_recovery._base.mesh.reference import quadrature
from dolfinx_recovery._base.native.jit import compile_expression
from dolfinx_recovery.recovery.patches.nodes import Nodes, extended
from dolfinx_recovery.recovery.raw.cell_polynomials import determined_degree, extension
from dolfinx_recovery.recovery.raw.complex_fields import in_one_type, is_complex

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
        label = name if function is expression else f"{function} in {name}"
        checks.check_function(function, label, allow_complex=True)
    meshes = ([] if mesh is None else [mesh]) + _meshes(expression)
    if not meshes:
        raise ValueError(f"{name} belongs to no mesh: write it with a Function or a Constant.")
    if not checks.lives_on(expression, meshes[0]):
        raise ValueError(f"{name} brings in a second mesh: interpolate everything onto one.")
    checks.check_mesh(meshes[0])
    return meshes[0]


def sample(
    mesh: Mesh, expression: Any, reference: np.ndarray, cells: np.ndarray | None = None
) -> np.ndarray:
    """The values ``(cells, points, components)`` in some or all owned cells. Collective.

    They are complex if anything in the expression is.
    """
    if cells is None:
        cells = np.arange(mesh.topology.index_map(mesh.topology.dim).size_local, dtype=np.int32)
    uniform, scalar = in_one_type(with_fresh_ghosts(expression, mesh.comm))
    if scalar == np.float64:
        values = Sampler(mesh, uniform, reference)(cells)
    else:
        compiled = compile_expression(uniform, np.ascontiguousarray(reference), mesh.comm, scalar)
        shape = (len(cells), len(reference), math.prod(expression.ufl_shape))
        values = compiled.eval(mesh, cells).reshape(shape) if len(cells) else np.empty(shape)
    if anywhere(mesh.comm, ~np.isfinite(values)):
        raise ValueError(
            "the field is NaN or infinite in some cell: look for a division by zero, the root of "
            "a negative number, or a flat cell."
        )
    return values.astype(np.complex128, copy=False) if is_complex(expression) else values


def at_nodes(
    expression: Any, result: Nodes, cells: np.ndarray, points: np.ndarray | None = None
) -> np.ndarray:
    """A field at the result's nodes in some owned and halo cells. Collective.

    It is extended from points inside each cell, since a formula may be singular on the boundary.
    """
    cell, degree, halo = result.element.cell_type, result.element.degree, result.cover.halo
    points = quadrature(cell, 2 * degree).points if points is None else points
    wanted = np.zeros(halo.size, dtype=np.int32)
    wanted[cells] = 1
    halo.cells.reverse(wanted)
    mine = np.flatnonzero(wanted[: halo.owned]).astype(np.int32)
    found = sample(halo.mesh, expression, points, mine)
    values = np.zeros((halo.owned, *found.shape[1:]), dtype=found.dtype)
    values[mine] = found
    return extension(cell, points, result.reference, degree) @ extended(halo.cells, values)[cells]


def as_polynomials(mesh: Mesh, expression: Any, points: np.ndarray, most: int) -> fem.Function:
    """The DG Function, of at ``most`` this degree, that some points determine. Collective."""
    cell, values = mesh.basix_cell(), sample(mesh, expression, points)
    degree = min(determined_degree(cell, points), most)
    space = fem.functionspace(mesh, ("DG", degree, expression.ufl_shape or None))
    nodes = space.ufl_element().basix_element.points
    function = fem.Function(space, dtype=values.dtype)
    rows = function.x.array.reshape(-1, values.shape[2])
    rows[space.dofmap.list[: len(values)]] = extension(cell, points, nodes, degree) @ values
    return function


def _meshes(expression: Any) -> list[Mesh]:
    functions = [f for f in extract_coefficients(expression) if isinstance(f, fem.Function)]
    meshes = [function.function_space.mesh for function in functions]
    known = {mesh.ufl_domain() for mesh in meshes}
    others = [domain for domain in extract_domains(expression) if domain not in known]
    return meshes + [Mesh(domain.ufl_cargo(), domain) for domain in others if domain.ufl_cargo()]
