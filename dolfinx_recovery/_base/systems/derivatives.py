"""Derivatives of forms in complex numbers, which need not be holomorphic, as ``abs(u)`` is not."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import expand_derivatives, extract_arguments
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.traversal import unique_pre_traversal

from dolfinx_recovery._base.systems.system import with_integrands

_NOT_HOLOMORPHIC = (classes.Conj, classes.Real, classes.Imag)


def derivatives(form: ufl.Form, unknown: fem.Function) -> list[ufl.Form]:
    """The derivative along each basis function and then, if it is needed, along ``1j`` times it.

    The second is left out for real numbers, and for a residual that is holomorphic.
    """
    direction = ufl.Argument(unknown.function_space, len(form.arguments()))
    if not np.iscomplexobj(unknown.x.array):
        return [expand_derivatives(ufl.derivative(form, unknown, direction))]
    form = with_integrands(form, lambda e: map_expr_dag(_without_abs, e))
    change = expand_derivatives(ufl.derivative(form, unknown, direction))
    nodes = (node for i in change.integrals() for node in unique_pre_traversal(i.integrand()))
    if direction.number() == 1 and not any(
        isinstance(node, _NOT_HOLOMORPHIC) and direction in extract_arguments(node)
        for node in nodes
    ):
        return [change]
    turned = expand_derivatives(ufl.replace(change, {direction: 1j * direction}))
    return [with_integrands(each, _with_real_arguments) for each in (change, turned)]


def _without_abs(node: Any, *operands: Any) -> Any:
    """UFL differentiates a modulus as if it were that of a real number."""
    if isinstance(node, classes.Abs) and not node.ufl_shape and not node.ufl_free_indices:
        return ufl.sqrt(operands[0] * ufl.conj(operands[0]))
    if isinstance(node, classes.Power) and isinstance(node.ufl_operands[0], classes.Abs):
        if isinstance(operands[0], classes.Sqrt):  # no root, whose derivative at zero is NaN
            return operands[0].ufl_operands[0] ** (operands[1] / 2)
    return _rebuilt(node, operands)


def _with_real_arguments(integrand: Any) -> Any:
    """Basis functions are real, so the test function alone can be conjugated, as UFL demands."""
    plain: dict[Any, Any] = {}
    conjugate: dict[Any, Any] = {}

    def visit(node: Any) -> bool:
        """Whether a node has an argument. If so, note it and its conjugate without `Conj`."""
        if node in plain:
            return node in conjugate
        plain[node], operands = node, node.ufl_operands
        if isinstance(node, ufl.Argument):
            plain[node] = conjugate[node] = node if node.number() else ufl.conj(node)
        elif any([visit(operand) for operand in operands]):
            same = [plain[operand] for operand in operands]
            other = [conjugate[o] if o in conjugate else _conjugated(o) for o in operands]
            if isinstance(node, classes.Conj):
                plain[node], conjugate[node] = other[0], same[0]
            elif isinstance(node, classes.Real):
                plain[node] = conjugate[node] = 0.5 * (same[0] + other[0])
            elif isinstance(node, classes.Imag):
                plain[node] = conjugate[node] = 0.5j * (other[0] - same[0])
            else:
                plain[node], conjugate[node] = _rebuilt(node, same), _rebuilt(node, other)
        return node in conjugate

    visit(integrand)
    return plain[integrand]


def _conjugated(node: Any) -> Any:
    is_value = not isinstance(node, classes.MultiIndex | classes.Label | classes.Condition)
    return ufl.conj(node) if is_value else node


def _rebuilt(node: Any, operands: Any) -> Any:
    same = all(new is old for new, old in zip(operands, node.ufl_operands, strict=True))
    return node if same else node._ufl_expr_reconstruct_(*operands)
