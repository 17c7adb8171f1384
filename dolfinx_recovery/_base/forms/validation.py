"""Refuse equations that the form reader cannot read. Nothing here communicates."""

from collections.abc import Iterable
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import expand_derivatives

from dolfinx_recovery._base.checks import check_function, describe, lives_on, same_mesh
from dolfinx_recovery._base.compat import unwrapped
from dolfinx_recovery._base.expressions.symbolic import terminals

_CELLS = ("triangle", "tetrahedron", "quadrilateral", "hexahedron")
INSTEAD = "recover_field and recovery_estimate need no form, and do serve it."


def check_solution(uh: Any, vectors: bool = False, broken: bool = False) -> None:
    """Require a continuous Lagrange Function of a degree that the kernels take.

    It is a scalar or, with ``vectors``, may be a displacement. With ``broken``, a scalar may be a
    DG or a Crouzeix-Raviart Function.
    """
    check_function(uh, "uh")
    space = uh.function_space
    element, shapes = space.ufl_element(), [(), (space.mesh.topology.dim,)][: 1 + vectors]
    blocked = element.reference_value_size == space.dofmap.bs and not element.is_mixed
    if not blocked or element.reference_value_shape not in shapes or len(space.component()):
        read = "scalar equations and linear elasticity" if vectors else "scalar equations"
        raise NotImplementedError(
            f"uh is a vector or belongs to a system, and only {read} are read. {INSTEAD}"
        )
    broken, highest = broken and not uh.ufl_shape, 3 if uh.ufl_shape else 4
    if element.discontinuous and not broken:
        raise NotImplementedError(
            f"uh is discontinuous, and only guaranteed_estimate reads DG methods, for a scalar. "
            f"{INSTEAD}"
        )
    families = [basix.ElementFamily.P, basix.ElementFamily.CR][: 1 + broken]
    if (
        element.element_family not in families
        or not 1 <= element.degree <= highest
        or element.basix_element.lagrange_variant == basix.LagrangeVariant.legendre
    ):
        raise NotImplementedError(
            f"uh must be a Lagrange function of degree 1 to {highest}, got {element}. {INSTEAD}"
        )
    if (cell := space.mesh.basix_cell().name) not in _CELLS:
        raise NotImplementedError(
            f"{cell} cells are not supported: use triangles, tetrahedra, "
            "quadrilaterals or hexahedra. On intervals, recovery_estimate does serve."
        )


def check_dirichlet_data(data: Any, solution: fem.Function) -> Any:
    """The exact boundary values as a UFL expression, or ``None``."""
    if data is None:
        return None
    if not isinstance(data, ufl.core.expr.Expr | int | float | np.integer | np.floating):
        raise TypeError(
            f"dirichlet_data must be a UFL expression, got {describe(data)}: write the formula "
            "with ufl.SpatialCoordinate(mesh)."
        )
    data = ufl.as_ufl(data)
    if data.ufl_shape != (shape := solution.ufl_shape):
        wanted = f"a vector of {shape[0]} components" if shape else "a scalar"
        raise ValueError(f"dirichlet_data must be {wanted}, got the shape {data.ufl_shape}.")
    if not lives_on(data, solution.function_space.mesh):
        raise ValueError("dirichlet_data belongs to another mesh: write it on the mesh of uh.")
    return expand_derivatives(data)


def sides_of(equation: Any) -> list[tuple[ufl.Form, int]]:
    """The forms of an equation, each with its sign in the residual."""
    if not isinstance(equation, ufl.equation.Equation):
        compiled = isinstance(equation, bool | fem.Form) or "Problem" in type(equation).__name__
        advice = (
            "Compiled forms (dolfinx.fem.form) and problems cannot be read: pass the UFL forms "
            "that they were made from."
            if compiled
            else "For a residual F, pass `F == 0`."
        )
        raise TypeError(
            f"expected a UFL equation such as `a == L`, got {describe(equation)}. {advice}"
        )
    sides = []
    for side, sign in ((equation.lhs, 1), (equation.rhs, -1)):
        if isinstance(side, ufl.Form):
            sides += [(side, sign)] if side.integrals() else []
        elif not (isinstance(side, ufl.ZeroBaseForm) or (np.isscalar(side) and side == 0)):
            raise TypeError(
                f"each side of the equation must be a UFL form or 0, got {describe(side)}. "
                "Compiled forms (dolfinx.fem.form) cannot be read."
            )
    return sides


