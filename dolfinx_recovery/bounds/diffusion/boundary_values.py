"""The energy of an extension of the error in the Dirichlet values."""

import functools
import math
from typing import Any

from mpi4py import MPI

import basix
import numpy as np
import ufl
from basix import CellType
from ufl.algorithms import expand_derivatives
from ufl.domain import extract_domains

from dolfinx_recovery._base.checks import describe
from dolfinx_recovery._base.collective import anywhere
from dolfinx_recovery._base.expressions.sampling import Sampler
from dolfinx_recovery._base.expressions.symbolic import Expr, is_zero
from dolfinx_recovery._base.forms.coefficients import reference_tensor
from dolfinx_recovery._base.forms.regions import Region, RegionSampler
from dolfinx_recovery._base.forms.weak_form import WeakForm
from dolfinx_recovery._base.mesh import reference
from dolfinx_recovery._base.mesh.patches import pairs_where

_HIGHEST = 12


def check_dirichlet_data(data: Any, form: WeakForm) -> Expr:
    """The exact boundary values as a UFL expression. Does not communicate."""
    if not isinstance(data, ufl.core.expr.Expr | int | float | np.integer | np.floating):
        raise TypeError(
            f"dirichlet_data must be a UFL expression, got {describe(data)}: write the formula "
            "with ufl.SpatialCoordinate(mesh)."
        )
    data = ufl.as_ufl(data)
    if data.ufl_shape:
        raise ValueError(f"dirichlet_data must be a scalar, got the shape {data.ufl_shape}.")
    if any(domain != form.mesh.ufl_domain() for domain in extract_domains(data)):
        raise ValueError("dirichlet_data belongs to another mesh: write it on the mesh of uh.")
    return expand_derivatives(data)


class Extension:
    """A continuous function with given values on the Dirichlet facets, zero one cell further in.

    Data that is no polynomial is interpolated to a high degree. All is collective.
    """

    def __init__(self, form: WeakForm, values: Expr) -> None:
        self._form, cell = form, form.geometry.cell_type
        degree = form.degree_of(values)
        if degree > _HIGHEST:
            high = 2 * form.degree + 6 if form.geometry.dim == 2 else form.degree + 5
            degree = high if degree == math.inf else _HIGHEST
        self._element = reference.lagrange(cell, max(int(degree), 1))
        self._cells, self._given = self._find_cells()
        self._sampler = Sampler(form.mesh, values, self._element.points)
        self._rows = np.full(form.halo.owned, -1)
        self._rows[self._cells] = np.arange(len(self._cells))
        regions = (*form.cell_regions, *form.facet_regions)
        self._parts = [part for region in regions if (part := self._prepare(region))]

    def energies(self) -> np.ndarray:
        """The squared energy norm on each owned cell."""
        dofs = self._sampler(self._cells)[:, :, 0]
        for dim, entity, inner, outer, matrix in _harmonic_extensions(
            self._element.cell_type, self._element.degree
        ):
            free = np.flatnonzero(~self._given[dim][:, entity])[:, None]
            dofs[free, inner] = dofs[free, outer] @ matrix
        if anywhere(self._form.comm, not np.isfinite(dofs).all()):
            raise ValueError("dirichlet_data is NaN or infinite on a Dirichlet facet: check it.")

        squares, (i, j) = np.zeros(self._form.halo.owned), np.tril_indices(self._form.geometry.dim)
        for region, sampler, weights, basis in self._parts:
            for rows, values in sampler.chunks():
                if region.facets is None:
                    cells, fields = rows, dofs[self._rows[rows]] @ basis
                    slopes = fields[1:][i] * fields[1:][j] * (1 + (i != j))[:, None, None]
                    density = np.einsum("cqs,scq->cq", values[:, :, 1:], slopes)
                    density += values[:, :, 0] * fields[0] ** 2
                else:
                    cells, side = region.facets[0][rows], region.facets[1][rows[0]]
                    density = values[:, :, 0] * (dofs[self._rows[cells]] @ basis[side]) ** 2
                np.add.at(squares, cells, np.abs(density @ weights))
        return squares

    def _find_cells(self) -> tuple[np.ndarray, list[np.ndarray]]:
        """The cells that touch a Dirichlet facet, and which of their entities lie in one."""
        form, dim = self._form, self._form.geometry.dim
        cells, sides = pairs_where(form.supports.dirichlet)
        closures = basix.cell.sub_entity_connectivity(form.geometry.cell_type)[dim - 1]
        given = []
        for d in range(dim):
            entities, local = form.halo.entities(d), np.array([closure[d] for closure in closures])
            local = local if d < dim - 1 else np.arange(len(closures))[:, None]
            marks = np.zeros(entities.count, dtype=np.int32)
            marks[entities.cells[cells[:, None], local[sides]]] = 1
            entities.star.share(marks, MPI.MAX)
            if d == 0:
                touched = (marks > 0)[entities.cells[: form.halo.owned]]
                touching = np.unique(pairs_where(touched)[0]).astype(np.int32)
            given.append(marks[entities.cells[touching]] > 0)
        return touching, [*given, np.zeros((len(touching), 1), dtype=bool)]

    def _prepare(
        self, region: Region
    ) -> tuple[Region, RegionSampler, np.ndarray, np.ndarray] | None:
        form, integrand, element = self._form, region.integrand, self._element
        if region.facets is not None and is_zero(integrand.reaction):
            return None
        degree = max(form.degree_of(integrand.diffusion), form.degree_of(integrand.reaction))
        extra = degree if degree < math.inf and form.geometry.affine else 4
        rule = reference.quadrature(region.cell_type, 2 * element.degree + int(extra))
        cells = region.rows if region.facets is None else region.facets[0][region.rows]
        near = Region(region.mesh, region.terms, region.rows[self._rows[cells] >= 0], region.facets)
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
        return near, sampler, rule.weights, basis.transpose(0, 2, 1)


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
