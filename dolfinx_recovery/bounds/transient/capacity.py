"""The coefficient of the time derivative, and the norm that it weighs."""

import math
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives, extract_arguments
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes

from dolfinx_recovery._base.checks import describe, lives_on
from dolfinx_recovery._base.collective import anywhere
from dolfinx_recovery._base.enclosure.ranges import least_values, ranges
from dolfinx_recovery._base.expressions.symbolic import Expr
from dolfinx_recovery._base.forms.integrals import Integral
from dolfinx_recovery._base.forms.projection import Part, Projections, enclosure_on
from dolfinx_recovery._base.forms.regions import Region
from dolfinx_recovery._base.forms.weak_form import WeakForm
from dolfinx_recovery._base.mesh.places import place_of

UNBOUNDED = "The capacity or initial_data cannot be enclosed near {}."


def check_scalar(value: Any, name: str, uh: fem.Function) -> Expr:
    """A number or a scalar expression on the mesh of ``uh``, in UFL. Does not communicate."""
    if isinstance(value, bool) or not isinstance(
        value, ufl.core.expr.Expr | int | float | np.integer | np.floating
    ):
        raise TypeError(
            f"{name} must be a number, a Constant, a Function or a UFL expression, got "
            f"{describe(value)}: write a formula with ufl.SpatialCoordinate(mesh)."
        )
    value = ufl.as_ufl(value.item() if isinstance(value, np.generic) else value)
    if value.ufl_shape or extract_arguments(value):
        raise ValueError(f"{name} must be a scalar, with no test or trial function.")
    if not lives_on(value, uh.function_space.mesh):
        raise ValueError(f"{name} belongs to another mesh: write it on the mesh of uh.")
    return remove_complex_nodes(expand_derivatives(value))


class Capacity:
    """The capacity on a form's mesh. All is collective.

    Attributes:
        least: As of the last `measure`, a lower bound on each owned cell, per reference measure.
    """

    def __init__(self, form: WeakForm, expression: Expr) -> None:
        self._form, self.expression = form, expression
        self._region = Region(form.cell_map, (), np.arange(form.halo.owned, dtype=np.int32), None)
        self._enclosure = enclosure_on(form, self._region, expression, density=True)
        self.least = np.zeros(0)

    def measure(self) -> None:
        """Take its present values, which must be positive."""
        low, high = (end[:, 0] for end in ranges(self._enclosure))
        rows, closer = least_values(self._enclosure, ~(4 * low > high), _ends, strict=True)
        low[rows] = closer
        if anywhere(self._form.comm, weak := ~(low > 0)):
            raise ValueError(
                f"the capacity is not positive near {place_of(self._form.mesh, weak)}, or cannot "
                "be shown to be: check its data. For a steady problem, use guaranteed_estimate."
            )
        self.least = low

    def norm(self, value: Expr) -> tuple[float, tuple[str, ...]]:
        """A bound on the norm that it weighs, and why that is none."""
        form, square = self._form, expand_derivatives(self.expression * value**2)
        integral = Integral(form, [(self._region, square)], form.fallback_degree + 2)
        found = integral.enclose(lambda value: 1e-3 * abs(value))
        reasons = () if found.place is None else (UNBOUNDED.format(found.place),)
        return math.sqrt(abs(found.value) + found.error), reasons

    def integrals(self) -> tuple[np.ndarray, np.ndarray]:
        """Its integral over each owned cell, and how far that may be off."""
        form, region = self._form, self._region
        part = Part(region, self.expression, region.rule(math.inf, form.fallback_degree))
        found = Projections(form, [part], 0, (form.halo.owned, 1), norms=False).project()
        values = math.sqrt(basix.cell.volume(region.cell_type)) * found.modes[:, 0]
        return values, 0 * values if found.missed is None else found.missed.means


def _ends(_rows: np.ndarray, bounds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return bounds[:, 0, 0], bounds[:, 0, 1]
