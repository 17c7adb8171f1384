"""Translate a UFL expression to a list of scalar operations."""

import enum
import functools
from typing import Any, NamedTuple

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl import classes
from ufl.algorithms.apply_algebra_lowering import LowerCompoundAlgebra, apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.algorithms.apply_function_pullbacks import apply_function_pullbacks
from ufl.algorithms.apply_geometry_lowering import apply_geometry_lowering
from ufl.domain import extract_unique_domain

from dolfinx_recovery._base import compat
from dolfinx_recovery._base.expressions.cell_polynomial import CellPolynomial
from dolfinx_recovery._base.expressions.symbolic import whole_exponent

Op = enum.IntEnum(
    "Op",
    "NUMBER DOFS COMBINE SLOPE ADD MULTIPLY DIVIDE MINIMUM MAXIMUM BELOW ABOVE LESS AT_MOST "
    "EQUAL SELECT POWER ATAN2 ABS SQRT SIN COS EXP BESSEL_J BESSEL_Y "
    "LN TAN ACOS ASIN ATAN COSH SINH TANH ERF",
    start=0,
)

_DIRECT = {
    classes.Sum: Op.ADD,
    classes.Product: Op.MULTIPLY,
    classes.Division: Op.DIVIDE,
    classes.MinValue: Op.MINIMUM,
    classes.MaxValue: Op.MAXIMUM,
    classes.AndCondition: Op.MINIMUM,
    classes.OrCondition: Op.MAXIMUM,
    classes.LT: Op.LESS,
    classes.LE: Op.AT_MOST,
    classes.EQ: Op.EQUAL,
    classes.Conditional: Op.SELECT,
    classes.Power: Op.POWER,
    classes.Atan2: Op.ATAN2,
    classes.Abs: Op.ABS,
    classes.Sqrt: Op.SQRT,
    classes.Sin: Op.SIN,
    classes.Cos: Op.COS,
    classes.Exp: Op.EXP,
    classes.Ln: Op.LN,
    classes.Tan: Op.TAN,
    classes.Acos: Op.ACOS,
    classes.Asin: Op.ASIN,
    classes.Atan: Op.ATAN,
    classes.Cosh: Op.COSH,
    classes.Sinh: Op.SINH,
    classes.Tanh: Op.TANH,
    classes.Erf: Op.ERF,
}
_PROVEN = {classes.MinValue: Op.BELOW, classes.MaxValue: Op.ABOVE}
_SWAPPED = {classes.GT: Op.LESS, classes.GE: Op.AT_MOST}
_BESSEL = {classes.BesselJ: Op.BESSEL_J, classes.BesselY: Op.BESSEL_Y}


class ProvenBound(fem.Function):
    """A number for each cell that the other operand of a minimum or a maximum never passes.

    An enclosure then narrows that operand's range, and takes it for as smooth as it is.
    """


class Untranslatable(Exception):
    """The expression has something that only FFCx can evaluate."""


class Step(NamedTuple):
    """One operation. Its operands are the numbers of earlier steps."""

    op: int
    operands: tuple[int, ...] = ()
    parameter: int = 0


class Leaf(NamedTuple):
    """A reference derivative of a scalar Basix element's functions, by its order on each axis."""

    element: Any
    orders: tuple[int, ...]
    of_mesh: bool


