"""The equilibrated flux as a DOLFINx Function, with its curl correction."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import basix.ufl
import numpy as np
from dolfinx import fem

from dolfinx_recovery._base.collective import anywhere
from dolfinx_recovery._base.forms.weak_form import WeakForm
from dolfinx_recovery._base.functions import real_function
from dolfinx_recovery._base.mesh.patches import chunks_of
from dolfinx_recovery._base.native.loader import Kernels
from dolfinx_recovery._base.solvers.cell_system import CellSystem, Fitted
from dolfinx_recovery._base.solvers.cg import Stop
from dolfinx_recovery.equilibration.flux_element import CODES
from dolfinx_recovery.equilibration.oriented_facets import Facets
from dolfinx_recovery.equilibration.reference_tables import Tables

# By dimension. In 3D steps cost more, and those that are saved gain less than 0.05% of the bound.
_CONVERGED = {2: Stop(steps=200, gain=2e-4), 3: Stop(steps=200, gain=2e-3)}


class FluxSpace:
    """The H(div) space, whose dofs are read and written as each cell sees them.

    Making one is collective, and so is each method that makes or changes a flux.
    """

    def __init__(self, form: WeakForm, tables: Tables, facets: Facets) -> None:
        self._comm, self._tables, self._facets = form.comm, tables, facets
        self.cells, self._sheets = np.arange(form.halo.owned, dtype=np.int32), form.supports.sheets
        element, arrays = tables.element.ufl, dict(tables.arrays)
        # With three coordinates, DOLFINx's Piola map ignores which way a 2D cell is turned. It then
        # has no conforming space for a mesh with cells of both kinds.
        signed_map = form.mesh.geometry.dim == form.geometry.dim
        mirrored = facets.codes[:, 0] >= CODES
        mixed = not signed_map and anywhere(form.comm, mirrored) and anywhere(form.comm, ~mirrored)
        # The normal flux jumps across an electrode, and across a facet with a load.
        if mixed or form.supports.inside or form.supports.loaded_inside:
            family, cell, degree = tables.space, tables.cell, tables.element.top
            element = basix.ufl.element(family, cell, degree, discontinuous=True)
            unturned = np.tile(np.eye(tables.element.facet_dofs.shape[1]), (CODES, 1, 1))
            arrays |= {"to_global": unturned, "to_local": unturned}
        self.space = form.supports.space_of(element)
        components, modes, curls = tables.curls.table.shape
        self._kernels = Kernels(
            form.comm,
            __file__,
            arrays
            | {"facets": facets.numbers, "codes": facets.codes}
            | {"dofmap": self.space.dofmap.list, "signed_map": signed_map},
            **tables.sizes,
            DOFS=tables.element.size,
            FACET_DOFS=tables.element.facet_dofs.shape[1],
            CURLS=curls,
            GROUP=tables.curls.group,
            BLOCK=tables.curls.block,
            TARGET=components * modes,
        )

    def best_curls(
        self,
        moments: np.ndarray,
        raw: np.ndarray,
        metric: np.ndarray,
        iterations: int | None,
        extra: np.ndarray | None = None,
    ) -> Fitted:
        """The curls that bring the flux with these moments nearest the raw one (Kim, eq. 4.5).

        That flux includes the ``extra`` dofs on each cell.
        """
        basis, facets = self._tables.curls, self._facets
        system = CellSystem(self._comm, basis, metric, self.curl_index, facets.star, facets.count)
        stop = _CONVERGED[self._tables.element.dim] if iterations is None else Stop(iterations)
        return system.fit(self.targets(moments, raw, extra), stop)

    def targets(
        self, moments: np.ndarray, raw: np.ndarray, extra: np.ndarray | None
    ) -> Iterator[np.ndarray]:
        """What the curls are to approximate, on each of the `chunks`."""
        for cells in self.chunks():
            field = np.empty((len(cells), *self._tables.curls.table.shape[:2]))
            self._kernels.find_target(
                start=cells[0], count=len(cells), moments=moments, raw=raw, target=field
            )
            if extra is not None:
                field -= np.tensordot(
                    extra[cells[0] : cells[-1] + 1], self._tables.target_fields, 1
                )
            yield field

    def from_moments(
        self,
        moments: np.ndarray,
        raw: np.ndarray,
        curls: Fitted | None,
        extra: np.ndarray | None = None,
    ) -> fem.Function:
        """The flux with these facet moments and the raw flux's inner ones, plus curls and dofs."""

        def dofs_on(cells: np.ndarray) -> np.ndarray:
            dofs = self.lift(cells, moments, raw, None if curls is None else curls(cells))
            return dofs if extra is None else dofs + extra[cells[0] : cells[-1] + 1]

        return self.from_cells(dofs_on)

    def lift(
        self, cells: np.ndarray, moments: np.ndarray, raw: np.ndarray, curls: Any = None
    ) -> np.ndarray:
        """The dofs of such a flux on a run of cells."""
        dofs = np.empty((len(cells), self._tables.element.size))
        self._kernels.lift(
            start=cells[0], count=len(cells), moments=moments, raw=raw, curls=curls, dofs=dofs
        )
        return dofs

    def add(self, flux: fem.Function, dofs_on: Callable[[np.ndarray], np.ndarray]) -> None:
        """Add one that is given as for `from_cells`."""
        flux.x.array[:] += self.from_cells(dofs_on).x.array

    def read(self, flux: fem.Function, cells: np.ndarray) -> np.ndarray:
        """The dofs of a flux on some cells."""
        dofs = np.empty((len(cells), self._tables.element.size))
        self._kernels.read_dofs(count=len(cells), cells=cells, values=flux.x.array, dofs=dofs)
        return dofs

    def chunks(self) -> list[np.ndarray]:
        """Runs of the owned cells, whose dofs stay in cache."""
        return chunks_of(self.cells, self._tables.element.size)

    def from_cells(self, dofs_on: Callable[[np.ndarray], np.ndarray]) -> fem.Function:
        """A conforming flux, given a function from a run of cells to its dofs on them."""
        flux = real_function(self.space, "flux")
        for cells in self.chunks():
            dofs = dofs_on(cells)
            self._kernels.write_dofs(count=len(cells), cells=cells, dofs=dofs, values=flux.x.array)
        flux.x.scatter_forward()
        return flux

    @functools.cached_property
    def curl_index(self) -> np.ndarray:
        """The ``index`` of a `CellSystem` for the curls."""
        fixed = np.zeros(self._facets.count, dtype=np.int8)
        fixed[self._facets.natural[~self._sheets]] = 1
        index = np.empty((*self._facets.numbers.shape, self._tables.curls.group), dtype=np.int32)
        self._kernels.number_curls(count=len(index), fixed=fixed, index=index)
        return index
