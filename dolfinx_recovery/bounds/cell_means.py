"""Deal with the cell means of the imbalance, which an inexact solve or quadrature leaves.

Poincaré's inequality on each cell bounds all of the imbalance but these.
"""

import functools
import math

from mpi4py import MPI

import numpy as np

from dolfinx_recovery._base.collective import anywhere, largest, reduce, total
from dolfinx_recovery._base.enclosure.projections import Aim
from dolfinx_recovery._base.forms.coefficients import CellCoefficients
from dolfinx_recovery._base.forms.load_balance import Balance, held_cells
from dolfinx_recovery._base.forms.weak_form import WeakForm
from dolfinx_recovery._base.mesh.periodicity import is_periodic
from dolfinx_recovery._base.mesh.pieces import FloatingPieces
from dolfinx_recovery._base.mesh.places import place_of
from dolfinx_recovery.bounds.cell_graph import CellGraph, Outflows, absorb, capacities
from dolfinx_recovery.equilibration.oriented_facets import Facets
from dolfinx_recovery.equilibration.projected_data import Data
from dolfinx_recovery.equilibration.reference_tables import Tables

POINT_LOAD = "A constrained point carries load, so the exact solution has no finite energy."
STALLED = "The solver that removes the algebraic imbalance did not converge."
BARELY_HELD = (
    "A part of the mesh is held only by the reaction or Robin term near {}, which is not provably "
    "positive on any whole cell or facet: refine the mesh there."
)

ROUNDING = 64 * float(np.finfo(float).eps)
CHEAP = 0.01  # the share of the bound that a simple treatment of the means may cost


