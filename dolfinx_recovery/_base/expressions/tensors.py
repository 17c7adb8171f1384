"""UFL tensors as arrays of scalars, in which an entry that is zero stays visibly so."""

from typing import Any

import numpy as np
import ufl

from dolfinx_recovery._base.expressions.symbolic import Expr


def entries(expression: Expr) -> np.ndarray:
    """An array of the expression's shape that holds its scalar components."""
    found = np.full(expression.ufl_shape, None)
    for index in np.ndindex(found.shape):
        part, rest = expression, index
        while rest and isinstance(part, ufl.classes.ListTensor):  # UFL's indexing is slow
            part, rest = part.ufl_operands[rest[0]], rest[1:]
        found[index] = part[rest] if rest else part
    return found


def tensor(scalars: Any) -> Expr:
    """The expression with these `entries`."""
    if not isinstance(scalars, np.ndarray):
        return scalars
    return ufl.as_tensor(scalars.tolist()) if scalars.ndim else scalars.item()
