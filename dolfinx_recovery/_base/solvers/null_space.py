"""The levels and rigid motions that a matrix leaves free, on each connected piece of a mesh."""

import functools
import itertools
from collections.abc import Callable

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, la
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives

from dolfinx_recovery._base.collective import reduce
from dolfinx_recovery._base.forms.load_balance import UnbalancedError
from dolfinx_recovery._base.functions import real_function
from dolfinx_recovery._base.mesh.halo import Halo
from dolfinx_recovery._base.mesh.pieces import FloatingPieces
from dolfinx_recovery._base.native.jit import compile_form
from dolfinx_recovery._base.systems.fields import fields_of

Product = Callable[[np.ndarray], np.ndarray]

# Of a sum of a matrix's entries, as a share of the sum of their sizes.
_ROUNDING = 2e-14


class NullSpace:
    """The test functions that no trial function does work on. All is collective.

    They are sought among the constants of a scalar space or of a mixed space's scalar parts, and
    the rigid motions of a vector space. Vectors hold the owned dofs, and several are columns.

    Args:
        space: The space of test and trial functions.
        transposed: Multiplies a vector by the transposed matrix.
        sizes: The same, with the absolute values of the entries.
        plain: Multiplies by the matrix. With it, trial functions are tried if no test one is free.

    Attributes:
        modes: On each piece, the columns that are not zero there are a basis. If nothing is
            free there is no column, and the object is false.
        of_tests: Whether the modes were found as test functions.
    """

    def __init__(
        self,
        space: fem.FunctionSpace,
        transposed: Product,
        sizes: Product,
        plain: Product | None = None,
    ) -> None:
        self._space, self._comm = space, space.mesh.comm
        self.modes, self.of_tests = motions_of(space), True
        if not self:
            return
        self._halo = Halo(space.mesh)
        self._dofs = self._halo.dofs(space)
        self._label_pieces()
        self._orthonormalise()

        # An entry that should be zero holds the rounding of the others in its cell.
        scale = self._largest_nearby(sizes(np.abs(self.modes).sum(axis=1)))
        free = self._without_work(transposed, scale)
        if not free.shape[1] and plain is not None:
            free, self.of_tests = self._without_work(plain, scale), False
        self.modes = free

    def _without_work(self, product: Product, scale: np.ndarray) -> np.ndarray:
        work = np.column_stack([product(mode) for mode in self.modes.T])
        work /= np.where(scale > 0, scale, 1)[:, None]
        work[np.abs(work).max(axis=1) < _ROUNDING] = 0
        values, vectors = np.linalg.eigh(self.products(work, work))
        free = values <= 1e-14 * values[:, -1:]
        modes = self._combine(self.modes, vectors * free[:, None])[:, free.any(axis=0)]
        if free.all() or not free.any():
            return modes
        # Beside a mode that is firmly held, those squares do not show one that a weak spring holds.
        energies = self.products(modes, np.column_stack([product(mode) for mode in modes.T]))
        sizes = self.products(np.abs(modes).sum(axis=1), scale)
        energies = (energies + energies.transpose(0, 2, 1)) / np.where(sizes > 0, 2 * sizes, 1)
        energies += ~free[:, free.any(axis=0), None] * np.eye(modes.shape[1])  # columns of zeros
        values, vectors = np.linalg.eigh(energies)
        free = np.abs(values) <= _ROUNDING
        return self._combine(modes, vectors * free[:, None])[:, free.any(axis=0)]

    def __bool__(self) -> bool:
        return self.modes.shape[1] > 0

    def products(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The products of all columns of one array with those of another, on each piece."""
        first, second = np.column_stack([first]).T, np.column_stack([second]).T
        sums = [[np.bincount(self._labels, u * v, self._count) for v in second] for u in first]
        return reduce(self._comm, sums).transpose(2, 0, 1)

    def sizes(self) -> np.ndarray:
        """For each dof, the size of each mode at its node. A component may be rounding alone."""
        block = self._space.dofmap.index_map_bs
        nodes = np.abs(self.modes).reshape(len(self.modes) // block, block, self.modes.shape[1])
        return np.repeat(nodes.max(axis=1), block, axis=0)

    def remove(self, vector: np.ndarray, directions: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """A vector, moved along ``directions`` until it is orthogonal to ``weights`` piecewise."""
        inverses = np.linalg.pinv(self.products(weights, directions))
        steps = inverses @ self.products(weights, vector)
        return vector - self._combine(np.column_stack([directions]), steps)[:, 0]

    @functools.cached_property
    def moments(self) -> np.ndarray:
        """The integrals of the modes against the basis functions."""
        mode, columns = real_function(self._space, "mode"), []
        form = compile_form(ufl.inner(mode, ufl.TestFunction(self._space)) * ufl.dx)
        for values in self.modes.T:
            mode.x.array[: len(values)] = values
            mode.x.scatter_forward()
            columns.append(_owned_vector(form))
        return np.column_stack(columns)

    def pins(self, stiffness: np.ndarray) -> np.ndarray:
        """Whether each dof is one of a least set that holds all pieces. Stiff ones are chosen."""
        first = self._space.dofmap.index_map.local_range[0] * self._space.dofmap.index_map_bs
        numbers = first + np.arange(len(stiffness), dtype=float)
        pinned, modes = np.zeros(len(stiffness), dtype=bool), list(self.modes.T)
        while modes:  # Gauss's elimination, with a pivot on each piece
            mode = modes.pop()
            sizes = np.abs(mode) * np.sqrt(stiffness)
            ranking = np.where((sizes > 0) & (sizes == self._largest(sizes)), numbers, -1)
            pin = numbers == self._largest(ranking)
            modes = [self.remove(other, mode, pin) for other in modes]
            pinned |= pin
        return pinned

    def _label_pieces(self) -> None:
        """Cells that share a dof are in one piece, even if they only touch at a vertex."""
        halo, dofs = self._halo, self._dofs
        some_cell = np.zeros(dofs.count, dtype=np.int32)
        some_cell[dofs.cells] = np.arange(halo.size)[:, None]
        links = np.hstack([halo.neighbours, some_cell[dofs.cells]])
        pieces = FloatingPieces(halo, np.zeros(halo.owned, dtype=bool), links)
        self._count, self._labels = pieces.count, self._from_cells(pieces.labels).astype(np.int64)

    def _orthonormalise(self) -> None:
        for k, mode in enumerate(self.modes.T):
            if k > 0:
                mode[:] = self.remove(mode, self.modes[:, :k], self.modes[:, :k])
            norms = np.sqrt(self.products(mode, mode).ravel())
            mode /= np.where(norms > 0, norms, 1)[self._labels]

    def _combine(self, columns: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The columns times each piece's matrix."""
        combined = np.zeros((len(columns), weights.shape[2]))
        for k, column in enumerate(columns.T):
            combined += column[:, None] * weights[self._labels, k]
        return combined

    def _largest(self, values: np.ndarray) -> np.ndarray:
        """For each dof, the largest value on its piece."""
        largest = np.full(self._count, -np.inf)
        np.maximum.at(largest, self._labels, values)
        return reduce(self._comm, largest, MPI.MAX)[self._labels]

    def _largest_nearby(self, values: np.ndarray) -> np.ndarray:
        """For each dof, the largest value on the cells that have it."""
        blocks = values.reshape(-1, self._space.dofmap.index_map_bs).max(axis=1)
        cells = self._dofs.cells[: self._halo.owned]
        return self._from_cells(self._dofs.star.extend(blocks)[cells].max(axis=1))

    def _from_cells(self, values: np.ndarray) -> np.ndarray:
        """For each dof, the largest value that one of its cells has."""
        dofs, largest = self._dofs.cells[: len(values)], np.zeros(self._dofs.count)
        np.maximum.at(largest, dofs.ravel(), np.repeat(values, dofs.shape[1]).astype(float))
        self._dofs.star.reverse(largest, MPI.MAX)
        return np.repeat(largest[: self._dofs.star.roots], self._space.dofmap.index_map_bs)


def check_balance(null: NullSpace, load: np.ndarray, form: ufl.Form) -> None:
    """Require that a load does no work on the modes, beyond the error of its form's quadrature."""
    sizes = null.sizes()
    if np.all(np.abs(null.products(null.modes, load)) <= 1e-8 * null.products(sizes, abs(load))):
        return
    own, fine = (_owned_vector(compile_form(each)) for each in (form, _with_finer_rules(form)))
    # The form's own rule errs by more than the finer one. The cap keeps a load of one sign, which
    # neither rule resolves, from passing.
    whole = null.products(sizes, np.abs(fine))
    error = np.minimum(2 * null.products(sizes, np.abs(fine - own)), 0.05 * whole)
    if np.any(np.abs(null.products(null.modes, fine)) > error + 1e-8 * whole):
        raise UnbalancedError(
            "the loads on a part of the mesh with no Dirichlet, Robin or reaction term do not add "
            "up to zero, so the problem has no solution. Hold that part, or subtract the mean "
            "from the load, as in a goal that is a difference of two means."
        )


def _with_finer_rules(form: ufl.Form) -> ufl.Form:
    integrals = []
    for integral in expand_derivatives(form).integrals():
        degree = integral.metadata().get("quadrature_degree")
        if degree is None:
            degree = estimate_total_polynomial_degree(integral.integrand())
        integrals.append(integral.reconstruct(metadata={"quadrature_degree": int(degree) + 10}))
    return ufl.Form(integrals)


def _owned_vector(form: fem.Form) -> np.ndarray:
    vector = fem.assemble_vector(form)
    vector.scatter_reverse(la.InsertMode.add)
    return vector.array[: vector.index_map.size_local * vector.block_size].copy()


def motions_of(space: fem.FunctionSpace) -> np.ndarray:
    """The constant or the rigid motions of a space, as columns of owned dofs. Collective."""
    element, dim = space.ufl_element(), space.mesh.geometry.dim
    function = real_function(space, "mode")
    fields: list[tuple[fem.Function, Callable[[np.ndarray], np.ndarray]]] = [
        (part, lambda x: np.ones(x.shape[1])) for part in fields_of(function) if not part.ufl_shape
    ]
    if function.ufl_shape == (dim,) == (space.dofmap.index_map_bs,) and not element.is_mixed:
        axes, corners = np.eye(dim), space.mesh.geometry.x
        # Far from the origin, a rotation would lose digits to its translation.
        origin = reduce(space.mesh.comm, corners.min(axis=0, initial=np.inf), MPI.MIN)[:, None]

        def motion(shift: np.ndarray, spin: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
            return lambda x: shift[:, None] + spin @ (x - origin)[:dim]

        fields = [(function, motion(axis, 0 * axes)) for axis in axes]
        for u, v in itertools.combinations(axes, 2):
            fields.append((function, motion(0 * u, np.outer(u, v) - np.outer(v, u))))
    modes = np.empty((space.dofmap.index_map.size_local * space.dofmap.index_map_bs, len(fields)))
    for mode, (part, field) in zip(modes.T, fields, strict=True):
        function.x.array[:] = 0
        part.interpolate(field)
        mode[:] = function.x.array[: len(mode)]
    return modes
