"""Samples of fields of which only the normal part is continuous: fluxes and bending moments.

They are the moments that define the element's interpolant, so that a polynomial is recovered from
its interpolant: normal components against a nodal basis on each facet, and all components against
the nodal basis of a lower degree in each cell (Bank and Li 2019, section 4).
"""

import functools
from dataclasses import dataclass

import basix
import numpy as np
from basix import CellType
from dolfinx import fem

from dolfinx_recovery._base.mesh import reference
from dolfinx_recovery.recovery.fit.least_squares import Samples, Sums
from dolfinx_recovery.recovery.patches.nodes import extended
from dolfinx_recovery.recovery.patches.reachable_cells import Cover, adjugate
from dolfinx_recovery.recovery.raw.field_values import sample


@dataclass(frozen=True)
class _Rules:
    """A cell's samples, those of its facets first. A site is a facet or, last, the cell.

    Attributes:
        points: Shape ``(sites, points, dim)``.
        means: The weights that give the mean over each site.
        sites: The site of each sample.
        weights: The weights of each sample.
        per_facet: The number of samples on a facet.
    """

    points: np.ndarray
    means: np.ndarray
    sites: np.ndarray
    weights: np.ndarray
    per_facet: int


def normal_samples(
    cover: Cover, field: fem.Function, facet_degree: int, cell_degree: int
) -> tuple[Samples, np.ndarray]:
    """The samples of a vector or a symmetric tensor, and their values. Collective.

    The components are along the mesh's frame; those of a tensor are given by `symmetric_basis`.

    Args:
        cover: The cells.
        field: A function on simplices.
        facet_degree: The degree of its moments on facets. The fit's degree is one more.
        cell_degree: The degree of its moments in cells, or -1 if it has none.
    """
    geometry, rank, size = cover.geometry, len(field.ufl_shape), cover.halo.size
    basis = np.eye(geometry.dim) if rank == 1 else symmetric_basis(geometry.dim)
    # On a curved cell, the fit and the Piola map are of a higher degree in reference coordinates.
    bend = geometry.curved * (geometry.element.degree - 1)
    extra = bend * (facet_degree + 1 + rank * (geometry.dim - 1))
    rules = _rules(geometry.cell_type, facet_degree, cell_degree, len(basis), extra)
    (sites, count, dim), kinds = rules.points.shape, len(rules.sites)
    flat = rules.points.reshape(-1, dim)
    directions = _directions(cover, rules, basis)

    values = extended(cover.halo.cells, sample(cover.mesh, field, flat))
    components = cover.in_space(basis, rank).reshape(len(basis), -1)
    values = (values @ components.T).reshape(size, sites, count, len(basis))
    measured = np.empty((size, kinds), dtype=values.dtype)
    for kind, (site, weights) in enumerate(zip(rules.sites, rules.weights, strict=True)):
        measured[:, kind] = np.einsum("cqw,cqw->cq", values[:, site], directions[:, kind]) @ weights

    sums = Sums(
        sites=(np.arange(size, dtype=np.int32)[:, None] * sites + rules.sites).ravel(),
        rules=np.tile(np.arange(kinds, dtype=np.int32), size),
        weights=rules.weights,
        directions=directions.reshape(size * kinds, *directions.shape[2:]),
    )
    points = cover.scatter(flat, size).points.reshape(-1, count, dim)
    return Samples(_shared_numbers(cover, rules), points, sums), measured.reshape(-1, 1)


def symmetric_basis(dim: int) -> np.ndarray:
    """An orthonormal basis of the symmetric matrices, so that no axis is favoured."""
    units = np.eye(dim * dim).reshape(dim, dim, dim, dim)[np.tril_indices(dim)]
    sums = units + units.swapaxes(1, 2)
    return sums / np.linalg.norm(sums, axis=(1, 2), keepdims=True)


