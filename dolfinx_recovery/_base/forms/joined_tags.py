"""Join the tags of a form whose integrands differ only in their numbers.

Each tag costs a pass of the form reader and of every kernel's set-up. With a DG0 Function for the
numbers, hundreds of materials cost what one does, and compile as one.
"""

from collections import defaultdict
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags, meshtags
from ufl import classes
from ufl.corealg.traversal import unique_pre_traversal

from dolfinx_recovery._base.checks import check_tags
from dolfinx_recovery._base.collective import anywhere, together
from dolfinx_recovery._base.expressions.symbolic import Expr
from dolfinx_recovery._base.expressions.tensors import tensor
from dolfinx_recovery._base.forms.terms import subdomains_of, tags_of
from dolfinx_recovery._base.functions import real_function

_FEWEST = 3  # tags that are worth a Function
_LITERAL = {classes.Power: 1} | dict.fromkeys(classes.BesselFunction.__subclasses__(), 0)


class JoinedTags:
    """Rewrites the forms of one problem, and keeps them up to date. All is collective."""

    def __init__(self, uh: Any) -> None:
        plain = isinstance(uh, fem.Function) and not uh.ufl_element().is_mixed
        self._mesh: Mesh = uh.function_space.mesh if plain else None
        self._tables: list[tuple[fem.Function, np.ndarray, np.ndarray, list[list]]] = []

    def of(self, value: Any) -> Any:
        """An equation or a form that equals the given one. Anything else as it is."""
        if self._mesh is None:
            return value
        if isinstance(value, ufl.equation.Equation):
            sides = value.lhs, value.rhs
            # A scheme's terms on facets are compared with those on cells, as they are written.
            if any(isinstance(side, ufl.Form) and _is_scheme(side) for side in sides):
                return value
            return ufl.equation.Equation(*map(self.of, sides))
        return self._joined(value) if isinstance(value, ufl.Form) else value

    def update(self) -> None:
        """Take the present values of the Constants."""
        for function, dofs, rows, columns in self._tables:
            table = [[x if isinstance(x, float) else x[0].value[x[1]] for x in c] for c in columns]
            function.x.array.reshape(-1, len(columns))[dofs] = np.transpose(table)[rows]

    def _joined(self, form: ufl.Form) -> ufl.Form:
        by_tag: dict[Any, list[ufl.Integral]] = defaultdict(list)
        cells = form.integrals_by_type("cell")
        for integral in cells:
            for tag in subdomains_of(integral):
                by_tag[tag].append(integral)
        everywhere = by_tag.pop(None, [])
        if len(by_tag) < _FEWEST or (tags := self._tags_of(form, cells)) is None:
            return form
        groups: dict[tuple, dict[int, list[Expr]]] = defaultdict(dict)
        for tag, integrals in by_tag.items():
            pattern, numbers = _pattern(integrals)
            groups[pattern][tag] = numbers
        if max(map(len, groups.values())) < _FEWEST:
            return form

        values = tags.values.copy()
        joined: list[tuple[ufl.Integral, Any]] = [(x, "everywhere") for x in everywhere]
        for group in groups.values():
            if len(group) < _FEWEST:
                joined += [(integral, tag) for tag in group for integral in by_tag[tag]]
                continue
            first, inside = next(iter(group)), np.isin(tags.values, list(group))
            entries = iter(self._as_function(group, tags.indices[inside], tags.values[inside]))
            joined += [(x.reconstruct(y), first) for x, y in _refilled(by_tag[first], entries)]
            values[inside] = first
        tags = meshtags(self._mesh, tags.dim, tags.indices, values)
        integrals = [x.reconstruct(subdomain_id=tag, subdomain_data=tags) for x, tag in joined]
        return ufl.Form(integrals + [x for x in form.integrals() if x.integral_type() != "cell"])

    def _tags_of(self, form: ufl.Form, cells: list[ufl.Integral]) -> MeshTags | None:
        """The one set of tags, if each cell has at most one of them."""
        given = {id(x.subdomain_data()) for x in cells} - {id(None)}
        if len(given) != 1 or any(x.ufl_domain() != self._mesh.ufl_domain() for x in cells):
            return None
        if isinstance(tags := tags_of(form, cells[0]), list):
            return None
        with together(self._mesh.comm):
            check_tags(tags, self._mesh, "the measure's tags", self._mesh.topology.dim)
        return None if anywhere(self._mesh.comm, np.diff(tags.indices) <= 0) else tags

    def _as_function(
        self, group: dict[int, list[Expr]], cells: np.ndarray, values: np.ndarray
    ) -> list[Expr]:
        """What stands for each number of some tags, given their cells and those cells' tags."""
        columns: dict[tuple, tuple[int, list]] = {}  # equal ones are one, so symmetry still shows
        places = []
        for numbers in zip(*group.values(), strict=True):
            places.append(place := np.full(numbers[0].ufl_shape, -1))
            if len(set(map(_name, numbers))) > 1:
                for at in np.ndindex(place.shape):
                    column = [(x, at) if isinstance(x, fem.Constant) else float(x) for x in numbers]
                    key = (at, *map(_name, numbers))
                    place[at] = columns.setdefault(key, (len(columns), column))[0]
        if not columns:
            return next(iter(group.values()))
        space = fem.functionspace(self._mesh, ("DG", 0, (len(columns),)))
        function, order = real_function(space, "materials"), np.argsort(list(group))
        rows = order[np.searchsorted(np.sort(list(group)), values)]
        entry = function, space.dofmap.list[cells, 0], rows, [c for _, c in columns.values()]
        self._tables.append(entry)
        self.update()
        return [
            number if place.min() < 0 else tensor(np.frompyfunc(lambda k: function[k], 1, 1)(place))
            for number, place in zip(next(iter(group.values())), places, strict=True)
        ]


