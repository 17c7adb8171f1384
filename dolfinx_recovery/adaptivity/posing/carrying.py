"""Any Function as real Lagrange or DG ones, which refinement and remeshing can carry."""

from collections.abc import Iterator
from typing import Any

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_recovery._base.functions import real_function
from dolfinx_recovery._base.systems.fields import field_dofs, fields_of


def check_carriable(function: Any, name: str) -> None:
    """Require elements that have values everywhere in a cell. Does not communicate."""
    for field in fields_of(function):
        if (element := field.ufl_element()).is_quadrature or getattr(element, "is_real", False):
            raise NotImplementedError(
                f"{name} is in a quadrature or a real space, which cannot be carried to a finer "
                "mesh: use a DG Function or a Constant."
            )


def taken_apart(function: fem.Function, scalar: type) -> list[fem.Function]:
    """Each field's real part and, for a complex ``scalar``, its imaginary part. Collective."""
    fresh, parts = fem.Function(function.function_space, name=function.name, dtype=scalar), []
    values = function.x.array if scalar == np.complex128 else function.x.array.real
    if len(function.function_space.component()):  # a view, which has the vector of the whole
        fresh = on_its_own(function.function_space, values)
    else:
        fresh.x.array[:] = values
    fresh.x.scatter_forward()
    for field in fields_of(fresh):
        own = field if field is fresh else on_its_own(field.function_space, fresh.x.array)
        carried = as_nodal(own)
        for take in (np.real, np.imag)[: 1 + (scalar == np.complex128)]:
            parts.append(real_function(carried.function_space, function.name))
            parts[-1].x.array[:] = take(carried.x.array)
    return parts


def put_together(
    parts: Iterator[fem.Function], element: Any, mesh: Mesh, name: str, scalar: type
) -> fem.Function:
    """The Function of an element, from the next of what `taken_apart` gave. Collective."""
    result = fem.Function(fem.functionspace(mesh, element), name=name, dtype=scalar)
    for field in fields_of(result):
        real = next(parts)
        source = fem.Function(real.function_space, dtype=scalar)
        source.x.array[:] = real.x.array
        if scalar == np.complex128:
            imaginary = next(parts)
            source.x.array.imag[field_dofs(real.function_space)] = _by_cell(imaginary)
        copy_into(field, source)
    result.x.scatter_forward()
    return result


def on_its_own(field: fem.FunctionSpace, vector: np.ndarray) -> fem.Function:
    """A part of a mixed Function, in a space of its own. Collective."""
    result = fem.Function(fem.functionspace(field.mesh, field.ufl_element()), dtype=vector.dtype)
    for own, part in zip(fields_of(result.function_space), fields_of(field), strict=True):
        result.x.array[field_dofs(own)] = vector[field_dofs(part)]
    return result


def as_nodal(function: fem.Function) -> fem.Function:
    """The Function if it is a Lagrange or DG one, and else a DG one that equals it. Collective."""
    element = function.ufl_element()
    if element.element_family == basix.ElementFamily.P:
        return function
    nodal = ("DG", element.embedded_superdegree, function.ufl_shape or None)
    space = fem.functionspace(function.function_space.mesh, nodal)
    result = fem.Function(space, name=function.name, dtype=function.x.array.dtype)
    result.interpolate(function)
    return result


def copy_into(field: fem.Function, source: fem.Function) -> None:
    """Give a Function, or a part of one, the values of what `as_nodal` made of such a field."""
    if field.ufl_element() == source.ufl_element():
        field.x.array[field_dofs(field.function_space)] = _by_cell(source)
    else:
        field.interpolate(source)


def _by_cell(function: fem.Function) -> np.ndarray:
    return function.x.array[field_dofs(function.function_space)]
