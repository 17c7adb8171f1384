"""Project an expression to polynomials on each cell or facet of a region."""

import math

import numpy as np

from dolfinx_recovery._base.expressions.symbolic import Expr
from dolfinx_recovery._base.forms.regions import Region, RegionSampler
from dolfinx_recovery._base.forms.weak_form import WeakForm
from dolfinx_recovery._base.mesh import reference
from dolfinx_recovery._base.native.loader import Kernels


class Projection:
    """To the `reference.orthonormal` modes, per reference measure. Making one is collective."""

    def __init__(self, region: Region, expression: Expr, rule: reference.Rule, degree: int) -> None:
        self.rows = region.rows
        self._sampler = RegionSampler(region, expression, rule.points, density=True)
        basis = reference.orthonormal(region.cell_type, degree, rule.points)
        self.modes = len(basis)
        tables = {"basis": basis.T, "projector": basis * rule.weights, "weights": rule.weights}
        tables = {name: np.ascontiguousarray(table) for name, table in tables.items()}
        self._kernels = Kernels(region.mesh.comm, __file__, tables)

    def add_to(self, coefficients: np.ndarray, remainders: np.ndarray | None = None) -> None:
        """Add to the region's rows, and for a scalar set the squared norms of what is left out."""
        for rows, values in self._sampler.chunks():
            self._kernels.project(
                count=len(rows),
                list=rows,
                values=values,
                points=values.shape[1],
                components=values.shape[2],
                modes=self.modes,
                coefficients=coefficients,
                remainders=remainders,
            )


def load_rule(form: WeakForm, region: Region, degree: int) -> reference.Rule:
    """The rule for projecting a region's load to a degree, and for the norm of what is left."""
    load = form.degree_of(region.integrand.load)
    if not form.geometry.affine:
        load += math.inf if form.geometry.curved else form.geometry.dim - 1
    return region.rule(2 * max(load, degree), form.fallback_degree)
