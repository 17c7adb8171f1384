"""The quadrature of the local problems."""

import math
from collections.abc import Sequence

from basix import CellType

from dolfinx_recovery._base.forms.regions import Region
from dolfinx_recovery._base.forms.weak_form import WeakForm
from dolfinx_recovery._base.mesh import reference


def rule_for(
    form: WeakForm, region: Region, degrees: Sequence[float], cell: CellType | None = None
) -> reference.Rule:
    """A rule that is exact for the finite degrees, and at least the form's own for other data.

    Args:
        form: The problem.
        region: Whose terms are integrated.
        degrees: Those of the integrands, on an affine cell.
        cell: The rule's reference cell, if not the region's.
    """
    least = [degree for degree in degrees if degree < math.inf]
    if len(least) < len(degrees) or not form.geometry.affine:
        least += [form.fallback_degree, *(term.degree for term in region.terms)]
    return reference.quadrature(region.cell_type if cell is None else cell, int(max(least)))
