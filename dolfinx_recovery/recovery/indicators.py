"""The distance between a raw and a recovered field, as an estimate of the raw one's error."""

from numbers import Real
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_recovery._base.checks import describe
from dolfinx_recovery._base.collective import largest, together
from dolfinx_recovery._base.expressions.sampling import compile_form
from dolfinx_recovery._base.functions import cell_space, indicators_from, with_fresh_ghosts
from dolfinx_recovery.estimate import Estimate
from dolfinx_recovery.recovery.field_values import check_expression, communicator

_REASON = "A recovery estimate is accurate only where the recovered field is the better one."


def recovery_estimate(raw: Any, recovered: Any, *, weight: Any = None) -> Estimate:
    """Estimate the error of a field by its distance from the recovered one, cell by cell.

    Args:
        raw: The field as it was computed, such as ``ufl.grad(uh)``: a Function or an expression.
        recovered: What a recovery made of it, or an expression of that.
        weight: Turns the L2 norm of the difference ``e`` into an energy norm. A scalar (a number,
            a Constant, a Function or an expression) gives the integrand ``weight * inner(e, e)``.
            A function of UFL expressions, such as a compliance law, gives ``inner(weight(e), e)``.

    Returns:
        An estimate, which is never guaranteed.

    Note:
        Collective.
    """
    with together(communicator(recovered, raw, weight)):
        mesh = check_expression(recovered, "recovered")
        check_expression(raw, "raw", mesh)
        if raw.ufl_shape != recovered.ufl_shape:
            raise ValueError(
                f"raw has the shape {raw.ufl_shape} and recovered {recovered.ufl_shape}: compare "
                "like with like, such as ufl.grad(uh) with recover_gradient(uh)."
            )
        difference = recovered - raw
        density = ufl.inner(_weighted(difference, weight, mesh), difference)
    space = cell_space(mesh)
    integrand = ufl.inner(with_fresh_ghosts(density, mesh.comm), ufl.TestFunction(space))
    owned = mesh.topology.index_map(mesh.topology.dim).size_local
    squares = np.zeros(owned)
    if not isinstance(density, ufl.classes.Zero):
        vector = fem.assemble_vector(compile_form(integrand * ufl.dx(domain=mesh)))
        squares = vector.array[space.dofmap.list[:owned, 0]]
    rounding = 1e-12 * largest(mesh.comm, squares[np.isfinite(squares)])
    with together(mesh.comm):
        if not np.isfinite(squares).all():
            raise ValueError("raw, recovered or weight is NaN or infinite in some cell.")
        if (squares < -rounding).any():
            raise ValueError("weight gives some cell a negative energy: check its sign.")
    total, indicators = indicators_from(space, np.maximum(squares, 0))
    return Estimate(total=total, indicators=indicators, reasons=(_REASON,))


def _weighted(difference: Any, weight: Any, mesh: Mesh) -> Any:
    if weight is None:
        return difference
    if isinstance(weight, Real):  # as a Constant, so that another value compiles nothing
        return fem.Constant(mesh, np.float64(weight)) * difference
    if isinstance(weight, ufl.core.expr.Expr):
        check_expression(weight, "weight", mesh)
        if weight.ufl_shape:
            raise ValueError("weight must be a scalar. For a matrix A, pass lambda e: A * e.")
        return weight * difference
    if not callable(weight):
        raise TypeError(
            f"weight must be a scalar or a function of UFL expressions, got {describe(weight)}."
        )
    weighted = weight(difference)
    check_expression(weighted, "the result of weight", mesh)
    if weighted.ufl_shape != difference.ufl_shape:
        raise ValueError(
            f"weight must return the shape that it is given, {difference.ufl_shape}, not "
            f"{weighted.ufl_shape}: it maps a field to its dual, as from stress to strain."
        )
    return weighted
