"""The energy of ``w``, which makes a solution continuous, with the right boundary values."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from ufl.algorithms import expand_derivatives

from dolfinx_recovery._base.enclosure.projections import Aim
from dolfinx_recovery._base.expressions.symbolic import Expr
from dolfinx_recovery._base.forms.integrals import Integral
from dolfinx_recovery._base.forms.regions import Region
from dolfinx_recovery._base.schemes.scheme_form import SchemeForm
from dolfinx_recovery.bounds.diffusion.boundary_values import Extension
from dolfinx_recovery.bounds.family import Energies

UNBOUNDED = "The distance from uh to a continuous function cannot be enclosed near {}."


class Distance:
    """``w`` is the potential less ``uh``, plus an extension of the potential's boundary error.

    Making one, and `parts`, is collective.

    Args:
        form: The form.
        regions: Their terms give the energy.
        density: That of the first part's energy in a region, if ``uh`` is broken.
        formulas: The Dirichlet values.
        labels: The number of each facet's formula, as in the form.
    """

    def __init__(
        self,
        form: SchemeForm,
        regions: Sequence[Region],
        density: Callable[[Region], Expr] | None,
        formulas: list[Expr],
        labels: np.ndarray,
    ) -> None:
        self._nothing, self._inside, self._extension = Energies(np.zeros(len(labels))), None, None
        continuous = form.solution if form.potential is None else form.potential
        if density is not None:
            densities = [(region, expand_derivatives(density(region))) for region in regions]
            self._inside = Integral(form, densities, form.fallback_degree)
        if formulas:
            values = [formula - continuous for formula in formulas]
            self._extension = Extension(form, values, labels, continuous, list(regions))

    def parts(self, aim: Aim) -> tuple[Energies, Energies]:
        """Those of the two parts, for the present values."""
        inside = boundary = self._nothing
        if self._inside is not None:
            found = self._inside.enclose(lambda value: aim.share * (abs(value) + aim.size**2))
            reasons = () if found.place is None else (UNBOUNDED.format(found.place),)
            inside = Energies(np.abs(found.values) + found.shares, found.shares.sum(), reasons)
            aim = aim._replace(size=math.sqrt(aim.size**2 + abs(found.value)))
        if self._extension is not None:
            boundary = self._extension.energies(aim)
        return inside, boundary


def joined(inside: Energies, boundary: Energies) -> Energies:
    """The energy of the sum of the two parts, by the triangle inequality on each cell."""
    squares = (np.sqrt(inside.squares) + np.sqrt(boundary.squares)) ** 2
    return Energies(squares, inside.slack + boundary.slack, inside.reasons + boundary.reasons)
