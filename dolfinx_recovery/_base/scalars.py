"""Real data in complex types, as DOLFINx's complex builds hold it.

The methods work in real numbers. At the package's boundary, such data is replaced by real copies,
and the Functions of the result are made complex again.
"""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Iterator, Mapping, ValuesView
from typing import Any, TypeVar, cast

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from dolfinx import fem, la
from ufl.corealg.traversal import unique_pre_traversal

from dolfinx_recovery._base.collective import largest, reduce
from dolfinx_recovery._base.compat import unwrapped

SCALAR = np.complex128 if dolfinx.default_scalar_type == np.complex128 else np.float64
"""The type in which the users of this build expect a ready-made problem and its solution."""

_ROUNDING = 64 * np.finfo(float).eps
_Decorated = TypeVar("_Decorated", bound=Callable[..., Any])


def in_real_numbers(target: _Decorated) -> _Decorated:
    """Have a function, or a class, see real copies of its complex arguments.

    If there were any, the Functions that it returns are complex. An instance keeps its copies, and
    brings them up to date when a public method is called, or when it is itself such an argument.
    """
    if not inspect.isclass(target):
        return cast(_Decorated, _wrapped(target))
    for name, method in list(vars(target).items()):
        if inspect.isfunction(method) and (name == "__init__" or not name.startswith("_")):
            setattr(target, name, _wrapped(method))
    return cast(_Decorated, target)


def _wrapped(function: Callable[..., Any]) -> Callable[..., Any]:
    names = list(inspect.signature(function).parameters)

    @functools.wraps(function)
    def call(*positional: Any, **keywords: Any) -> Any:
        copies = RealCopies()
        if SCALAR == np.complex128 and MPI.COMM_WORLD.size > 1:
            copies.comm = _check_alike(names, dict(zip(names, positional, strict=False)) | keywords)
        head = [copies.of(*pair) for pair in zip(positional, names, strict=False)]
        keywords = {name: copies.of(value, name) for name, value in keywords.items()}
        if function.__name__ == "__init__":
            head[0]._real_copies = copies
        result = function(*head, *positional[len(head) :], **keywords)
        return in_type(result, np.complex128) if copies else result

    return call


class RealCopies:
    """Real copies of complex Functions, Constants and conditions. True if it has met any.

    All is collective, and raises `NotImplementedError` for a value with an imaginary part.
    """

    comm: MPI.Comm | None = None

    def __init__(self) -> None:
        self._copies: dict[Any, Any] = {}
        self._updates: list[Callable[[], None]] = []

    def __bool__(self) -> bool:
        return bool(self._updates)

    def update(self) -> None:
        """Take the present values of the originals."""
        for update in self._updates:
            update()

    def of(self, value: Any, name: str) -> Any:
        """An argument with all that is complex in it replaced, or itself if nothing is."""
        match value:
            case complex() | np.ndarray(dtype=np.complex128):
                return _real_part(np.asarray(value), name, MPI.COMM_SELF)[()]
            case fem.Function() | fem.Constant() | fem.DirichletBC():
                return self._copy(value, name)
            case ufl.Form() | ufl.core.expr.Expr():
                return self._rewritten(value, name)
            case ufl.equation.Equation():
                sides = self.of(both := (value.lhs, value.rhs), name)
                return value if sides is both else ufl.equation.Equation(*sides)
            case Iterator():
                return self.of(list(value), name)
            case list() | tuple() | set() | ValuesView():
                items = [self.of(item, name) for item in value]
                same = all(new is old for new, old in zip(items, value, strict=True))
                return value if same else items
            case Mapping():
                items = self.of(values := list(value.values()), name)
                return value if items is values else dict(zip(value, items, strict=True))
        if fields := _fields(value):
            changed = self.of(fields, name)
            return value if changed is fields else dataclasses.replace(value, **changed)
        if kept := getattr(value, "_real_copies", None):
            self._keep(kept.update)
        return value

    def _keep(self, update: Callable[[], None]) -> None:
        update()
        self._updates.append(update)

    def _rewritten(self, expression: Any, name: str) -> Any:
        is_form = isinstance(expression, ufl.Form)
        roots = [i.integrand() for i in expression.integrals()] if is_form else [expression]
        nodes = [node for root in roots for node in unique_pre_traversal(root)]
        if any(isinstance(node, ufl.classes.ComplexValue) for node in nodes):
            raise _refusal(name)
        # In the order of their making, which the cache key of a compiled form depends on.
        leaves = [node for node in nodes if isinstance(node, fem.Function | fem.Constant)]
        changes = {node: ufl.zero(node.ufl_shape) for node in nodes if _is_imag(node)}
        for leaf in sorted(leaves, key=lambda leaf: leaf.count()):
            what = f"the Function {leaf.name!r}" if isinstance(leaf, fem.Function) else "a Constant"
            if (copy := self._copy(leaf, f"{what} in {name}")) is not leaf:
                changes[leaf] = copy
        return ufl.replace(expression, changes) if changes else expression

    def _copy(self, source: Any, name: str) -> Any:
        if source in self._copies:
            return self._copies[source]
        if not _is_complex(source):
            return source
        if isinstance(source, fem.Function):
            copy, update = _copy_function(source, name)
        elif isinstance(source, fem.Constant):
            copy, update = _copy_constant(source, name)
        else:
            copy, update = _copy_condition(source, name)
        self._keep(update)
        self._copies[source] = copy
        return copy


