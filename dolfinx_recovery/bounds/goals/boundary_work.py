"""A form's residual at the extension of an error in the Dirichlet values, enclosed."""

import dataclasses
import math

import basix
import numpy as np
import ufl

from dolfinx_recovery._base.collective import anywhere, reduce
from dolfinx_recovery._base.expressions.symbolic import Expr, is_zero
from dolfinx_recovery._base.expressions.tensors import entries
from dolfinx_recovery._base.forms.integrals import Enclosed
from dolfinx_recovery._base.forms.projection import enclosure_on
from dolfinx_recovery._base.forms.regions import Region, RegionSampler
from dolfinx_recovery._base.forms.weak_form import WeakForm
from dolfinx_recovery._base.mesh import reference
from dolfinx_recovery._base.mesh.places import place_of
from dolfinx_recovery.bounds.family import Extended

_EXTRA = 4  # the degree to which the form's data is integrated exactly, beyond that of the solution


def residual_at_extension(form: WeakForm, extension: dict[int, Extended]) -> Enclosed:
    """``F(uh; w)``, given the components of ``w`` that are not zero. Collective."""
    value, shares = 0.0, np.zeros(form.halo.owned)
    for i, component in extension.items():
        for region in (*form.cell_regions, *form.facet_regions):
            if not all(map(is_zero, factors := _factors(form, region, i))):
                value += _integrate(form, region, ufl.as_vector(factors), component, shares)
    unbounded = ~np.isfinite(shares)
    shares[unbounded] = 0
    place = place_of(form.mesh, unbounded) if anywhere(form.comm, unbounded) else None
    value, error = reduce(form.comm, [value, shares.sum()]).tolist()
    return Enclosed(value, error, shares, place)


def _factors(form: WeakForm, region: Region, i: int) -> list[Expr]:
    """What multiplies a component of the test function and, in cells, its reference gradient."""
    integrand, cell_map = region.integrand, form.cell_map
    load = entries(integrand.load).flat[i]
    if region.facets is not None:
        return [-load]
    flux = entries(integrand.flux).reshape(-1, form.mesh.geometry.dim)[i]
    axes = [ufl.as_vector(axis) for axis in np.eye(form.geometry.dim, dtype=int).tolist()]
    return [-cell_map.volume * load, *(entries(cell_map.covariant(e)) @ flux for e in axes)]


def _integrate(
    form: WeakForm, region: Region, factors: Expr, w: Extended, errors: np.ndarray
) -> float:
    """This rank's part of the integral over a region. Adds to the bounds on each cell's error."""
    positions = np.full(form.halo.owned, -1)
    positions[w.cells] = np.arange(len(w.cells))
    on_facets, element, exact = region.facets is not None, w.element, form.degree + _EXTRA
    cells, sides = region.facets or (np.arange(form.halo.owned), np.zeros(form.halo.owned, int))
    region = dataclasses.replace(region, rows=region.rows[positions[cells[region.rows]] >= 0])
    rule = reference.quadrature(region.cell_type, element.degree + max(element.degree, exact))
    points = reference.onto_facets(element.cell_type, rule.points) if on_facets else [rule.points]
    tables = [element.tabulate(int(not on_facets), x)[..., 0].transpose(0, 2, 1) for x in points]

    bounds = np.zeros((len(region.rows), len(factors), 3))
    for at, found in enclosure_on(form, region, factors, on_facets).on_entities([exact]):
        bounds[at] = found
    value, root = 0.0, math.sqrt(basix.cell.volume(region.cell_type))
    for rows, values in RegionSampler(region, factors, rule.points, on_facets).chunks():
        own, side, found = (
            positions[cells[rows]],
            sides[rows[0]],
            bounds[np.searchsorted(region.rows, rows)],
        )
        fields = w.dofs[own] @ tables[side]
        value += np.einsum(
            "cqs,scq,q->",
            np.nan_to_num(values, posinf=0, neginf=0),
            fields,
            rule.weights,
            optimize=True,
        )
        rest = np.sqrt(w.sides[own, side] if on_facets else w.inside[own])
        with np.errstate(invalid="ignore", over="ignore"):
            # Both the integral and the rule take at most the data's distance from a polynomial.
            missed = 2 * np.sum(found[:, :, 2] * np.sqrt(fields**2 @ rule.weights).T, axis=1)
            sizes = np.linalg.norm(np.abs(found[:, :, :2]).max(axis=2), axis=1)
            np.add.at(errors, cells[rows], root * (missed + sizes * rest))
    return float(value)
