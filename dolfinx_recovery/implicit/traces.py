"""The moments of a flux on the facets of each cell, from the cell's own side."""

import numpy as np
import ufl

from dolfinx_recovery._base.forms.regions import Region, RegionSampler
from dolfinx_recovery._base.forms.weak_form import WeakForm
from dolfinx_recovery._base.mesh import reference
from dolfinx_recovery._base.native.loader import Kernels
from dolfinx_recovery.implicit.error_element import error_element
from dolfinx_recovery.implicit.facet_sides import side_sampler
from dolfinx_recovery.implicit.gradient_axes import frame
from dolfinx_recovery.implicit.quadrature import rule_for


class Traces:
    """Integrates the form's flux over facets. Making one is collective, and using it is not."""

    def __init__(self, form: WeakForm) -> None:
        cell = form.geometry.cell_type
        self._form, self._element = form, error_element(cell, form.degree)
        self._gradient_element = reference.lagrange(cell, form.degree)
        self._kernels = Kernels(
            form.comm,
            __file__,
            {"normals": reference.facet_normals(cell)},
            DIM=form.geometry.dim,
            NODES=self._gradient_element.dim,
            FACETS=len(self._element.closures),
            MOMENTS=self._element.closures.shape[1],
        )
        self._quadratures = [self._quadrature(region) for region in form.cell_regions]

    def moments(self, gradients: np.ndarray | None = None) -> np.ndarray:
        """The outward moments, ``(cells, facets, moments)``, and zero on the mesh's boundary.

        Args:
            gradients: `Gradients.values`, to take the place of ``grad(uh)`` in the flux.
        """
        moments = np.empty((self._form.halo.owned, *self._element.closures.shape))
        for sampler, tables in self._quadratures:
            for rows, values in sampler.chunks():
                self._kernels.find_moments(
                    count=len(rows),
                    cells=rows,
                    values=values,
                    points=values.shape[1] // moments.shape[1],
                    gradients=gradients,
                    moments=moments,
                    **tables,
                )
        moments[self._form.halo.neighbours[: len(moments)] < 0] = 0  # where a may be singular
        return moments

    def _quadrature(self, region: Region) -> tuple[RegionSampler, dict[str, np.ndarray]]:
        form, integrand, axes = self._form, region.integrand, frame(self._form)
        degree = max(
            form.degree_of(integrand.flux), form.degree_of(integrand.diffusion) + form.degree
        )
        facet = reference.facet_type(region.cell_type)
        rule = rule_for(form, region, [degree + self._element.degree], facet)

        inverse = ufl.JacobianInverse(form.mesh)
        pull = abs(ufl.JacobianDeterminant(form.mesh)) * inverse
        law = pull * integrand.diffusion * axes
        parts = [*pull * integrand.flux, *axes.T * ufl.grad(form.solution)]
        parts += [law[index] for index in np.ndindex(law.ufl_shape)]
        points = reference.on_all_facets(region.cell_type, rule.points)
        tables = {
            "tests": self._element.on_facets(rule.points) * rule.weights,
            "basis": self._gradient_element.tabulate(0, points)[0, :, :, 0],
        }
        return (
            side_sampler(region, ufl.as_vector(parts), rule.points),
            {name: reference.tidy(table) for name, table in tables.items()},
        )
