"""A plate with a moment and a deflection that were checked against it."""

from typing import Any

import ufl
from basix import ElementFamily
from dolfinx import fem

from dolfinx_recovery._base.checks import check_function, communicator, describe, same_mesh
from dolfinx_recovery._base.collective import together, total, warn
from dolfinx_recovery._base.functions import with_fresh_ghosts
from dolfinx_recovery._base.mesh.triangles import Triangles
from dolfinx_recovery._base.native.jit import compile_form
from dolfinx_recovery.plates.problem import HIGHEST_DEGREE, Plate, coupling


class Solution:
    """What the methods need of a plate and its discrete solution. Making one is collective.

    Attributes:
        degree: The degree of the deflection, Li's r. The plate's own is only what it solves with.
        hhj: Whether the moment is of HHJ's element, rather than Herrmann-Miyoshi's.
        rigidity: Its mean on each owned cell.
        poisson_ratio: The same.
    """

    def __init__(self, plate: Plate, moment: fem.Function, deflection: fem.Function) -> None:
        with together(communicator(getattr(plate, "_mesh", plate), moment, deflection)):
            if not isinstance(plate, Plate):
                raise TypeError(
                    f"expected a Plate, got {describe(plate)}. It states the load, the material "
                    "and the supports, even if another solver made the solution."
                )
            self.degree = _check_elements(plate, moment, deflection)
        moment, deflection = (with_fresh_ghosts(f, plate._mesh.comm) for f in (moment, deflection))
        self.moment, self.deflection = moment, deflection
        self.mesh, self.load, self.hhj = plate._mesh, plate._load, plate._hhj
        self.material, self.supports = plate._material, plate._supports
        self.triangles = Triangles(self.mesh)
        self.rigidity, self.poisson_ratio = self.material.cell_means(self.triangles.cells)
        # By eq. 2.8a, this is minus twice the bending energy.
        work = fem.assemble_scalar(compile_form(coupling(self.triangles, (moment, deflection))))
        if total(self.mesh.comm, work) > 0:
            warn(
                "the moment and the deflection bend the plate in opposite ways. The moment must "
                "be +M hess(u), the negative of the engineer's: change its sign."
            )

    def misfit(self, deflection: fem.Function) -> Any:
        """The moment's curvature less that of a deflection, in UFL."""
        return self.material.curvature(self.moment) - ufl.grad(ufl.grad(deflection))


def _check_elements(plate: Plate, moment: Any, deflection: Any) -> int:
    """Require elements that go with the plate and each other, and return their degree."""
    for name, function in {"moment": moment, "deflection": deflection}.items():
        check_function(function, name)
        if not same_mesh(function.function_space.mesh, plate._mesh):
            raise ValueError(f"the {name} is on another mesh than the plate.")
        if function.ufl_element().is_mixed:
            raise ValueError(f"the {name} is a mixed Function: pass its parts, from w.split().")
    tensors, scalars = moment.ufl_element(), deflection.ufl_element()
    if deflection.ufl_shape or scalars.element_family != ElementFamily.P or scalars.discontinuous:
        raise ValueError(
            "the deflection must be a scalar Lagrange Function. The order of the arguments is "
            "plate, moment, deflection."
        )
    family = ElementFamily.HHJ if plate._hhj else ElementFamily.P
    if tensors.element_family != family or moment.ufl_shape != (plate._mesh.geometry.dim,) * 2:
        raise ValueError(
            f"the plate's method needs a tensor-valued {'HHJ' if plate._hhj else 'Lagrange'} "
            "moment: pass the solver's own, not a recovered one, and give Plate its method."
        )
    degree = scalars.embedded_superdegree
    expected = degree - 1 if plate._hhj else degree
    if tensors.embedded_superdegree != expected:
        raise ValueError(
            f"the degrees do not match: a deflection of degree {degree} goes with a moment of "
            f"degree {expected}, not {tensors.embedded_superdegree}. Pass both from one solve."
        )
    if degree > HIGHEST_DEGREE:
        raise NotImplementedError(f"the deflection must have degree 1, 2 or 3, got {degree}.")
    return degree
