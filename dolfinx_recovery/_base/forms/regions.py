"""Sets of cells or boundary facets on which the same terms apply, and values on them."""

import functools
import itertools
import math
import operator
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import basix
import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_recovery._base.checks import check_tags
from dolfinx_recovery._base.collective import anywhere, together
from dolfinx_recovery._base.compat import TAGS_REACH_INSIDE
from dolfinx_recovery._base.expressions.sampling import Sampler
from dolfinx_recovery._base.expressions.symbolic import Expr
from dolfinx_recovery._base.forms.cell_map import CellMap
from dolfinx_recovery._base.forms.terms import Integrand, Term
from dolfinx_recovery._base.mesh import reference
from dolfinx_recovery._base.mesh.halo import Halo, cell_entities


@dataclass(frozen=True, eq=False)
class Region:
    """Owned cells, or natural facets of them, on which the same terms apply.

    All ranks have the same regions in the same order, empty or not.

    Attributes:
        rows: Its cells, or its positions in the list of natural facets.
        facets: For facets, the cell and the local number of each of all natural facets.
        shape: The shape of the unknown.
    """

    cell_map: CellMap
    terms: tuple[Term, ...]
    rows: np.ndarray
    facets: tuple[np.ndarray, ...] | None
    shape: tuple[int, ...] = ()

    @property
    def mesh(self) -> Mesh:
        """The mesh."""
        return self.cell_map.mesh

    @functools.cached_property
    def integrand(self) -> Integrand:
        """The sum of the terms."""
        zero = Integrand.zero(self.mesh.geometry.dim, self.shape)
        return functools.reduce(operator.add, (term.integrand for term in self.terms), zero)

    @property
    def cell_type(self) -> basix.CellType:
        """The type of its cells or facets."""
        cell = self.mesh.basix_cell()
        return cell if self.facets is None else reference.facet_type(cell)

    def entities(self) -> np.ndarray:
        """Its cells, or its pairs of a cell and a local facet, as DOLFINx's measures take them."""
        return self.rows if self.facets is None else np.column_stack(self.facets)[self.rows].ravel()

    def rule(self, exact: float, otherwise: int) -> reference.Rule:
        """The rule of degree ``exact``; if that is infinite, of ``otherwise`` or a term's."""
        degrees = [otherwise, *(term.degree for term in self.terms)]
        return reference.quadrature(
            self.cell_type, int(exact if exact < math.inf else max(degrees))
        )


