"""The one place that picks the reader of an equation, for the calls that take every scheme."""

from typing import Any

from dolfinx import fem

from dolfinx_recovery._base.forms.weak_form import WeakForm
from dolfinx_recovery._base.schemes.mixed_form import MixedForm
from dolfinx_recovery._base.schemes.scheme_form import SchemeForm


def read_form(equation: Any, uh: Any, bcs: Any, dirichlet_facets: Any = None) -> WeakForm:
    """The problem that a scalar, a displacement or a mixed solution is to solve. Collective."""
    if isinstance(uh, list | tuple) and len(uh) == 2:
        return MixedForm(equation, tuple(uh), bcs)
    if isinstance(uh, fem.Function) and uh.ufl_element().is_mixed:
        return MixedForm(equation, uh, bcs)
    if isinstance(uh, fem.Function) and not uh.ufl_shape:
        return SchemeForm(equation, uh, bcs, dirichlet_facets)
    return WeakForm(equation, uh, bcs, dirichlet_facets, vectors=True)
