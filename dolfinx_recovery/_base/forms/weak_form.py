"""The problem that an equation, its discrete solution and its boundary conditions describe."""

import copy
import dataclasses
import functools
import math
import operator
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, la
from ufl.algorithms import expand_derivatives

from dolfinx_recovery._base.checks import check_function, communicator
from dolfinx_recovery._base.collective import reduce, together, total
from dolfinx_recovery._base.enclosure.settled_conditions import settled_conditions
from dolfinx_recovery._base.expressions.sampling import compile_form
from dolfinx_recovery._base.expressions.symbolic import Expr, is_zero, polynomial_degree
from dolfinx_recovery._base.forms import validation
from dolfinx_recovery._base.forms.cell_map import CellMap
from dolfinx_recovery._base.forms.regions import Region, RegionSampler, find_regions, tagged_facets
from dolfinx_recovery._base.forms.supports import Supports
from dolfinx_recovery._base.forms.terms import Integrand, Term, contract, read_terms
from dolfinx_recovery._base.functions import real_function
from dolfinx_recovery._base.mesh import reference
from dolfinx_recovery._base.mesh.geometry import Geometry
from dolfinx_recovery._base.mesh.halo import Halo

Sides = list[tuple[ufl.Form, int]]

AT_POINTS = (
    "The form or the goal has a term at points (dP). Under a point load, the exact solution has "
    "infinite energy."
)


@dataclasses.dataclass
class Findings:
    """What the last equilibration of a form has come upon, and the checks of ``uh`` reuse.

    Attributes:
        residual: At each owned dof, with the form's own quadrature.
        whole: Whether that is so, or else its entries only show whether it vanishes.
    """

    residual: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(0))
    whole: bool = True


