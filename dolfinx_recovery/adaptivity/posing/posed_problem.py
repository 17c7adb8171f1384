"""The user's forms and conditions, taken apart into what can be carried and put together again."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags
from ufl.corealg.traversal import traverse_unique_terminals

from dolfinx_recovery._base.checks import check_function, check_tags
from dolfinx_recovery._base.collective import together
from dolfinx_recovery._base.mesh.halo import Halo
from dolfinx_recovery._base.systems.fields import joined, pieces_of
from dolfinx_recovery._base.systems.system import System
from dolfinx_recovery.adaptivity.posing.carrying import (
    check_carriable,
    copy_into,
    on_its_own,
    put_together,
    taken_apart,
)
from dolfinx_recovery.adaptivity.posing.conditions import Condition, read_conditions
from dolfinx_recovery.adaptivity.refining.refinement import Refinement


class Posed(NamedTuple):
    """The problem on one mesh, as the estimators take it. Blocks have become a mixed space."""

    equation: ufl.equation.Equation
    uh: fem.Function
    bcs: list[fem.DirichletBC]
    goal: ufl.Form | None
    dirichlet_data: Any
    dirichlet_facets: np.ndarray | None


class Problem:
    """The arguments of `solve_to_tolerance`, which are only read. All is collective.

    Attributes:
        start: The first mesh, with all that is carried. The tags are the user's, the measures' and
            the conditions'. The Functions are the coefficients, the conditions' values, and the
            solution if the equation is written in it.
        names: What errors call each of those tags.
        coefficients: The user's Functions, as `taken_apart` gives them.
        unknowns: The number of Functions that the solution is carried in.
        conditions: The conditions on the first mesh.
        complex_types: Whether the user's objects have a complex type, whatever their values are.
    """

    def __init__(
        self, equation: Any, uh: Any, bcs: Any, goal: Any, data: Any, tags: Sequence[MeshTags]
    ) -> None:
        self._system = system = System(equation, uh, bcs)
        mesh, sides = system.mesh, [form for form, _ in system.sides]
        self._sides, self._goal = (equation.lhs, equation.rhs), goal
        self._blocked = uh is not system.functions[0]
        with together(mesh.comm):
            if goal is not None:
                system.check_goal(goal)
            self._data = system.data_by_field(data)
            measures = _measures_of(sides if goal is None else [*sides, goal], mesh)
            self._leaves = _leaves_of([*self._sides, goal, *self._data])
            given = _leaves_of(self._data if system.iterates else [*self._sides, *self._data])
            given |= {leaf for leaf in self._leaves if not system.is_solution(leaf)}
            functions = [leaf for leaf in given if isinstance(leaf, ufl.Coefficient)]
            # In the order of their making, which the cache key of a compiled form depends on.
            self._functions = sorted(functions, key=lambda function: function.count())
            for function in self._functions:
                check_function(function, f"the coefficient {function}", allow_complex=True)
                check_carriable(function, f"the coefficient {str(function)!r}")
            check_carriable(system.functions, "uh")
        copies = system.real_copies(goal, self._data)
        self._scalar: type = np.complex128 if copies is None else np.float64
        self.complex_types = copies is None or bool(copies)

        self.conditions = read_conditions(system, self._scalar)
        held = [(each, bc.name) for bc in self.conditions for each in bc.tags]
        unnamed = [each for each in measures if all(each is not t for t in tags)]
        self._given = [*tags, *unnamed]
        self._of_measures = [k for k, t in enumerate(self._given) if any(t is m for m in measures)]
        self.names = [f"tags[{k}]" for k in range(len(tags))]
        self.names += ["the measure's tags"] * len(unnamed) + [name for _, name in held]
        values = [bc.value for bc in self.conditions if isinstance(bc.value, fem.Function)]
        self.coefficients = [each for f in self._functions for each in self._taken_apart(f)]
        starts = [each for f in system.functions * system.iterates for each in self._taken_apart(f)]
        self.unknowns, carried = len(starts), (*self.coefficients, *values, *starts)
        self.start = Refinement(mesh, (*self._given, *(each for each, _ in held)), carried)

    def on(self, state: Refinement) -> Posed:
        """The problem on a mesh, given what has been carried there from `start`."""
        system, scalar = self._system, self._scalar
        mesh, tags, functions = state.mesh, iter(state.tags), iter(state.functions)
        subdomains = {id(old): next(tags) for old in self._given}
        changes = {
            old: put_together(functions, old.ufl_element(), mesh, old.name, scalar)
            for old in self._functions
        }
        conditions = [
            bc._replace(
                tags=tuple(next(tags) for _ in bc.tags),
                value=next(functions) if isinstance(bc.value, fem.Function) else bc.value,
            )
            for bc in self.conditions
        ]
        element, name = (
            joined([f.ufl_element() for f in system.functions]),
            system.functions[0].name,
        )
        if system.iterates:
            uh = put_together(functions, element, mesh, name, scalar)
        else:
            uh = fem.Function(fem.functionspace(mesh, element), name=name, dtype=scalar)
        solution = {f: system.standing_for(f, uh) for f in filter(system.is_solution, self._leaves)}
        changes |= {old: self._leaf_on(old, uh) for old in self._leaves - {*changes, *solution}}
        solved = changes | solution

        def rewritten(form: Any, changes: dict) -> Any:
            return _form_on(form, mesh, changes, subdomains) if isinstance(form, ufl.Form) else 0

        sides = (rewritten(side, solved if system.iterates else changes) for side in self._sides)
        goal = None if self._goal is None else rewritten(self._goal, solved)
        data = [None if each is None else ufl.replace(each, changes) for each in self._data]
        halo = Halo(mesh, 0)
        bcs = [each for bc in conditions for each in bc.imposed(uh, halo, data[bc.field])]
        whole = data[0] if len(data) == 1 or all(each is None for each in data) else data
        return Posed(
            ufl.equation.Equation(*sides), uh, bcs, goal, whole, _facets_of(conditions, uh)
        )

    def keep(self, uh: fem.Function, state: Refinement) -> None:
        """Have a solution carried on from its mesh, as the next start of Newton's method."""
        if self.unknowns:
            starts = state.functions[-self.unknowns :]
            for start, part in zip(starts, self._taken_apart(uh), strict=True):
                copy_into(start, part)

    def regions(self, state: Refinement) -> MeshTags | None:
        """The cell tags of the measures, which usually are materials."""
        dim = state.mesh.topology.dim
        return next((state.tags[k] for k in self._of_measures if state.tags[k].dim == dim), None)

    def as_given(self, uh: fem.Function) -> Any:
        """A posed problem's solution, as a list if the user's was one."""
        functions = self._system.given
        if not self._blocked or len(functions) == 1:
            return [uh] if self._blocked else uh
        blocks = [on_its_own(uh.function_space.sub(k), uh.x.array) for k in range(len(functions))]
        for block, function in zip(blocks, functions, strict=True):
            block.name = function.name
        return blocks

    def _taken_apart(self, function: fem.Function) -> list[fem.Function]:
        return taken_apart(function, self._scalar)

    def _leaf_on(self, leaf: Any, uh: fem.Function) -> Any:
        space = uh.function_space
        if isinstance(leaf, ufl.Argument):
            shapes = [function.ufl_shape for function in self._system.functions]
            return pieces_of(ufl.Argument(space, leaf.number()), shapes)[leaf.part() or 0]
        if isinstance(leaf, ufl.Constant):
            value = leaf.value if self._scalar == np.complex128 else leaf.value.real
            constant = fem.Constant(space.mesh, np.array(value, dtype=self._scalar))
            # UFL sorts Constants by their numbers as text, so others could mean another form.
            ufl.Constant.__init__(constant, space.mesh, leaf.ufl_shape, leaf.count())
            return constant
        return type(leaf)(space.mesh)