class _Census(RealCopies):
    """Finds what would be copied, and a communicator, without communicating."""

    def __init__(self) -> None:
        super().__init__()
        self.found: set[int] = set()

    def count(self, value: Any, name: str) -> int:
        """The number of copies that an argument needs."""
        self.found.clear()
        self.of(value, name)
        return len(self.found)

    def of(self, value: Any, name: str) -> Any:
        if isinstance(value, Iterator | np.ndarray):
            return value
        self.comm = self.comm or _comm_of(value)
        return super().of(value, name)

    def _keep(self, update: Callable[[], None]) -> None:
        """Updates are collective."""

    def _copy(self, source: Any, name: str) -> Any:
        self.comm = self.comm or _comm_of(source)
        if _is_complex(source):
            self.found.add(id(source))
        return source


def _check_alike(names: list[str], arguments: dict[str, Any]) -> MPI.Comm | None:
    """Raise where only some ranks would make a copy, and wait. Returns the arguments' comm."""
    census = _Census()
    counts = np.array([census.count(arguments.get(name), name) for name in names])
    if census.comm is not None:
        most, least = reduce(census.comm, [counts, -counts], MPI.MAX)
        if len(unlike := np.flatnonzero(most != -least)):
            raise TypeError(
                f"{names[unlike[0]]} must be the same kind of object on all ranks, with as many "
                "Functions, Constants and conditions from dirichletbc on each."
            )
    return census.comm


def _comm_of(value: Any) -> MPI.Comm | None:
    match value:
        case dolfinx.mesh.Mesh():
            return value.comm
        case fem.FunctionSpace():
            return value.mesh.comm
        case fem.Function() | fem.DirichletBC():
            return value.function_space.mesh.comm
        case ufl.Form() if value.integrals():
            return getattr(value.integrals()[0].ufl_domain().ufl_cargo(), "comm", None)
    return getattr(getattr(value, "_real_copies", None), "comm", None)


def _is_complex(source: Any) -> bool:
    return type(unwrapped(source)).__name__.endswith("complex128")


def in_type(result: Any, scalar: type) -> Any:
    """A result with its real Functions in this scalar type. Collective."""
    if scalar == np.float64:
        return result
    if isinstance(result, fem.Function) and result.x.array.dtype == np.float64:
        function = _function_like(result, scalar)
        function.x.array[:] = result.x.array
        return function
    if type(result) in (tuple, list):
        return type(result)(in_type(item, scalar) for item in result)
    if fields := _fields(result):
        return dataclasses.replace(result, **{k: in_type(v, scalar) for k, v in fields.items()})
    return result


