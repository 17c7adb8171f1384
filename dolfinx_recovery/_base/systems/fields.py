"""The fields of a mixed space, or of a list of spaces: the parts that have one element each."""

import math
from collections.abc import Sequence
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from dolfinx_recovery._base.native.jit import compile_expression
from dolfinx_recovery._base.scalars import RealCopies


def fields_of(whole: Any) -> list[Any]:
    """The parts of a space or a Function that are not mixed, or of each in a list, in order."""
    if isinstance(whole, list | tuple):
        return [field for each in whole for field in fields_of(each)]
    element = whole.ufl_element()
    if not element.is_mixed:
        return [whole]
    return fields_of([whole.sub(k) for k in range(element.num_sub_elements)])


def joined(elements: Sequence[Any]) -> Any:
    """The mixed element of several, or the only one."""
    return elements[0] if len(elements) == 1 else basix.ufl.mixed_element(list(elements))


def field_dofs(space: fem.FunctionSpace) -> np.ndarray:
    """A field's positions in its vector, ``(cells, dofs of the Basix element, copies)``."""
    dofmap, count = space.dofmap, space.ufl_element().basix_element.dim
    dofs = dofmap.list[:, :, None] * dofmap.bs + np.arange(dofmap.bs, dtype=np.int32)
    return dofs.reshape(len(dofs), count, dofs.shape[1] * dofmap.bs // count)


def pieces_of(whole: Any, shapes: Sequence[tuple[int, ...]]) -> list[Any]:
    """A flat UFL vector cut into expressions of some shapes. One shape takes it all."""
    if len(shapes) == 1:
        return [whole]
    ends = np.cumsum([math.prod(shape) for shape in shapes]).tolist()
    return [piece_of(whole, end - math.prod(s), s) for s, end in zip(shapes, ends, strict=True)]


def piece_of(whole: Any, start: int, shape: tuple[int, ...]) -> Any:
    """The components of a UFL expression from a flat position on, in some shape."""
    indices = list(np.ndindex(whole.ufl_shape))[start : start + math.prod(shape)]
    entries = np.empty(len(indices), dtype=object)
    for k, index in enumerate(indices):
        entries[k] = whole[index] if index else whole
    return ufl.as_tensor(entries.reshape(shape).tolist()) if shape else entries[0]


def interpolate_data(field: fem.Function, data: Any, wanted: np.ndarray) -> np.ndarray:
    """Give a field an expression's values in the cells that have some of its dofs. Collective.

    Args:
        field: A Function that is not mixed, or such a part of one.
        data: The expression, which need be defined only at those dofs.
        wanted: A flag for each entry of the Function's vector.

    Returns:
        Those of the flags that belong to the field.
    """
    space, scalar = field.function_space, field.x.array.dtype.type
    dofs, own = field_dofs(space), np.zeros_like(wanted)
    own[dofs] = wanted[dofs]
    data = RealCopies().of(data, "dirichlet_data") if scalar == np.float64 else data
    points = space.ufl_element().basix_element.points
    # The term that is zero gives a constant the mesh that FFCx needs.
    zero = fem.Constant(space.mesh, np.zeros(data.ufl_shape, dtype=scalar))
    expression = compile_expression(data + zero, points, space.mesh.comm, scalar)
    field.interpolate(expression, np.flatnonzero(own[dofs].any(axis=(1, 2))).astype(np.int32))
    field.x.scatter_forward()
    return own