class Translation:
    """The operations that evaluate an expression on a cell. Equal ones are merged.

    Attributes:
        steps: The operations, in order.
        results: The step that gives each component.
        numbers: What `Op.NUMBER` refers to: a number, or a Constant and its component.
        fields: What `Op.DOFS` refers to: a Function or the mesh, its component, and its
            number of dofs on a cell.
        leaves: What `Op.COMBINE` and `Op.SLOPE` refer to.
    """

    def __init__(self, mesh: Mesh, expression: Any) -> None:
        self._mesh = mesh
        self.steps: dict[Step, int] = {}
        self.numbers: dict[Any, int] = {}
        self.fields: dict[tuple[Any, int, int], int] = {}
        self.leaves: list[Leaf] = []
        self._known: dict[tuple, int] = {}
        self._lowered: dict[Any, Any] = {}
        self.results = [self._scalar(expression, at, {}) for at in np.ndindex(expression.ufl_shape)]

    def _scalar(self, node: Any, at: tuple[int, ...], indices: dict[int, int]) -> int:
        """The step for one component of a node, with these values of its free indices."""
        key = (id(node), at, *(indices[i] for i in getattr(node, "ufl_free_indices", ())))
        if key not in self._known:
            self._known[key] = self._translate(node, at, indices)
        return self._known[key]

    def _translate(self, node: Any, at: tuple[int, ...], indices: dict[int, int]) -> int:
        operands = node.ufl_operands
        match node:
            case classes.Indexed():
                fixed = (
                    indices[i.count()] if isinstance(i, classes.Index) else int(i)
                    for i in operands[1]
                )
                return self._scalar(operands[0], tuple(fixed), indices)
            case classes.ComponentTensor():
                bound = {i.count(): value for i, value in zip(operands[1], at, strict=True)}
                return self._scalar(operands[0], (), indices | bound)
            case classes.IndexSum():
                choices = (indices | {node.index().count(): i} for i in range(node.dimension()))
                terms = [self._scalar(operands[0], at, choice) for choice in choices]
                return self._fold(Op.ADD, terms)
            case classes.ListTensor():
                return self._scalar(operands[at[0]], at[1:], indices)
            case classes.Variable() | classes.Conj() | classes.Real():
                return self._scalar(operands[0], at, indices)
            case classes.Zero() | classes.RealValue() | classes.CellOrientation():
                return self._number(1 if isinstance(node, classes.CellOrientation) else node)
            case classes.Identity():
                return self._number(at[0] == at[1])
            case fem.Constant() if node.value.dtype == np.float64:
                number = self.numbers.setdefault((node, at), len(self.numbers))
                return self._step(Step(Op.NUMBER, (), number))
            case classes.Grad() if is_lagrange(operands[0], self._mesh):
                return self._gradient(operands[0], at)
            case classes.ReferenceGrad() | classes.SpatialCoordinate() | classes.Jacobian():
                return self._field(node, at)
            case classes.ReferenceValue() | classes.FormArgument():
                return self._field(node, at)
            case classes.CompoundTensorOperator():
                return self._scalar(self._spelled_out(node), at, indices)
            case classes.Derivative() | classes.GeometricQuantity():
                return self._scalar(self._lower(node), at, indices)
        scalars = [self._scalar(x, at if _has_shape(x) else (), indices) for x in operands]
        return self._operator(node, scalars)

    def _gradient(self, function: fem.Function, at: tuple[int, ...]) -> int:
        """By the chain rule. UFL would do it too, but in more time than a small mesh takes."""
        inverse = self._lower(classes.JacobianInverse(self._mesh))
        terms = [
            self._apply(
                Op.MULTIPLY,
                self._scalar(inverse, (axis, at[-1]), {}),
                self._field(function, (*at[:-1], axis)),
            )
            for axis in range(inverse.ufl_shape[0])
        ]
        return self._fold(Op.ADD, terms)

    def _spelled_out(self, node: Any) -> Any:
        """An operator such as ``dot`` in indices. UFL's own pass would rebuild all below it."""
        if node not in self._lowered:
            self._lowered[node] = LowerCompoundAlgebra()(node, *node.ufl_operands)
        return self._lowered[node]

    def _lower(self, node: Any) -> Any:
        """A derivative or a geometric quantity, in terms of reference derivatives."""
        if node not in self._lowered:
            if isinstance(node, classes.Terminal):
                lowered = apply_geometry_lowering(node, (classes.Jacobian,))
            else:
                lowered = apply_function_pullbacks(apply_derivatives(apply_algebra_lowering(node)))
                for _ in range(2):  # derivatives of the pulled-back functions bring new geometry
                    lowered = apply_geometry_lowering(lowered, (classes.Jacobian,))
                    lowered = apply_derivatives(lowered)
            if type(lowered) is type(node):
                raise Untranslatable
            self._lowered[node] = lowered
        return self._lowered[node]

    def _operator(self, node: Any, scalars: list[int]) -> int:
        kind = type(node)
        if kind is classes.Power and 0 < abs(exponent := whole_exponent(node)) <= 16:
            power = self._power(scalars[0], abs(exponent))
            return power if exponent > 0 else self._apply(Op.DIVIDE, self._number(1), power)
        if kind in _PROVEN and isinstance(node.ufl_operands[1], ProvenBound):
            return self._apply(_PROVEN[kind], *scalars)
        if kind in _DIRECT:
            return self._apply(_DIRECT[kind], *scalars)
        if kind in _SWAPPED:
            return self._apply(_SWAPPED[kind], *reversed(scalars))
        if kind in (classes.NotCondition, classes.NE):
            holds = scalars[0] if len(scalars) == 1 else self._apply(Op.EQUAL, *scalars)
            return self._apply(Op.EQUAL, holds, self._number(0))
        if kind in _BESSEL and (order := float(node.ufl_operands[0])).is_integer():
            return self._apply(_BESSEL[kind], scalars[1], parameter=int(order))
        raise Untranslatable

    def _power(self, base: int, exponent: int) -> int:
        """By squaring, which an enclosure knows not to be negative."""
        if exponent == 1:
            return base
        if exponent % 2:
            return self._apply(Op.MULTIPLY, base, self._power(base, exponent - 1))
        return self._apply(Op.MULTIPLY, *[self._power(base, exponent // 2)] * 2)

    def _field(self, node: Any, at: tuple[int, ...]) -> int:
        """A component of a Function or of the coordinates, or a reference derivative of one."""
        while isinstance(node, classes.ReferenceGrad | classes.ReferenceValue):
            node = node.ufl_operands[0]
        if isinstance(node, classes.SpatialCoordinate | classes.Jacobian):
            if extract_unique_domain(node) != self._mesh.ufl_domain():
                raise Untranslatable
            source, element, shape = self._mesh, compat.coordinate_element(self._mesh), (3,)
        elif is_lagrange(node, self._mesh):
            source, element = node, node.ufl_element().basix_element
            shape = node.ufl_element().reference_value_shape
        else:
            raise Untranslatable
        component = int(np.ravel_multi_index(at[: len(shape)], shape)) if shape else 0
        axes = np.array(at[len(shape) :], dtype=int)
        orders = tuple(np.bincount(axes, minlength=self._mesh.topology.dim).tolist())
        field = self.fields.setdefault((source, component, element.dim), len(self.fields))
        dofs = self._step(Step(Op.DOFS, (), field))
        key = (dofs, *orders)
        if key not in self._known:
            op = Op.SLOPE if any(orders) else Op.COMBINE
            self._known[key] = self._step(Step(op, (dofs,), len(self.leaves)))
            self.leaves.append(Leaf(element, orders, source is self._mesh))
        return self._known[key]

    def _number(self, value: Any) -> int:
        value = 0.0 if isinstance(value, classes.Zero) else float(value)
        return self._step(Step(Op.NUMBER, (), self.numbers.setdefault(value, len(self.numbers))))

    def _apply(self, op: int, *operands: int, parameter: int = 0) -> int:
        if op in (Op.ADD, Op.MULTIPLY):
            zero, one = self._number(0), self._number(1)
            if op == Op.MULTIPLY and zero in operands:
                return zero
            if (neutral := zero if op == Op.ADD else one) in operands:
                return operands[operands[0] == neutral]
            operands = tuple(sorted(operands))
        if op == Op.DIVIDE and operands[0] == self._number(0):
            return operands[0]
        return self._step(Step(op, operands, parameter))

    def _fold(self, op: int, operands: list[int]) -> int:
        return functools.reduce(functools.partial(self._apply, op), operands)

    def _step(self, step: Step) -> int:
        return self.steps.setdefault(step, len(self.steps))


def _has_shape(node: Any) -> bool:
    return not isinstance(node, classes.Condition) and bool(node.ufl_shape)


def is_lagrange(node: Any, mesh: Mesh) -> bool:
    """Whether a node is a whole real Function on the mesh whose dofs need no transformation."""
    if isinstance(node, CellPolynomial):
        return True
    if not isinstance(node, fem.Function) or node.x.array.dtype != np.float64:
        return False
    space, element = node.function_space, node.ufl_element()
    return (
        space.mesh.ufl_domain() == mesh.ufl_domain()
        and not (element.is_mixed or element.is_symmetric or element.has_custom_quadrature)
        and not len(space.component())
        and element.element_family in (basix.ElementFamily.P, basix.ElementFamily.CR)
        and element.basix_element.lagrange_variant != basix.LagrangeVariant.legendre
        and not space.element.needs_dof_transformations
        and space.dofmap.bs == element.block_size
    )
