"""The energy of an extension of the error in the Dirichlet values."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

from mpi4py import MPI

import basix
import numpy as np
import ufl
from basix import CellType
from ufl import classes
from ufl.corealg.traversal import unique_pre_traversal

from dolfinx_recovery._base.collective import anywhere, reduce, total
from dolfinx_recovery._base.enclosure.projections import Aim
from dolfinx_recovery._base.enclosure.taylor_models import Enclosure
from dolfinx_recovery._base.expressions.sampling import Sampler
from dolfinx_recovery._base.expressions.symbolic import Expr, is_zero, substitute
from dolfinx_recovery._base.forms.coefficients import reference_tensor
from dolfinx_recovery._base.forms.projection import enclosure_on
from dolfinx_recovery._base.forms.regions import Region, RegionSampler
from dolfinx_recovery._base.forms.weak_form import WeakForm
from dolfinx_recovery._base.mesh import reference
from dolfinx_recovery._base.mesh.patches import pairs_where
from dolfinx_recovery._base.mesh.places import place_of
from dolfinx_recovery.bounds.diffusion.boundary_remainder import Remainder
from dolfinx_recovery.bounds.family import Energies, Extended

JUMP = "dirichlet_data jumps near {}, which takes infinite energy, or cannot be shown not to."
ROUGH = "The energy that dirichlet_data takes cannot be enclosed near {}."

_HIGHEST = 12
_CONTINUOUS = 1e-7  # of the data's range: tolerances in the conditions of conditionals leave such
_UNDERFLOW = 1e-300  # an enclosure's exponential does not go down to zero
_EXTRA = 4  # the degree to which a coefficient that is no polynomial is integrated exactly


class _Part(NamedTuple):
    """The coefficients on the cells or facets of a region that the extension reaches."""

    region: Region
    sampler: RegionSampler
    enclosure: Enclosure | None
    weights: np.ndarray
    basis: np.ndarray


class Extension:
    """A continuous function with given values on the Dirichlet facets, zero one cell further in.

    Data that is no polynomial is interpolated to a high degree, and what that leaves is enclosed.
    All is collective.

    Args:
        form: The form.
        values: The data less the form's solution, or a list of such formulas.
        labels: For a list: the number of the formula on each facet of each owned cell, from 1 on.
        solution: What the data is less of, if not the form's solution.
        regions: Those whose energy is wanted, if not the form's.
    """

    def __init__(
        self,
        form: WeakForm,
        values: Expr | list[Expr],
        labels: np.ndarray | None = None,
        solution: Expr = None,
        regions: list[Region] | None = None,
    ) -> None:
        self._form, cell = form, form.geometry.cell_type
        formulas = values if isinstance(values, list) else [values]
        self._labels = form.supports.dirichlet if labels is None else labels
        degree = max(map(form.degree_of, formulas))
        if interpolated := degree > _HIGHEST:
            high = 2 * form.degree + 6 if form.geometry.dim == 2 else form.degree + 5
            degree = high if degree == math.inf else _HIGHEST
        self._element = reference.lagrange(cell, max(int(degree), 1))
        self._cells, self._given = self._find_cells()
        self._samplers = [Sampler(form.mesh, each, self._element.points) for each in formulas]
        self._rows = np.full(form.halo.owned, -1)
        self._rows[self._cells] = np.arange(len(self._cells))
        regions = [*form.cell_regions, *form.facet_regions] if regions is None else regions
        solution = form.solution if solution is None else solution
        data = [substitute(each, {solution: ufl.zero(*solution.ufl_shape)}) for each in formulas]
        self._data = [Sampler(form.mesh, each, self._element.points) for each in data]
        self._cellwise, self._remainder = any(map(_is_cellwise, data)), None
        if interpolated:
            self._remainder = Remainder(form, data, self._element, self._cells, self._given)
        self._parts = [part for region in regions if (part := self._prepare(region))]

    def energies(self, aim: Aim) -> Energies:
        """For the present values, with an enclosure that is as tight as the aim asks."""
        form, dofs = self._form, self._extended(self._samplers)
        computed, added, ceilings = np.zeros((3, form.halo.owned))
        films = np.zeros((len(self._cells), self._given[-2].shape[1]))
        for part in self._parts:
            self._integrate(part, dofs, computed, added, ceilings, films)
        jumps, inside, sides = np.zeros(form.halo.owned), np.zeros(len(films)), np.zeros_like(films)
        if self._remainder is not None or self._cellwise or len(self._data) > 1:
            data = self._extended(self._data)
            jumps[self._cells] = self._jumps(data)
        with np.errstate(invalid="ignore", over="ignore"):
            if self._remainder is not None:
                size = math.hypot(aim.size, math.sqrt(total(form.comm, computed)))
                weights = ceilings[self._cells]
                inside, sides = self._remainder.squares(data, weights, aim._replace(size=size))
                rest = weights * inside + np.sum(films * sides, axis=1)
                known = (computed + added)[self._cells]
                added[self._cells] += rest + 2 * np.sqrt(known * rest)
        self._found = Extended(self._cells, self._element, dofs, inside, sides)
        rough = ~np.isfinite(added)
        added[rough] = 0
        for text, where in ((JUMP, jumps), (ROUGH, rough)):
            if anywhere(form.comm, where):
                return Energies(
                    computed + added, added.sum(), (text.format(place_of(form.mesh, where)),)
                )
        return Energies(computed + added, added.sum())

    def components(self) -> dict[int, Extended]:
        """The function, as the last `energies` found it."""
        return {0: self._found}

    def _extended(self, samplers: list[Sampler]) -> np.ndarray:
        """The dofs on each cell that touches a Dirichlet facet."""
        dofs = samplers[0](self._cells)[:, :, 0]
        for number, sampler in enumerate(samplers[1:], 2):
            dofs = np.where(self._dof_labels == number, sampler(self._cells)[:, :, 0], dofs)
        for dim, entity, inner, outer, matrix in _harmonic_extensions(
            self._element.cell_type, self._element.degree
        ):
            free = np.flatnonzero(self._given[dim][:, entity] == 0)[:, None]
            dofs[free, inner] = dofs[free, outer] @ matrix
        if anywhere(self._form.comm, not np.isfinite(dofs).all()):
            raise ValueError("dirichlet_data is NaN or infinite on a Dirichlet facet: check it.")
        return dofs

    @functools.cached_property
    def _dof_labels(self) -> np.ndarray:
        labels = np.zeros((len(self._cells), self._element.dim), dtype=np.int32)
        for given, dofs in zip(self._given, self._element.entity_dofs, strict=True):
            labels[:, np.array(dofs, dtype=int)] = given[:, :, None]
        return labels

    def _integrate(
        self,
        part: _Part,
        dofs: np.ndarray,
        computed: np.ndarray,
        added: np.ndarray,
        ceilings: np.ndarray,
        films: np.ndarray,
    ) -> None:
        """Add a part's energies, what they may lack, and upper bounds of its coefficients."""
        region, (i, j) = part.region, np.tril_indices(self._form.geometry.dim)
        on_cells = region.facets is None
        bounds = np.zeros((len(region.rows), 1 + on_cells * len(i), 3))
        for at, found in part.enclosure.on_entities([_EXTRA]) if part.enclosure else ():
            bounds[at] = found
        # A symmetric matrix lies below the diagonal one with the sums of its rows' sizes.
        to_rows = np.eye(1 + on_cells * self._form.geometry.dim)
        if on_cells:
            to_rows = np.vstack([to_rows[:1], np.maximum(to_rows[1 + i], to_rows[1 + j])])
        with np.errstate(invalid="ignore"):
            sizes, wobbles = np.abs(bounds[..., :2]).max(axis=2) @ to_rows, bounds[..., 2] @ to_rows
        for rows, values in part.sampler.chunks():
            at = np.searchsorted(region.rows, rows)
            if region.facets is None:
                cells, fields = rows, dofs[self._rows[rows]] @ part.basis
                slopes = fields[1:][i] * fields[1:][j] * (1 + (i != j))[:, None, None]
                density = np.einsum("cqs,scq->cq", values[:, :, 1:], slopes)
                ceilings[cells] = sizes[at].max(axis=1)
            else:
                cells, side = region.facets[0][rows], region.facets[1][rows[0]]
                fields, density = (dofs[self._rows[cells]] @ part.basis[side])[None], 0
                films[self._rows[cells], side] = sizes[at, 0]
            np.add.at(
                computed, cells, np.abs((density + values[:, :, 0] * fields[0] ** 2) @ part.weights)
            )
            if part.enclosure is not None:
                with np.errstate(invalid="ignore"):
                    np.add.at(
                        added, cells, 2 * np.sum(wobbles[at].T * (fields**2 @ part.weights), 0)
                    )

    def _jumps(self, dofs: np.ndarray) -> np.ndarray:
        """For each cell, the jumps that the data may have, in it or towards its neighbours."""
        form, element = self._form, self._element
        jumps = np.zeros(len(dofs)) if self._remainder is None else self._remainder.jumps(dofs)
        for dim in range(form.geometry.dim - 1) if self._cellwise else ():
            entities, (cells, sides) = form.halo.entities(dim), pairs_where(self._given[dim] > 0)
            numbers = entities.cells[self._cells[cells], sides]
            # Sorted, since cells differ in the direction of an edge.
            values = np.sort(
                dofs[cells[:, None], np.array(element.entity_closure_dofs[dim])[sides]]
            )
            highest = np.full((entities.count, values.shape[1]), -np.inf)
            np.maximum.at(highest, numbers, values)
            entities.star.share(highest, MPI.MAX)
            np.maximum.at(jumps, cells, (highest[numbers] - values).max(axis=1, initial=0))
        cells, sides = pairs_where(self._given[-2] > 0)
        nodes = np.array(element.entity_closure_dofs[-2])[sides]
        values = dofs[cells[:, None], nodes]
        for number, sampler in enumerate(self._data[:-1], 1):  # where a later formula took over
            at = self._given[-2][cells, sides] == number
            own = np.take_along_axis(sampler(self._cells[cells[at]])[:, :, 0], nodes[at], axis=1)
            np.maximum.at(jumps, cells[at], np.abs(own - values[at]).max(axis=1, initial=0))
        ends = reduce(
            form.comm, [values.max(initial=-np.inf), -values.min(initial=np.inf)], MPI.MAX
        )
        noise = _CONTINUOUS * ends.sum() + 1e-13 * np.abs(ends).max() if ends[0] > -np.inf else 0
        return np.where(jumps > noise + _UNDERFLOW, jumps, 0)

    def _find_cells(self) -> tuple[np.ndarray, list[np.ndarray]]:
        """The cells that touch a Dirichlet facet, and the last formula on each entity of them."""
        form, dim = self._form, self._form.geometry.dim
        cells, sides = pairs_where(self._labels > 0)
        labels = self._labels[cells, sides, None].astype(np.int32)
        closures = basix.cell.sub_entity_connectivity(form.geometry.cell_type)[dim - 1]
        given = []
        for d in range(dim):
            entities, local = form.halo.entities(d), np.array([closure[d] for closure in closures])
            local = local if d < dim - 1 else np.arange(len(closures))[:, None]
            marks = np.zeros(entities.count, dtype=np.int32)
            np.maximum.at(marks, entities.cells[cells[:, None], local[sides]], labels)
            entities.star.share(marks, MPI.MAX)
            if d == 0:
                touched = (marks > 0)[entities.cells[: form.halo.owned]]
                touching = np.unique(pairs_where(touched)[0]).astype(np.int32)
            given.append(marks[entities.cells[touching]])
        return touching, [*given, np.zeros((len(touching), 1), dtype=np.int32)]

    def _prepare(self, region: Region) -> _Part | None:
        form, integrand, element = self._form, region.integrand, self._element
        if region.facets is not None and is_zero(integrand.reaction):
            return None
        degree = max(form.degree_of(integrand.diffusion), form.degree_of(integrand.reaction))
        exact = degree < math.inf and form.geometry.affine
        extra = degree if exact else _EXTRA
        rule = reference.quadrature(region.cell_type, 2 * element.degree + int(extra))
        cells = region.rows if region.facets is None else region.facets[0][region.rows]
        near = dataclasses.replace(region, rows=region.rows[self._rows[cells] >= 0])
        if region.facets is None:
            values = ufl.as_vector([integrand.reaction, *reference_tensor(form, region)])
            basis = element.tabulate(1, rule.points)[..., 0]
        else:
            values, points = (
                integrand.reaction,
                reference.onto_facets(element.cell_type, rule.points),
            )
            basis = np.array([element.tabulate(0, x)[0, :, :, 0] for x in points])
        sampler = RegionSampler(near, values, rule.points, density=True)
        enclosed = not exact or self._remainder is not None
        enclosure = enclosure_on(form, near, values, density=True) if enclosed else None
        return _Part(near, sampler, enclosure, rule.weights, basis.transpose(0, 2, 1))


