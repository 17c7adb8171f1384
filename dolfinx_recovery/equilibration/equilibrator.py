"""The steps from a weak form to an equilibrated flux."""

import dataclasses
import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
from basix import CellType
from dolfinx import fem

from dolfinx_recovery._base.collective import anywhere
from dolfinx_recovery._base.forms.coefficients import CellCoefficients, Coefficients, Flag
from dolfinx_recovery._base.forms.weak_form import WeakForm
from dolfinx_recovery.equilibration.flux_norms import Norms
from dolfinx_recovery.equilibration.flux_space import FluxSpace
from dolfinx_recovery.equilibration.moments import Balancer
from dolfinx_recovery.equilibration.oriented_facets import Facets
from dolfinx_recovery.equilibration.projected_data import Data, Projector, is_varying
from dolfinx_recovery.equilibration.reference_tables import tables_for
from dolfinx_recovery.equilibration.ridge_curls import best_of_all_curls, best_ridge_curls
from dolfinx_recovery.equilibration.stream_function import add_best_stream

# Reaction is strong on a cell where c h^2 / a exceeds this times the degree.
_STRONG = 2.0
# A Robin term is stiff on a facet where alpha h / a exceeds this times the degree.
_STIFF = 10.01


@dataclass(frozen=True)
class Equilibrated:
    """A flux, with what it was made from.

    Attributes:
        strong: The cells whose balance was left to their reaction term, if any rank has some.
        jumps: The modes of what each side of a loaded interior facet adds to the normal flux.
    """

    flux: fem.Function
    cells: CellCoefficients
    data: Data
    strong: np.ndarray | None
    jumps: np.ndarray


