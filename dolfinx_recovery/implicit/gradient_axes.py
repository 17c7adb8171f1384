"""The axes along which recovered gradients are given."""

import ufl
from dolfinx import fem

from dolfinx_recovery._base.expressions.symbolic import Expr
from dolfinx_recovery._base.forms.weak_form import WeakForm


def frame(form: WeakForm) -> Expr:
    """`Geometry.frame` in UFL. It is a Constant, so that a new plane compiles nothing."""
    axes = form.geometry.frame
    return ufl.Identity(len(axes)) if len(axes) == axes.shape[1] else fem.Constant(form.mesh, axes)
