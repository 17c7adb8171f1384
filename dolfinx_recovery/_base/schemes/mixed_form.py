"""The problem behind a mixed method, whose unknowns are an H(div) flux and a DG function."""

import dataclasses
import functools
import itertools
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem

from dolfinx_recovery._base.checks import check_function, describe, same_mesh
from dolfinx_recovery._base.collective import anywhere, together
from dolfinx_recovery._base.compat import unwrapped
from dolfinx_recovery._base.conditions.surfaces import shared_mask
from dolfinx_recovery._base.expressions.cell_polynomial import CellPolynomial
from dolfinx_recovery._base.expressions.sampling import Sampler
from dolfinx_recovery._base.expressions.symbolic import Expr, is_zero, terminals
from dolfinx_recovery._base.forms import validation
from dolfinx_recovery._base.forms.regions import Region, classes_of, find_regions, takes_in
from dolfinx_recovery._base.forms.supports import Supports
from dolfinx_recovery._base.forms.terms import Integrand, Term, contract, pieces_of
from dolfinx_recovery._base.forms.weak_form import Sides
from dolfinx_recovery._base.functions import real_function
from dolfinx_recovery._base.mesh import reference
from dolfinx_recovery._base.schemes.facet_classes import exterior_classes
from dolfinx_recovery._base.schemes.mixed_terms import MixedTerms
from dolfinx_recovery._base.schemes.scheme_form import SchemeForm

CONVECTIVE = "The mixed form has convection, for which the flux's error is not bounded."

_FLUXES = (basix.ElementFamily.RT, basix.ElementFamily.BDM)


