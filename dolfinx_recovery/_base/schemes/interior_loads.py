"""Loads on interior facets, as loads on the sides of the cells that meet there."""

import dataclasses
from typing import Any

import numpy as np
import ufl
from ufl import classes
from ufl.corealg.traversal import unique_pre_traversal

from dolfinx_recovery._base.expressions.symbolic import Expr, is_zero, substitute
from dolfinx_recovery._base.forms.terms import Integrand, Piece, Term, vanishing_of
from dolfinx_recovery._base.mesh.halo import Halo
from dolfinx_recovery._base.schemes.facet_classes import sides_of
from dolfinx_recovery._base.schemes.generic_point import GenericPoint, vanishes

_LINEAR_IN_ALL = (classes.Sum, classes.ListTensor)
_LINEAR_IN_FIRST = (classes.Division, classes.Indexed, classes.IndexSum, classes.ComponentTensor)


def sheet_terms(halo: Halo, box: np.ndarray, piece: Piece, test: Expr, unknown: Expr) -> list[Term]:
    """The terms for what a ``dS`` integral is at zero, with a continuous test. Collective."""
    data = substitute(piece.expression, vanishing_of(unknown) | {ufl.grad(test): _no_slope(test)})
    if is_zero(load := -substitute(data, {test: ufl.as_ufl(1)})):
        return []
    factors = GenericPoint(box, 0, [test]).matrix(data)
    if vanishes(factors.sum(), np.abs(factors).sum()):
        return []
    zero, normal = Integrand.zero(halo.mesh.geometry.dim), ufl.FacetNormal(halo.mesh)
    terms = []
    for side, part, sides in zip("+-", _by_side(load), sides_of(halo, piece), strict=True):
        if not is_zero(part):
            integrand = dataclasses.replace(zero, load=_seen_from(side, part, normal))
            term = piece.term(integrand, plain=True)
            terms.append(dataclasses.replace(term, subdomain=None, tags=None, sides=sides))
    return terms


def _no_slope(test: Expr) -> Expr:
    return ufl.zero(*ufl.grad(test).ufl_shape)


def _by_side(node: Expr) -> tuple[Expr, Expr]:
    """Two summands, of which each has the discontinuous data of one side alone."""
    sides, operands = _sides_in(node), node.ufl_operands
    zero = classes.Zero(node.ufl_shape, node.ufl_free_indices, node.ufl_index_dimensions)
    if len(sides) < 2:
        return (zero, node) if "-" in sides else (node, zero)
    varying = [k for k, operand in enumerate(operands) if _sides_in(operand)]
    if isinstance(node, _LINEAR_IN_ALL):
        varying = list(range(len(operands)))
    elif not (isinstance(node, _LINEAR_IN_FIRST) and varying == [0]):
        if not (isinstance(node, classes.Product) and len(varying) == 1):
            raise NotImplementedError(
                "a load on interior facets multiplies, or otherwise joins, discontinuous data of "
                "their two sides. Write it as a sum of terms that each take one side, or with "
                "continuous data."
            )
    parts = [_by_side(x) if k in varying else (x, x) for k, x in enumerate(operands)]
    plus, minus = (node._ufl_expr_reconstruct_(*column) for column in zip(*parts, strict=True))
    return plus, minus


def _sides_in(expression: Expr) -> set[str]:
    """The restrictions of data that differs between the two sides by more than a normal's sign."""
    restricted = (x for x in unique_pre_traversal(expression) if isinstance(x, classes.Restricted))
    return {x.side() for x in restricted if any(map(_may_jump, unique_pre_traversal(x)))}


def _may_jump(node: Any) -> bool:
    if isinstance(node, classes.Coefficient):
        return node.ufl_element().sobolev_space != ufl.H1
    shared = (classes.SpatialCoordinate, classes.FacetNormal, classes.FacetArea)
    return isinstance(node, classes.Grad | classes.GeometricQuantity) and not isinstance(
        node, shared
    )


def _seen_from(side: str, expression: Expr, normal: Expr) -> Expr:
    """The expression as one of that side's cell."""
    changes = {
        node: substitute(node.ufl_operands[0], {} if node.side() == side else {normal: -normal})
        for node in unique_pre_traversal(expression)
        if isinstance(node, classes.Restricted)
    }
    return substitute(expression, changes)
