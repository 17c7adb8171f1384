"""A continuous function near a broken solution, with about the right boundary values."""

import dataclasses

import numpy as np
import ufl

from dolfinx_recovery._base.expressions.cell_polynomial import CellPolynomial
from dolfinx_recovery._base.expressions.sampling import Sampler
from dolfinx_recovery._base.expressions.symbolic import Expr
from dolfinx_recovery._base.forms.coefficients import Absorption, CellCoefficients
from dolfinx_recovery._base.forms.projection import Projection
from dolfinx_recovery._base.functions import average_into
from dolfinx_recovery._base.mesh import reference
from dolfinx_recovery._base.mesh.patches import chunks_of, pairs_where
from dolfinx_recovery._base.schemes.mixed_form import MixedForm
from dolfinx_recovery._base.schemes.scheme_form import SchemeForm
from dolfinx_recovery._base.solvers.cell_system import CellSystem
from dolfinx_recovery._base.solvers.cg import Stop
from dolfinx_recovery.bounds.diffusion.family import energy_system
from dolfinx_recovery.equilibration.flux_element import gradients

_CONVERGED = Stop(steps=200, gain=4e-3)


class Potential:
    """Fills a form's `potential`. Any would give a bound. Making one, and `fit`, is collective.

    Args:
        form: The form.
        formulas: The Dirichlet values.
        labels: The number of each facet's formula, as in the form.
        iterations: The caller's limit on the steps.

    Attributes:
        gap: The potential less the discrete solution, or for a mixed method less its local fit.
    """

    def __init__(
        self, form: SchemeForm, formulas: list[Expr], labels: np.ndarray, iterations: int | None
    ) -> None:
        assert form.potential is not None
        self._form, self._function, space = form, form.potential, form.potential.function_space
        self._element = element = space.ufl_element().basix_element
        self._star, self._dofs = (
            form.halo.ghosts(space.dofmap.index_map),
            space.dofmap.list[: len(labels)],
        )
        self._stop = _CONVERGED if iterations is None else Stop(iterations)
        self._cells, self.gap = (
            np.arange(len(labels), dtype="i4"),
            CellPolynomial(form.mesh, element.degree),
        )
        self._values = Sampler(form.mesh, form.cellwise, element.points)
        self._boundary = [
            (Sampler(form.mesh, formula, element.points), pairs_where(labels == number))
            for number, formula in enumerate(formulas, 1)
        ]
        self._slopes = []
        if isinstance(form, MixedForm):
            rule = reference.quadrature(element.cell_type, element.degree - 1 + form.degree)
            to_reference = ufl.Jacobian(form.mesh).T / form.cell_map.volume
            self._slopes = [
                Projection(
                    region, to_reference * form.gradient_in(region), rule, element.degree - 1
                )
                for region in form.cell_regions
            ]

    def fit(self, cells: CellCoefficients) -> None:
        """Average the local values, and take a few steps towards the least distance in energy."""
        form, dofs, values = self._form, self._dofs, self._function.x.array
        gap = self.gap.values[:, :, 0]
        for rows, found in self._values.chunks(self._cells):
            gap[rows[0] : rows[-1] + 1] = found[:, :, 0]
        misfits = self._fit_locally(gap) if self._slopes else None
        weights = np.abs(np.nan_to_num(cells.tensor[:, 0])) + 1e-300
        average_into(self._function, self._star, dofs, gap, weights)
        fixed = self._set_boundary()

        basis, metric = energy_system(form, self._with_skew_weight(cells), self._element.degree)
        table = -basis.table.reshape(-1, self._element.dim).T
        chunks = chunks_of(self._cells, table.shape[1])
        runs = [slice(rows[0], rows[-1] + 1) for rows in chunks]

        def target(run: slice) -> np.ndarray:
            np.subtract(values[dofs[run]], gap[run], out=gap[run])
            field = (gap[run] @ table).reshape(-1, *basis.table.shape[:2])
            if misfits is not None:
                field[:, : misfits.shape[1], : misfits.shape[2]] += misfits[run]
            return field

        index = np.where(fixed, 0, np.arange(1, len(fixed) + 1, dtype=np.int32))[dofs]
        system = CellSystem(form.comm, basis, metric, index, self._star)
        changes, change = system.fit(map(target, runs), self._stop), np.zeros(len(values))
        for rows, run in zip(chunks, runs, strict=True):
            change[dofs[run]] = found = np.nan_to_num(changes(rows), posinf=0, neginf=0)
            gap[run] += found
        values += change
        self._function.x.scatter_forward()

    def _with_skew_weight(self, cells: CellCoefficients) -> CellCoefficients:
        """With convection, the bound counts the distance's values too, times about speed^2 / a."""
        if not self._form.speed:
            return cells
        weights = (
            self._form.speed**2 * cells.volume / np.where(cells.least > 0, cells.least, np.inf)
        )
        weights += 0 if cells.reaction is None else cells.reaction.mean
        return dataclasses.replace(
            cells, reaction=Absorption(weights, weights, weights, weights > 0)
        )

    def _fit_locally(self, values: np.ndarray) -> np.ndarray:
        """Keep each cell's mean, and take its slopes from the flux. Returns their misfit."""
        element = self._element
        table = gradients(element, element.degree - 1)
        slopes = np.zeros((len(values), *table.shape[:2]))
        for projection in self._slopes:
            projection.add_to(slopes)
        table, flat = (
            table.reshape(-1, element.dim),
            slopes.reshape(len(values), table[..., 0].size),
        )
        means = reference.expand(element, 0)[0][0, 0]
        inverse = np.linalg.inv(table.T @ table + np.outer(means, means))
        values[:] = (values @ means / means.sum())[:, None] + flat @ (table @ inverse)
        flat -= values @ table.T
        return slopes

    def _set_boundary(self) -> np.ndarray:
        """Returns which dofs lie on the Dirichlet facets."""
        closures = np.array(self._element.entity_closure_dofs[-2])
        dofs, values = [closures[:0]], [np.zeros(closures[:0].shape)]
        for sampler, (cells, sides) in self._boundary:
            dofs.append(self._dofs[cells[:, None], closures[sides]])
            values.append(np.take_along_axis(sampler(cells)[:, :, 0], closures[sides], axis=1))
        finite = np.nan_to_num(np.concatenate(values), posinf=0, neginf=0)  # the extension refuses
        return average_into(self._function, self._star, np.concatenate(dofs), finite)
