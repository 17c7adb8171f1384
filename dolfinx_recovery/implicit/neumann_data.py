"""The boundary conditions of the local problems. All is collective."""

from dataclasses import dataclass

import numpy as np
import ufl

from dolfinx_recovery._base.collective import anywhere
from dolfinx_recovery._base.expressions.symbolic import is_zero
from dolfinx_recovery._base.forms.coefficients import CellCoefficients
from dolfinx_recovery._base.forms.regions import RegionSampler
from dolfinx_recovery._base.forms.weak_form import WeakForm
from dolfinx_recovery._base.mesh.across import Across
from dolfinx_recovery.implicit.error_element import error_element
from dolfinx_recovery.implicit.gradients import averaged_gradients, fitted_gradients
from dolfinx_recovery.implicit.kinks import find_kinks
from dolfinx_recovery.implicit.quadrature import rule_for
from dolfinx_recovery.implicit.traces import Traces

BOUNDARY_DATA = {
    "fit": fitted_gradients,
    "facet_average": None,
    "gradient_average": averaged_gradients,
}


@dataclass(frozen=True)
class NeumannData:
    """What the local problems are given on their facets.

    Attributes:
        moments: Those of the outward flux, ``(cells, facets, moments)``.
        robin: For each natural facet, ``alpha`` times the products of its functions, integrated.
    """

    moments: np.ndarray
    robin: np.ndarray


def neumann_data(form: WeakForm, cells: CellCoefficients, method: str) -> NeumannData:
    """The recovered flux between cells, and the form's own data on natural facets."""
    moments = _recovered_moments(form, cells, method)
    moments[form.supports.natural], robin = _natural_terms(form)
    return NeumannData(moments, robin)


def _recovered_moments(form: WeakForm, cells: CellCoefficients, method: str) -> np.ndarray:
    """The facet average needs no smoothness, so it serves the cells that a recovery cannot."""
    traces, recover = Traces(form), BOUNDARY_DATA[method]
    if recover is None:
        return _facet_average(form, cells, traces.moments())
    gradients = recover(form, find_kinks(form))
    moments, missed = traces.moments(gradients.values), ~gradients.found
    if anywhere(form.comm, missed):
        moments[missed] = _facet_average(form, cells, traces.moments())[missed]
    return moments


def _facet_average(form: WeakForm, cells: CellCoefficients, moments: np.ndarray) -> np.ndarray:
    """The mean of the two sides' moments.

    Each is weighed by ``1 / a``: the flux of a stiff material errs by more than a soft one bears.
    """
    vertices = form.halo.vertices.cells[: form.halo.owned]
    numbers = form.mesh.topology.index_map(0).local_to_global(vertices.ravel())
    element, across = error_element(form.geometry.cell_type, form.degree), Across(form.halo)
    order = element.shared_order(numbers.reshape(vertices.shape))
    inflows = np.empty_like(moments)
    np.put_along_axis(inflows, order, across(np.take_along_axis(moments, order, axis=2)), axis=2)
    own = np.broadcast_to(cells.least[:, None, None], (*across.interior.shape, 1))
    other = across(own)
    return (other * moments - own * inflows) / (own + other)


def _natural_terms(form: WeakForm) -> tuple[np.ndarray, np.ndarray]:
    """The moments of ``g - alpha uh`` on each natural facet, and `NeumannData.robin`."""
    element, sides = error_element(form.geometry.cell_type, form.degree), form.supports.natural[1]
    size = element.closures.shape[1]
    moments, robin = np.zeros((len(sides), size)), np.zeros((len(sides), size, size))
    for region in form.facet_regions:
        load, alpha = region.integrand.load, region.integrand.reaction
        if is_zero(load):
            continue
        degrees = [form.degree_of(load), form.degree_of(alpha) + element.degree]
        rule = rule_for(form, region, [degree + element.degree for degree in degrees])
        tests = element.on_facets(rule.points)
        sampler = RegionSampler(region, ufl.as_vector([load, alpha]), rule.points, density=True)
        for rows, values in sampler.chunks():
            functions = tests[sides[rows]]
            loads, alphas = values.transpose(2, 0, 1)[:, :, None] * rule.weights
            alphas = np.where((alphas > 0) & (alphas < np.inf), alphas, 0)
            moments[rows] = np.sum(np.where(np.isfinite(loads), loads, np.nan) * functions, axis=2)
            robin[rows] = (alphas * functions) @ functions.transpose(0, 2, 1)
    return moments, robin
