"""Decide identities between UFL expressions by their values at a generic point of a facet.

Each Function, derivative and cell size there is an unrelated random number, but for what its space
makes continuous. Sines, magnitudes, conditions and the like are unrelated functions, which keep
only their symmetries. An identity that still holds is algebraic, and so holds for all data at all
points (Schwartz 1980; Zippel 1979).
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx.mesh import Mesh
from ufl import classes
from ufl.corealg.traversal import unique_pre_traversal

from dolfinx_recovery._base.collective import reduce
from dolfinx_recovery._base.expressions.symbolic import Expr, terminals, whole_exponent

# The factor of each product of a test variable and an unknown. Variable 0 is the number 1.
_Bilinear = dict[tuple[int, int], float]

_SAME = 1e-12
_UNIFORM = (classes.Constant, classes.ConstantValue, classes.MultiIndex, classes.Label)
_OF_FACETS = (classes.FacetArea, classes.MinFacetEdgeLength, classes.MaxFacetEdgeLength)
_NO_VALUES = (classes.MultiIndex, classes.Label, classes.Condition)


class NotBilinearError(Exception):
    """An expression is not linear in the values and slopes of the unknowns."""


class GenericPoint:
    """One such point. Its side 0 is ``"+"``.

    Args:
        box: The lowest and the highest corner of the mesh, between which it lies.
        seed: Picks the numbers.
        tests: The functions whose values and slopes are the rows of `matrix`.
        unknowns: The same for its columns.
        present: Whether Constants have their present values, or generic ones.

    Attributes:
        normal: Out of side 0.
    """

    def __init__(
        self,
        box: np.ndarray,
        seed: int,
        tests: Sequence[Expr] = (),
        unknowns: Sequence[Expr] = (),
        present: bool = False,
    ) -> None:
        self._random, self._present, self._dim = np.random.default_rng(seed), present, box.shape[1]
        self._x = box[0] + (box[1] - box[0]) * self._random.uniform(0.1, 0.9, self._dim)
        self.normal = self._random.normal(size=self._dim)
        self.normal /= np.linalg.norm(self.normal)
        self._variables: dict[Expr, tuple[int, int]] = {}
        self._counts = [0, 0]
        for axis, functions in enumerate((tests, unknowns)):
            for function in functions:
                self._variables[function] = axis, self._counts[axis]
                self._counts[axis] += math.prod(function.ufl_shape) * (1 + self._dim)
        self._leaves: dict[Any, np.ndarray] = {}
        self._known: dict[tuple, tuple[Expr, _Bilinear]] = {}

    def matrix(self, scalar: Expr, side: int = 0, at: tuple[int, ...] = ()) -> np.ndarray:
        """The factors in a scalar, or in one component.

        Rows and columns start with the number 1. Then come the variables of side 0 and those of
        side 1: for each function, its values and then its gradient.
        """
        matrix = np.zeros([1 + 2 * count for count in self._counts])
        for place, factor in self._scalar(scalar, at, {}, side).items():
            matrix[place] = factor
        return matrix

    def matrices(self, tensor: Expr, side: int = 0) -> np.ndarray:
        """`matrix` for each component."""
        found = [self.matrix(tensor, side, at) for at in np.ndindex(tensor.ufl_shape)]
        return np.reshape(found, (*tensor.ufl_shape, *found[0].shape))

    def value(self, tensor: Expr, side: int = 0) -> np.ndarray:
        """That of an expression of data alone."""
        return self.matrices(tensor, side)[..., 0, 0]

    def is_data(self, expression: Expr) -> bool:
        """Whether an expression has no variable, and nothing of the mesh but its coordinates."""
        return not any(
            leaf in self._variables
            or (
                isinstance(leaf, classes.GeometricQuantity)
                and not isinstance(leaf, classes.SpatialCoordinate)
            )
            for leaf in terminals(expression)
        )

    def _scalar(self, node: Expr, at: tuple[int, ...], indices: dict, side: int) -> _Bilinear:
        key = (id(node), at, side, *(indices[i] for i in getattr(node, "ufl_free_indices", ())))
        if key not in self._known:  # the node is kept, or its id could be given to another
            self._known[key] = node, self._evaluate(node, at, indices, side)
        return self._known[key][1]

    def _evaluate(self, node: Expr, at: tuple[int, ...], indices: dict, side: int) -> _Bilinear:
        operands = node.ufl_operands

        def part(number: int, at: tuple[int, ...] = at, more: dict = indices) -> _Bilinear:
            return self._scalar(operands[number], at, more, side)

        match node:
            case classes.Restricted():
                return self._scalar(operands[0], at, indices, int(node.side() == "-"))
            case classes.Indexed():
                free = classes.Index
                fixed = [indices[i.count()] if isinstance(i, free) else int(i) for i in operands[1]]
                return part(0, tuple(fixed))
            case classes.ComponentTensor():
                counts = (i.count() for i in operands[1])
                return part(0, (), indices | dict(zip(counts, at, strict=True)))
            case classes.IndexSum():
                choices = ({node.index().count(): i} for i in range(node.dimension()))
                return _sum(part(0, at, indices | choice) for choice in choices)
            case classes.ListTensor():
                return part(at[0], at[1:])
            case classes.Variable() | classes.Conj() | classes.Real():
                return part(0)
            case classes.Sum():
                return _sum([part(0), part(1)])
            case classes.Product():
                return _product(part(0), part(1))
            case classes.Division():
                return _product(part(0), {(0, 0): 1 / (_number(part(1, ())) or math.nan)})
            case classes.Conditional():
                share = _number(part(0, ()))
                shares = ({(0, 0): share}, {(0, 0): 1 - share})
                return _sum(_product(x, part(1 + k)) for k, x in enumerate(shares) if x[0, 0])
            case classes.Grad() | classes.Terminal():
                return self._leaf(node, at, side)
        numbers = [_number(part(k, at if k == 0 else ())) for k in range(len(operands))]
        kinds = _UNIFORM if self._present else _UNIFORM[1:]
        known = all(isinstance(leaf, kinds) for leaf in terminals(node))
        return {(0, 0): _function(node, numbers, known)}

    def _leaf(self, node: Expr, at: tuple[int, ...], side: int) -> _Bilinear:
        order = 0
        while isinstance(node, classes.Grad):
            node, order = node.ufl_operands[0], order + 1
        if node not in self._variables:
            if (node, order) not in self._leaves:
                self._leaves[node, order] = self._both_sides(node, order)
            return {(0, 0): float(self._leaves[node, order][side][at])}
        if order > 1:
            raise NotBilinearError
        (axis, first), size = self._variables[node], math.prod(node.ufl_shape)
        place = np.ravel_multi_index(at, node.ufl_shape + order * (self._dim,)) if at else 0
        number = 1 + side * self._counts[axis] + first + order * size + int(place)
        return {(0, number) if axis else (number, 0): 1.0}

    def _both_sides(self, leaf: Expr, order: int) -> np.ndarray:
        """The values of a leaf, or of its derivatives of some order."""
        match leaf:
            case classes.Zero():
                return np.zeros((2, *leaf.ufl_shape))
            case classes.RealValue():
                return np.full(2, float(leaf))
            case classes.Identity():
                return np.array(2 * [np.eye(leaf.ufl_shape[0])])
            case classes.SpatialCoordinate():
                return np.array(2 * [self._x])
            case classes.FacetNormal():
                return np.array([self.normal, -self.normal])
            case classes.Constant() if self._present:
                return np.array(2 * [leaf.value])
        values = self._random.uniform(0.5, 1.5, (2, *leaf.ufl_shape, *order * [self._dim]))
        if order == 2:
            values += values.swapaxes(-1, -2).copy()
        if len(leaf.ufl_shape) == 2 and leaf.ufl_shape[0] == leaf.ufl_shape[1]:
            values += values.swapaxes(1, 2).copy()  # other checks see to it that a tensor is so
        if isinstance(leaf, (classes.Constant, *_OF_FACETS)):
            values[1] = values[0]
        elif isinstance(leaf, classes.Coefficient) and order < 2:
            plus, minus = values.reshape(2, -1, self._dim**order)
            across, start = np.outer(self.normal, self.normal), 0
            for element in _parts_of(leaf.ufl_element()):
                size = element.reference_value_size
                rows = slice(start, len(plus) if element is leaf.ufl_element() else start + size)
                jump, start = minus[rows] - plus[rows], start + size
                if element.sobolev_space in (ufl.H1, ufl.H2):
                    minus[rows] = plus[rows] + (jump @ across if order else 0)
                elif element.sobolev_space == ufl.HDiv and jump.shape == (self._dim, 1):
                    minus[rows] -= across @ jump
        return values


def box_of(mesh: Mesh) -> np.ndarray:
    """The lowest and the highest corner of a mesh's bounding box. Collective."""
    columns = mesh.geometry.x.T[: mesh.geometry.dim]
    ends = [(-x.min(initial=np.inf), x.max(initial=-np.inf)) for x in columns]
    return (reduce(mesh.comm, ends, MPI.MAX) * [-1, 1]).T


