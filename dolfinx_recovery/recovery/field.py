"""Recovery of any field, such as a stress or a heat flux (Zienkiewicz and Zhu 1992)."""

import math
from typing import Any

from dolfinx import fem
from dolfinx.mesh import MeshTags
from ufl import SpatialCoordinate
from ufl.algorithms import expand_derivatives, extract_type

from dolfinx_recovery._base.checks import check_count
from dolfinx_recovery._base.collective import together
from dolfinx_recovery.recovery.arguments import HIGHEST_DEGREE, check_cells, region_labels
from dolfinx_recovery.recovery.fit.least_squares import Samples
from dolfinx_recovery.recovery.operators import blended_fit, complete, sampling_points
from dolfinx_recovery.recovery.patches.nodes import Nodes, extended
from dolfinx_recovery.recovery.patches.reachable_cells import Cover
from dolfinx_recovery.recovery.raw.cell_polynomials import elements_in, stored_points
from dolfinx_recovery.recovery.raw.coefficient_jumps import steps_in_field
from dolfinx_recovery.recovery.raw.field_values import (
    at_nodes,
    check_expression,
    communicator,
    sample,
)


def recover_field(
    expression: Any, *, degree: int | None = None, regions: MeshTags | None = None
) -> fem.Function:
    """Recover a smooth field from one that jumps between cells, by local fits.

    Args:
        expression: A scalar, vector or tensor UFL expression, or a Function, real or complex. If
            it holds a Function in a quadrature space, it is sampled at that space's points.
        degree: The degree of the fits and of the result, from 1 to 4. By default the highest that
            a Function in the expression suggests: k for Lagrange of degree k, whose gradient is
            usually meant, and k + 1 for DG or for a quadrature rule of degree 2 k.
        regions: Cell tags. No patch crosses the border of a region, and the result is then
            discontinuous. The cells without a tag make one region. The steps of DG0 coefficients
            and of conditions in the expression are borders too.

    Returns:
        A Lagrange Function of the expression's shape, or a DG one if there are regions or steps.

    Note:
        Collective. Where the mesh or a region is too small for the fit, its degree is lowered,
        with a warning.
    """
    with together(communicator(expression, regions)):
        mesh = check_expression(expression, "expression")
        check_cells(mesh)
        labels = region_labels(regions, mesh)
        stored = stored_points(expression, "expression")
        if degree is None:
            degree = min(
                max(map(_suggested_degree, elements_in(expression)), default=1), HIGHEST_DEGREE
            )
        check_count(degree, "degree", least=1)
        if degree > HIGHEST_DEGREE:
            raise NotImplementedError(f"degree must be at most {HIGHEST_DEGREE}, got {degree}.")
    cover = Cover(mesh, labels, steps_in_field(mesh, expression, warns=regions is None))
    repeats = cover.opened is None or not extract_type(
        expand_derivatives(expression), SpatialCoordinate
    )  # a formula in x may differ between the sides of a periodic mesh
    result = Nodes.for_result(cover, int(degree), expression.ufl_shape, continuous=repeats)
    reference = sampling_points(result) if stored is None else stored
    values = extended(cover.halo.cells, sample(mesh, expression, reference))
    fit = blended_fit(Samples.at(cover.scatter(reference, cover.halo.size)), result, reference)
    shares = fit(values.reshape(-1, values.shape[2]))
    complete(fit, shares, lambda cells: at_nodes(expression, result, cells, stored))
    return result.function(shares, "recovered_field")


def _suggested_degree(element: Any) -> int:
    if not element.is_quadrature:
        return max(element.degree + bool(element.discontinuous), 1)
    # One more than the degree that the points of one cell can hold.
    count, dim = element.custom_quadrature()[0].shape
    if element.cell_type.name in ("quadrilateral", "hexahedron"):
        return round(count ** (1 / dim))
    return next(k for k in range(1, count + 1) if math.comb(k + dim, dim) > count)