class Means:
    """The means of one imbalance. Every method is collective.

    Attributes:
        values: The integral of the imbalance on each owned cell and its natural facets.
        energy_scale: The energy norm of a change to each dof by its own size.
        reasons: What has been found that stands in the way of a guarantee.
        balanced: Whether the caller has seen to it that the loads can be carried.
    """

    balanced = False

    def __init__(
        self,
        form: WeakForm,
        tables: Tables,
        facets: Facets,
        cells: CellCoefficients,
        data: Data,
        values: np.ndarray,
    ) -> None:
        self._form, self._tables, self._facets = form, tables, facets
        self._cells, self._data, self._comm, self.values = cells, data, form.comm, values
        self._capacities, self._films = capacities(form, tables, cells)
        self.reasons: list[str] = []
        dim = form.geometry.dim
        self._stiffness = cells.tensor @ np.eye(dim)[np.tril_indices(dim)]
        level = form.solution.x.array[form.space.dofmap.list[: len(values), 0]]
        self._terms = form.degree**2 * self._stiffness * np.abs(level)
        self.energy_scale = math.sqrt(total(self._comm, self._terms @ np.abs(level)))

    def are_rounding(self, values: np.ndarray) -> bool:
        """Whether means are within a small multiple of epsilon of the terms they are sums of."""
        return total(self._comm, values @ (values / self._stiffness)) <= self._rounding

    def bound_cheaply(self, bound: float) -> tuple[np.ndarray, bool] | None:
        """Squares that bound them for little more than ``bound``, the rest of the estimate.

        Returns:
            The squares, and whether their root adds to the bound (or else they add to its square).
            ``None`` if there are none.
        """
        squares = self._friedrichs(self.values)
        small = total(self._comm, squares) <= (CHEAP * bound) ** 2
        if small and self.are_rounding(self.values):
            return np.zeros_like(squares), False
        if anywhere(self._comm, len(self._form.supports.points)):
            return None
        if not anywhere(self._comm, (self._capacities == 0) & (self.values != 0)):
            absorbed = absorb(self.values, self._capacities)
            if total(self._comm, absorbed) <= CHEAP * bound**2:
                return absorbed, False
        if small and self._held_all_round:
            return squares, True
        square = total(self._comm, np.abs(self.values)) ** 2
        if 0 < square * self._path <= (CHEAP * bound) ** 2 and self._grounds[1].all():
            if (square := square * self._resistance()) <= (CHEAP * bound) ** 2:
                return square / total(self._comm, self.values**2) * self.values**2, True
        return None

    def carry_away(self, absorbing: bool) -> Outflows:
        """Solve a Laplacian on the graph of cells for a flux whose divergence cancels them.

        Args:
            absorbing: Whether reaction and Robin terms may take up a part, as in the bound.
        """
        sources = self.values if self.balanced else self._without_point_loads()
        return self._carry(self._graph(absorbing), sources, absorbing)

    def bound_unknown(self, sizes: np.ndarray, aim: Aim) -> np.ndarray:
        """Squares whose sum's root bounds the effect of further means, of any sign, of these sizes.

        Each cell has the share of its size, since that is where a finer mesh helps.
        """
        comm, whole = self._comm, total(self._comm, sizes)
        if whole == 0:
            return sizes
        square = total(comm, self._friedrichs(sizes))
        if square <= (CHEAP * aim.size) ** 2 and self.are_rounding(sizes):
            return np.zeros_like(sizes)
        if not self._held_all_round:
            square = math.inf
        if not anywhere(comm, (self._capacities == 0) & (sizes > 0)):
            square = min(square, total(comm, absorb(sizes, self._capacities)))
        if square > (aim.share * aim.size) ** 2:
            square = min(square, whole**2 * self._resistance())
        if square > (aim.share * aim.size) ** 2:
            square = min(square, self._flow_energy(sizes))
        return square * sizes**2 / total(comm, sizes**2) if square > 0 else np.zeros_like(sizes)

    @functools.cached_property
    def _rounding(self) -> float:
        terms = self._terms + np.abs(self._data.cells.modes[:, 0])
        return ROUNDING**2 * total(self._comm, terms @ (terms / self._stiffness))

    @functools.cached_property
    def _held_all_round(self) -> bool:
        """Whether the error, continued by zero, has finite energy on the nodes' bounding box."""
        form = self._form
        held = not anywhere(self._comm, len(self._facets.natural))
        return held and not form.geometry.curved and not is_periodic(form.mesh)

    @functools.cached_property
    def _steps(self) -> np.ndarray:
        """For each cell, a bound on a mean less that on a facet, over the energy norm there."""
        ways = self._form.geometry.dim if self._tables.simplex else math.sqrt(3)
        return self._cells.reach / (ways * math.sqrt(self._tables.volume))

    def _friedrichs(self, values: np.ndarray) -> np.ndarray:
        """Squares whose sum bounds the effect of means, if the whole boundary is Dirichlet."""
        least = -largest(self._comm, -self._cells.least.min(initial=np.inf), -np.inf)
        eigenvalue = math.pi**2 * np.sum(self._form.geometry.extent() ** -2.0)
        return values**2 / self._cells.volume / (self._tables.volume * eigenvalue * least)

    @functools.cached_property
    def _path(self) -> float:
        return 4 * total(self._comm, self._steps @ self._steps)

    @functools.cached_property
    def _grounds(self) -> tuple[FloatingPieces, np.ndarray]:
        """The pieces with no Dirichlet facet, and the reaction and Robin terms of each."""
        form = self._form
        pieces = FloatingPieces(form.halo, form.supports.firm.any(axis=1))
        films = pieces.sum(self._films, form.supports.natural[0])
        return pieces, pieces.sum(self._capacities) + films

    def _resistance(self) -> float:
        """A bound on the square of any cell's mean of the error, over that of its energy norm.

        A path to where the error is held passes each cell at most once.
        """
        (pieces, grounds), path = self._grounds, self._path
        self._check_held(pieces, grounds == 0)
        return float(
            np.where(grounds > 0, path + absorb(np.ones(pieces.count), grounds), 4 * path).max(
                initial=path
            )
        )

    def _flow_energy(self, sizes: np.ndarray) -> float:
        """The same for a sum of such means in size, by flows that carry the weights away."""
        form, graph = self._form, self._graph(absorbing=True)
        pieces = graph.pieces
        if pieces.count:  # the error is measured from its mean on the first cell of the input
            order = np.asarray(form.mesh.topology.original_cell_index[: len(sizes)], dtype=float)
            firsts, sums = np.full(pieces.count + 1, np.inf), pieces.sum(sizes)
            np.minimum.at(firsts, pieces.labels, order)
            first = order == reduce(self._comm, firsts, MPI.MIN)[pieces.labels]
            sizes = (
                sizes
                + pieces.spread(sums, self._cells.volume)
                - pieces.spread(2 * sums, 1.0 * first)
            )
        flows = self._carry(graph, sizes, absorbing=True)
        inside = self._steps * np.abs(flows.through).sum(axis=1)
        films = absorb(flows.through[form.supports.natural], self._films)
        return total(self._comm, inside @ inside + flows.absorbed.sum() + films.sum())

    def _graph(self, absorbing: bool) -> CellGraph:
        return CellGraph(self._form, self._tables, self._facets, self._cells, absorbing)

    def _carry(self, graph: CellGraph, sources: np.ndarray, absorbing: bool) -> Outflows:
        if absorbing:
            self._check_held(graph.pieces, np.ones(graph.pieces.count, dtype=bool))
        flows = graph.carry(sources)
        self.reasons += [] if flows.converged else [STALLED]
        return flows

    def _check_held(self, pieces: FloatingPieces, floating: np.ndarray) -> None:
        """A piece may be treated as floating only if it does float."""
        if floating.any() and not self._cells.reasons:
            held = held_cells(self._form, self._cells) & np.append(floating, False)[pieces.labels]
            if anywhere(self._comm, held):
                self.reasons.append(BARELY_HELD.format(place_of(self._form.mesh, held)))

    def _without_point_loads(self) -> np.ndarray:
        """The means, without what constrained points carry. Refuses loads that nothing carries."""
        noise = ROUNDING * self._terms + 1e-8 * np.abs(self._data.cells.modes[:, 0])
        loaded = Balance(self._form, self._cells).loaded_cells(total(self._comm, noise))
        if anywhere(self._comm, loaded):
            self.reasons.append(POINT_LOAD)
        return np.where(loaded, 0, self.values)


def added_linearly(comm: MPI.Comm, squares: np.ndarray, extra: np.ndarray) -> np.ndarray:
    """Squares on the owned cells, whose sum's root is the sum of those of two sets of them."""
    first, second = np.sqrt(reduce(comm, [squares.sum(), extra.sum()]))
    if first == 0 or second == 0:
        return squares + extra
    return (first + second) * (squares / first + extra / second)
