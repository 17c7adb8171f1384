"""Questions to UFL expressions whose compound operators and derivatives have been expanded."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import basix
from ufl import classes
from ufl.corealg.traversal import traverse_unique_terminals, unique_post_traversal

from dolfinx_recovery._base.mesh.geometry import Geometry

Expr = Any

_CONTAINERS = (
    classes.Sum,
    classes.ListTensor,
    classes.Indexed,
    classes.IndexSum,
    classes.ComponentTensor,
    classes.Variable,
)


def is_zero(expression: Expr) -> bool:
    """Whether an expression is zero by its structure, whatever the values in it."""
    return isinstance(expression, classes.Zero)


def terminals(expression: Expr) -> list[Expr]:
    """The leaves of an expression."""
    return list(traverse_unique_terminals(expression))


def contains(expression: Expr, part: Expr) -> bool:
    """Whether ``part`` is a node of the expression."""
    return part in set(unique_post_traversal(expression))


def substitute(expression: Expr, mapping: Mapping[Expr, Expr]) -> Expr:
    """Replace nodes, outermost first, and let zeros simplify. Variables lose their labels."""
    done: dict[int, tuple[Expr, Expr]] = {}  # with the node, so that its address is not used again

    def visit(node: Expr) -> Expr:
        if id(node) not in done:
            done[id(node)] = node, mapping[node] if node in mapping else rebuild(node)
        return done[id(node)][1]

    def rebuild(node: Expr) -> Expr:
        operands = [visit(operand) for operand in node.ufl_operands]
        if isinstance(node, classes.Variable):
            return operands[0]
        if all(new is old for new, old in zip(operands, node.ufl_operands, strict=True)):
            return node
        if isinstance(node, classes.Conditional) and all(map(is_zero, operands[1:])):
            return operands[1]
        if isinstance(node, classes.Restricted) and isinstance(operands[0], classes.ConstantValue):
            return operands[0]
        return node._ufl_expr_reconstruct_(*operands)

    return visit(expression)


def is_affine(expression: Expr, unknown: Expr) -> bool:
    """Whether an expression is affine in a Function."""
    return degree_in(expression, unknown) <= 1


def degree_in(expression: Expr, unknown: Expr) -> float:
    """The degree of an expression as a polynomial in a Function and its derivatives, or infinity.

    Differentiation cannot tell: a step in the unknown has the derivative zero.
    """
    return _degree(expression, lambda leaf: leaf is unknown, lambda degree: degree)


def polynomial_degree(expression: Expr, geometry: Geometry) -> float:
    """The degree on the reference cell (in each coordinate, on boxes), or infinity."""

    def of_element(element: Any) -> float:
        if element.is_mixed:
            return max(map(of_element, element.sub_elements))
        unmapped = geometry.affine or element.map_type == basix.MapType.identity
        whole = element.polyset_type == basix.PolysetType.standard
        return element.embedded_superdegree if unmapped and whole else math.inf

    def of_leaf(leaf: Expr) -> float:
        if isinstance(leaf, classes.SpatialCoordinate):
            return geometry.element.degree if geometry.curved else 1
        if isinstance(leaf, classes.GeometricQuantity):
            return 0 if geometry.affine or leaf.is_cellwise_constant() else math.inf
        if isinstance(leaf, classes.FormArgument):
            return of_element(leaf.ufl_element())
        return 0

    def of_gradient(degree: float) -> float:
        if not geometry.affine:
            return math.inf if degree else 0
        return max(degree - 1, 0) if geometry.simplex else degree

    return _degree(expression, of_leaf, of_gradient)


def _degree(
    expression: Expr, of_leaf: Callable[[Expr], float], of_gradient: Callable[[float], float]
) -> float:
    known: dict[Expr, float] = {}
    for node in unique_post_traversal(expression):
        parts = [known[operand] for operand in node.ufl_operands]
        if not parts:
            known[node] = of_leaf(node)
        elif isinstance(node, classes.Grad):
            known[node] = of_gradient(parts[0])
        elif isinstance(node, classes.Product):
            known[node] = sum(parts)
        elif isinstance(node, classes.Power) and (power := whole_exponent(node)) > 0:
            known[node] = parts[0] * power
        elif (
            isinstance(node, _CONTAINERS)
            or (isinstance(node, classes.Division) and parts[1] == 0)
            or (isinstance(node, classes.Conditional) and parts[0] == 0)
        ):
            known[node] = max(parts)
        else:
            known[node] = math.inf if any(parts) else 0
    return known[expression]


def whole_exponent(power: Expr) -> int:
    """The exponent if it is a literal whole number, else 0."""
    exponent = power.ufl_operands[1]
    whole = isinstance(exponent, classes.RealValue) and float(exponent).is_integer()
    return int(exponent) if whole else 0


def is_nonnegative(expression: Expr) -> bool:
    """Whether a scalar is built from squares, magnitudes and numbers that are not negative."""
    operands = expression.ufl_operands
    if isinstance(expression, classes.RealValue | classes.Zero | classes.Constant):
        return float(expression) >= 0
    if isinstance(expression, classes.Power):
        exponent = whole_exponent(expression)
        return (exponent != 0 and exponent % 2 == 0) or is_nonnegative(operands[0])
    if isinstance(expression, classes.Product) and operands[0] is operands[1]:
        return True
    if isinstance(expression, classes.Sum | classes.Product | classes.Division):
        return all(map(is_nonnegative, operands))
    return isinstance(expression, classes.Abs | classes.Exp | classes.Sqrt)
