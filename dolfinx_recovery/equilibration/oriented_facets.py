"""The facets that flux moments live on, and which way each cell sees them."""

import numpy as np

from dolfinx_recovery._base.forms.weak_form import WeakForm
from dolfinx_recovery.equilibration.flux_element import CODES


class Facets:
    """The mesh's facets, of which an interior Dirichlet facet counts as two. Collective.

    Attributes:
        numbers: The facets of each owned cell. Those that other ranks own come last.
        count: The number of facets.
        star: Links them to their owners.
        codes: The orientation of each facet in each owned cell, for `FluxElement.matching`.
        neighbours: For owned and halo cells, the cell that flux passes to through each facet,
            or -1.
        natural: The numbers of the natural facets.
    """

    def __init__(self, form: WeakForm, mirrored: np.ndarray) -> None:
        halo, supports, topology = form.halo, form.supports, form.mesh.topology
        self.numbers, self.star = halo.facets.cells[: halo.owned], halo.facets.star
        self.count, self.neighbours = halo.facets.count, halo.neighbours

        topology.create_entity_permutations()
        info = topology.get_cell_permutation_info()[: halo.owned]
        bits = 1 if topology.dim == 2 else 3
        offsets = mirrored * np.int8(CODES)
        self.codes = np.empty(self.numbers.shape, dtype=np.int8)
        for facet, column in enumerate(self.codes.T):
            column[:] = (info >> bits * facet).astype(np.int8) & 2**bits - 1 | offsets

        if supports.inside:
            self._cut(form)
        self.natural = self.numbers[supports.natural]

    def _cut(self, form: WeakForm) -> None:
        """Give each side of an interior Dirichlet facet a facet of its own, which it owns."""
        cut = form.supports.firm & (self.neighbours[: len(self.numbers)] >= 0)
        added, roots = int(np.count_nonzero(cut)), self.star.roots
        self.numbers = np.where(self.numbers < roots, self.numbers, self.numbers + added)
        self.numbers[cut] = roots + np.arange(added)
        self.count += added
        self.neighbours = np.where(
            form.halo.cells.extend(cut.astype(np.int32)), -1, self.neighbours
        )