class Equilibration:
    """Equilibrates a form's flux, whenever asked. Making one, and each method, is collective.

    Attributes:
        varying: Whether the form's flux `is_varying`.
    """

    def __init__(self, form: WeakForm, space: str, iterations: int | None, degree: int = 0) -> None:
        if space == "BDM" and not form.geometry.simplex:
            raise NotImplementedError(
                'space="BDM" is for triangles and tetrahedra: use space="RT" on this mesh.'
            )
        self.form, self._iterations, self.varying = form, iterations, is_varying(form)
        self.tables = tables_for(
            form.geometry.cell_type, degree or form.degree, space, self.varying
        )
        self._coefficients = Coefficients(form)
        self.projector = Projector(form, self.tables, self.varying)
        self._mirrored: np.ndarray  # known once the cells have been measured

    @functools.cached_property
    def facets(self) -> Facets:
        """The facets."""
        return Facets(self.form, self._mirrored)

    @functools.cached_property
    def space(self) -> FluxSpace:
        """The flux's space."""
        return FluxSpace(self.form, self.tables, self.facets)

    @functools.cached_property
    def norms(self) -> Norms:
        """What measures a flux."""
        return Norms(self.form, self.tables, self.space, self.varying)

    @functools.cached_property
    def _balancer(self) -> Balancer:
        return Balancer(self.form, self.tables, self.facets)

    def measure(self) -> CellCoefficients:
        """The coefficients, for the form's present values."""
        return self._coefficients.measure()

    def run(
        self,
        for_bound: bool,
        cells: CellCoefficients | None = None,
        projected: tuple[Data, Data] | None = None,
    ) -> Equilibrated:
        """Equilibrate on patches, with what `measure` and `Projector.project` give.

        ``for_bound`` turns balance into a penalty where a strong reaction or a stiff Robin term
        bounds the imbalance for less than the flux that would remove it. The result then has the
        data with the bound's quadrature, and otherwise with the form's own.
        """
        form, tables, iterations = self.form, self.tables, self._iterations
        cells = cells or self.measure()
        self._mirrored = cells.flags & Flag.MIRRORED > 0
        space = self.space  # made first, since DOLFINx needs much memory for it
        data, assembled = projected or self.projector.project(cells, enclosed=for_bound)
        strong = self._strong(cells) if for_bound else None

        leaks = shape_tensor = None
        if tables.space == "BDM":
            shape_tensor = self._coefficients.shape_tensor()
        elif strong is not None and cells.reaction is not None:
            leaks = strong * cells.reaction.least * tables.volume / (16 * form.degree**2)
        films = self._films(cells) if for_bound and tables.space == "RT" else None
        data, work = data if for_bound else assembled, form.facet_work(tables.test_degree)
        if work is not None:  # without it, the residuals of a patch would not add up to zero
            loads = dataclasses.replace(assembled.cells, modes=assembled.cells.modes + work)
            assembled = dataclasses.replace(assembled, cells=loads)
        moments = self._balancer.balance(assembled, cells.tensor, shape_tensor, leaks, films)
        extra, jumps = self._sheet_fluxes(assembled)
        if work is not None or form.mixed:
            extra = self._with_bubbles(extra, moments, data, strong)
        if form.unseen_slopes and iterations != 0:
            self._add_ridge_curls(extra, moments, data.raw, cells.metric)
        del assembled, work  # the next step needs the most memory

        anisotropic = iterations is None and cells.found & Flag.ANISOTROPIC
        streams, curls = anisotropic and form.geometry.dim == 2, None
        if anisotropic and tables.cell == CellType.tetrahedron and tables.space == "RT":
            targets = space.targets(moments, data.raw, extra)
            found = best_of_all_curls(form, tables, self.facets, space, cells.metric, targets)
            extra = found if extra is None else extra + found
        elif iterations != 0 and (not streams or form.supports.inside):
            curls = space.best_curls(moments, data.raw, cells.metric, iterations, extra)
        flux = space.from_moments(moments, data.raw, curls, extra)
        if streams:
            add_best_stream(form, tables, self.facets, space, flux, data.raw, cells.metric)
        return Equilibrated(flux, cells, data, strong, jumps)

    def cancel(self, result: Equilibrated) -> None:
        """Add to the flux the bubbles that cancel all of its imbalance but the cell means."""

        def bubbles(rows: np.ndarray) -> np.ndarray:
            dofs = self.space.read(result.flux, rows)
            return self._bubbles(dofs, rows, result.data, result.strong)

        self.space.add(result.flux, bubbles)

    def carry(self, flux: fem.Function, outflows: np.ndarray) -> None:
        """Add to a flux the lowest-order one with these flows out of each cell's facets."""
        self.space.add(flux, lambda rows: -outflows[rows] @ self.tables.lowest.T)

    def _bubbles(
        self, dofs: np.ndarray, rows: np.ndarray, data: Data, strong: np.ndarray | None
    ) -> np.ndarray:
        imbalance = data.cells.modes[rows] + dofs @ self.tables.divergence.T
        if strong is not None:
            imbalance[strong[rows]] = 0
        return imbalance @ self.tables.cancelling.T

    def _with_bubbles(
        self, extra: np.ndarray | None, moments: np.ndarray, data: Data, strong: np.ndarray | None
    ) -> np.ndarray:
        """As `cancel`, for an imbalance that is so large that the curls must know of it."""
        if extra is None:
            extra = np.zeros((len(data.raw), self.tables.element.size))
        for rows in self.space.chunks():
            run = extra[rows[0] : rows[-1] + 1]
            run += self._bubbles(run + self.space.lift(rows, moments, data.raw), rows, data, strong)
        return extra

    def _add_ridge_curls(
        self, extra: Any, moments: np.ndarray, raw: np.ndarray, metric: np.ndarray
    ) -> None:
        gaps, means = raw[:, :, :1].copy(), self.tables.target_fields[:, :, 0]
        for rows in self.space.chunks():
            gaps[rows, :, 0] -= (self.space.lift(rows, moments, raw) + extra[rows]) @ means
        extra += best_ridge_curls(self.form, self.tables, self.facets, metric, gaps)

    def _sheet_fluxes(self, data: Data) -> tuple[np.ndarray | None, np.ndarray]:
        """The dofs on each cell that carry off the loads of interior facets, and their traces."""
        supports, tables = self.form.supports, self.tables
        loads = data.facets.modes[supports.sheets]
        if not supports.loaded_inside:
            return None, loads
        cells, sides = (column[supports.sheets] for column in supports.natural)
        dofs = np.einsum("fdm,fm->fd", tables.facet_lifts[sides], loads)
        extra = np.zeros((len(data.raw), tables.element.size))
        np.add.at(extra, cells, dofs)
        return extra, np.einsum("fmd,fd->fm", tables.facet_traces[sides], dofs)

    def _strong(self, cells: CellCoefficients) -> np.ndarray | None:
        if cells.reaction is None:
            return None
        # Just above the round number, which many a uniform mesh would hit exactly.
        strong = cells.reaction.least * cells.reach**2 > 1.001 * _STRONG * self.form.degree
        return strong if anywhere(self.form.comm, strong) else None

    def _films(self, cells: CellCoefficients) -> np.ndarray | None:
        """For each natural facet, one over the penalty on its squared misfit."""
        if cells.robin is None:
            return None
        degree, reach = self.form.degree, cells.reach[self.form.supports.natural[0]]
        stiff = cells.robin.least * reach**2 > _STIFF * degree
        return stiff * cells.robin.least * self.tables.facet_volume / (8 * degree)