def _is_cellwise(data: Expr) -> bool:
    """Whether the data has parts that may differ between the two sides of a facet."""
    return any(
        isinstance(node, classes.Grad)
        or (
            isinstance(node, classes.GeometricQuantity)
            and not isinstance(node, classes.SpatialCoordinate)
        )
        or (isinstance(node, classes.Coefficient) and not _is_continuous(node.ufl_element()))
        for node in unique_pre_traversal(data)
    )


def _is_continuous(element: Any) -> bool:
    return not element.is_mixed and element.sobolev_space <= ufl.H1


@functools.cache
def _harmonic_extensions(cell: CellType, degree: int) -> list[tuple]:
    """For each entity, lowest first, the matrix from the dofs on its boundary to those inside it.

    Each is harmonic on the entity's symmetric shape, so all cells that share the entity agree.
    """
    element, found = reference.lagrange(cell, degree), []
    for dim, kinds in enumerate(basix.cell.subentity_types(cell)):
        for entity, kind in enumerate(kinds):
            inner = np.array(element.entity_dofs[dim][entity], dtype=int)
            outer = np.setdiff1d(element.entity_closure_dofs[dim][entity], inner).astype(int)
            matrix = np.zeros((len(outer), len(inner)))
            if matrix.size:
                corners = basix.geometry(cell)[basix.topology(cell)[dim][entity]]
                simplex = len(corners) == dim + 1
                edges = corners[1 + np.arange(dim) if simplex else 2 ** np.arange(dim)] - corners[0]
                rule = reference.quadrature(kind, 2 * degree)
                slopes = element.tabulate(1, corners[0] + rule.points @ edges)[1:, :, :, 0]
                axes = np.linalg.solve(np.linalg.cholesky(np.eye(dim) + simplex), edges)
                slopes = np.tensordot(axes, slopes, 1) * np.sqrt(rule.weights)[:, None]
                slopes = slopes.reshape(-1, element.dim)
                stiffness = slopes[:, inner].T @ slopes
                matrix = -np.linalg.solve(stiffness[:, inner], stiffness[:, outer]).T
            found.append((dim, entity, inner, outer, matrix))
    return found