def split_off_points(sides: list[tuple[ufl.Form, int]]) -> tuple[list[tuple[ufl.Form, int]], ...]:
    """What `sides_of` gave, without the integrals over ``dP``, and with those alone."""
    parts: tuple[list, list] = ([], [])
    for form, sign in sides:
        for at_points, part in enumerate(parts):
            kept = [i for i in form.integrals() if (i.integral_type() == "vertex") == at_points]
            part += [(ufl.Form(kept), sign)] if kept else []
    return parts


def find_unknown(forms: Iterable[ufl.Form], uh: fem.Function, inside: bool = False) -> Any:
    """The trial function if the forms have one, or else ``uh``. ``inside`` allows ``dS``."""
    integrals = [integral for form in forms for integral in form.integrals()]
    for integral in integrals:
        check_measure(integral, uh.function_space, inside)
    leaves = {leaf for integral in integrals for leaf in terminals(integral.integrand())}
    for leaf in leaves:
        check_leaf(leaf, uh.function_space)
    arguments = {leaf.number(): leaf for leaf in leaves if isinstance(leaf, ufl.Argument)}
    if 0 not in arguments or max(arguments) > 1:
        raise ValueError("the equation needs a test function: pass `a == L` or `F == 0`.")
    if 1 not in arguments and uh not in leaves:
        raise ValueError(
            "the equation has neither a trial function nor uh: pass the Function that F was "
            "written in."
        )
    return arguments.get(1, uh)


def same_space(space: Any, other: fem.FunctionSpace) -> bool:
    """Whether two spaces, wrapped or not, have the same mesh, element and dofs."""
    one, two = unwrapped(space), unwrapped(other)
    return one is two or (
        one.mesh is two.mesh
        and one.element == two.element
        and np.array_equal(one.dofmap.map(), two.dofmap.map())
    )


def check_measure(integral: ufl.Integral, space: fem.FunctionSpace, inside: bool = False) -> None:
    """Require one of the space's mesh, of a kind that is read."""
    if integral.integral_type() not in ("cell", "exterior_facet", "interior_facet")[: 2 + inside]:
        raise NotImplementedError(
            f"the form has {integral.integral_type()} integrals (dS terms, point loads), and only "
            f"{'dx, ds and dS' if inside else 'dx and ds'} are read. {INSTEAD}"
        )
    if integral.ufl_domain() != space.ufl_domain():
        raise ValueError(
            "the form and uh belong to different meshes: pass the form's own solution."
        )


def check_leaf(leaf: Any, space: fem.FunctionSpace) -> None:
    """Require a terminal that can be evaluated on the space's mesh."""
    if isinstance(leaf, classes.ComplexValue) or np.iscomplexobj(getattr(leaf, "value", 0)):
        raise NotImplementedError("complex scalars are not supported: use real forms.")
    if isinstance(leaf, ufl.Argument):
        if leaf.part() is not None:
            raise NotImplementedError(f"the equation is a system. {INSTEAD}")
        if not same_space(leaf.ufl_function_space(), space):
            raise ValueError(
                "the form's test and trial functions must be from the space of uh: pass the "
                "form's own solution."
            )
    elif isinstance(leaf, ufl.Coefficient):
        check_function(leaf, f"the coefficient {leaf}")
        if not same_mesh(leaf.function_space.mesh, space.mesh):
            raise ValueError(
                f"the coefficient {leaf} belongs to another mesh: interpolate it to the mesh of "
                "uh, or pass entity_maps if that is a submesh."
            )
        if leaf.ufl_element().has_custom_quadrature:
            raise NotImplementedError(
                f"the coefficient {leaf} has values at quadrature points only, and the error "
                "depends on those between them: project it to a DG space."
            )
    elif isinstance(leaf, classes.GeometricFacetQuantity) and not isinstance(
        leaf, classes.FacetNormal | classes.FacetArea
    ):
        raise NotImplementedError(
            f"{type(leaf).__name__} cannot be evaluated here: use FacetArea or CellDiameter."
        )
