"""The problem behind a scalar scheme that may have weak conditions, jumps and convection."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem, la

from dolfinx_recovery._base.checks import check_function
from dolfinx_recovery._base.collective import anywhere, largest, together
from dolfinx_recovery._base.conditions.surfaces import shared_mask
from dolfinx_recovery._base.expressions.sampling import Sampler
from dolfinx_recovery._base.expressions.symbolic import Expr, substitute
from dolfinx_recovery._base.forms import validation
from dolfinx_recovery._base.forms.regions import Region, find_regions
from dolfinx_recovery._base.forms.supports import SOLVER_GAP, Supports, as_list, unmet
from dolfinx_recovery._base.forms.terms import CONVECTION, Piece, Term, pieces_of, term_of
from dolfinx_recovery._base.forms.weak_form import Sides, WeakForm
from dolfinx_recovery._base.functions import average_into, real_function
from dolfinx_recovery._base.mesh import reference
from dolfinx_recovery._base.mesh.patches import pairs_where
from dolfinx_recovery._base.mesh.places import place_of
from dolfinx_recovery._base.native.jit import compile_form
from dolfinx_recovery._base.schemes.consistency import Consistency
from dolfinx_recovery._base.schemes.convection import JUMPING, STABILISED, Convection, is_stabilised
from dolfinx_recovery._base.schemes.facet_classes import exterior_classes, interior_classes
from dolfinx_recovery._base.schemes.facet_work import FacetWork, has_slope
from dolfinx_recovery._base.schemes.generic_point import box_of
from dolfinx_recovery._base.schemes.interior_loads import sheet_terms

MIDPOINTS = (
    "bcs hold Crouzeix-Raviart's values at midpoints alone, and near {} those do not show the "
    "values between them: pass dirichlet_data."
)


class SchemeForm(WeakForm):
    """A `WeakForm` of the terms on cells and natural facets, which are what the problem has.

    Terms on other facets are proven to be consistent with those, and give the Dirichlet values.
    Where ``uh`` is broken, `space` is Lagrange's of its degree, and `solution` its nodal average.

    Attributes:
        potential: Where ``uh`` is broken, room for a continuous Function near it.
        formulas: The Dirichlet values.
        labels: For each facet of each owned cell, the number of its formula from 1 on, or 0.
        doubts: Why those may not be the values that are meant, as of the last `update`.
        convection: The terms with a velocity, if the form is `convective`.
    """

    potential: fem.Function | None = None
    convection: Convection | None = None

    def __init__(self, equation: Any, uh: Any, bcs: Any, dirichlet_facets: Any = None) -> None:
        self.formulas: list[Expr] = []
        self.doubts: tuple[str, ...] = ()
        self._pieces: list[Piece] = []
        self._checks: list[Callable[[], None]] = []
        self._constants: list[bytes] | None = None
        self._held: fem.Function | None = None
        super().__init__(equation, uh, bcs, dirichlet_facets)
        self._check_constants()

    @property
    def cellwise(self) -> Expr:
        """The discrete solution, as a polynomial on each cell."""
        return self.approximation

    def update(self) -> None:
        """As for `WeakForm`. Refuses Constants with which the scheme is no longer consistent."""
        super().update()
        self._check_constants()
        if self._held is not None and self.broken is None:
            self._held.x.array[:] = self.solution.x.array
            if self.boundary_gap is not None:
                self._held.x.array[self.supports.constrained] += self.boundary_gap
        elif self._held is not None:
            self._join_midpoints(self._held)
        self.measure_speed()

    def measure_speed(self) -> None:
        """Take the present size of the velocity, if there is one."""
        if self.convection is not None:
            self.speed, reasons = self.convection.speed()
            self.reasons = tuple(dict.fromkeys(self.reasons + reasons))

    def facet_work(self, degree: int) -> np.ndarray | None:
        """The modes of the cells' loads that terms on facets with ``grad(v)`` amount to."""
        return None if self._work is None else self._work.loads(degree)

    def assembled_residual(self) -> np.ndarray:
        """The user's residual at each owned dof of `space`, which all schemes test with."""
        if self.broken is None:
            return super().assembled_residual()
        vector = la.vector(self.space.dofmap.index_map, dtype=np.float64)
        for side in self._sides_as_written(self._sides):
            tested = ufl.replace(side, {self._test: ufl.TestFunction(self.space)})
            fem.assemble_vector(vector.array, compile_form(tested))
        vector.scatter_reverse(la.InsertMode.add)
        return vector.array[: self.space.dofmap.index_map.size_local].copy()

    def _check(self, equation: Any, vectors: bool) -> tuple[Sides, fem.FunctionSpace]:
        uh = self._uh
        validation.check_solution(uh, broken=True)
        self._sides, self._points = validation.sides_of(equation), []
        check_function(uh, "uh")
        self._unknown = validation.find_unknown([form for form, _ in self._sides], uh, inside=True)
        self._test = self._sides[0][0].arguments()[0]
        if self._is_midpoint_element and not reference.is_simplex(
            uh.function_space.mesh.basix_cell()
        ):
            raise NotImplementedError(
                f"Crouzeix-Raviart elements are read on simplices alone. {validation.INSTEAD}"
            )
        return self._sides, uh.function_space

    def _make_functions(self, space: fem.FunctionSpace) -> None:
        element = space.ufl_element()
        if element.discontinuous or self._is_midpoint_element:
            self.broken = real_function(space, "broken")
            self._make_potential(element.degree)
            self.solutions = (self.broken,)
        else:
            super()._make_functions(space)

    def _make_potential(self, degree: int) -> None:
        super()._make_functions(fem.functionspace(self.mesh, ("Lagrange", degree)))
        space = fem.functionspace(self.mesh, ("Lagrange", degree + 1))
        self.potential, self.conforming = real_function(space, "potential"), False

    def _read_terms(self, sides: Sides) -> list[Term]:
        u, cell, terms = self.approximation, self.geometry.cell_type, []
        for form, sign in sides:
            for piece in pieces_of(form, sign, cell, self._affine):
                expression = substitute(piece.expression, {self._unknown: u})
                self._pieces.append(piece._replace(expression=self.sign * expression))
                if piece.kind == "cell" or not self._is_beyond(self._pieces[-1]):
                    terms.append(term_of(piece._replace(expression=expression), self._test, u))
        return terms

    def _read_supports(self, bcs: Any, facets: Any) -> Supports:
        """This also completes the terms, with what takes the mesh to read."""
        supports, held = self._strong_supports(bcs, facets)
        self.labels = (supports.dirichlet | held).astype(np.int8)
        convective = any(CONVECTION in term.reasons for term in self.terms)
        if self.conforming and not (convective or any(map(self._is_beyond, self._pieces))):
            return supports
        if anywhere(self.comm, self.labels):
            self._held = real_function(self.space, "boundary values")
            self.formulas.append(self._held)
        regions, box = find_regions(self.cell_map, self.halo, self.terms), box_of(self.mesh)
        consistency = Consistency(box, self._test, self.approximation)
        held = held | self._read_nitsche(consistency, regions, ~(supports.firm | held))
        loaded = self._read_interior(consistency, regions, box)
        supports = supports.widened(held, loaded)
        if convective:
            self._read_convection(regions, box, anywhere(self.comm, ~supports.sheets))
        return supports

    def _strong_supports(self, bcs: Any, facets: Any) -> tuple[Supports, np.ndarray]:
        """The conditions on `space`, and the facets that those on a broken space hold."""
        space, held = self._uh.function_space, np.zeros_like(self.halo.neighbours, dtype=bool)
        if isinstance(bcs, Supports):
            return bcs, held[: self.halo.owned]
        with together(self.comm):
            self._bcs = as_list(bcs, space)
            if self._bcs and space.ufl_element().discontinuous:
                raise NotImplementedError(
                    "bcs on a DG space are not read, since their dofs belong to no facet: impose "
                    "the values with Nitsche's terms on ds."
                )
        if self.broken is None and (self._bcs or not any(map(self._is_nitsche, self._pieces))):
            return super()._read_supports(self._bcs, facets), held[: self.halo.owned]
        if self._is_midpoint_element:
            dofs = [np.zeros(0, dtype=int), *(bc.dof_indices()[0] for bc in self._bcs)]
            mask = shared_mask(self.halo.ghosts(space.dofmap.index_map), np.concatenate(dofs))
            self._midpoints = held = mask[space.dofmap.list[: self.halo.owned]]
        return super()._read_supports([], None), held[: self.halo.owned]

    def _read_nitsche(
        self, consistency: Consistency, regions: list[Region], free: np.ndarray
    ) -> np.ndarray:
        """The facets, of the free ones, that terms hold."""
        held = np.zeros_like(free)
        if any(map(self._is_nitsche, self._pieces)):
            pieces = [piece for piece in self._pieces if piece.kind == "exterior_facet"]
            for facets in exterior_classes(self.halo, regions, pieces, np.ones_like(free)):
                if any(map(self._is_nitsche, facets.pieces)):
                    values = consistency.dirichlet_values(facets)
                    self._checks.append(
                        functools.partial(consistency.check_exterior, facets, values)
                    )
                    self._prescribe(facets.sides & free, values)
                    held |= facets.sides & free
                    self.conforming = False
        return held

    def _prescribe(self, sides: np.ndarray, values: Expr) -> None:
        same = [k for k, formula in enumerate(self.formulas) if formula is values]
        self.formulas += [] if same else [values]
        self.labels = np.where(sides, 1 + (same or [len(self.formulas) - 1])[0], self.labels)

    def _read_interior(
        self, consistency: Consistency, regions: list[Region], box: np.ndarray
    ) -> np.ndarray | bool:
        """The sides of interior facets that have a load."""
        pieces = [piece for piece in self._pieces if piece.kind == "interior_facet"]
        if pieces or self.approximation.ufl_element().discontinuous:
            for facets in interior_classes(self.halo, regions, pieces):
                self._checks.append(functools.partial(consistency.check_interior, facets))
            self._check_constants()  # first, for the better message
        loaded: Any = False
        for piece in pieces:
            for term in sheet_terms(self.halo, box, piece, self._test, self.approximation):
                self.terms.append(term)
                loaded = loaded | term.sides
        return loaded

    def _read_convection(self, regions: list[Region], box: np.ndarray, natural: bool) -> None:
        cells = [piece for piece in self._pieces if piece.kind == "cell"]
        instead: tuple[str, ...] = (STABILISED,)
        if not is_stabilised(cells, self.terms, self._test, self.approximation):
            if any(set(term.reasons) - {CONVECTION} for term in self.terms):
                return
            convection, instead = Convection(self, regions, box), (JUMPING,)
            if convection.continuous:
                self.convection, self.convective, instead = convection, True, ()
                self.terms = convection.symmetrised(self.terms, natural)
        for k, term in enumerate(self.terms):
            if CONVECTION in term.reasons:
                others = [reason for reason in term.reasons if reason != CONVECTION]
                self.terms[k] = dataclasses.replace(term, reasons=(*instead, *others))

    def _take_values(self) -> None:
        super()._take_values()
        if self.broken is not None:
            self._average()

    def _average(self) -> None:
        dofs = self.space.dofmap.list[: self.halo.owned]
        values = self._nodal(np.arange(len(dofs), dtype=np.int32))[:, :, 0]
        average_into(self.solution, self.supports.star, dofs, values)

    def _join_midpoints(self, joined: fem.Function) -> None:
        """Make continuous values from those that ``bcs`` hold, and doubt them unless they agree."""
        assert self.broken is not None
        space, values = self.broken.function_space, self.broken.x.array.copy()
        for bc in self._bcs:
            bc.set(values)
        self.halo.ghosts(space.dofmap.index_map).forward(values)
        gap, size = (largest(self.comm, np.abs(x)) for x in (values - self.broken.x.array, values))
        if not gap <= SOLVER_GAP * size:
            raise unmet(gap)
        cells, sides = pairs_where(self._midpoints)
        corners = np.array(basix.topology(self.geometry.cell_type)[-2])[sides]
        nodes, values = (
            self.space.dofmap.list[cells[:, None], corners],
            values[space.dofmap.list[cells, sides]],
        )
        average_into(
            joined, self.supports.star, nodes, np.broadcast_to(values[:, None], nodes.shape)
        )
        misses = np.abs(joined.x.array[nodes] - values[:, None]).max(axis=1)
        misses = np.bincount(cells, misses > 1e-14 * size, self.halo.owned)
        doubted = anywhere(self.comm, misses)
        self.doubts = (MIDPOINTS.format(place_of(self.mesh, misses > 0)),) if doubted else ()

    def _check_constants(self) -> None:
        constants = [c for form, _ in self._sides for c in form.constants()] if self._checks else []
        values = [bytes(len(self._checks)), *(constant.value.tobytes() for constant in constants)]
        if self._checks and anywhere(self.comm, values != self._constants):
            for check in self._checks:
                check()
            self._constants = values

    def _is_nitsche(self, piece: Piece) -> bool:
        functions = (self._test, self.approximation)
        return piece.kind == "exterior_facet" and any(has_slope(piece, f) for f in functions)

    def _is_beyond(self, piece: Piece) -> bool:
        """Whether an integral is neither on cells, nor one that a natural facet may have."""
        return piece.kind == "interior_facet" or self._is_nitsche(piece)

    @property
    def _is_midpoint_element(self) -> bool:
        return self._uh.ufl_element().element_family == basix.ElementFamily.CR

    @functools.cached_property
    def _nodal(self) -> Sampler:
        return Sampler(self.mesh, self.cellwise, self.space.ufl_element().basix_element.points)

    @functools.cached_property
    def _work(self) -> FacetWork | None:
        pieces = [x for x in self._pieces if x.kind != "cell" and has_slope(x, self._test)]
        return FacetWork(self._uh.function_space, pieces, self._test) if pieces else None
