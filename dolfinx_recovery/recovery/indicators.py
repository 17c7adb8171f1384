"""The distance between a raw and a recovered field, as an estimate of the raw one's error."""

from numbers import Complex
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.corealg.traversal import unique_pre_traversal

from dolfinx_recovery._base.checks import describe
from dolfinx_recovery._base.collective import largest, together, total, warn
from dolfinx_recovery._base.functions import cell_space, indicators_from, with_fresh_ghosts
from dolfinx_recovery._base.native.jit import compile_form
from dolfinx_recovery._base.scalars import in_type
from dolfinx_recovery.estimate import Estimate, relative_to
from dolfinx_recovery.recovery.arguments import HIGHEST_DEGREE
from dolfinx_recovery.recovery.raw.cell_polynomials import (
    determined_degree,
    elements_in,
    stored_points,
)
from dolfinx_recovery.recovery.raw.complex_fields import in_one_type, is_complex
from dolfinx_recovery.recovery.raw.field_values import (
    as_polynomials,
    check_expression,
    communicator,
)

_REASON = "A recovery estimate is accurate only where the recovered field is the better one."


def recovery_estimate(raw: Any, recovered: Any, *, weight: Any = None) -> Estimate:
    """Estimate the error of a field by its distance from the recovered one, cell by cell.

    Args:
        raw: The field as it was computed, such as ``ufl.grad(uh)``: a Function or an expression,
            real or complex. One that holds a Function in a quadrature space is taken, in each
            cell, as the polynomial that its points determine.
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
        points = stored_points(raw, "raw"), stored_points(recovered, "recovered")
        given = _weighted(recovered - raw, weight, mesh)
    reasons: tuple[str, ...] = (_REASON,)
    # The two fields are close at quadrature points, and the error lies between those.
    if points[0] is not None:
        reasons += (_check_determined(mesh, raw, recovered, points[0]),)
    raw, recovered = (
        field if at is None else as_polynomials(mesh, field, at, HIGHEST_DEGREE)
        for field, at in zip((raw, recovered), points, strict=True)
    )
    densities = [ufl.inner(_weighted(e, weight, mesh), e) for e in (recovered - raw, raw)]
    squares, sizes = _cell_integrals(mesh, ufl.as_vector(densities))
    rounding = 1e-12 * largest(mesh.comm, np.abs(squares[np.isfinite(squares)]))
    with together(mesh.comm):
        if not np.isfinite(squares).all():
            raise ValueError("raw, recovered or weight is NaN or infinite in some cell.")
        if (squares < -rounding).any():
            raise ValueError("weight gives some cell a negative energy: check its sign.")
    error, indicators = indicators_from(cell_space(mesh), np.maximum(squares, 0))
    estimate = Estimate(
        total=error,
        indicators=indicators,
        reasons=reasons,
        relative=relative_to(np.sqrt(max(total(mesh.comm, sizes), 0)), error),
        rate=_rate(raw, recovered),
    )
    return in_type(estimate, np.complex128) if is_complex(given) else estimate


def _check_determined(mesh: Mesh, raw: Any, recovered: Any, points: np.ndarray) -> str:
    """What is assumed of a field at quadrature points. Warns if the arguments speak against it."""
    degree = determined_degree(mesh.basix_cell(), points)
    reason = (
        f"The quadrature points of raw determine a field of degree {degree} in each cell, and the "
        "estimate is for that field. If it came from elements of a higher order, pass it as an "
        "expression of the solution, or store it at more points."
    )
    others = [e for e in elements_in(raw) + elements_in(recovered) if not e.is_quadrature]
    if any(element.embedded_subdegree > degree + 1 for element in others):
        warn(f"the points are too few for the degree of the other Functions. {reason}")
    return reason


def _cell_integrals(mesh: Mesh, densities: Any) -> np.ndarray:
    """The real part of each component's integral, ``(components, owned cells)``. Collective."""
    count, owned = len(densities), mesh.topology.index_map(mesh.topology.dim).size_local
    if isinstance(densities, ufl.classes.Zero):
        return np.zeros((count, owned))
    # What is still at quadrature points is in the weight, which its cell means keep positive.
    stored = [(f, stored_points(f, "weight")) for f in extract_coefficients(densities)]
    means = {f: as_polynomials(mesh, f, points, 0) for f, points in stored if points is not None}
    densities = with_fresh_ghosts(ufl.replace(densities, means), mesh.comm)
    densities, scalar = in_one_type(densities)
    space = fem.functionspace(mesh, ("DG", 0, (count,)))
    form = ufl.inner(densities, ufl.TestFunction(space)) * ufl.dx(domain=mesh)
    vector = fem.assemble_vector(compile_form(form, dtype=scalar))
    return vector.array.real.reshape(-1, count)[space.dofmap.list[:owned, 0]].T


def _rate(raw: Any, recovered: Any) -> int | None:
    """The order of the raw field's best part, since others are usually coefficients."""
    orders: dict[Any, int] = {}
    for node in unique_pre_traversal(expand_derivatives(raw)):
        derivatives = 0
        while isinstance(node, ufl.classes.Grad):
            node, derivatives = node.ufl_operands[0], derivatives + 1
        if isinstance(node, fem.Function):
            order = max(e.embedded_subdegree for e in elements_in(node)) + 1 - derivatives
            orders[node] = min(order, orders.get(node, order))
    degrees = [element.embedded_superdegree for element in elements_in(recovered)]
    rate = min(max(orders.values(), default=0), max(degrees, default=0))
    return rate if rate > 0 else None


def _weighted(difference: Any, weight: Any, mesh: Mesh) -> Any:
    if weight is None:
        return difference
    if isinstance(weight, Complex) and not weight.imag:
        # As a Constant, so that another value compiles nothing.
        return fem.Constant(mesh, np.float64(weight.real)) * difference
    if isinstance(weight, ufl.core.expr.Expr):
        check_expression(weight, "weight", mesh)
        if weight.ufl_shape:
            raise ValueError("weight must be a scalar. For a matrix A, pass lambda e: A * e.")
        return weight * difference
    if not callable(weight):
        raise TypeError(
            "weight must be a scalar or a function of UFL expressions, and real, got "
            f"{describe(weight)}."
        )
    weighted = weight(difference)
    check_expression(weighted, "the result of weight", mesh)
    if weighted.ufl_shape != difference.ufl_shape:
        raise ValueError(
            f"weight must return the shape that it is given, {difference.ufl_shape}, not "
            f"{weighted.ufl_shape}: it maps a field to its dual, as from stress to strain."
        )
    return weighted