def vanishes(values: Any, sizes: Any) -> bool:
    """Whether sums are rounding errors, given the sizes of what they are sums of."""
    return bool(np.all(np.abs(values) <= _SAME * np.abs(sizes)))


def written_as(points: Sequence[GenericPoint], values: Any, within: Iterable[Expr]) -> Expr | None:
    """The part of some expressions that has these values at these points, but for its sign.

    That is how the user wrote a quotient, such as ``g`` for ``(penalty * g) / penalty``. A number
    serves too.
    """
    wanted, first = np.array(values), points[0]
    for node in (node for root in within for node in unique_pre_traversal(root)):
        if isinstance(node, _NO_VALUES) or node.ufl_free_indices:
            continue
        if node.ufl_shape == wanted.shape[1:]:
            for sign in (1, -1):
                if all(
                    vanishes(sign * point.value(node) - value, np.abs(value).max())
                    for point, value in zip(points, wanted, strict=True)
                ) and first.is_data(node):
                    return sign * node
    if vanishes(wanted - wanted[0], np.abs(wanted).max()):
        return (
            ufl.as_tensor(wanted[0].tolist()) if wanted.ndim > 1 else ufl.as_ufl(float(wanted[0]))
        )
    return None


def _parts_of(element: Any) -> list[Any]:
    if not element.is_mixed:
        return [element]
    return [part for each in element.sub_elements for part in _parts_of(each)]


