"""Arithmetic on projected data, which spares a step most of its passes over quadrature points."""

import dataclasses

import numpy as np

from dolfinx_recovery._base.collective import anywhere, reduce
from dolfinx_recovery._base.forms.integrals import Enclosed
from dolfinx_recovery._base.forms.projection import Projected
from dolfinx_recovery._base.forms.weak_form import WeakForm
from dolfinx_recovery._base.mesh import reference
from dolfinx_recovery.equilibration.flux_element import gradients
from dolfinx_recovery.equilibration.projected_data import Data
from dolfinx_recovery.equilibration.reference_tables import Tables


class Modes:
    """The functions of a form's space, in the modes of its `Data`. Arrays of dofs have ghosts."""

    def __init__(self, form: WeakForm, tables: Tables) -> None:
        element, facet = form.space.ufl_element().basix_element, reference.facet_type(tables.cell)
        rule = reference.quadrature(facet, 2 * tables.degree)
        points = reference.onto_facets(tables.cell, rule.points)
        traces = np.array([element.tabulate(0, x)[0, ..., 0] for x in points])
        self._form, self._dofs = form, form.space.dofmap.list[: form.halo.owned]
        self._slopes = gradients(element, tables.raw_degree)
        self._values = reference.expand(element, tables.test_degree)[0][0]
        self._traces = (reference.projector(facet, tables.degree, rule) @ traces)[
            form.supports.natural[1]
        ]

    def of(self, dofs: np.ndarray) -> Data:
        """A function's reference gradient and its values, in the places of the flux and loads."""
        local, (dim, modes, count) = dofs[self._dofs], self._slopes.shape
        slopes = (local @ self._slopes.reshape(-1, count).T).reshape(-1, dim, modes)
        outside = np.einsum("fmd,fd->fm", self._traces, local[self._form.supports.natural[0]])
        cells, facets = (Projected(x, np.zeros(0)) for x in (local @ self._values.T, outside))
        return Data(slopes, cells, facets)

    def residual(self, data: Data) -> np.ndarray:
        """``F(uh; v)`` at each owned dof. Collective."""
        star, slopes = self._form.supports.star, self._slopes.reshape(-1, self._dofs.shape[1])
        local = data.raw.reshape(-1, len(slopes)) @ slopes - data.cells.modes @ self._values
        outside = np.einsum("fm,fmd->fd", data.facets.modes, self._traces)
        np.subtract.at(local, self._form.supports.natural[0], outside)
        found = np.bincount(self._dofs.ravel(), local.ravel(), star.roots + star.leaves)
        star.reverse(found := found.astype(float))
        return found[: star.roots]

    def work(self, data: Data, w: Data) -> Enclosed | None:
        """``F(uh; w)`` for data whose flux is exact, unless a load is singular. Collective."""
        value, error, singular = np.vdot(data.raw, w.raw), 0.0, False
        for loads, values in (data.cells, w.cells.modes), (data.facets, w.facets.modes):
            value -= np.vdot(loads.modes, values)
            if loads.missed is not None:
                error += loads.missed.modes @ np.sqrt(np.einsum("cm,cm->c", values, values))
                singular |= bool(loads.missed.singular.any())
        if anywhere(self._form.comm, singular):
            return None
        value, error = reduce(self._form.comm, [value, error]).tolist()
        return Enclosed(value, error, np.zeros(0), None)


def added(data: Data, change: Data, raw: np.ndarray | None = None) -> Data:
    """Data plus polynomials that leave what was missed as it is. ``raw`` is that of the sum."""
    pairs = (data.cells, change.cells), (data.facets, change.facets)
    cells, facets = (dataclasses.replace(x, modes=x.modes + y.modes) for x, y in pairs)
    means = [x + y.modes[: len(x), 0] for x, (_, y) in zip(data.own_means, pairs, strict=False)]
    return Data(data.raw + change.raw if raw is None else raw, cells, facets, tuple(means))