@functools.cache
def _rules(
    cell: CellType, facet_degree: int, cell_degree: int, components: int, extra: int
) -> _Rules:
    facet = reference.facet_type(cell)
    rule = reference.quadrature(facet, 2 * facet_degree + 1 + extra)
    # On a straight edge these nodes are the rule's own points, so the samples are values.
    nodes = reference.quadrature(facet, 2 * facet_degree).points
    modes = functools.partial(reference.orthonormal, facet, facet_degree)
    tests = np.linalg.solve(modes(nodes), modes(rule.points)) * rule.weights
    tests /= tests.sum(axis=1, keepdims=True)
    parts = [(points, rule.weights, tests) for points in reference.onto_facets(cell, rule.points)]
    if cell_degree >= 0:
        rule = reference.quadrature(cell, cell_degree + facet_degree + 1 + extra)
        element = basix.create_element(
            basix.ElementFamily.P,
            cell,
            cell_degree,
            basix.LagrangeVariant.equispaced,
            discontinuous=True,
        )
        inner = element.tabulate(0, rule.points)[0, :, :, 0].T * rule.weights / rule.weights.sum()
        parts.append((rule.points, rule.weights, np.repeat(inner, components, axis=0)))

    # A shorter rule is filled up with its site's centre, which has no weight.
    count = max(len(points) for points, _, _ in parts)

    def padded(weights: np.ndarray) -> np.ndarray:
        return np.pad(weights, [(0, 0), (0, count - weights.shape[1])])

    return _Rules(
        points=np.array([[*x, *[w @ x / w.sum()] * (count - len(x))] for x, w, _ in parts]),
        means=np.vstack([padded(w[None] / w.sum()) for _, w, _ in parts]),
        sites=np.repeat(np.arange(len(parts), dtype=np.int32), [len(t) for _, _, t in parts]),
        weights=reference.tidy(np.vstack([padded(t) for _, _, t in parts])),
        per_facet=len(tests),
    )


def _directions(cover: Cover, rules: _Rules, basis: np.ndarray) -> np.ndarray:
    """Unit normals and Cartesian axes, as ``(cells, samples, points, components)``.

    In a curved cell they turn as the Piola map asks. In straight ones they are given at one point.
    """
    sites, count, dim = rules.points.shape
    inverses, determinants = cover.inverse_jacobians(rules.points.reshape(-1, dim))
    cofactors = inverses.swapaxes(-1, -2) * determinants[..., None, None]
    if cover.geometry.affine:
        cofactors = np.broadcast_to(cofactors[:, None], (len(cofactors), sites, 1, dim, dim))
        means = cofactors
    else:
        cofactors = cofactors.reshape(-1, sites, count, dim, dim)
        means = np.einsum("csqij,sq->csij", cofactors, rules.means)[:, :, None]

    normals = reference.facet_normals(cover.geometry.cell_type)
    normals, mean = (
        np.einsum("cfqij,fj->cfqi", m[:, : dim + 1], normals) for m in (cofactors, means)
    )
    normals /= np.linalg.norm(mean, axis=-1, keepdims=True)
    if basis.ndim == 3:
        normals = np.einsum("cfqi,cfqj,wij->cfqw", normals, normals, basis, optimize=True)
    directions = [np.repeat(normals, rules.per_facet, axis=1)]
    if sites > dim + 1:
        adjugates, scales = adjugate(means[:, -1])
        turn = cofactors[:, -1] @ adjugates / scales[..., None, None]
        if basis.ndim == 3:
            turn = np.einsum("wij,cqik,cqjl,vkl->cqwv", basis, turn, turn, basis, optimize=True)
        moments = int(np.count_nonzero(rules.sites == dim + 1)) // len(basis)
        directions.append(np.tile(turn.transpose(0, 3, 1, 2), (1, moments, 1, 1)))
    return np.ascontiguousarray(np.concatenate(directions, axis=1))


def _shared_numbers(cover: Cover, rules: _Rules) -> np.ndarray:
    """The samples of each cell. Both cells of a facet use those of either: they are the same."""
    facets, size, step = cover.halo.facets, cover.halo.size, rules.per_facet
    numbers = np.arange(size * len(rules.sites), dtype=np.int32).reshape(size, len(rules.sites))
    end = facets.cells.shape[1] * step
    chosen = np.empty(facets.count, dtype=np.int32)
    chosen[facets.cells] = numbers[:, :end:step]
    firsts = chosen[facets.cells]
    if cover.opened is not None:  # a facet on a seam is in two places
        firsts = np.where(cover.neighbours < 0, numbers[:, :end:step], firsts)
    numbers[:, :end] = (firsts[..., None] + np.arange(step)).reshape(size, end)
    return numbers
