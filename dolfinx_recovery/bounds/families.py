"""The one place that picks the family of an equation."""

from dolfinx_recovery._base.expressions.symbolic import Expr
from dolfinx_recovery._base.forms.weak_form import WeakForm
from dolfinx_recovery._base.schemes.scheme_form import SchemeForm
from dolfinx_recovery.bounds.diffusion.family import DiffusionFamily
from dolfinx_recovery.bounds.elasticity.family import elastic_family
from dolfinx_recovery.bounds.family import Family
from dolfinx_recovery.bounds.nonconforming.family import NonconformingFamily


def family_of(
    form: WeakForm, space: str = "RT", iterations: int | None = None, dirichlet_data: Expr = None
) -> Family:
    """The family that bounds a form's error. Collective.

    That of a form which is not `standard` takes the Dirichlet values into its own bound.
    """
    if isinstance(form, SchemeForm) and not form.standard:
        return NonconformingFamily(form, space, iterations, dirichlet_data)
    if form.solution.ufl_shape:
        return elastic_family(form, space, iterations)
    return DiffusionFamily(form, space, iterations)