class MixedForm(SchemeForm):
    """The primal problem, with the discrete flux as the raw one and `potential` in the loads.

    ``uh`` is a Function on the mixed space, or a tuple of two.
    """

    mixed = True
    _boundary_field: CellPolynomial | None = None

    @property
    def cellwise(self) -> Expr:
        """The discrete scalar."""
        return self._scalar

    def gradient_in(self, region: Region) -> Expr:
        """The gradient of ``u`` that the discrete flux stands for."""
        return next(gradient for term, gradient in self._gradients if self._is_in(term, region))

    def facet_work(self, degree: int) -> None:
        """There is none."""

    def assembled_residual(self) -> np.ndarray:
        """Nothing: the residual that is left in the findings is all that can be told."""
        return np.zeros(self.supports.star.roots)

    def _check(self, equation: Any, vectors: bool) -> tuple[Sides, fem.FunctionSpace]:
        given = self._uh if isinstance(self._uh, tuple) else (self._uh,)
        for function in given:
            check_function(function, "uh")
        self._sides, self._points = validation.sides_of(equation), []
        integrals = [integral for form, _ in self._sides for integral in form.integrals()]
        leaves = {leaf for integral in integrals for leaf in terminals(integral.integrand())}
        arguments = [leaf for leaf in leaves if isinstance(leaf, ufl.Argument)]
        self._tests, self._trials = ([a for a in arguments if a.number() == k] for k in (0, 1))
        self._trials = self._trials or [function for function in given if function in leaves]
        found = [_elements(functions) for functions in (given, self._tests, self._trials)]
        if found[0] is None:
            raise NotImplementedError(
                "uh belongs to a system, and of those only an RT or BDM flux with a DG function "
                f"is read, on triangles or tetrahedra. {validation.INSTEAD}"
            )
        space, self._unknown = given[0].function_space, None
        for leaf in [*given, *arguments]:
            if not same_mesh(leaf.ufl_function_space().mesh, space.mesh) or len(set(found)) > 1:
                raise ValueError(
                    "the equation must have the test functions of both parts of uh, and their "
                    "trial functions or uh itself: pass the form's own solution."
                )
        for integral in integrals:
            validation.check_measure(integral, space)
        for leaf in leaves - set(arguments):
            validation.check_leaf(leaf, space)
        self._order, self._complete = found[0][1], found[0][0] == basix.ElementFamily.BDM
        return self._sides, space

    def _make_functions(self, space: fem.FunctionSpace) -> None:
        """This also reads the cells, since it takes the mesh to tell which integrals meet."""
        order, halo, cell = self._order, self.halo, self.geometry.cell_type
        self._make_potential(order + self._complete)  # the order of the flux's error
        self.unseen_slopes = self._complete and order == 1
        self.solutions, self._scalar = (), CellPolynomial(self.mesh, order)
        self._field, self._flux = self._flux_field()
        self._reader = reader = MixedTerms(self.mesh)
        changes = _stand_ins(self._tests, reader.tests) | _stand_ins(self._trials, reader.unknowns)
        for form, sign in self._sides:
            self._pieces += pieces_of(form, sign, cell, self._affine, changes)
        pieces = [piece for piece in self._pieces if piece.kind == "cell"]
        with together(self.comm):
            sets = [takes_in(halo, piece.subdomain, piece.tags, None) for piece in pieces]
        zero, self._gradients, self._read = Integrand.zero(self.mesh.geometry.dim), [], []
        for key, rows in classes_of(self.comm, sets, halo.owned).items():
            own = list(itertools.compress(pieces, key))
            diffusion, gradient = reader.law(own, self._flux, self._scalar)
            law = dataclasses.replace(zero, flux=self._flux, diffusion=diffusion)
            term = self._term(law, False, (CONVECTIVE,) if reader.convective else ())
            if not all(piece.subdomain is None for piece in pieces):
                term = dataclasses.replace(term, subdomain=0, tags=[(0, rows)])
            self._read.append(term)
            self._gradients.append((term, gradient))
        for piece in pieces:
            load, reaction = reader.load(piece, self._flux, self.potential)
            if not is_zero(load):
                self._read.append(
                    piece.term(dataclasses.replace(zero, load=load, reaction=reaction))
                )

    def _read_terms(self, sides: Sides) -> list[Term]:
        return self._read

    def _read_supports(self, bcs: Any, facets: Any) -> Supports:
        """Where ``bcs`` hold the flux, the primal problem has natural facets."""
        halo, held = self.halo, self._held_facets(bcs)
        regions = find_regions(self.cell_map, halo, self.terms)[:1]
        regions = [dataclasses.replace(region, rows=np.arange(halo.owned)) for region in regions]
        pieces = [piece for piece in self._pieces if piece.kind != "cell"]
        self.labels = np.zeros(held.shape, dtype=np.int8)
        for each in exterior_classes(halo, regions, pieces, held):
            load = self._reader.prescribed_flux(each.pieces)
            self._add_natural(each.sides, self._held_flux if load is None else load, ufl.zero())
        for each in exterior_classes(halo, regions, pieces, ~held):
            values, robin = self._reader.natural(each.pieces, self.potential)
            if robin is None:
                self._prescribe(each.sides, values)
            else:
                self._add_natural(each.sides, values, robin)
        return Supports(self.space, [], None, halo, self.geometry).widened(self.labels > 0)

    def _held_facets(self, bcs: Any) -> np.ndarray:
        [test] = (a for a in self._tests if a.ufl_shape)
        whole = fluxes = test.ufl_function_space()
        others = [a.ufl_function_space() for a in self._tests if a is not test]
        if not others:
            fluxes, *others = sorted(map(whole.sub, (0, 1)), key=lambda part: not part.value_shape)
        with together(self.comm):
            self._bcs = []
            for bc in [] if bcs is None else bcs if np.iterable(bcs) else [bcs]:
                if not isinstance(bc, fem.DirichletBC):
                    raise TypeError(
                        f"bcs must be made by dolfinx.fem.dirichletbc, got {describe(bc)}."
                    )
                same = functools.partial(_has_dofs_of, bc)
                if same(fluxes) or same(whole):
                    self._bcs.append(bc)
                elif not same(others[0]):  # which can only pin the level of a floating piece
                    raise ValueError(
                        "one of bcs belongs to another mesh or space than the equation: pass the "
                        "conditions that uh was solved with."
                    )
        self._holder, held = (
            real_function(whole, "bcs"),
            self.halo.neighbours[: self.halo.owned] < 0,
        )
        if not anywhere(self.comm, len(self._bcs)):
            return np.zeros_like(held)
        dofs = np.concatenate([np.zeros(0, dtype=int), *(bc.dof_indices()[0] for bc in self._bcs)])
        mask = shared_mask(self.halo.ghosts(whole.dofmap.index_map), dofs)
        on_facets = np.array(fluxes.ufl_element().basix_element.entity_dofs[-2])
        found = mask[fluxes.dofmap.list[: self.halo.owned, on_facets]]
        held &= found[:, :, 0]
        if anywhere(self.comm, found != held[:, :, None]):
            raise NotImplementedError(
                "bcs hold the flux on interior facets, or on a part of a facet's dofs, and only "
                f"whole exterior facets are read. {validation.INSTEAD}"
            )
        return held

    def _add_natural(self, sides: np.ndarray, load: Expr, robin: Expr) -> None:
        zero = Integrand.zero(self.mesh.geometry.dim)
        integrand = dataclasses.replace(zero, load=load, reaction=robin).scaled(self.sign)
        self.terms.append(dataclasses.replace(self._term(integrand, True, ()), sides=sides))

    @functools.cached_property
    def _held_flux(self) -> Expr:
        """The normal flux that ``bcs`` hold."""
        self._boundary_field, flux = self._flux_field()
        return contract(flux, ufl.FacetNormal(self.mesh))

    def _flux_field(self) -> tuple[CellPolynomial, Expr]:
        """Room for a flux, and that flux. On curved cells it is a polynomial before its map."""
        dim = self.mesh.geometry.dim if self._affine else self.geometry.dim
        field = CellPolynomial(self.mesh, self._order, (dim,))
        if self._affine:
            return field, field
        return field, ufl.Jacobian(self.mesh) * field / self.cell_map.volume

    def _sampler(self, flux: Expr, *more: Expr) -> Sampler:
        """For the values of a `_flux_field`, and more."""
        if not self._affine:
            flux = self.cell_map.volume * ufl.JacobianInverse(self.mesh) * flux
        return Sampler(self.mesh, ufl.as_vector([*flux, *more]), self._scalar.points)

    def _take_values(self) -> None:
        copies, sampler = self._copies
        for source, copy in copies:
            copy.x.array[:] = source.x.array
            copy.x.scatter_forward()
        for cells, values in sampler.chunks(np.arange(self.halo.owned, dtype=np.int32)):
            run = slice(cells[0], cells[-1] + 1)
            self._field.values[run], self._scalar.values[run] = values[..., :-1], values[..., -1:]
        self._average()
        if self._boundary_field is not None:
            self._take_conditions(self._boundary_field)

    def _take_conditions(self, field: CellPolynomial) -> None:
        holder, cells = self._holder, self.supports.natural[0]
        for bc in self._bcs:
            bc.set(holder.x.array)
        holder.x.scatter_forward()
        field.values[cells] = (
            self._held_sampler(cells) if anywhere(self.comm, holder.x.array) else 0
        )

    @functools.cached_property
    def _copies(self) -> tuple[list[tuple[fem.Function, fem.Function]], Sampler]:
        given = self._uh if isinstance(self._uh, tuple) else (self._uh,)
        copies = [function.copy() for function in given]
        return list(zip(given, copies, strict=True)), self._sampler(*_parts(copies))

    @functools.cached_property
    def _held_sampler(self) -> Sampler:
        return self._sampler(_parts([self._holder])[0])

    def _size_density(self, region: Region) -> Expr:
        gradient = self.gradient_in(region)
        return contract(region.integrand.diffusion * gradient, gradient)

    def _term(self, integrand: Integrand, on_facets: bool, reasons: tuple[str, ...]) -> Term:
        """One whose quadrature is the bound's."""
        cell = self.geometry.cell_type
        cell = reference.facet_type(cell) if on_facets else cell
        rule = reference.quadrature(cell, self.fallback_degree)
        return Term(integrand, on_facets, None, None, rule, rule.degree, False, reasons)

    @staticmethod
    def _is_in(term: Term, region: Region) -> bool:
        return any(other.tags is term.tags for other in region.terms)


