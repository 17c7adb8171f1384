"""Facet moments that balance each cell's residual and cancel across facets."""

import math

import numpy as np
from dolfinx import fem

from dolfinx_recovery._base.collective import anywhere, largest
from dolfinx_recovery._base.forms.weak_form import WeakForm
from dolfinx_recovery._base.mesh import reference
from dolfinx_recovery._base.mesh.patches import BATCH, Patches
from dolfinx_recovery._base.mesh.places import place_among
from dolfinx_recovery._base.native.loader import Kernels
from dolfinx_recovery.equilibration.oriented_facets import Facets
from dolfinx_recovery.equilibration.projected_data import Data
from dolfinx_recovery.equilibration.reference_tables import Tables

_DENSE = 64  # larger patches are solved one by one, as sparse systems


class Balancer:
    """The patch problems of Kim (2023, section 3). Making one, and `balance`, is collective."""

    def __init__(self, form: WeakForm, tables: Tables, facets: Facets) -> None:
        self._form, self._tables, self._facets = form, tables, facets
        space, nodes = form.space, reference.lagrange(tables.cell, tables.test_degree)
        if space.ufl_element().basix_element.entity_dofs != nodes.entity_dofs:
            space = fem.functionspace(form.mesh, ("Lagrange", tables.test_degree))
        self._tests = form.halo.dofs(space)
        cells = {"count": form.halo.owned, "facets": facets.numbers, "codes": facets.codes}
        self._kernels = Kernels(
            form.comm, __file__, tables.arrays | cells, **tables.sizes, DENSE=_DENSE
        )
        self._hats = reference.lagrange(tables.cell, 1).tabulate(0, nodes.points)[0, :, :, 0].copy()
        self._own_tests = space is form.space

    def balance(
        self,
        data: Data,
        tensor: np.ndarray,
        shape_tensor: np.ndarray | None,
        leaks: np.ndarray | None,
        films: np.ndarray | None,
    ) -> np.ndarray:
        """The moments of each facet. The form's residual is a by-product.

        Args:
            data: The raw flux and the loads.
            tensor: The diffusion coefficient on the reference cell.
            shape_tensor: The same for ``a = 1``, to use the paper's weights.
            leaks: For each owned cell, one over the penalty on its squared imbalance.
            films: For each natural facet, the same for its misfit.
        """
        halo, facets, kernels = self._form.halo, self._facets, self._kernels
        tests = self._tables.facet_tests[self._form.supports.natural[1]]
        given = np.einsum("fjm,fm->fj", tests, data.facets.modes)
        moments, conductances, withheld = self._average(data, given, tensor, shape_tensor, films)
        defects = np.empty((halo.size, self._tables.sizes["TESTS"]))
        links = np.empty(facets.neighbours.shape)
        kernels.find_defects(
            raw=data.raw,
            loads=data.cells.modes,
            moments=moments,
            conductances=conductances,
            defects=defects,
            links=links,
        )
        supports, tables = self._form.supports, self._tables
        cells, sides = (column[supports.sheets, None] for column in supports.natural)
        np.subtract.at(defects, (cells, tables.closures[sides[:, 0]]), given[supports.sheets])
        if self._form.mixed:  # each cell is balanced by itself, and bubbles will see to the rest
            shares = tables.arrays["test_load"][:, 0] / math.sqrt(tables.volume)
            means = defects[: halo.owned, : self._hats.shape[1]] @ np.ones(self._hats.shape[1])
            self._note_residual(np.outer(means, shares), withheld)
            return moments
        self._note_residual(defects, withheld)
        halo.cells.forward(defects)
        halo.cells.forward(links)

        patches = Patches.around(self._tests.cells, self._tests.count)  # too large to keep
        unsolved = kernels.solve_patches(
            count=len(patches.batches),
            batches=patches.batches,
            offsets=patches.offsets,
            entries=patches.entries,
            neighbours=facets.neighbours,
            links=links,
            leaks=None if leaks is None else halo.cells.extend(leaks),
            defects=defects,
            places=np.empty(halo.size, dtype=np.int32),
            work=np.empty((_DENSE * (_DENSE + 7) // 2, BATCH)),
        )
        if anywhere(halo.comm, unsolved >= 0):
            self._refuse(patches, unsolved)
        # Patches at the halo's far side lack cells, but no owned cell is in them.
        kernels.add_currents(
            potentials=defects,
            neighbours=facets.neighbours,
            links=links,
            tests=self._tests.cells,
            moments=moments,
        )
        facets.star.forward(moments)  # ranks agree only to rounding, times the contrast
        return moments

    def _note_residual(self, defects: np.ndarray, withheld: np.ndarray) -> None:
        """Leave in the form's findings what the defects of each patch add up to."""
        form, tests = self._form, self._tests
        cells, sides = form.supports.natural
        residual = np.zeros(tests.count)
        arrays = {"corners": self._hats.shape[1], "hats": self._hats, "residual": residual}
        self._kernels.sum_defects(defects=defects, tests=tests.cells, **arrays)
        outside = np.zeros((len(cells), defects.shape[1]))
        np.put_along_axis(outside, self._tables.closures[sides], withheld, axis=1)
        self._kernels.sum_defects(
            count=len(cells), defects=outside, tests=tests.cells[cells], **arrays
        )
        tests.star.share(residual)
        if not self._own_tests:  # the two spaces have the vertices in common
            corners = [dofs[0] for dofs in form.space.ufl_element().basix_element.entity_dofs[0]]
            at_vertices = residual[tests.cells[: form.halo.owned, : len(corners)]]
            residual = np.zeros(len(form.solution.x.array))
            residual[form.space.dofmap.list[: form.halo.owned, corners]] = at_vertices
        form.findings.residual = residual[: form.supports.star.roots]
        form.findings.whole = self._own_tests

    def _refuse(self, patches: Patches, unsolved: int) -> None:
        form, width = self._form, self._tests.cells.shape[1]
        members = patches.entries[patches.offsets[unsolved] : patches.offsets[unsolved + 1]]
        cells, tests = np.divmod(members[members < form.halo.owned * width], width)
        nodes = form.geometry.nodes[cells, np.minimum(tests, self._hats.shape[1] - 1)]
        size, place = (
            largest(form.comm, len(members)),
            place_among(form.mesh, form.mesh.geometry.x[nodes]),
        )
        raise NotImplementedError(
            f"{size:,.0f} cells meet at {place}, which is too many: mesh that place with cells "
            "of a better shape."
        )

    def _average(
        self,
        data: Data,
        given: np.ndarray,
        tensor: np.ndarray,
        shape_tensor: np.ndarray | None,
        films: np.ndarray | None,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Average the raw flux, less the loads that are ``given`` on sides of interior facets.

        Returns:
            The moments that the patches start from, how readily each facet departs from them, and
            by how much they exceed the data on each natural facet.
        """
        facets, tables = self._facets, self._tables
        moments = np.zeros((facets.count, tables.sizes["MOMENTS"]))
        sums, conductances = np.zeros((facets.count, 2)), np.empty(facets.count)
        self._kernels.sum_moments(
            raw=data.raw, tensor=tensor, shape_tensor=shape_tensor, moments=moments, sums=sums
        )
        natural, sheets = self._form.supports.natural, self._form.supports.sheets
        slots = tables.arrays["moment_slots"][natural[1], facets.codes[natural]]
        given, rows, columns = np.sign(slots) * given, facets.natural[:, None], np.abs(slots) - 1
        weights = self._weights(tensor, shape_tensor, *(column[sheets] for column in natural))
        np.subtract.at(moments, (rows[sheets], columns[sheets]), weights[:, None] * given[sheets])
        facets.star.share(moments)
        facets.star.share(sums)
        overlaps = self._kernels.average(
            count=facets.count, sums=sums, moments=moments, conductances=conductances
        )
        if anywhere(self._form.comm, overlaps):
            raise ValueError(
                "the mesh has an inverted cell, which overlaps others: repair the mesh."
            )

        # The film is in series with the facet. Without one, the datum alone sets the moments.
        inner, films = conductances[facets.natural], np.zeros(1) if films is None else films
        kept = np.where(sheets, 1, films / (films + inner))
        taken = np.where(sheets, 0, inner / (films + inner))
        moments[rows, columns] = kept[:, None] * moments[rows, columns] + taken[:, None] * given
        conductances[facets.natural] *= kept
        withheld = np.sign(slots) * (moments[rows, columns] - given)
        return moments, conductances, withheld * ~sheets[:, None]

    def _weights(
        self, tensor: np.ndarray, shape: np.ndarray | None, cells: np.ndarray, sides: np.ndarray
    ) -> np.ndarray:
        """Those that the kernel gives some sides in the average."""
        normals, (i, j) = self._tables.arrays["normals"], np.tril_indices(self._form.geometry.dim)
        products = (normals[:, i] * normals[:, j] * (1 + (i != j)))[sides]
        above = 1 if shape is None else np.sum(shape[cells] * products, axis=1)
        return above / np.sum(tensor[cells] * products, axis=1)