def _is_scheme(form: ufl.Form) -> bool:
    return bool(form.integrals_by_type("interior_facet")) or any(
        isinstance(node, classes.Derivative) and not isinstance(node, classes.CoefficientDerivative)
        for integral in form.integrals_by_type("exterior_facet")
        for node in unique_pre_traversal(integral.integrand())
    )


def _is_number(node: Expr) -> bool:
    if isinstance(node, fem.Constant):
        return node.value.dtype == np.float64
    return isinstance(node, classes.RealValue)


def _is_literal(node: Expr, k: int) -> bool:
    """Whether an operand is an exponent or an order, on which the kind of expression depends."""
    return _LITERAL.get(type(node)) == k and isinstance(node.ufl_operands[k], classes.RealValue)


def _name(number: Expr) -> Any:
    return (id(number),) if isinstance(number, fem.Constant) else float(number)


def _pattern(integrals: list[ufl.Integral]) -> tuple[tuple, list[Expr]]:
    """What some integrals are but for their numbers and the names of indices, and those numbers."""
    words: list[Any] = []
    numbers: list[Expr] = []
    seen: dict[int, int] = {}
    names: dict[Any, int] = {}

    def visit(node: Expr) -> None:
        if node.ufl_operands:
            words.append((type(node), len(node.ufl_operands), seen.get(id(node))))
            if id(node) not in seen:
                seen[id(node)] = len(seen)
                for k, operand in enumerate(node.ufl_operands):
                    if _is_literal(node, k):
                        words.append(float(operand))
                    else:
                        visit(operand)
        elif _is_number(node):
            words.append(node.ufl_shape)
            numbers.append(node)
        elif isinstance(node, classes.MultiIndex):
            words.append((classes.MultiIndex, *map(name_of, node.indices())))
        elif isinstance(node, classes.Label):
            words.append((classes.Label, names.setdefault(node, len(names))))
        elif isinstance(node, classes.Zero):
            free = (name_of(classes.Index(count)) for count in node.ufl_free_indices)
            words.append((classes.Zero, node.ufl_shape, *free))
        else:
            words.append((type(node), node))

    def name_of(index: Any) -> int:
        fixed = isinstance(index, classes.FixedIndex)
        return -1 - int(index) if fixed else names.setdefault(index, len(names))

    for integral in integrals:
        words.append(repr(sorted(integral.metadata().items())))
        visit(integral.integrand())
    return tuple(words), numbers


def _refilled(integrals: list[ufl.Integral], numbers: Any) -> list[tuple[ufl.Integral, Expr]]:
    """Each integral, and its integrand with the next of some expressions for each number."""
    done: dict[int, Expr] = {}

    def visit(node: Expr) -> Expr:
        if not node.ufl_operands:
            return next(numbers) if _is_number(node) else node
        if id(node) not in done:
            numbered = enumerate(node.ufl_operands)
            operands = [x if _is_literal(node, k) else visit(x) for k, x in numbered]
            done[id(node)] = node._ufl_expr_reconstruct_(*operands)
        return done[id(node)]

    return [(integral, visit(integral.integrand())) for integral in integrals]
