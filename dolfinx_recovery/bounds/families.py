"""The one place that picks the family of an equation."""

from dolfinx_recovery._base.forms.weak_form import WeakForm
from dolfinx_recovery.bounds.diffusion.family import DiffusionFamily
from dolfinx_recovery.bounds.elasticity.family import elastic_family
from dolfinx_recovery.bounds.family import Family


def family_of(form: WeakForm, space: str = "RT", iterations: int | None = None) -> Family:
    """The family that bounds a form's error. Collective."""
    if form.solution.ufl_shape:
        return elastic_family(form, space, iterations)
    return DiffusionFamily(form, space, iterations)
