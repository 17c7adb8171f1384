"""The goal of the discrete solution, enclosed."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes

from dolfinx_recovery._base.collective import total
from dolfinx_recovery._base.expressions.sampling import compile_form
from dolfinx_recovery._base.forms.integrals import Enclosed, Integral
from dolfinx_recovery._base.forms.regions import region_of
from dolfinx_recovery._base.forms.terms import EVERYWHERE, subdomains_of, tags_of
from dolfinx_recovery._base.forms.weak_form import WeakForm


def with_accurate_rules(goal: ufl.Form, form: WeakForm) -> ufl.Form:
    """The goal with rules that are exact for polynomials, and else at least the bound's."""
    integrals = []
    for integral in remove_complex_nodes(expand_derivatives(goal)).integrals():
        degree = form.degree_of(integral.integrand())
        degree += 0 if form.geometry.affine else form.geometry.dim
        if degree == math.inf:
            estimate = estimate_total_polynomial_degree(integral.integrand())
            own = integral.metadata().get("quadrature_degree", 0)
            degree = max(form.fallback_degree, estimate, own)
        integrals.append(integral.reconstruct(metadata={"quadrature_degree": int(degree)}))
    return ufl.Form(integrals)


def enclose_goal(goal: ufl.Form, form: WeakForm, tolerance: Callable[[float], float]) -> Enclosed:
    """The value of what `with_accurate_rules` gave, as `Integral.enclose` has it. Collective."""
    exact, integrands, place = 0.0, [], None
    for integral in goal.integrals():
        kind, integrand = integral.integral_type(), integral.integrand()
        polynomial = form.geometry.affine and form.degree_of(integrand) < np.inf
        if polynomial or kind not in ("cell", "exterior_facet"):
            exact += total(form.comm, _assembled(goal, integral))
            place = place if polynomial else "the interior facets"
            continue
        for tag in subdomains_of(integral):
            tags = None if tag is None else tags_of(goal, integral)
            region = region_of(form.cell_map, form.halo, kind == "exterior_facet", tag, tags)
            integrands.append((region, integrand))
    found = Integral(form, integrands, form.fallback_degree).enclose(tolerance)
    return found._replace(value=found.value + exact, place=found.place or place)


def _assembled(goal: ufl.Form, integral: Any) -> float:
    """This rank's part. Each is assembled alone, since DOLFINx 0.9 can mix up their rules."""
    if integral.subdomain_id() not in EVERYWHERE:
        integral = integral.reconstruct(subdomain_data=tags_of(goal, integral))
    return fem.assemble_scalar(compile_form(ufl.Form([integral])))