def _fields(value: Any) -> dict[str, Any]:
    """Those of a dataclass, such as an estimate, and none of anything else."""
    fields = dataclasses.fields(value) if dataclasses.is_dataclass(type(value)) else ()
    return {field.name: getattr(value, field.name) for field in fields}


def _is_imag(node: Any) -> bool:
    return isinstance(node, ufl.classes.Imag) and not node.ufl_free_indices


def _function_like(source: fem.Function, scalar: type) -> fem.Function:
    """With a vector of its own, since a part of a mixed Function has that of the whole."""
    vector = la.vector(source.x.index_map, source.x.block_size, scalar)
    return fem.Function(source.function_space, vector, source.name, scalar)


def _copy_function(source: fem.Function, name: str) -> tuple[Any, Callable[[], None]]:
    copy = _function_like(source, np.float64)

    def update() -> None:
        copy.x.array[:] = _real_part(source.x.array, name, source.function_space.mesh.comm)

    return copy, update


def _copy_constant(source: fem.Constant, name: str) -> tuple[Any, Callable[[], None]]:
    copy = fem.Constant(source.ufl_domain(), np.zeros(source.ufl_shape))
    mesh = source.ufl_domain().ufl_cargo()

    def update() -> None:
        copy.value = _real_part(source.value, name, MPI.COMM_SELF if mesh is None else mesh.comm)

    return copy, update


def _copy_condition(source: fem.DirichletBC, name: str) -> tuple[Any, Callable[[], None]]:
    """In C++ objects, which are all that a condition gives back."""
    cpp, space, given = dolfinx.cpp.fem, unwrapped(source.function_space), unwrapped(source.g)
    dofs, dofmap = source.dof_indices()[0].copy(), space.dofmap
    if not hasattr(given, "x"):
        constant = cpp.Constant_float64(np.zeros(given.value.shape))
        copy = cpp.DirichletBC_float64(constant, dofs[:: dofmap.bs] // dofmap.bs, space)

        def update() -> None:
            constant.value[...] = _real_part(given.value, name, space.mesh.comm)

        return fem.DirichletBC(copy), update

    # The values may be in another space, such as a collapsed one, with other numbers for the dofs.
    size = (dofmap.index_map.size_local + dofmap.index_map.num_ghosts) * dofmap.index_map_bs
    numbers = np.zeros(size, dtype=np.int32)
    numbers[_unrolled(dofmap)] = _unrolled(given.function_space.dofmap)
    vector = la.vector(given.x.index_map, given.x.bs, np.float64)
    function = cpp.Function_float64(given.function_space, unwrapped(vector))
    copy = cpp.DirichletBC_float64(function, [dofs, numbers[dofs]], space)

    def update_values() -> None:
        source.set(values := np.zeros(size, dtype=np.complex128))
        vector.array[:] = given.x.array.real
        vector.array[numbers[dofs]] = _real_part(values[dofs], name, space.mesh.comm)

    return fem.DirichletBC(copy), update_values


def _unrolled(dofmap: Any) -> np.ndarray:
    return (dofmap.map()[:, :, None] * dofmap.bs + np.arange(dofmap.bs)).ravel()


def _real_part(values: np.ndarray, name: str, comm: MPI.Comm) -> np.ndarray:
    """Values that are not finite are passed on as NaN, for the checks that name those."""
    finite = np.isfinite(values)
    sizes = [largest(comm, np.abs(part[finite])) for part in (values.real, values.imag)]
    if sizes[1] > _ROUNDING * sizes[0]:
        raise _refusal(name, f", with imaginary parts of up to {sizes[1]:.2g}")
    return np.where(finite, values.real, np.nan)


def _refusal(name: str, detail: str = "") -> NotImplementedError:
    return NotImplementedError(
        f"{name} is complex{detail}, and this method is for real problems. If that is a solver's "
        "noise, set it to zero; for a complex field, use recovery_estimate."
    )
