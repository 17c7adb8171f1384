"""Sets of facets on which the same integrals apply, and whose cells have the same terms."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_recovery._base.checks import check_tags
from dolfinx_recovery._base.collective import anywhere, together
from dolfinx_recovery._base.forms.regions import Region, classes_of, takes_in
from dolfinx_recovery._base.forms.terms import Piece
from dolfinx_recovery._base.mesh.halo import Halo
from dolfinx_recovery._base.mesh.patches import pairs_where
from dolfinx_recovery._base.mesh.places import place_of


class FacetClass(NamedTuple):
    """All ranks have the same classes in the same order, empty or not.

    Attributes:
        pieces: The integrals.
        sides: Whether each facet of each owned cell is in it.
        regions: That of the facets' cells, or those of their ``"+"`` and their ``"-"`` cells.
    """

    pieces: tuple[Piece, ...]
    sides: np.ndarray
    regions: tuple[Region, ...]

    def place(self) -> str:
        """For a message. Collective."""
        return place_of(self.regions[0].mesh, self.sides.any(axis=1))


def exterior_classes(
    halo: Halo, regions: Sequence[Region], pieces: Sequence[Piece], among: np.ndarray
) -> list[FacetClass]:
    """Split some exterior facets of the owned cells. Collective."""
    facets = pairs_where(among & (halo.neighbours[: halo.owned] < 0))
    with together(halo.comm):
        sets = [takes_in(halo, piece.subdomain, piece.tags, facets) for piece in pieces]
    return _split(halo, regions, pieces, facets, sets, [facets[0]])


def interior_classes(
    halo: Halo, regions: Sequence[Region], pieces: Sequence[Piece]
) -> list[FacetClass]:
    """Split all interior facets. Collective."""
    inside = halo.neighbours[: halo.owned] >= 0
    if len(regions) == 1 and all(piece.subdomain is None for piece in pieces):
        whole = FacetClass(tuple(pieces), inside, (regions[0], regions[0]))
        return [whole] if anywhere(halo.comm, inside) else []
    both = [sides_of(halo, piece) for piece in pieces]
    reached = np.any([np.zeros_like(inside), *(plus | minus for plus, minus in both)], axis=0)
    facets = pairs_where(np.any([inside & ~reached, *(plus for plus, _ in both)], axis=0))
    sets = [plus[facets] for plus, _ in both]
    return _split(halo, regions, pieces, facets, sets, [facets[0], halo.neighbours[facets]])


def sides_of(halo: Halo, piece: Piece) -> tuple[np.ndarray, np.ndarray]:
    """The facets of the owned cells that are a ``dS`` integral's ``"+"``, and its ``"-"``.

    Collective.
    """
    topology, facets, tags = halo.mesh.topology, halo.facets, piece.tags
    dim, index_map = topology.dim, topology.index_map(topology.dim)
    topology.create_connectivity(dim - 1, dim)
    with together(halo.comm):
        if isinstance(tags, list):  # DOLFINx's other format: a cell and a facet for each side
            listed = np.asarray(dict(tags).get(piece.subdomain, []), dtype=np.int32).reshape(-1, 4)
            links, cells = topology.connectivity(dim, dim - 1), listed[:, 0]
            numbers = links.array[links.offsets[cells] + listed[:, 1]]
        else:
            numbers = np.arange(facets.star.roots)
            if tags is not None:
                check_tags(tags, halo.mesh, "the measure's tags", dim - 1)
                numbers = tags.indices[
                    (tags.values == piece.subdomain) & (tags.indices < len(numbers))
                ]
            links = topology.connectivity(dim - 1, dim)
            cells = links.array[links.offsets[numbers]]
        if np.bincount(numbers).max(initial=0) > 1:
            raise ValueError(
                f"dS({piece.subdomain}) has facets twice, and DOLFINx integrates twice over those: "
                "drop the repeated ones, as with np.unique."
            )
    firsts = np.full(facets.count, -1.0)
    firsts[numbers] = index_map.local_to_global(np.ascontiguousarray(cells))
    facets.star.share(firsts, MPI.MAX)
    firsts = firsts[facets.cells[: halo.owned]]
    taken = (firsts >= 0) & (halo.neighbours[: halo.owned] >= 0)
    plus = firsts == index_map.local_range[0] + np.arange(halo.owned)[:, None]
    return taken & plus, taken & ~plus


def _split(
    halo: Halo,
    regions: Sequence[Region],
    pieces: Sequence[Piece],
    facets: tuple[np.ndarray, ...],
    sets: list[np.ndarray],
    cells: list[np.ndarray],
) -> list[FacetClass]:
    labels, found = np.zeros(halo.owned, dtype=np.int32), []
    for number, region in enumerate(regions):
        labels[region.rows] = number
    labels = halo.cells.extend(labels)
    sets = sets + [labels[column] == k for column in cells for k in range(len(regions))]
    for key, rows in classes_of(halo.comm, sets, len(facets[0])).items():
        sides = np.zeros(halo.neighbours[: halo.owned].shape, dtype=bool)
        sides[facets[0][rows], facets[1][rows]] = True
        beside = itertools.compress(len(cells) * list(regions), key[len(pieces) :])
        found.append(FacetClass(tuple(itertools.compress(pieces, key)), sides, tuple(beside)))
    return found
