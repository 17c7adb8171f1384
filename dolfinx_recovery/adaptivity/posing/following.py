"""Carry a problem's Functions to meshes that are made afresh from a geometry."""

from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags, meshtags

from dolfinx_recovery._base.collective import largest
from dolfinx_recovery._base.functions import real_function
from dolfinx_recovery._base.mesh.halo import Halo
from dolfinx_recovery.adaptivity.posing.conditions import Condition, closures_of
from dolfinx_recovery.adaptivity.posing.posed_problem import Problem
from dolfinx_recovery.adaptivity.refining.refinement import Refinement
from dolfinx_recovery.adaptivity.refining.transfer import function_like, rows_of
from dolfinx_recovery.adaptivity.remeshing.interpolation import Interpolator, owned_tags
from dolfinx_recovery.adaptivity.remeshing.locator import Locator
from dolfinx_recovery.adaptivity.remeshing.parametrised import Pieces
from dolfinx_recovery.adaptivity.steps import Remeshing
from dolfinx_recovery.estimate import Estimate

INTERPOLATED = (
    "The coefficient {!r} changes when it is interpolated to the new mesh: write it as a UFL "
    "expression."
)


class Following:
    """`Remeshing`, with the Functions of a problem. All is collective.

    Data always comes from the first mesh, so that the errors of interpolation do not add up.

    Attributes:
        start: The problem's, with all tags on the first mesh.
        reasons: Why the problem on the last mesh is not quite the user's.
    """

    def __init__(self, problem: Problem, geometry: Any, snap: Any) -> None:
        mesh, tags, functions = problem.start
        for bc in problem.conditions:
            if isinstance(bc.value, fem.Function) and bc.value.ufl_element().discontinuous:
                raise NotImplementedError(
                    f"the values of {bc.name} are not Lagrange's, and cannot follow a geometry: "
                    "make them zero, and pass the exact ones as dirichlet_data."
                )
        self._problem, self._first = problem, Interpolator(mesh)
        self._coefficients = functions[: len(problem.coefficients)]
        columns = [(each, f) for f in self._coefficients for each in _as_tags(f)]
        names = [*problem.names, *(f"the coefficient {f.name!r}" for _, f in columns)]
        all_tags = [*tags, *(each for each, _ in columns)]
        self._remeshing = Remeshing(geometry, mesh, all_tags, snap, names)
        self.start = problem.start._replace(tags=self._remeshing.tags[: len(tags)])
        self.reasons: tuple[str, ...] = ()

    def __call__(
        self, old: Refinement, estimate: Estimate, aim: float, max_cells: float
    ) -> Refinement | str:
        """The next mesh with all that the problem carries, or why there is none."""
        new = self._remeshing(old, estimate, aim, max_cells)
        if isinstance(new, str):
            return new
        count, conditions = len(old.tags), self._problem.conditions
        columns, functions, there = iter(new.tags[count:]), [], Interpolator(new.mesh)
        self.reasons = ()
        for function in self._coefficients:
            if _is_piecewise_constant(function):
                functions.append(_from_tags(function, new.mesh, columns))
            else:
                functions.append(self._first.onto(function, new.mesh))
                if _differ(function, there.onto(functions[-1], self._first.mesh)):
                    self.reasons += (INTERPOLATED.format(function.name),)
        held = iter(new.tags[count - sum(len(bc.tags) for bc in conditions) : count])
        for bc in conditions:
            tags = [next(held) for _ in bc.tags]
            if isinstance(bc.value, fem.Function):
                functions.append(self._trace(bc, bc.value, tags, there.halo))
        last, starts = Interpolator(old.mesh), len(old.functions) - self._problem.unknowns
        functions += [last.onto(function, new.mesh) for function in old.functions[starts:]]
        return Refinement(new.mesh, new.tags[:count], tuple(functions))

    def _trace(
        self, bc: Condition, values: fem.Function, tags: list[MeshTags], halo: Halo
    ) -> fem.Function:
        """The values at the nearest points that the condition held: others are not its own."""
        result, first = function_like(values, halo.mesh), self._first
        space = result.function_space
        closures = closures_of(space, halo)
        x = space.tabulate_dof_coordinates()
        for before, after in zip(bc.tags, tags, strict=True):
            blocks = np.flatnonzero(closures.of(after.dim, after.indices))
            pieces = Pieces.of(first.mesh, before.dim, owned_tags(before, first.halo)[0])
            nearest = Locator(first.halo, pieces).find(x[blocks]).points
            rows_of(result)[blocks] = first.values(values, nearest)
        result.x.scatter_forward()
        return result


def _is_piecewise_constant(function: fem.Function) -> bool:
    return function.ufl_element().embedded_superdegree == 0


def _as_tags(function: fem.Function) -> list[MeshTags]:
    """Each component of a DG0 Function as cell tags, and nothing of another Function."""
    if not _is_piecewise_constant(function):
        return []
    mesh, dofmap = function.function_space.mesh, function.function_space.dofmap
    columns = function.x.array.reshape(-1, dofmap.bs)[dofmap.list[:, 0]].T
    cells = np.arange(len(dofmap.list), dtype=np.int32)
    return [meshtags(mesh, mesh.topology.dim, cells, column.copy()) for column in columns]


def _from_tags(like: fem.Function, mesh: Mesh, columns: Any) -> fem.Function:
    function = real_function(fem.functionspace(mesh, like.ufl_element()), like.name)
    dofmap = function.function_space.dofmap
    for column, tags in zip(function.x.array.reshape(-1, dofmap.bs).T, columns, strict=False):
        column[dofmap.list[tags.indices, 0]] = tags.values
    function.x.scatter_forward()
    return function


def _differ(function: fem.Function, other: fem.Function) -> bool:
    """Whether two Functions of one mesh and element differ by more than rounding."""
    comm, values = function.function_space.mesh.comm, []
    for each in (function, other):
        dofmap = each.function_space.dofmap
        values.append(each.x.array.reshape(-1, dofmap.bs)[dofmap.list])
    return largest(comm, np.abs(values[0] - values[1])) > 1e-11 * largest(comm, np.abs(values[0]))
