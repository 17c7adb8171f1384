"""Recovery of any field, such as a stress or a heat flux (Zienkiewicz and Zhu 1992)."""

import math
from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.mesh import MeshTags
from ufl.algorithms import extract_coefficients

from dolfinx_recovery._base.checks import check_count
from dolfinx_recovery._base.collective import together
from dolfinx_recovery.recovery.arguments import HIGHEST_DEGREE, check_cells, region_labels
from dolfinx_recovery.recovery.field_values import check_expression, communicator, sample
from dolfinx_recovery.recovery.fit.least_squares import Samples
from dolfinx_recovery.recovery.fit.nodes import Nodes
from dolfinx_recovery.recovery.fit.reachable_cells import Cover
from dolfinx_recovery.recovery.operators import blended_fit, sampling_points


def recover_field(
    expression: Any, *, degree: int | None = None, regions: MeshTags | None = None
) -> fem.Function:
    """Recover a smooth field from one that jumps between cells, by local fits.

    Args:
        expression: A scalar, vector or tensor UFL expression, or a Function. If it holds a
            Function in a quadrature space, it is sampled at that space's points.
        degree: The degree of the fits and of the result, from 1 to 4. By default the highest that
            a Function in the expression suggests: k for Lagrange of degree k, whose gradient is
            usually meant, and k + 1 for DG or for a quadrature rule of degree 2 k.
        regions: Cell tags. No patch crosses the border of a region, and the result is then
            discontinuous. The cells without a tag make one region.

    Returns:
        A Lagrange Function of the expression's shape, or a DG one if there are regions.

    Note:
        Collective. Where the mesh or a region is too small for the fit, its degree is lowered,
        with a warning.
    """
    with together(communicator(expression, regions)):
        mesh = check_expression(expression, "expression")
        check_cells(mesh)
        labels = region_labels(regions, mesh)
        elements = [e for f in extract_coefficients(expression) for e in _parts(f.ufl_element())]
        stored = _stored_points(elements)
        if degree is None:
            degree = min(max(map(_suggested_degree, elements), default=1), HIGHEST_DEGREE)
        check_count(degree, "degree", least=1)
        if degree > HIGHEST_DEGREE:
            raise NotImplementedError(f"degree must be at most {HIGHEST_DEGREE}, got {degree}.")
    cover = Cover(mesh, labels)
    result = Nodes.for_result(cover, int(degree), expression.ufl_shape)
    reference = sampling_points(result) if stored is None else stored
    values = cover.halo.cells.extend(sample(mesh, expression, reference))
    fit = blended_fit(Samples.at(cover.scatter(reference, cover.halo.size)), result)
    return result.function(fit(values.reshape(-1, values.shape[2])), "recovered_field")


def _parts(element: Any) -> list[Any]:
    if element.is_mixed:
        return [part for each in element.sub_elements for part in _parts(each)]
    return [element]


def _stored_points(elements: list[Any]) -> np.ndarray | None:
    """The points of the quadrature spaces, which have no values anywhere else."""
    rules = [element.custom_quadrature()[0] for element in elements if element.is_quadrature]
    if any(not np.array_equal(points, rules[0]) for points in rules):
        raise ValueError(
            "expression holds Functions with different quadrature points: recover each alone."
        )
    return rules[0] if rules else None


def _suggested_degree(element: Any) -> int:
    if not element.is_quadrature:
        return max(element.degree + bool(element.discontinuous), 1)
    # One more than the degree that the points of one cell can hold.
    count, dim = element.custom_quadrature()[0].shape
    if element.cell_type.name in ("quadrilateral", "hexahedron"):
        return round(count ** (1 / dim))
    return next(k for k in range(1, count + 1) if math.comb(k + dim, dim) > count)
