"""Enclose the loads as tightly as the size of the bound calls for."""

import dataclasses
import math

import numpy as np

from dolfinx_recovery._base.collective import anywhere, largest, reduce, total
from dolfinx_recovery._base.enclosure.projections import Aim
from dolfinx_recovery._base.mesh.places import place_of
from dolfinx_recovery.bounds.cell_graph import capacities
from dolfinx_recovery.bounds.diffusion.cell_terms import Terms
from dolfinx_recovery.equilibration.equilibrator import Equilibrated, Equilibration
from dolfinx_recovery.equilibration.projected_data import Data

_UNBOUNDED = (
    "The load or the reaction term cannot be enclosed near {}: it may be singular on a line or a "
    "surface, or too strongly at a point.",
    "The Neumann or Robin data cannot be enclosed near {}: it may be too singular there.",
)


class EnclosedLoads:
    """The loads of an equilibration, integrated again on pieces where need be. All is collective.

    The flux stays, since it was made from the form's own quadrature.

    Attributes:
        result: The equilibration with those loads.
        terms: The terms of the bound for them.
        missed: The square of what the loads' norms may still lack, as it adds to the bound.
        reasons: Where they could not be enclosed.
    """

    def __init__(self, equilibration: Equilibration, result: Equilibrated, share: float) -> None:
        self._equilibration, self._form, self._first = (
            equilibration,
            equilibration.form,
            result.data,
        )
        self.reasons: list[str] = []
        self.result, self.missed, self._refined = result, 0.0, False
        if result.data.cells.missed is None and result.data.facets.missed is None:
            self.terms = Terms(equilibration, result)
            return
        self._take(result.data)
        comm, per_norm = self._form.comm, self.terms.per_norm()
        size, per_mean = math.sqrt(total(comm, self.terms.squares())), self._per_mean()
        means = total(comm, 0 if self.terms.unknown_means is None else self.terms.unknown_means)
        added = math.sqrt(self.missed) + per_mean * means
        if self.reasons or added > share * size:
            size = self._sampled_size()
            aim, projector = (
                Aim(max(size, 1e-11 * added), share / 2, per_mean),
                equilibration.projector,
            )
            cells = projector.cell_loads.refine(
                result.data.cells, aim._replace(per_norm=per_norm[0])
            )
            facets = projector.facet_loads.refine(
                result.data.facets, aim._replace(per_norm=per_norm[1])
            )
            self._take(dataclasses.replace(result.data, cells=cells, facets=facets))
            self._refined = True

    def unseen_share(self, means: np.ndarray) -> float:
        """The share of the squared means that is due to loads which no rule on whole cells sees."""
        if not self._refined:
            return 0.0
        first, now, tables = self._first, self.result.data, self._equilibration.tables
        unseen = np.zeros(len(means))
        for before, after, own, volume, cells in (
            (first.cells, now.cells, first.own_means[0], tables.volume, np.arange(len(means))),
            (
                first.facets,
                now.facets,
                first.own_means[1],
                tables.facet_volume,
                self._form.supports.natural[0],
            ),
        ):
            if before.missed is not None:
                found = np.abs(after.modes[:, 0] - own) * math.sqrt(volume)
                np.add.at(unseen, cells, found * before.missed.unresolved(volume))
        unseen, everything = reduce(self._form.comm, [unseen @ unseen, means @ means])
        return float(unseen / max(unseen, everything)) if unseen > 0 else 0.0

    def _take(self, data: Data) -> None:
        form, self.reasons = self._form, []
        (cells, inside), (facets, outside) = data.cells.bounded(), data.facets.bounded()
        for text, rows in zip(_UNBOUNDED, (inside, form.supports.natural[0][outside]), strict=True):
            if anywhere(form.comm, len(rows)):
                where = np.bincount(rows, minlength=form.halo.owned)
                self.reasons.append(text.format(place_of(form.mesh, where > 0)))
        data = dataclasses.replace(data, cells=cells, facets=facets)
        self.result = dataclasses.replace(self.result, data=data)
        self.terms = Terms(self._equilibration, self.result)
        missed = 0.0
        for loads, weights in zip((cells, facets), self.terms.per_norm(), strict=True):
            if loads.missed is not None:
                missed += np.linalg.norm(weights * loads.missed.norms) ** 2
        self.missed = total(form.comm, missed)

    def _sampled_size(self) -> float:
        """The bound as quadrature alone has it."""
        data = self.result.data
        cells, facets = (dataclasses.replace(x, missed=None) for x in (data.cells, data.facets))
        result = dataclasses.replace(self.result, data=Data(data.raw, cells, facets))
        return math.sqrt(total(self._form.comm, Terms(self._equilibration, result).squares()))

    def _per_mean(self) -> float:
        """About the error's mean over its energy norm."""
        form, cells, tables = self._form, self.result.cells, self._equilibration.tables
        least = -largest(form.comm, -cells.least.min(initial=np.inf), -np.inf)
        stiffness = least * (math.pi / form.geometry.extent().max()) ** 2
        absorbing = capacities(form, tables, cells)[0].sum()
        return total(form.comm, stiffness * tables.volume * cells.volume.sum() + absorbing) ** -0.5