def _elements(functions: Any) -> tuple[Any, int] | None:
    """The family and the degree of the flux, if these are a flux and a DG scalar on simplices."""
    elements = [function.ufl_element() for function in functions]
    elements = [x for each in elements for x in (each.sub_elements if each.is_mixed else [each])]
    if len(elements) != 2 or any(element.is_mixed for element in elements):
        return None
    flux, scalar = sorted(elements, key=lambda element: not element.reference_value_shape)
    if (
        flux.element_family in _FLUXES
        and not (flux.discontinuous or scalar.reference_value_shape)
        and scalar.discontinuous
        and scalar.embedded_superdegree <= flux.embedded_superdegree
        and reference.is_simplex(flux.cell_type)
        and flux.reference_value_size > 1
    ):
        return flux.element_family, flux.embedded_superdegree
    return None


def _has_dofs_of(bc: fem.DirichletBC, space: fem.FunctionSpace) -> bool:
    """DOLFINx cannot compare mixed elements."""
    one, other = unwrapped(bc.function_space), unwrapped(space)
    return one.mesh is other.mesh and np.array_equal(one.dofmap.map(), other.dofmap.map())


def _parts(functions: list[Any]) -> list[Expr]:
    """The flux and the scalar."""
    parts = [x for f in functions for x in (ufl.split(f) if f.ufl_element().is_mixed else [f])]
    return sorted(parts, key=lambda part: not part.ufl_shape)


def _stand_ins(functions: list[Any], parts: list[Expr]) -> dict[Expr, Expr]:
    """The substitution that puts a flux and a scalar in for mixed or blocked functions."""
    flux, scalar = parts
    if len(functions) == 2:
        return {function: flux if function.ufl_shape else scalar for function in functions}
    flux_first = bool(functions[0].ufl_element().sub_elements[0].reference_value_shape)
    return {functions[0]: ufl.as_vector([*flux, scalar] if flux_first else [scalar, *flux])}
