"""Split a form with convection into its symmetric part, which gives the norm, and the rest."""

import dataclasses
from collections.abc import Sequence

import basix
import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.corealg.traversal import unique_post_traversal, unique_pre_traversal

from dolfinx_recovery._base.collective import anywhere, largest
from dolfinx_recovery._base.enclosure.ranges import ranges
from dolfinx_recovery._base.expressions.symbolic import (
    Expr,
    contains,
    is_zero,
    substitute,
    terminals,
)
from dolfinx_recovery._base.forms.projection import enclosure_on
from dolfinx_recovery._base.forms.regions import Region
from dolfinx_recovery._base.forms.terms import (
    CONVECTION,
    Integrand,
    Piece,
    Term,
    contract,
    velocities,
)
from dolfinx_recovery._base.forms.weak_form import WeakForm
from dolfinx_recovery._base.mesh import reference
from dolfinx_recovery._base.mesh.periodicity import is_periodic
from dolfinx_recovery._base.mesh.places import place_of
from dolfinx_recovery._base.schemes.generic_point import GenericPoint, vanishes

STABILISED = (
    "The form has convection and terms that stabilise it, as in SUPG, which are no part of the "
    "problem: pass the equation without them, and the same uh."
)
JUMPING = (
    "With convection, the form may not be coercive: the velocity's normal part may jump. Write it "
    "with continuous or H(div) Functions, with no conditional, and the same in all cells."
)
UNBOUNDED = "The velocity of the convection cannot be enclosed near {}."


