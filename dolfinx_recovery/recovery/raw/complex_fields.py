"""Expressions that hold complex Functions, Constants or numbers, perhaps beside real ones."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_recovery._base.expressions.symbolic import terminals
from dolfinx_recovery._base.scalars import RealCopies, in_type


def is_complex(expression: Any) -> bool:
    """Whether anything in an expression has a complex type."""
    return any(map(_is_complex, terminals(expression)))


def in_one_type(expression: Any) -> tuple[Any, type]:
    """An equal expression whose leaves have one scalar type, as FFCx needs, and that type.

    It is real if all values are. Collective.
    """
    if not is_complex(expression):
        return expression, np.float64
    try:
        return RealCopies().of(expression, "the field"), np.float64
    except NotImplementedError:
        leaves = [t for t in terminals(expression) if isinstance(t, fem.Function | fem.Constant)]
        # In the order of their making, which the cache key of a compiled form depends on.
        copies = {leaf: _complex_copy(leaf) for leaf in sorted(leaves, key=lambda t: t.count())}
        return ufl.replace(expression, copies), np.complex128


def _is_complex(leaf: Any) -> bool:
    if isinstance(leaf, fem.Function | fem.Constant):
        return np.iscomplexobj(leaf.x.array if isinstance(leaf, fem.Function) else leaf.value)
    return isinstance(leaf, ufl.classes.ComplexValue)


def _complex_copy(leaf: Any) -> Any:
    """A real leaf stays real to UFL, so that it may still be compared."""
    if _is_complex(leaf):
        return leaf
    if isinstance(leaf, fem.Function):
        return ufl.real(in_type(leaf, np.complex128))
    return ufl.real(fem.Constant(leaf.ufl_domain(), leaf.value.astype(np.complex128)))
