"""UFL tensors as arrays of scalars, in which an entry that is zero stays visibly so."""

import functools
from typing import Any

import numpy as np
import ufl
from ufl import classes

from dolfinx_recovery._base.expressions.symbolic import Expr, is_zero


def entries(expression: Expr) -> np.ndarray:
    """An array of the expression's shape that holds its scalar components."""
    found = np.full(expression.ufl_shape, None)
    for index in np.ndindex(found.shape):
        part, rest = expression, index
        while rest and isinstance(part, classes.ListTensor):  # UFL's indexing is slow
            part, rest = part.ufl_operands[rest[0]], rest[1:]
        found[index] = part[rest] if rest else part
    return found


def tensor(scalars: Any) -> Expr:
    """The expression with these `entries`."""
    if not isinstance(scalars, np.ndarray):
        return scalars
    return ufl.as_tensor(scalars.tolist()) if scalars.ndim else scalars.item()


def in_components(expression: Expr) -> Expr:
    """A scalar with no free index or tensor operation left. Derivatives must have been applied.

    UFL's ``expand_indices`` writes a shared part again for each use, which takes seconds for an
    anisotropic law in 3D. Here equal parts are one object.
    """
    done: dict[tuple, tuple[Expr, Expr]] = {}  # with the node, whose address is in the key
    unique: dict[Expr, Expr] = {}

    def visit(node: Expr, at: tuple[int, ...], indices: dict[int, int]) -> Expr:
        free = () if isinstance(node, classes.Condition) else node.ufl_free_indices
        key = (id(node), at, *(indices[i] for i in free))
        if key not in done:
            found = expand(node, at, indices)
            done[key] = node, unique.setdefault(found, found)
        return done[key][1]

    def expand(node: Expr, at: tuple[int, ...], indices: dict[int, int]) -> Expr:
        operands = node.ufl_operands
        match node:
            case classes.Indexed():
                fixed = [
                    indices[i.count()] if isinstance(i, classes.Index) else int(i)
                    for i in operands[1]
                ]
                return visit(operands[0], tuple(fixed), indices)
            case classes.ComponentTensor():
                bound = {i.count(): value for i, value in zip(operands[1], at, strict=True)}
                return visit(operands[0], (), indices | bound)
            case classes.IndexSum():
                choices = (indices | {node.index().count(): i} for i in range(node.dimension()))
                return functools.reduce(classes.Sum, (visit(operands[0], at, c) for c in choices))
            case classes.ListTensor():
                return visit(operands[at[0]], at[1:], indices)
            case classes.Variable():
                return visit(operands[0], at, indices)
            case classes.Zero():
                return ufl.zero()
            case classes.Terminal() | classes.Grad():
                return node[at] if at else node
        shaped = [not isinstance(x, classes.Condition) and x.ufl_shape for x in operands]
        scalars = [
            visit(x, at if s else (), indices) for x, s in zip(operands, shaped, strict=True)
        ]
        if isinstance(node, classes.Conditional) and all(map(is_zero, scalars[1:])):
            return scalars[1]
        return node._ufl_expr_reconstruct_(*scalars)

    return visit(expression, (), {})


def linear_factors(scalars: np.ndarray, variables: np.ndarray) -> np.ndarray:
    """What multiplies each of some variables in each scalar, of the two arrays' shapes.

    The scalars are affine in the variables, and all have been through `in_components`.
    """
    done: dict[Expr, dict[Expr, Expr]] = {each: {each: ufl.as_ufl(1)} for each in variables.flat}
    zero = ufl.zero()

    def factors(node: Expr) -> dict[Expr, Expr]:
        if node not in done:
            parts = [factors(operand) for operand in node.ufl_operands]
            keys = dict.fromkeys(key for part in parts for key in part)
            done[node] = {key: factor(node, parts, key) for key in keys}
        return done[node]

    def factor(node: Expr, parts: list[dict[Expr, Expr]], key: Expr) -> Expr:
        if isinstance(node, classes.Sum):
            return classes.Sum(*(part.get(key, zero) for part in parts))
        if isinstance(node, classes.Conditional) and not parts[0]:
            return ufl.conditional(node.ufl_operands[0], *(p.get(key, zero) for p in parts[1:]))
        if isinstance(node, classes.Product) and not all(parts):
            pairs = zip(parts, node.ufl_operands, strict=True)
            return classes.Product(*(part[key] if part else x for part, x in pairs))
        if isinstance(node, classes.Division) and not parts[1]:
            return classes.Division(parts[0][key], node.ufl_operands[1])
        raise ValueError("the form is not linear in its test function: check the forms.")

    found = [[factors(x).get(key, zero) for key in variables.flat] for x in scalars.flat]
    array = np.full((scalars.size, variables.size), None)
    for index in np.ndindex(array.shape):  # NumPy would take the expressions for sequences
        array[index] = found[index[0]][index[1]]
    return array.reshape(*scalars.shape, *variables.shape)