class Convection:
    """The terms ``dot(b, grad(u)) v + u dot(d, grad(v))``. Making one, and `speed`, is collective.

    Args:
        form: The form.
        regions: Its regions of cells, with the terms as they were read.
        box: The mesh's bounding box.

    Attributes:
        continuous: Whether both velocities provably have no jump in their normal parts. Nothing
            else may be used unless they have none.
    """

    def __init__(self, form: WeakForm, regions: Sequence[Region], box: np.ndarray) -> None:
        self._form, self._regions, self._point = form, regions, GenericPoint(box, 0)
        found = [velocities(region.integrand, form.approximation) for region in regions]
        self._b, self._d = found[0]
        self.continuous = all(map(self._is_continuous, zip(*found, strict=True)))
        both, cells = ufl.as_vector([*self._b, *self._d]), np.arange(form.halo.owned, dtype="i4")
        uniform = (classes.Constant, classes.ConstantValue, classes.MultiIndex)
        cells = cells[:1] if all(isinstance(x, uniform) for x in terminals(both)) else cells
        self._enclosure = enclosure_on(form, dataclasses.replace(regions[0], rows=cells), both)

    @property
    def velocities(self) -> tuple[Expr, Expr]:
        """``b`` and ``d``."""
        return self._b, self._d

    def speed(self) -> tuple[float, tuple[str, ...]]:
        """A bound on the velocities' components, or the reason why there is none."""
        form, sizes = self._form, np.abs(ranges(self._enclosure)).max(axis=(0, 2))
        unbounded = ~np.isfinite(sizes)
        speed = largest(form.comm, sizes[~unbounded])
        if anywhere(form.comm, unbounded):
            return speed, (UNBOUNDED.format(place_of(form.mesh, unbounded)),)
        return speed, ()

    def symmetrised(self, terms: Sequence[Term], natural: bool) -> list[Term]:
        """The same residual, with the reaction and the Robin coefficient of the symmetric part.

        For a broken solution, the term in ``b`` is integrated by parts first.

        Args:
            terms: The form's.
            natural: Whether it has natural facets.
        """
        form, both = self._form, self._b + self._d
        u, normal = form.approximation, ufl.FacetNormal(form.mesh)
        if form.broken is not None:
            terms = [self._by_parts(x) if CONVECTION in x.reasons else x for x in terms]
        flat = {ufl.grad(u): ufl.zero(len(self._b))}
        terms = [
            dataclasses.replace(x, plain=is_zero(substitute(x.integrand.flux, flat))) for x in terms
        ]
        divergence, result = self._divergence(both), list(terms)
        if all(self._cancel(region.integrand.reaction, divergence / 2) for region in self._regions):
            nothing = {"reaction": ufl.zero()}
            result = [x if x.on_facets else _with(x, **nothing) for x in terms]
        elif not is_zero(divergence):
            result.append(self._term(False, reaction=-divergence / 2))
        if natural:
            load = ufl.zero() if form.broken is None else -contract(self._b, normal) * u
            result.append(self._term(True, load=load, reaction=contract(both, normal) / 2))
        return result

    def skew_weights(self) -> tuple[list[Region], list[Region]]:
        """Regions in which the energies of ``w`` bound the skew part's flux, and its loads.

        The first is the square of that flux. The second is the squares of the loads on the
        reference cell and its facets.
        """
        form, skew = self._form, self._b - self._d
        cells = dataclasses.replace(self._regions[0], rows=np.arange(form.halo.owned, dtype="i4"))

        def weighted(region: Region, weight: Expr) -> Region:
            term = self._term(region.facets is not None, reaction=weight)
            return dataclasses.replace(region, terms=(term,))

        loads = []
        if not is_zero(divergence := self._divergence(skew)):
            loads.append(weighted(cells, form.cell_map.volume * divergence**2 / 4))
        if anywhere(form.comm, outside := ~form.supports.sheets):
            facets = dataclasses.replace(
                form.facet_regions[0], rows=np.flatnonzero(outside).astype("i4")
            )
            density = ufl.FacetArea(form.mesh) / basix.cell.volume(facets.cell_type)
            outflow = contract(skew, ufl.FacetNormal(form.mesh))
            loads.append(weighted(facets, density * outflow**2 / 4))
        return [weighted(cells, contract(skew, skew))], loads

    def _is_continuous(self, versions: Sequence[Expr]) -> bool:
        """Whether one velocity, as each region has it, is in H(div) wherever it is bounded."""
        form, point = self._form, self._point
        nodes = [node for version in versions for node in unique_pre_traversal(version)]
        conditions = [node for node in nodes if isinstance(node, classes.Condition | classes.Atan2)]
        if any(form.degree_of(node) > 0 for node in conditions):
            return False
        if any(isinstance(x, classes.SpatialCoordinate) for x in nodes) and is_periodic(form.mesh):
            return False
        values = np.array([point.value(each, side) for each in versions for side in (0, 1)])
        jumps = [(values - values[0]) @ point.normal, (values[::2] - values[0]).ravel()]
        return vanishes(np.concatenate(jumps), np.abs(values).max())

    def _divergence(self, velocity: Expr) -> Expr:
        """It is zero by its structure wherever that is an identity."""
        if self._form.degree_of(velocity) == 0:
            return ufl.zero()
        slopes = [expand_derivatives(velocity[i].dx(i)) for i in range(len(velocity))]
        values = np.array([self._point.value(slope) for slope in slopes])
        return ufl.zero() if vanishes(values.sum(), np.abs(values).sum()) else sum(slopes)

    def _cancel(self, first: Expr, second: Expr) -> bool:
        """Whether two scalars are the same, to the rounding of the velocities' slopes."""
        both, size = self._b + self._d, 0.0
        if self._form.degree_of(both) > 0:
            size = np.abs(self._point.value(expand_derivatives(ufl.grad(both)))).sum()
        return vanishes(self._point.value(first) - self._point.value(ufl.as_ufl(second)), size)

    def _by_parts(self, term: Term) -> Term:
        u, integrand = self._form.approximation, term.integrand
        velocity = velocities(integrand, u)[0]
        load = substitute(integrand.load, {ufl.grad(u): ufl.zero(len(velocity))})
        load += self._divergence(velocity) * u
        return _with(term, flux=integrand.flux - velocity * u, load=load)

    def _term(self, on_facets: bool, **parts: Expr) -> Term:
        form, cell = self._form, self._form.geometry.cell_type
        integrand = dataclasses.replace(Integrand.zero(len(self._b)), **parts)
        rule = reference.quadrature(
            reference.facet_type(cell) if on_facets else cell, form.fallback_degree
        )
        return Term(integrand, on_facets, None, None, rule, rule.degree, True, ())


def is_stabilised(pieces: Sequence[Piece], terms: Sequence[Term], test: Expr, u: Expr) -> bool:
    """Whether the diffusion depends on the cells' size, or has the factor ``dot(b, grad(v))``."""
    for leaf in (leaf for term in terms for leaf in terminals(term.integrand.diffusion)):
        if isinstance(leaf, classes.GeometricQuantity):
            if not isinstance(leaf, classes.SpatialCoordinate):
                return True
    for piece in pieces:
        along: set[Expr] = set()  # the nodes that hold such a factor
        for node in unique_post_traversal(piece.expression):
            held = [operand in along for operand in node.ufl_operands]
            if isinstance(node, classes.Product) and any(held):
                if contains(node.ufl_operands[held[0]], ufl.grad(u)):
                    return True
            if any(held) or (
                isinstance(node, classes.IndexSum)
                and not (node.ufl_shape or node.ufl_free_indices or contains(node, u))
                and contains(node, ufl.grad(test))
            ):
                along.add(node)
    return False


def _with(term: Term, **parts: Expr) -> Term:
    return dataclasses.replace(term, integrand=dataclasses.replace(term.integrand, **parts))