def _sum(terms: Iterable[_Bilinear]) -> _Bilinear:
    result: _Bilinear = defaultdict(float)
    for term in terms:
        for place, factor in term.items():
            result[place] += factor
    return result


def _product(first: _Bilinear, second: _Bilinear) -> _Bilinear:
    result: _Bilinear = defaultdict(float)
    for (i, j), one in first.items():
        for (k, m), other in second.items():
            if (i and k) or (j and m):
                raise NotBilinearError
            result[i + k, j + m] += one * other
    return result


def _number(value: _Bilinear) -> float:
    if value.keys() - {(0, 0)}:
        raise NotBilinearError
    return value.get((0, 0), 0.0)


def _function(node: Expr, numbers: list[float], known: bool) -> float:
    """Any other operator. It is the true one if its operands are ``known``. True is 1."""
    first, last = numbers[0], numbers[-1]

    def sign(x: float) -> float:
        """Any odd function serves the identities between magnitudes, signs and conditions."""
        return (
            math.copysign(1 if known else 0.5 + 0.3 * math.sin(3 * math.log(abs(x))), x) if x else 0
        )

    difference = first - last
    match node:
        case classes.Abs():
            return first * sign(first)
        case classes.MaxValue() | classes.MinValue():
            half = 0.5 if isinstance(node, classes.MaxValue) else -0.5
            return (first + last) / 2 + half * difference * sign(difference)
        case classes.LT() | classes.LE() | classes.GT() | classes.GE():
            if known and not difference:
                return float(isinstance(node, classes.LE | classes.GE))
            return (
                1 + sign(difference) * (1 if isinstance(node, classes.GT | classes.GE) else -1)
            ) / 2
        case classes.EQ() | classes.NE():
            return abs(isinstance(node, classes.EQ) - sign(difference) ** 2)
        case classes.AndCondition():
            return first * last
        case classes.OrCondition():
            return first + last - first * last
        case classes.NotCondition():
            return 1 - first
        case classes.Power() if 0 < abs(whole_exponent(node)) <= 16 or known:
            with np.errstate(all="ignore"):
                return float(np.float64(first) ** last)
        case classes.Sqrt() if known and first >= 0:
            return math.sqrt(first)
    phase: float = sum(k * ord(letter) for k, letter in enumerate(type(node).__name__, 1))
    phase += sum((2 + k) * math.asinh(number) for k, number in enumerate(numbers))
    return 1 + math.sin(phase) / 2