def _measures_of(forms: Iterable[ufl.Form], mesh: Mesh) -> list[MeshTags]:
    found = [integral.subdomain_data() for form in forms for integral in form.integrals()]
    found = list({id(each): each for each in found if each is not None}.values())
    for each in found:
        if isinstance(each, list):
            raise NotImplementedError(
                "a measure whose subdomain_data is a list of entities cannot be carried: pass "
                "MeshTags."
            )
        check_tags(each, mesh, "the measure's tags")
    return found


def _leaves_of(items: Iterable[Any]) -> set[Any]:
    """The terminals that belong to a mesh, in any forms or expressions among the items."""
    kinds = ufl.Coefficient | ufl.Constant | ufl.Argument | ufl.classes.GeometricQuantity
    roots = [item for item in items if isinstance(item, ufl.core.expr.Expr)]
    roots += [
        i.integrand() for item in items if isinstance(item, ufl.Form) for i in item.integrals()
    ]
    leaves = {leaf for root in roots for leaf in traverse_unique_terminals(root)}
    return {leaf for leaf in leaves if isinstance(leaf, kinds)}


def _form_on(form: ufl.Form, mesh: Mesh, changes: dict, subdomains: dict) -> ufl.Form:
    return ufl.Form(
        [
            integral.reconstruct(
                integrand=ufl.replace(integral.integrand(), changes),
                domain=mesh.ufl_domain(),
                subdomain_data=subdomains.get(id(integral.subdomain_data())),
            )
            for integral in form.integrals()
        ]
    )


def _facets_of(conditions: list[Condition], uh: fem.Function) -> np.ndarray | None:
    """The facets of the conditions, if a list of those says all."""
    dim, tags = uh.function_space.mesh.topology.dim, [t for bc in conditions for t in bc.tags]
    if not tags or uh.ufl_shape or any(each.dim != dim - 1 for each in tags):
        return None
    return np.unique(np.concatenate([each.indices for each in tags]))
