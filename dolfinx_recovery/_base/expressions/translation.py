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
_SCALAR = set(_DIRECT) - {classes.Sum, classes.Abs, classes.Conditional}  # in all operands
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


class Translation(NamedTuple):
    """The operations that evaluate an expression on a cell. Equal ones are merged.

    Attributes:
        steps: The operations, in order.
        results: The step that gives each component.
        numbers: What `Op.NUMBER` refers to: a number, or a Constant and its component.
        fields: What `Op.DOFS` refers to: a Function or the mesh, its component, and its
            number of dofs on a cell.
        leaves: What `Op.COMBINE` and `Op.SLOPE` refer to.
    """

    steps: list[Step]
    results: list[int]
    numbers: list[Any]
    fields: list[tuple[Any, int, int]]
    leaves: list[Leaf]


class Translator:
    """Translates expressions on one mesh, and a part that they share only once."""

    def __init__(self, mesh: Mesh) -> None:
        self.mesh = mesh
        self._steps: dict[Step, int] = {}
        self._sources: dict[Any, int] = {}  # the numbers and the fields
        self._leaves: list[Leaf] = []
        self._known: dict[tuple, int] = {}
        self._lowered: dict[Any, Any] = {}
        # Nodes are known by their addresses. No root keeps them alive: UFL's == swaps operands.
        self._alive: list[Any] = []
        self._zero, self._one = self._number(0), self._number(1)

    def __call__(self, expression: Any) -> Translation:
        """The steps that an expression needs, or `Untranslatable`."""
        results = [self._scalar(expression, at, {}) for at in np.ndindex(expression.ufl_shape)]
        steps, sources, needed = list(self._steps), list(self._sources), set(results)
        for number in reversed(range(len(steps))):
            if number in needed:
                needed.update(steps[number].operands)
        numbers, found = (
            {old: new for new, old in enumerate(sorted(needed))},
            Translation([], [], [], [], []),
        )
        found.results.extend(numbers[result] for result in results)
        lists: dict[int, tuple[list, list]] = {
            Op.NUMBER: (sources, found.numbers),
            Op.DOFS: (sources, found.fields),
            Op.COMBINE: (self._leaves, found.leaves),
            Op.SLOPE: (self._leaves, found.leaves),
        }
        for op, operands, parameter in map(steps.__getitem__, numbers):
            if op in lists:
                everything, own = lists[op]
                own.append(everything[parameter])
                parameter = len(own) - 1
            found.steps.append(Step(op, tuple(map(numbers.__getitem__, operands)), parameter))
        return found

    def _scalar(self, node: Any, at: tuple[int, ...], indices: dict[int, int]) -> int:
        """The step for one component of a node, with these values of its free indices."""
        free = getattr(node, "ufl_free_indices", ()) if indices else ()
        key = (id(node), at, *map(indices.__getitem__, free))
        if (step := self._known.get(key)) is None:
            self._alive.append(node)
            step = self._known[key] = self._translate(node, at, indices)
        return step

    def _translate(self, node: Any, at: tuple[int, ...], indices: dict[int, int]) -> int:
        operands = node.ufl_operands
        if type(node) in _SCALAR:
            return self._operator(node, [self._scalar(x, (), indices) for x in operands])
        match node:
            case classes.Indexed():
                fixed = (
                    indices[i.count()] if isinstance(i, classes.Index) else int(i)
                    for i in operands[1].indices()
                )
                return self._scalar(operands[0], tuple(fixed), indices)
            case classes.Sum():
                return self._apply(Op.ADD, *(self._scalar(x, at, indices) for x in operands))
            case classes.ComponentTensor():
                bound = {i.count(): k for i, k in zip(operands[1].indices(), at, strict=True)}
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
                return self._source(Op.NUMBER, (node, at))
            case classes.Grad() if is_lagrange(operands[0], self.mesh):
                return self._gradient(operands[0], at)
            case classes.ReferenceGrad() | classes.SpatialCoordinate() | classes.Jacobian():
                return self._field(node, at)
            case classes.ReferenceValue() | classes.FormArgument():
                return self._field(node, at)
            case classes.Determinant() if _is_square(operands[0]):
                return self._minor(operands[0], None, None, indices)
            case classes.Cofactor():
                return self._minor(operands[0], at[0], at[1], indices)
            case classes.JacobianInverse() if _is_square(node) and self._is_own(node):
                minor = functools.partial(self._minor, self._jacobian, indices={})
                return self._apply(Op.DIVIDE, minor(*at[::-1]), minor(None, None))
            case classes.CompoundTensorOperator():
                return self._scalar(self._spelled_out(node), at, indices)
            case classes.Derivative() | classes.GeometricQuantity():
                return self._scalar(self._lower(node), at, indices)
        scalars = [self._scalar(x, at if _has_shape(x) else (), indices) for x in operands]
        return self._operator(node, scalars)

    def _minor(
        self, matrix: Any, row: int | None, column: int | None, indices: dict[int, int]
    ) -> int:
        """A cofactor, or the determinant if there is no row and column to leave out."""

        def determinant(rows: list[int], columns: list[int]) -> int:
            terms = [
                self._apply(
                    Op.MULTIPLY,
                    self._signed(k, self._scalar(matrix, (rows[0], j), indices)),
                    determinant(rows[1:], columns[:k] + columns[k + 1 :]),
                )
                for k, j in enumerate(columns)
            ]
            return self._fold(Op.ADD, terms) if terms else self._one

        key = (id(matrix), "minor", row, column, *map(indices.get, matrix.ufl_free_indices))
        if key not in self._known:
            self._alive.append(matrix)
            kept = ([i for i in range(matrix.ufl_shape[0]) if i != out] for out in (row, column))
            self._known[key] = self._signed((row or 0) + (column or 0), determinant(*kept))
        return self._known[key]

    def _signed(self, power: int, step: int) -> int:
        return self._apply(Op.MULTIPLY, self._number(-1), step) if power % 2 else step

    @functools.cached_property
    def _jacobian(self) -> Any:
        return classes.Jacobian(self.mesh)

    @functools.cached_property
    def _inverse(self) -> Any:
        return classes.JacobianInverse(self.mesh)

    def _is_own(self, node: Any) -> bool:
        return node.ufl_domains() == (self.mesh.ufl_domain(),)

    def _gradient(self, function: fem.Function, at: tuple[int, ...]) -> int:
        """By the chain rule. UFL would do it too, but in more time than a small mesh takes."""
        inverse = self._inverse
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
            if not self._is_own(node):
                raise Untranslatable
            source, element, shape = self.mesh, compat.coordinate_element(self.mesh), (3,)
        elif is_lagrange(node, self.mesh):
            source, element = node, node.ufl_element().basix_element
            shape = node.ufl_element().reference_value_shape
        else:
            raise Untranslatable
        component = int(np.ravel_multi_index(at[: len(shape)], shape)) if shape else 0
        orders = tuple(map(at[len(shape) :].count, range(self.mesh.topology.dim)))
        dofs = self._source(Op.DOFS, (source, component, element.dim))
        key = (dofs, *orders)
        if key not in self._known:
            op = Op.SLOPE if any(orders) else Op.COMBINE
            self._known[key] = self._step(Step(op, (dofs,), len(self._leaves)))
            self._leaves.append(Leaf(element, orders, source is self.mesh))
        return self._known[key]

    def _number(self, value: Any) -> int:
        return self._source(Op.NUMBER, 0.0 if isinstance(value, classes.Zero) else float(value))

    def _source(self, op: int, source: Any) -> int:
        return self._step(Step(op, (), self._sources.setdefault(source, len(self._sources))))

    def _apply(self, op: int, *operands: int, parameter: int = 0) -> int:
        if op is Op.ADD or op is Op.MULTIPLY:
            if op is Op.MULTIPLY and self._zero in operands:
                return self._zero
            if (neutral := self._zero if op is Op.ADD else self._one) in operands:
                return operands[operands[0] == neutral]
            operands = tuple(sorted(operands))
        elif op is Op.DIVIDE and operands[0] == self._zero:
            return self._zero
        return self._step(Step(op, operands, parameter))

    def _fold(self, op: int, operands: list[int]) -> int:
        return functools.reduce(functools.partial(self._apply, op), operands)

    def _step(self, step: Step) -> int:
        return self._steps.setdefault(step, len(self._steps))


def _is_square(matrix: Any) -> bool:
    return len(shape := matrix.ufl_shape) == 2 and shape[0] == shape[1] <= 3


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
