"""The cost of many materials, and of data that has to be enclosed."""

import functools
from collections.abc import Callable

import harness

import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem

from dolfinx_recovery import goal_estimate, guaranteed_estimate

OPTIONS = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


class Plate:
    """A square that is held on one side, for forms with the same solution."""

    def __init__(self, mesh: dolfinx.mesh.Mesh, degree: int) -> None:
        self.space = space = fem.functionspace(mesh, ("Lagrange", degree))
        self.u, self.v = ufl.TrialFunction(space), ufl.TestFunction(space)
        held = fem.locate_dofs_geometrical(space, lambda x: x[0] < 1e-9)
        self.bcs, self.load = [fem.dirichletbc(0.0, held, space)], self.v * ufl.dx

    def stiffness(self, k: ufl.core.expr.Expr, measure: ufl.Measure = ufl.dx) -> ufl.Form:
        """That of a conductivity."""
        return ufl.inner(k * ufl.grad(self.u), ufl.grad(self.v)) * measure

    def solve(self, a: ufl.Form) -> fem.Function:
        """The solution for a unit load."""
        options = {"petsc_options": OPTIONS, "petsc_options_prefix": "plate_"}
        return LinearProblem(a, self.load, bcs=self.bcs, **options).solve()


def tags_over_function(mesh: dolfinx.mesh.Mesh, degree: int, count: int, goal: bool) -> list[float]:
    """The time with ``dx(tag)`` terms of numbers, and of Constants, over that with a Function."""
    plate, cells = Plate(mesh, degree), np.arange(harness.count_cells(mesh), dtype=np.int32)
    x, side = dolfinx.mesh.compute_midpoints(mesh, 2, cells).T, count // 10
    labels = ((10 * x[0]).astype(int) * side + (side * x[1]).astype(int)).astype(np.int32)
    dx = ufl.dx(mesh, subdomain_data=dolfinx.mesh.meshtags(mesh, 2, cells, labels))
    values = np.random.default_rng(0).uniform(2, 10, count)
    k = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    k.x.array[:] = values[labels]
    uh = plate.solve(whole := plate.stiffness(k))

    def call(a: ufl.Form) -> Callable[[], object]:
        estimate = (
            functools.partial(goal_estimate, goal=uh * ufl.dx) if goal else guaranteed_estimate
        )
        return functools.partial(estimate, a == plate.load, uh, plate.bcs)

    forms = [
        sum(plate.stiffness(make(value), dx(tag)) for tag, value in enumerate(values.tolist()))
        for make in (float, functools.partial(fem.Constant, mesh))
    ]
    function, *tagged = harness.best_times(*map(call, [whole, *forms]))
    return [each / function for each in tagged]


def conditional_over_function(degree: int) -> float:
    """The time with a ``conditional`` that jumps along facets, over that with a Function."""
    plate = Plate(mesh := dolfinx.mesh.create_unit_square(harness.MPI.COMM_WORLD, 388, 388), degree)
    k = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    k.interpolate(lambda x: np.where(x[0] < 0.5, 1, 10))
    uh, switch = plate.solve(plate.stiffness(k)), ufl.SpatialCoordinate(mesh)[0] < 0.5
    calls = [
        functools.partial(guaranteed_estimate, plate.stiffness(each) == plate.load, uh, plate.bcs)
        for each in (k, ufl.conditional(switch, 1, 10))
    ]
    function, conditional = harness.best_times(*calls)
    return conditional / function


def main() -> None:
    """Print one row for each mesh and degree, with the targets in brackets."""
    harness.report(f"{'over a DG0 Function':22}{'200 tags (2)':>20}{'goal, 20 tags (1.3)':>20}")
    harness.report(f"{'':22}" + f"{'numbers':>10}{'Constants':>10}" * 2)
    for make in (harness.structured, harness.unstructured):
        mesh = make(2, 100_000)
        for degree in (1, 2):
            ratios = tags_over_function(mesh, degree, 200, False)
            ratios += tags_over_function(mesh, degree, 20, True)
            harness.report(f"P{degree} {make.__name__:19}" + "".join(f"{x:10.2f}" for x in ratios))
    for degree in (1, 2):
        ratio = conditional_over_function(degree)
        harness.report(f"P{degree}, a conditional along facets {ratio:.2f}")


if __name__ == "__main__":
    main()
