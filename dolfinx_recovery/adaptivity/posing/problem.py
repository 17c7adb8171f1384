"""The user's forms and conditions, taken apart into what can be carried and put together again."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags
from ufl.corealg.traversal import traverse_unique_terminals

from dolfinx_recovery._base.checks import check_tags, describe, lives_on
from dolfinx_recovery._base.collective import together
from dolfinx_recovery._base.forms.regions import tagged_facets
from dolfinx_recovery._base.forms.weak_form import WeakForm
from dolfinx_recovery._base.functions import real_function
from dolfinx_recovery._base.mesh.halo import Halo
from dolfinx_recovery.adaptivity.posing.conditions import (
    Condition,
    closures_of,
    interpolated,
    read_conditions,
)
from dolfinx_recovery.adaptivity.refinement import Refinement
from dolfinx_recovery.adaptivity.transfer import check_transferable


class Posed(NamedTuple):
    """The problem on one mesh, as the estimators take it."""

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
        coefficients: The user's Functions, in that order.
        conditions: The conditions on the first mesh.
        iterates: Whether the equation is written in the solution, as ``F == 0`` is.
    """

    def __init__(
        self, equation: Any, uh: Any, bcs: Any, goal: Any, data: Any, tags: Sequence[MeshTags]
    ) -> None:
        form = WeakForm(equation, uh, bcs, vectors=True)  # refuses what no estimator could read
        mesh, self._uh = form.mesh, uh
        self._sides, self._goal, self._data = (equation.lhs, equation.rhs), goal, data
        with together(mesh.comm):
            self._check_options(mesh)
            sides = [side for side in self._sides if isinstance(side, ufl.Form)]
            self.iterates = all(len(side.arguments()) < 2 for side in sides)
            self._measures = _measures_of(sides if goal is None else [*sides, goal], mesh)
            self._leaves = _leaves_of([*sides, goal, data])
            known = _leaves_of([data] if self.iterates else [*sides, data]) | (self._leaves - {uh})
            functions = [leaf for leaf in known if isinstance(leaf, ufl.Coefficient)]
            # In the order of their making, which the cache key of a compiled form depends on.
            self.coefficients = sorted(functions, key=lambda function: function.count())
            for function in self.coefficients:
                check_transferable(function, mesh, f"the coefficient {str(function)!r}")

        tagged = tagged_facets(form.halo, form.terms)
        tagged = np.zeros(form.halo.facets.count, dtype=bool) if tagged is None else tagged
        self.conditions = read_conditions(uh.function_space, form.supports.bcs, form.halo, tagged)
        held = [(each, bc.name) for bc in self.conditions for each in bc.tags]
        self._measures = [each for each in self._measures if all(each is not t for t in tags)]
        self._given = [*tags, *self._measures]
        self.names = [f"tags[{k}]" for k in range(len(tags))]
        self.names += ["the measure's tags"] * len(self._measures) + [name for _, name in held]
        values = [bc.value for bc in self.conditions if isinstance(bc.value, fem.Function)]
        copies = [*map(_copy, self.coefficients), *values, *([_copy(uh)] if self.iterates else [])]
        self.start = Refinement(mesh, (*self._given, *(each for each, _ in held)), tuple(copies))

    def on(self, state: Refinement) -> Posed:
        """The problem on a mesh, given what has been carried there from `start`."""
        mesh, tags, functions = state.mesh, iter(state.tags), iter(state.functions)
        subdomains = {id(old): next(tags) for old in self._given}
        changes = {old: next(functions) for old in self.coefficients}
        conditions = [
            bc._replace(
                tags=tuple(next(tags) for _ in bc.tags),
                value=next(functions) if isinstance(bc.value, fem.Function) else bc.value,
            )
            for bc in self.conditions
        ]
        uh = next(functions, None)
        if uh is None:
            uh = real_function(fem.functionspace(mesh, self._uh.ufl_element()), self._uh.name)
        for leaf in self._leaves - changes.keys():
            changes[leaf] = _leaf_on(leaf, uh)
        solved = changes | {self._uh: uh}

        def rewritten(form: Any, changes: dict) -> Any:
            return _form_on(form, mesh, changes, subdomains) if isinstance(form, ufl.Form) else 0

        sides = (rewritten(side, solved if self.iterates else changes) for side in self._sides)
        goal = None if self._goal is None else rewritten(self._goal, solved)
        data = None if self._data is None else ufl.replace(ufl.as_ufl(self._data), changes)
        bcs, facets = _imposed(conditions, uh.function_space, data)
        return Posed(ufl.equation.Equation(*sides), uh, bcs, goal, data, facets)

    def _check_options(self, mesh: Mesh) -> None:
        goal, data, shape = self._goal, self._data, self._uh.ufl_shape
        if not isinstance(goal, ufl.Form | None):
            raise TypeError(
                f"goal must be a UFL functional such as `uh * dx`, got {describe(goal)}."
            )
        if goal is not None and (goal.arguments() or self._uh not in goal.coefficients()):
            raise ValueError("goal must be written in uh, with no test or trial function.")
        if not isinstance(data, ufl.core.expr.Expr | int | float | np.number | None):
            raise TypeError(
                f"dirichlet_data must be a UFL expression, got {describe(data)}: write the formula "
                "with ufl.SpatialCoordinate(mesh)."
            )
        if data is not None and (found := ufl.as_ufl(data).ufl_shape) != shape:
            raise ValueError(f"dirichlet_data must have the shape of uh, {shape}, not {found}.")
        for name, value in (("goal", goal), ("dirichlet_data", data)):
            if isinstance(value, ufl.Form | ufl.core.expr.Expr) and not lives_on(value, mesh):
                raise ValueError(f"{name} belongs to another mesh: write it on the mesh of uh.")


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


def _leaf_on(leaf: Any, uh: fem.Function) -> Any:
    space = uh.function_space
    if isinstance(leaf, ufl.Coefficient):
        return uh
    if isinstance(leaf, ufl.Argument):
        return ufl.Argument(space, leaf.number())
    if isinstance(leaf, ufl.Constant):
        constant = fem.Constant(space.mesh, np.array(leaf.value, dtype=np.float64))
        # UFL sorts Constants by their numbers as text, so other numbers could mean another form.
        ufl.Constant.__init__(constant, space.mesh, leaf.ufl_shape, leaf.count())
        return constant
    return type(leaf)(space.mesh)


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


def _imposed(
    conditions: list[Condition], space: fem.FunctionSpace, data: Any
) -> tuple[list[fem.DirichletBC], np.ndarray | None]:
    """DOLFINx's conditions, and their facets if a list of those says all."""
    if not conditions:
        return [], None
    closures, dim, bcs = closures_of(space, Halo(space.mesh, 0)), space.mesh.topology.dim, []
    for bc in conditions:
        blocks = bc.blocks(closures)
        if data is not None and any(each.dim >= dim - 1 for each in bc.tags):
            bc = bc._replace(value=interpolated(data, space, closures, blocks))
        bcs += bc.imposed(space, blocks)
    tags = [each for bc in conditions for each in bc.tags]
    if space.value_shape or any(each.dim != dim - 1 for each in tags):
        return bcs, None
    return bcs, np.unique(np.concatenate([each.indices for each in tags]))


def _copy(function: fem.Function) -> fem.Function:
    """With ghosts that are up to date."""
    copy = function.copy()
    copy.name = function.name
    copy.x.scatter_forward()
    return copy
