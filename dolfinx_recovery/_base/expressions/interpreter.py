"""Run a translated expression with vector instructions, one cell a lane.

FFCx evaluates one cell at a time, so a load with a sine in it costs as much as the whole assembly
that the estimate is measured against; and it compiles each expression. `Sampler` leaves to FFCx
all that these programs do not cover.
"""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_recovery._base.expressions.program import Program
from dolfinx_recovery._base.expressions.translation import Translator
from dolfinx_recovery._base.mesh.patches import BATCH
from dolfinx_recovery._base.native.loader import Kernels


class Interpreter:
    """Runs programs. Making one is collective, and using it is not."""

    def __init__(self, comm: MPI.Comm) -> None:
        self._kernels = Kernels(comm, __file__)

    def __call__(
        self, arguments: dict[str, Any], cells: np.ndarray, points: int, places: Any = None
    ) -> np.ndarray:
        """The values on some cells, ``(cells, points, components)``.

        Args:
            arguments: A `Program`'s tables and present values.
            cells: The cells.
            points: The number of points in each.
            places: For `Program.on_entity`, each cell's points less the entity's centre.
        """
        values = np.empty((len(cells), points, arguments["components"]))
        vectors = arguments["registers"] * arguments["room"] + points * max(values.shape[2], 3)
        self._kernels.run(
            **arguments,
            count=len(cells),
            cells=np.ascontiguousarray(cells, dtype=np.int32),
            points=points,
            dim=0 if places is None else places.shape[2],
            places=places,
            work=np.empty((vectors + 1, BATCH)),
            values=values,
        )
        return values


class Formula:
    """An expression at some reference points. Making one is collective, and calling it is not.

    Raises:
        Untranslatable: If the expression has something that only FFCx can evaluate.
    """

    def __init__(
        self, mesh: Mesh, expression: Any, points: np.ndarray, translator: Translator | None = None
    ) -> None:
        self._program = Program((translator or Translator(mesh))(expression))
        self._points = len(points)
        self._tables, self._run = self._program.at_points(points), Interpreter(mesh.comm)

    def __call__(self, cells: np.ndarray) -> np.ndarray:
        """The values on some cells, ``(cells, points, components)``."""
        return self.for_now()(cells)

    def for_now(self) -> Callable[[np.ndarray], np.ndarray]:
        """A faster call, which is right until a Constant changes."""
        arguments = self._tables | self._program.present_values()
        return lambda cells: self._run(arguments, cells, self._points)