class WeakForm:
    """The residual ``F(uh; v)`` as the integrals of ``flux . grad(v) - load v``.

    Making one, and each method, is collective.

    Attributes:
        solution: A copy of ``uh`` with ghosts that are up to date. The expressions refer to it.
        solutions: The Functions that stand for the unknown in them, which a combination has two of.
        sign: The Constant, 1 or -1, by which the user's form has been multiplied.
        cell_regions: The owned cells, split by the terms that apply.
        facet_regions: The same for the natural facets.
        reasons: What in the form's structure or the conditions stands in the way of a
            guarantee, as of the last `update`.
        boundary_gap: What `Supports.gap` found at the last `update`.
        findings: Left here by the last equilibration.
        broken: What the expressions refer to in place of `solution`, if ``uh`` is not continuous.
        conforming: Whether ``uh`` is continuous, and only ``bcs`` hold it.
        convective: Whether the energy is that of the symmetric part of a form with convection.
        speed: The size of its velocity, as of the last `update`.
        mixed: Whether the flux is an unknown of its own, which balances each cell.
        unseen_slopes: Whether that flux misses the loads' slopes, though they are as large as its
            error. That is so for BDM of degree 1.
    """

    broken: fem.Function | None = None
    conforming, convective, speed, mixed, unseen_slopes = True, False, 0.0, False, False

    def __init__(
        self, equation: Any, uh: Any, bcs: Any, dirichlet_facets: Any = None, vectors: bool = False
    ) -> None:
        """``bcs`` may be another form's `Supports`. ``vectors`` lets ``uh`` be a displacement."""
        self.comm = communicator(*(uh if isinstance(uh, tuple) else [uh]), *_spaces_in(equation))
        self._uh = uh
        with together(self.comm):
            sides, space = self._check(equation, vectors)
        self.mesh = space.mesh
        self.geometry = Geometry(self.mesh)
        self.cell_map = CellMap(self.mesh, self.geometry)
        self.sign = fem.Constant(self.mesh, np.float64(1))
        self.halo = bcs.halo if isinstance(bcs, Supports) else Halo(self.mesh)
        self._make_functions(space)
        with together(self.comm):
            self.terms = [
                dataclasses.replace(term, integrand=term.integrand.scaled(self.sign))
                for term in self._read_terms(sides)
            ]
            if all(is_zero(term.integrand.diffusion) for term in self.terms):
                raise NotImplementedError(
                    "the form has no diffusion term, such as dot(grad(u), grad(v)) * dx, so it has "
                    "no flux. recovery_estimate needs no form."
                )
        functions = {f for form, _ in self._sides for f in form.coefficients()}
        self._functions = functions - {self._unknown}
        self.supports: Supports = self._read_supports(bcs, dirichlet_facets)
        self._settle_conditions()
        self._find_regions()
        reasons = [reason for term in self.terms for reason in term.reasons]
        reasons += [AT_POINTS] if self._points else []
        self.reasons = self._lasting = (*dict.fromkeys(reasons), *self.supports.reasons)
        self.boundary_gap: np.ndarray | None = None
        self.findings = Findings()

    @property
    def components(self) -> "list[WeakForm]":
        """The equation of each component, as a scalar form with its own terms and supports.

        They share the vector's `space`, whose blocks are their dofs, its `solution`, and the rows
        of its regions. So a spring on a roller counts in the energy of the component that is held.
        """
        return self._rows or [self]

    @property
    def approximation(self) -> fem.Function:
        """The Function whose error is bounded."""
        return self.solution if self.broken is None else self.broken

    @property
    def standard(self) -> bool:
        """Whether the form is symmetric and ``uh`` conforming, so that the residual tells all."""
        return self.conforming and not self.convective

    def update(self) -> None:
        """Take the present values of ``uh``, and check them and the form's Functions."""
        with together(self.comm):
            for function in self._uh if isinstance(self._uh, tuple) else [self._uh]:
                check_function(function, "uh")
            for function in self._functions:
                check_function(function, f"the coefficient {function}")
        self._take_values()
        prescribed = self.supports.prescribed(self.solution)
        self.boundary_gap = self.supports.gap(self.solution, prescribed)
        self.reasons = (*self._lasting, *self.supports.clashes(prescribed))

    def combined_with(self, other: "WeakForm", mine: Expr, theirs: Expr) -> "WeakForm":
        """The form whose residual is a weighted sum of two with the same matrix and supports.

        The caller sets its `solution` to the same sum of the two solutions.
        """

        def weighted(term: Term, weight: Expr, matrix: Integrand) -> Term:
            scaled = term.integrand.scaled(weight)
            integrand = Integrand(scaled.flux, scaled.load, matrix.diffusion, matrix.reaction)
            return dataclasses.replace(term, integrand=integrand)

        form, zero = copy.copy(self), Integrand.zero(self.mesh.geometry.dim, self._uh.ufl_shape)
        form.solution, form.findings = real_function(self.space, "combination"), Findings()
        form.solutions = (*self.solutions, *other.solutions)
        form.terms = [weighted(term, mine, term.integrand) for term in self.terms]
        form.terms += [weighted(term, theirs, zero) for term in other.terms]
        form._find_regions()
        return form

    def as_written(self) -> ufl.Form:
        """The residual at `solution` as a UFL form, with the user's own measures."""
        whole = functools.reduce(operator.add, self._sides_as_written(self._sides))
        # The form's space may be a twin of that of uh, and DOLFINx applies bcs to only one of them.
        return ufl.replace(whole, {whole.arguments()[0]: ufl.TestFunction(self.space)})

    def assembled_residual(self) -> np.ndarray:
        """`as_written` at each owned dof, as DOLFINx assembles it."""
        index_map, block = self.space.dofmap.index_map, self.space.dofmap.bs
        vector = la.vector(index_map, block, dtype=np.float64)
        for side in self._sides_as_written(self._sides):  # each may have tags of its own
            fem.assemble_vector(vector.array, compile_form(side))
        vector.scatter_reverse(la.InsertMode.add)
        return vector.array[: block * index_map.size_local].copy()

    def facet_work(self, degree: int) -> np.ndarray | None:
        """The modes of the cells' loads that terms on facets with ``grad(v)`` amount to."""
        return None

    def degree_of(self, expression: Expr) -> float:
        """The polynomial degree of an expression on the reference cell, or infinity."""
        return polynomial_degree(expression, self.geometry)

    @property
    def fallback_degree(self) -> int:
        """The least degree of quadrature for data that is not polynomial."""
        return 2 * self.degree + (4 if self.geometry.affine else 6)

    def gradient_norm(self) -> float:
        """The norm of ``a^(1/2) grad(uh)``: a size that does not depend on the solution's level."""
        uh, energy = self.approximation, 0.0
        values = uh.x.array.reshape(-1, self.space.dofmap.bs).T
        ranges = [(x.max(initial=-np.inf), -x.min(initial=np.inf)) for x in values]
        ends = reduce(self.comm, ranges, MPI.MAX)
        if ends.sum(axis=1).max() <= 64 * np.finfo(float).eps * np.abs(ends).max():
            return 0.0
        for region in self.cell_regions:
            if is_zero(density := self._size_density(region)):
                continue
            degree = self.degree_of(density)
            degree = degree if degree < np.inf else 2 * self.degree + 1
            rule = reference.quadrature(region.cell_type, int(degree))
            for _, samples in RegionSampler(region, density, rule.points, density=True).chunks():
                energy += np.sum(samples[:, :, 0] @ rule.weights)
        return math.sqrt(abs(total(self.comm, energy)))

    def residual(self, v: Expr) -> fem.Form:
        """``F(uh; v)``, with exact quadrature for polynomial data.

        Each region is one tag with one integral, since DOLFINx takes one set of tags for each
        measure, and 0.9 mixes up the kernels of a tag that is in several groups.
        """
        extra, forms = max(v.ufl_element().degree - self.degree, 0), []
        for name, regions in (("dx", self.cell_regions), ("ds", self.facet_regions)):
            entities = [(tag, region.entities()) for tag, region in enumerate(regions)]
            for tag, region in enumerate(regions):
                if is_zero(expression := region.integrand.tested(v)):
                    continue
                degree = self.degree_of(expand_derivatives(expression))
                if not (degree < np.inf and self.geometry.affine):
                    least = max(self.fallback_degree, *(t.degree + extra for t in region.terms))
                    degree = max(least, degree + 2) if degree < np.inf else least
                metadata = {"quadrature_degree": int(degree)}
                forms.append(expression * ufl.Measure(name, self.mesh, tag, metadata, entities))
        return compile_form(functools.reduce(operator.add, forms + self._at_points(v)))

    def point_work(self, w: fem.Function) -> float:
        """The part of ``F(uh; w)`` that is at points, which no region has."""
        forms = self._at_points(w)
        return total(self.comm, [fem.assemble_scalar(compile_form(form)) for form in forms])

    def _check(self, equation: Any, vectors: bool) -> tuple[Sides, fem.FunctionSpace]:
        """The forms that regions are made from, and the space of ``uh``. Does not communicate."""
        uh = self._uh
        if isinstance(uh, fem.Function):  # no other equation would help a system or DG
            validation.check_solution(uh, vectors)
        self._sides = sides = validation.sides_of(equation)
        check_function(uh, "uh")
        sides, self._points = validation.split_off_points(sides) if uh.ufl_shape else (sides, [])
        self._unknown = validation.find_unknown([form for form, _ in sides], uh)
        return sides, uh.function_space

    def _make_functions(self, space: fem.FunctionSpace) -> None:
        self.space, self.degree = space, space.ufl_element().degree
        self.solution = real_function(space, "solution")
        self.solutions: tuple[fem.Function, ...] = (self.solution,)
        self._affine = self.geometry.affine

    def _read_terms(self, sides: Sides) -> list[Term]:
        """Does not communicate."""
        arguments = self._unknown, self.solution, self._affine
        return [term for form, sign in sides for term in read_terms(form, sign, *arguments)]

    def _read_supports(self, bcs: Any, facets: Any) -> Supports:
        if isinstance(bcs, Supports):
            return bcs
        tagged = tagged_facets(self.halo, self.terms)
        return Supports(self.space, bcs, facets, self.halo, self.geometry, tagged)

    def _take_values(self) -> None:
        self.approximation.x.array[:] = self._uh.x.array
        self.approximation.x.scatter_forward()

    def _size_density(self, region: Region) -> Expr:
        uh = self.approximation
        return contract(region.integrand.change(uh)[0], ufl.grad(uh))

    def _at_points(self, v: Expr) -> list[ufl.Form]:
        forms = self._sides_as_written(self._points)
        return [ufl.replace(form, {form.arguments()[0]: v}) for form in forms]

    def _sides_as_written(self, sides: Sides) -> list[ufl.Form]:
        changes = {self._unknown: self.approximation}
        return [
            sign * self.sign * ufl.replace(expand_derivatives(form), changes)
            for form, sign in sides
        ]

    def _settle_conditions(self) -> None:
        inside = [term.integrand for term in self.terms if not term.on_facets]
        parts = [part for integrand in inside for part in (integrand.flux, integrand.load)]
        if changes := settled_conditions(self.mesh, self.geometry, parts):
            self.terms = [
                term
                if term.on_facets
                else dataclasses.replace(term, integrand=term.integrand.replaced(changes))
                for term in self.terms
            ]

    def _find_regions(self) -> None:
        self.cell_regions = find_regions(self.cell_map, self.halo, self.terms)
        self.facet_regions = find_regions(
            self.cell_map, self.halo, self.terms, self.supports.natural
        )
        self._rows: list[WeakForm] = []
        if self.terms[0].integrand.load.ufl_shape:
            self._rows = [self._row(i) for i in range(len(self.supports.components))]

    def _row(self, i: int) -> "WeakForm":
        row = copy.copy(self)
        row.terms = [dataclasses.replace(t, integrand=t.integrand.row(i)) for t in self.terms]
        row.supports, row.findings = self.supports.components[i], Findings()
        own, row._rows = dict(zip(self.terms, row.terms, strict=True)), []
        row.cell_regions, row.facet_regions = (
            [dataclasses.replace(r, terms=tuple(own[t] for t in r.terms), shape=()) for r in part]
            for part in (self.cell_regions, self.facet_regions)
        )
        return row


def _spaces_in(equation: Any) -> list[Any]:
    """The spaces of the equation's arguments, which know the ranks even if ``uh`` is wrong."""
    form = getattr(equation, "lhs", None)
    return [a.ufl_function_space() for a in form.arguments()] if isinstance(form, ufl.Form) else []
