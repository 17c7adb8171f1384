"""How far a flux is from the raw one, from balance, and from the natural boundary's data."""

import math

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_recovery._base.forms.coefficients import CellCoefficients, Flag, reference_tensor
from dolfinx_recovery._base.forms.regions import Region, RegionSampler
from dolfinx_recovery._base.forms.weak_form import WeakForm
from dolfinx_recovery._base.kernels import Kernels
from dolfinx_recovery.equilibration.data import flux_rule
from dolfinx_recovery.equilibration.flux import FluxSpace
from dolfinx_recovery.equilibration.tables import Tables


class Norms:
    """Measures fluxes from their DOLFINx dofs. Making one is collective, and using it is not."""

    def __init__(self, form: WeakForm, tables: Tables, space: FluxSpace, varying: bool) -> None:
        self._form, self._tables, self._space = form, tables, space
        self._kernels = Kernels(
            form.comm,
            __file__,
            tables.arrays,
            **tables.sizes,
            DOFS=tables.element.size,
            MODES=tables.element.fields.shape[1],
        )
        self._quadratures = [self._quadrature(r) for r in form.cell_regions] if varying else None

    def imbalance(self, flux: fem.Function, loads: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """On each cell, the integral of ``load + div(flux)`` and the squared norm of the rest."""
        means, squares = np.empty(len(loads)), np.empty(len(loads))
        for cells in self._space.chunks():
            self._kernels.find_imbalance(
                count=len(cells),
                cells=cells,
                dofs=self._space.read(flux, cells),
                loads=loads,
                means=means,
                squares=squares,
            )
        return means * math.sqrt(self._tables.volume), squares

    def misfit(self, flux: fem.Function, loads: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """On each natural facet, the integral and the squared norm of ``load - flux . n``."""
        cells, sides = self._form.supports.natural
        traces = self._space.read(flux, cells) @ self._tables.facet_traces.transpose(0, 2, 1)
        misfits = loads - traces[sides, np.arange(len(sides))]
        return misfits[:, 0] * math.sqrt(self._tables.facet_volume), np.sum(misfits**2, axis=1)

    def distance(self, flux: fem.Function, raw: np.ndarray, cells: CellCoefficients) -> np.ndarray:
        """On each cell, the norm of ``a^(-1/2) (flux - raw flux)``."""
        distances = np.empty(len(raw))
        arrays = {"metric": cells.metric, "distances": distances}
        if self._quadratures is None:
            for rows in self._space.chunks():
                dofs = self._space.read(flux, rows)
                self._kernels.plain_distance(
                    count=len(rows), cells=rows, dofs=dofs, raw=raw, **arrays
                )
            return distances
        floor = np.where(cells.flags & Flag.WEAK, 0, cells.floor)
        for sampler, polynomial, tables in self._quadratures:
            for rows, values in sampler.chunks():
                self._kernels.varying_distance(
                    count=len(rows),
                    cells=rows,
                    dofs=self._space.read(flux, rows),
                    values=values,
                    points=values.shape[1],
                    floor=floor if polynomial else None,
                    **tables,
                    **arrays,
                )
        return distances

    def _quadrature(self, region: Region) -> tuple[RegionSampler, bool, dict[str, np.ndarray]]:
        form, integrand = self._form, region.integrand
        rule = flux_rule(form, region)
        flux = ufl.JacobianInverse(form.mesh) * integrand.flux
        values = ufl.as_vector([*flux, *reference_tensor(form, region)])
        basis = self._tables.element.basix.tabulate(0, rule.points)[0].transpose(0, 2, 1)
        return (
            RegionSampler(region, values, rule.points, density=True),
            form.geometry.affine and form.degree_of(integrand.diffusion) < math.inf,
            {"basis": np.ascontiguousarray(basis), "weights": rule.weights},
        )
