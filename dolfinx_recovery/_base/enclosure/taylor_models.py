"""Bound an expression's values, and its distance from polynomials, on pieces of mesh entities."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl import classes
from ufl.algorithms import expand_derivatives

from dolfinx_recovery._base.collective import reduce, total
from dolfinx_recovery._base.enclosure.shapes import Pieces, Shape, shape_of
from dolfinx_recovery._base.expressions.cell_polynomial import CellPolynomial
from dolfinx_recovery._base.expressions.interpreter import Interpreter
from dolfinx_recovery._base.expressions.program import Program
from dolfinx_recovery._base.expressions.sampling import Sampler
from dolfinx_recovery._base.expressions.symbolic import (
    Expr,
    polynomial_degree,
    substitute,
    terminals,
)
from dolfinx_recovery._base.expressions.translation import (
    Op,
    Translation,
    Translator,
    Untranslatable,
)
from dolfinx_recovery._base.mesh import reference
from dolfinx_recovery._base.mesh.geometry import Geometry
from dolfinx_recovery._base.mesh.patches import BATCH, chunks_of
from dolfinx_recovery._base.native.loader import Kernels

_SWITCHES = (Op.MINIMUM, Op.MAXIMUM, Op.LESS, Op.AT_MOST, Op.EQUAL, Op.ATAN2, Op.ABS)
MANY = 10_000  # cells, from which on it pays to try one model for all


@dataclass(frozen=True)
class Entities:
    """A list of owned cells, or of facets or edges of them.

    Attributes:
        dim: Their dimension.
        cells: The cell of each.
        sides: The local number of each in its cell, unless they are cells.
        constants: The value, for each local number, of Constants that depend on it.
    """

    mesh: Mesh
    geometry: Geometry
    dim: int
    cells: np.ndarray
    sides: np.ndarray | None = None
    constants: Mapping[fem.Constant, np.ndarray] = field(default_factory=dict)


class Models(NamedTuple):
    """What is known of an expression on each of some pieces.

    Attributes:
        bounds: ``(pieces, components, 2 + degrees)``: the least value, the greatest, and for each
            degree that was asked for, a bound on the distance at all points from a polynomial.
        limits: The first component's limits at the corners.
        cut: The values at the corners of a function whose sign chooses between branches.
        margin: How far that function may be from their interpolant. Infinite if there is none.
        mixed: Whether the expression may have several branches.
        broken: Whether the first component may jump in the piece or on its boundary.
    """

    bounds: np.ndarray
    limits: np.ndarray
    cut: np.ndarray
    margin: np.ndarray
    mixed: np.ndarray
    broken: np.ndarray


class Enclosure:
    """An expression on some entities. Making one is collective, and using it is not.

    An expression with a part that has no model, such as an RT Function on curved cells, is
    unbounded on every piece.

    Attributes:
        shape: The entities' reference shape.
        known: Whether all parts have a model.
        switches: Whether it chooses between branches within an entity.
        results: For each component, a number that only equal components share.
    """

    def __init__(
        self, entities: Entities, expression: Expr, translator: Translator | None = None
    ) -> None:
        self.entities, mesh, expression = entities, entities.mesh, ufl.as_ufl(expression)
        self.shape: Shape = shape_of(reference.entity_type(mesh.basix_cell(), entities.dim))
        self._copies: list[tuple[CellPolynomial, Sampler]] = []
        translator = translator or Translator(mesh)
        try:
            translation, self.known = self._translate(translator, expression), True
        except (Untranslatable, RecursionError):
            translation, self.known = translator(ufl.zero(*expression.ufl_shape)), False
        self.results, self._program = translation.results, Program(translation)
        self._numbers = {source: k for k, source in enumerate(translation.numbers)}
        self._tables: dict[tuple[int, int], dict[str, Any]] = {}
        program = self._tables_for(0, 2)["program"]
        self.switches = bool((np.isin(program[:, 0], _SWITCHES) & (program[:, 2] > 1)).any())
        self._interpreter = Interpreter(mesh.comm)
        self._kernels = Kernels(mesh.comm, __file__, DIM=entities.dim, BOX=self.shape.box)

    def update(self) -> None:
        """Take the present values of the Functions that had to be copied."""
        for copy, sampler in self._copies:
            copy.values[self.entities.cells] = sampler(self.entities.cells)

    def on_entities(
        self, degrees: Sequence[int], sharp: bool = False
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Runs of positions in the list, each with `Models.bounds` on those whole entities.

        ``sharp`` narrows the ranges by the values at the corners, which takes longer.
        """
        self.update()
        for positions, arguments in self._by_side(np.arange(len(self.entities.cells)), 2):
            cornered = sharp or self.switches
            for rows in chunks_of(positions, len(self.results) * (2 + len(degrees))):
                cells = self.entities.cells[rows]
                yield rows, self._enclose(arguments, cells, None, degrees, cornered, None)

    def overall(self, degrees: Sequence[int]) -> np.ndarray | None:
        """One row of `Models.bounds` that holds on every entity, at a fraction of the cost.

        It is sharp for smooth data on many cells of like size, and ``None`` for few. Collective.
        """
        entities, comm = self.entities, self.entities.mesh.comm
        if self.switches or entities.sides is not None or total(comm, len(entities.cells)) < MANY:
            return None
        self.update()
        arguments = self._tables_for(0, 2) | self._program.present_values()
        hulls = np.empty(self._kernels.hull_size(steps=arguments["steps"]))
        self._kernels.find_hulls(
            **self._room_for(arguments, "components", "results"),
            count=len(entities.cells),
            cells=entities.cells.astype(np.int32, copy=False),
            corners=self.shape.corners - self.shape.centre,
            lanes=np.empty((len(hulls), BATCH)),
            hulls=hulls,
        )
        cell, hulls = np.zeros(1, dtype=np.int32), reduce(comm, hulls, MPI.MAX)
        return self._enclose(arguments, cell, None, degrees, False, None, hulls)

    def in_time(self, clock: fem.Constant) -> np.ndarray:
        """For each whole entity, bounds that hold while a Constant runs from -1 to 1.

        They are the least and the greatest value of a scalar, and the sizes of its first four
        derivatives by that Constant, each over the factorial of its order.
        """
        self.update()
        found = np.empty((len(self.entities.cells), 6))
        for at, arguments in self._by_side(np.arange(len(found)), 2):
            part = np.empty((len(at), 6))
            self._kernels.enclose_in_time(
                **self._room_for(arguments, "components"),
                count=len(at),
                cells=self.entities.cells[at].astype(np.int32, copy=False),
                corners=self.shape.corners - self.shape.centre,
                clock=self._numbers.get((clock, ()), -1),
                found=part,
            )
            found[at] = part if self.known else [-np.inf, *[np.inf] * 5]
        return found

    def on_pieces(self, pieces: Pieces, degrees: Sequence[int]) -> Models:
        """The models on some pieces."""
        count, corners = len(pieces.rows), len(self.shape.corners)
        bounds = np.empty((count, len(self.results), 2 + len(degrees)))
        notes = np.empty((count, 2 * corners + 3))
        for at, arguments in self._by_side(pieces.rows, 2):
            noted = np.empty((len(at), notes.shape[1]))
            cells = self.entities.cells[pieces.rows[at]]
            bounds[at] = self._enclose(arguments, cells, pieces.corners[at], degrees, True, noted)
            notes[at] = noted
        limits, cut = notes[:, :corners], notes[:, corners:-3]
        return Models(bounds, limits, cut, notes[:, -3], notes[:, -2] > 0, notes[:, -1] > 0)

    def sample(self, rows: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The values on some entities, each at its own reference points ``(rows, points, dim)``."""
        values = np.empty((*points.shape[:2], len(self.results)))
        centres = np.tile(self.shape.centre, (points.shape[1], 1))
        for at, arguments in self._by_side(rows, points.shape[1]):
            cells, places = self.entities.cells[rows[at]], points[at]
            places -= centres
            values[at] = self._interpreter(arguments, cells, points.shape[1], places)
        return values

    def _by_side(self, rows: np.ndarray, points: int) -> Iterator[tuple[np.ndarray, dict]]:
        """The positions of the rows with each local number, and the program for them."""
        entities = self.entities
        sides = None if entities.sides is None else entities.sides[rows]
        for side in [0] if sides is None else np.flatnonzero(np.bincount(sides)).tolist():
            for constant, values in entities.constants.items():
                constant.value = values[side]
            at = np.arange(len(rows)) if sides is None else np.flatnonzero(sides == side)
            yield at, self._tables_for(side, points) | self._program.present_values()

    def _tables_for(self, side: int, points: int) -> dict[str, Any]:
        if (side, points) not in self._tables:
            dim, affine = self.entities.dim, self.entities.geometry.affine
            self._tables[side, points] = self._program.on_entity(dim, side, affine, points)
        return self._tables[side, points]

    def _enclose(
        self,
        arguments: dict[str, Any],
        cells: np.ndarray,
        corners: np.ndarray | None,
        degrees: Sequence[int],
        cornered: bool,
        notes: np.ndarray | None,
        hulls: np.ndarray | None = None,
    ) -> np.ndarray:
        bounds = np.empty((len(cells), len(self.results), 2 + len(degrees)))
        self._kernels.enclose(
            **self._room_for(arguments),
            count=len(cells),
            cells=cells.astype(np.int32, copy=False),
            corners=(self.shape.corners if corners is None else corners) - self.shape.centre,
            whole=corners is None,
            cornered=cornered,
            wanted=len(degrees),
            degrees=np.array(degrees, dtype=np.int32),
            hulls=hulls,
            bounds=bounds,
            notes=notes,
        )
        if not self.known:
            bounds[:], bounds[..., 0] = np.inf, -np.inf
        return bounds

    def _room_for(self, arguments: dict[str, Any], *unused: str) -> dict[str, Any]:
        """A program's arguments, with registers that hold models."""
        room = self._kernels.model_size(room=arguments["room"])
        kept = {name: value for name, value in arguments.items() if name not in unused}
        return kept | {"room": room, "work": np.empty((arguments["registers"] * room + 1, BATCH))}

    def _translate(self, translator: Translator, expression: Expr) -> Translation:
        """With copies of the polynomials that only FFCx can evaluate, such as an RT Function."""
        try:
            return translator(expression)
        except Untranslatable:
            expression, copies = expand_derivatives(expression), {}
        for leaf in terminals(expression):
            if isinstance(leaf, classes.FormArgument | classes.GeometricQuantity):
                try:
                    translator(leaf)
                except Untranslatable:
                    copies[leaf] = self._copy(leaf)
        return translator(substitute(expression, copies))

    def _copy(self, leaf: Expr) -> CellPolynomial:
        degree = polynomial_degree(leaf, self.entities.geometry)
        if degree == np.inf:
            raise Untranslatable
        copy = CellPolynomial(self.entities.mesh, int(degree), leaf.ufl_shape)
        self._copies.append((copy, Sampler(self.entities.mesh, leaf, copy.points)))
        return copy
