"""Any equation as a residual in its unknowns, with no look at what its terms mean."""

import math
from collections.abc import Callable, Iterable
from numbers import Number
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives

from dolfinx_recovery._base.checks import check_function, communicator, describe, lives_on
from dolfinx_recovery._base.collective import anywhere, largest, together
from dolfinx_recovery._base.compat import unwrapped
from dolfinx_recovery._base.forms.validation import same_space, sides_of
from dolfinx_recovery._base.scalars import RealCopies
from dolfinx_recovery._base.systems.fields import field_dofs, fields_of, piece_of, pieces_of


class System:
    """The caller's equation, solution and conditions, checked. Making one is collective.

    Attributes:
        functions: The solution, or one Function for each block of a `ufl.MixedFunctionSpace`.
        given: The caller's Functions. They may also be the collapsed parts of a mixed one.
        sides: The forms, with their derivatives expanded, each with its sign in the residual.
        iterates: Whether they are written in the solution, and not in a trial function.
        bcs: For each of ``functions``, the conditions on it or its parts.
    """

    def __init__(self, equation: Any, uh: Any, bcs: Any) -> None:
        self.functions = list(uh) if isinstance(uh, list | tuple) and uh else [uh]
        self.given, self.comm = self.functions, communicator(*self.functions)
        with together(self.comm):
            self.sides = sides_of(equation)
            for function in self.functions:
                check_function(function, "uh", allow_complex=True)
                if len(function.function_space.component()):
                    raise ValueError("uh is a part of a mixed Function: pass the whole one.")
            self.mesh = self.functions[0].function_space.mesh
            self.functions = self._joined() or self.functions
            self._check_forms()
            self.sides = [(expand_derivatives(form), sign) for form, sign in self.sides]
            self._bcs = [] if bcs is None else list(bcs) if isinstance(bcs, Iterable) else [bcs]
            self.bcs = self._sorted(self._bcs)
        for count in map(len, self.bcs):
            if anywhere(self.comm, count != largest(self.comm, count)):
                raise ValueError("the ranks have different numbers of bcs: pass all on all ranks.")

    @property
    def shape(self) -> tuple[int, ...]:
        """That of an expression that stands for all `functions` as one."""
        shapes = [function.ufl_shape for function in self.functions]
        return shapes[0] if len(shapes) == 1 else (sum(map(math.prod, shapes)),)

    def name_of(self, bc: fem.DirichletBC) -> str:
        """What errors call a condition."""
        return f"bcs[{self._bcs.index(bc)}]"

    def check_goal(self, goal: Any) -> None:
        """Require a functional of the solution. Does not communicate."""
        if not isinstance(goal, ufl.Form):
            raise TypeError(
                f"goal must be a UFL functional such as `uh * dx`, not compiled, got "
                f"{describe(goal)}."
            )
        if goal.arguments() or not any(map(self.is_solution, goal.coefficients())):
            raise ValueError(
                "goal must be written in uh, with no test or trial function: `uh * dx`. For a "
                "part of a mixed Function, use ufl.split(uh) or uh.sub(i), not a collapsed copy."
            )
        if not lives_on(goal, self.mesh):
            raise ValueError("goal has a Function or a measure of another mesh: use that of uh.")

    def data_by_field(self, data: Any) -> list[Any]:
        """The caller's ``dirichlet_data`` for each field, or ``None``. Does not communicate."""
        shapes = [field.ufl_shape for field in fields_of(self.functions)]
        if data is None:
            return [None] * len(shapes)
        given = list(data) if isinstance(data, list | tuple) else [data]
        for each in given:
            if not isinstance(each, ufl.core.expr.Expr | Number | None):
                raise TypeError(
                    f"dirichlet_data must be a UFL expression, got {describe(each)}: write the "
                    "formula with ufl.SpatialCoordinate(mesh)."
                )
        given = [None if each is None else ufl.as_ufl(each) for each in given]
        if not all(each is None or lives_on(each, self.mesh) for each in given):
            raise ValueError("dirichlet_data belongs to another mesh: write it on the mesh of uh.")
        if [getattr(e, "ufl_shape", None) for e in given] == [self.shape]:
            return pieces_of(given[0], shapes)
        if len(given) != len(shapes) or any(
            each is not None and each.ufl_shape != shape
            for each, shape in zip(given, shapes, strict=True)
        ):
            raise ValueError(
                "dirichlet_data must have the shape of uh, or be a list with an expression or None "
                f"for each of its fields, whose shapes are {shapes}."
            )
        return given

    def real_copies(self, *others: Any) -> RealCopies | None:
        """Copies of all that has a complex type, or ``None`` if anything is truly complex."""
        copies = RealCopies()
        try:
            copies.of([self.functions, [form for form, _ in self.sides], others], "the problem")
            for function, bcs in zip(self.functions, self.bcs, strict=True):
                values = np.zeros_like(function.x.array)
                for bc in bcs:
                    bc.set(values)
                if anywhere(self.comm, values.imag):
                    return None
        except NotImplementedError:
            if not all(np.iscomplexobj(function.x.array) for function in self.functions):
                raise TypeError(
                    "the problem has complex data, but uh is real: give it dtype=np.complex128."
                ) from None
            return None
        return copies

    def is_solution(self, leaf: Any) -> bool:
        """Whether a terminal is the solution, or a view of a part such as ``uh.sub(0)``."""
        return self._find(leaf) is not None

    def rewritten(self, form: ufl.Form, unknown: Any, test: Any = None) -> ufl.Form:
        """A side of the equation, or a goal, in expressions for all `functions` as one."""
        shapes = [function.ufl_shape for function in self.functions]
        wholes = [test, unknown]
        changes = {
            a: pieces_of(wholes[a.number()], shapes)[a.part() or 0] for a in form.arguments()
        }
        if self.iterates or not form.arguments():  # beside a trial function, uh is data
            for leaf in filter(self.is_solution, form.coefficients()):
                changes[leaf] = self.standing_for(leaf, unknown)
        return with_integrands(form, lambda e: ufl.replace(e, changes))

    def standing_for(self, leaf: Any, unknown: Any) -> Any:
        """The piece of an expression for all `functions` that a part of the solution is."""
        block = self._find(leaf)
        assert block is not None
        whole = pieces_of(unknown, [function.ufl_shape for function in self.given])[block]
        space, start = self.given[block].function_space, 0
        if not len(path := leaf.function_space.component()):
            return whole
        for k in path:
            start += sum(math.prod(ufl.TestFunction(space.sub(i)).ufl_shape) for i in range(k))
            space = space.sub(k)
        return piece_of(whole, start, leaf.ufl_shape)

    def _find(self, leaf: Any) -> int | None:
        if not isinstance(leaf, fem.Function):
            return None
        vectors = [unwrapped(function.x) for function in self.given]
        return next((k for k, x in enumerate(vectors) if x is unwrapped(leaf.x)), None)

    def _joined(self) -> list[fem.Function]:
        """The Function of the equation's mixed space, if its parts were given."""
        tests = [a for form, _ in self.sides for a in form.arguments() if a.part() is None]
        if len(self.given) == 1 or not tests or not lives_on(tests[0], self.mesh):
            return []
        space = tests[0].ufl_function_space()
        if list(space.ufl_element().sub_elements) != [f.ufl_element() for f in self.given]:
            return []
        whole = fem.Function(space, dtype=self.given[0].x.array.dtype)
        for part, field in zip(fields_of(space), fields_of(self.given), strict=True):
            whole.x.array[field_dofs(part)] = field.x.array[field_dofs(field.function_space)]
        return [whole]

    def _check_forms(self) -> None:
        forms = [form for form, _ in self.sides]
        if not all(lives_on(each, self.mesh) for each in (*forms, *self.functions)):
            raise NotImplementedError(
                "the forms and uh are not all on one mesh: pass the form's own solution, and "
                "interpolate coefficients onto its mesh."
            )
        arguments = {argument for form in forms for argument in form.arguments()}
        numbers = {argument.number() for argument in arguments}
        if not all(form.arguments() for form in forms) or not {0} <= numbers <= {0, 1}:
            raise ValueError("the equation needs a test function: pass `a == L` or `F == 0`.")
        if {a.part() or 0 for a in arguments} != set(range(len(self.functions))):
            raise ValueError(
                "uh must have one Function for each block of the equation: for a "
                "ufl.MixedFunctionSpace, pass the list of them."
            )
        for argument in arguments:
            space = self.functions[argument.part() or 0].function_space
            if not same_space(argument.ufl_function_space(), space):
                raise ValueError(
                    "the form's test and trial functions must be from the space of uh: pass the "
                    "form's own solution."
                )
        self.iterates = 1 not in numbers
        coefficients = [f for form in forms for f in form.coefficients()]
        if self.iterates and not any(map(self.is_solution, coefficients)):
            raise ValueError(
                "the equation has neither a trial function nor uh: pass the Function that F was "
                "written in."
            )
        for function in coefficients:
            check_function(function, f"the coefficient {function}", allow_complex=True)

    def _sorted(self, bcs: Any) -> list[list[fem.DirichletBC]]:
        found: list[list[fem.DirichletBC]] = [[] for _ in self.functions]
        spaces = [function.function_space for function in self.functions]
        for bc in bcs:
            if not isinstance(bc, fem.DirichletBC):
                raise TypeError(f"bcs must be made by dolfinx.fem.dirichletbc, got {describe(bc)}.")
            own = unwrapped(bc.function_space)
            owners = [k for k, space in enumerate(spaces) if unwrapped(space).contains(own)]
            owners = owners or [k for k, space in enumerate(spaces) if same_space(own, space)]
            if not owners:
                raise ValueError(
                    "one of bcs belongs to another mesh or space than uh: make it with that space "
                    "or a part of it, as in dirichletbc(g, dofs, W.sub(0))."
                )
            found[owners[0]].append(bc)
        return found


def with_integrands(form: ufl.Form, change: Callable[[Any], Any]) -> ufl.Form:
    """A form with each integrand changed."""
    return ufl.Form([each.reconstruct(change(each.integrand())) for each in form.integrals()])