class RegionSampler:
    """An expression at some points of each cell or facet of a region. Making one is collective.

    Args:
        region: Where to evaluate.
        expression: What to evaluate.
        points: Points of the reference cell or of the reference facet.
        density: Whether to multiply by the measure of the cell or facet over the reference one's.
    """

    def __init__(
        self, region: Region, expression: Expr, points: np.ndarray, density: bool = False
    ) -> None:
        self._region, mesh = region, region.mesh
        scale = region.cell_map.volume
        if region.facets is not None:
            # Facets are evaluated as cells, at the points of all their facets, because versions
            # of DOLFINx differ in how they order the points of a facet.
            expression, scale, self._normal = region.cell_map.on_facets(expression)
            points = reference.on_all_facets(mesh.basix_cell(), points)
        expression = scale * expression if density else expression
        self._sampler = Sampler(mesh, expression, points, region.cell_map.translator)

    def chunks(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Runs of the region's rows, each with its values ``(rows, points, components)``."""
        region = self._region
        if region.facets is None:
            yield from self._sampler.chunks(region.rows)
            return
        cells, sides = region.facets
        normals = reference.facet_normals(region.mesh.basix_cell())
        for side, normal in enumerate(normals):
            self._normal.value = normal
            rows = region.rows[sides[region.rows] == side]
            for chunk, values in self._sampler.chunks(cells[rows]):
                picked = np.ascontiguousarray(np.split(values, len(normals), axis=1)[side])
                yield rows[: len(chunk)], picked
                rows = rows[len(chunk) :]

    def on(self, cells: np.ndarray) -> np.ndarray:
        """The values on some cells of a region of cells."""
        return self._sampler(cells)


def find_regions(
    cell_map: CellMap,
    halo: Halo,
    terms: Sequence[Term],
    facets: tuple[np.ndarray, ...] | None = None,
) -> list[Region]:
    """Split the owned cells, or these natural facets, by the terms that apply. Collective."""
    shape = terms[0].integrand.load.ufl_shape
    terms = [term for term in terms if term.on_facets == (facets is not None)]
    mesh, count = halo.mesh, halo.owned if facets is None else len(facets[0])
    outside = np.ones(0, dtype=bool) if facets is None else halo.neighbours[facets] < 0
    if all(term.subdomain is None and term.sides is None for term in terms):
        if facets is None or not anywhere(mesh.comm, ~outside):
            return [Region(cell_map, tuple(terms), np.arange(count, dtype=np.int32), facets, shape)]

    def taken_in(term: Term) -> np.ndarray:
        if term.sides is not None:
            return term.sides[facets]
        return takes_in(halo, term.subdomain, term.tags, facets) & (facets is None or outside)

    with together(mesh.comm):
        applies = [taken_in(term) for term in terms]
    return [
        Region(cell_map, tuple(itertools.compress(terms, key)), rows, facets, shape)
        for key, rows in classes_of(mesh.comm, applies, count).items()
    ]


def classes_of(comm: MPI.Comm, sets: Sequence[np.ndarray], count: int) -> dict[tuple, np.ndarray]:
    """Some entities, split by which sets they are in. All ranks have the same keys. Collective."""
    labels = np.zeros(count, dtype=np.int64)
    for member in sets:  # split each class in two, and number the classes that are left
        labels = 2 * labels + member
        labels = np.cumsum(np.bincount(labels) > 0)[labels] - 1
    classes = [np.flatnonzero(labels == label) for label in range(labels.max(initial=-1) + 1)]
    found = {tuple(bool(member[rows[0]]) for member in sets): rows for rows in classes}
    keys = sorted(comm.allreduce(set(found), op=operator.or_))
    return {key: np.asarray(found.get(key, []), dtype=np.int32) for key in keys}


def takes_in(
    halo: Halo, subdomain: int | None, tags: Any, facets: tuple[np.ndarray, ...] | None
) -> np.ndarray:
    """Whether a measure takes in each owned cell, or each of these exterior facets."""
    entities = np.arange(halo.owned) if facets is None else halo.facets.cells[facets]
    return np.isin(entities, _tagged(halo, facets is not None, subdomain, tags, entities))


def tagged_facets(halo: Halo, terms: Sequence[Term]) -> np.ndarray | None:
    """Whether each facet is named by the tag of some term, if any has a tag. Collective."""
    terms = [term for term in terms if term.on_facets and term.subdomain is not None]
    if not terms:
        return None
    tagged = np.zeros(halo.facets.count, dtype=bool)
    with together(halo.comm):
        for term in terms:
            tagged[
                _tagged(halo, term.on_facets, term.subdomain, term.tags, np.zeros(0, dtype=int))
            ] = True
    return tagged


def _tagged(
    halo: Halo, on_facets: bool, subdomain: int | None, tags: Any, everywhere: np.ndarray
) -> np.ndarray:
    """The cells or facets that a measure takes in."""
    if subdomain is None:
        return everywhere
    mesh, listed = halo.mesh, isinstance(tags, list)
    if listed:  # DOLFINx's other format: (tag, cells or cell-facet pairs)
        entities = np.asarray(dict(tags).get(subdomain, []), dtype=np.int32).ravel()
        if on_facets:
            entities = cell_entities(mesh, mesh.topology.dim - 1)[entities[::2], entities[1::2]]
    else:
        check_tags(tags, mesh, "the measure's tags", mesh.topology.dim - on_facets)
        entities = tags.indices[tags.values == subdomain]
    if on_facets and (listed or TAGS_REACH_INSIDE):
        if np.isin(entities, halo.facets.cells[halo.neighbours >= 0]).any():
            raise NotImplementedError(
                f"ds({subdomain}) takes in interior facets: write a load on them with dS, "
                'as g * v("+") * dS(tag).'
            )
    if np.bincount(entities).max(initial=0) > 1:
        raise ValueError(
            f"the measure has {'facets' if on_facets else 'cells'} that are tagged "
            f"{subdomain} twice, and DOLFINx integrates twice over those: drop the repeated "
            "ones, as with np.unique."
        )
    return entities
