"""Values of UFL expressions at reference points, a chunk of cells at a time."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import ufl
from dolfinx.mesh import Mesh
from ufl.corealg.traversal import traverse_unique_terminals

from dolfinx_recovery._base.expressions.interpreter import Formula
from dolfinx_recovery._base.expressions.translation import Translator, Untranslatable
from dolfinx_recovery._base.mesh.patches import chunks_of
from dolfinx_recovery._base.native.jit import compile_expression
from dolfinx_recovery._base.native.jit import compile_form as compile_form

_UNIFORM = (ufl.classes.Constant, ufl.classes.ConstantValue, ufl.classes.MultiIndex)


class Sampler:
    """A UFL expression, prepared for some points of the reference cell.

    Making one is collective, and using it is not. It sees new values of Functions and Constants.
    Values have the shape ``(cells, points, components)``. Expressions with common parts may
    share a ``translator``.
    """

    def __init__(
        self, mesh: Mesh, expression: Any, points: np.ndarray, translator: Translator | None = None
    ) -> None:
        expression, points = ufl.as_ufl(expression), np.ascontiguousarray(points)
        self.shape = (len(points), int(np.prod(expression.ufl_shape, dtype=int)))
        self._uniform = all(isinstance(t, _UNIFORM) for t in traverse_unique_terminals(expression))
        self._evaluate: Callable[[np.ndarray], np.ndarray]
        try:
            self._evaluate = Formula(mesh, expression, points, translator)
        except (Untranslatable, RecursionError):
            self._evaluate = _compiled(mesh, expression, points, self._uniform)

    def __call__(self, cells: np.ndarray) -> np.ndarray:
        """The values on some cells, all at once."""
        if len(cells) == 0:
            return np.empty((0, *self.shape))
        return self._evaluate(cells).reshape(len(cells), *self.shape)

    def chunks(self, cells: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Runs of the given cells, each with its values, which must not be changed."""
        chunks = chunks_of(cells, self.shape[0] * self.shape[1])
        same = self(chunks[0]) if self._uniform and chunks else None
        on = self._evaluate.for_now() if isinstance(self._evaluate, Formula) else self
        for chunk in chunks:
            yield chunk, on(chunk) if same is None else same[: len(chunk)]


def _compiled(
    mesh: Mesh, expression: Any, points: np.ndarray, uniform: bool
) -> Callable[[np.ndarray], np.ndarray]:
    """Evaluate through FFCx."""
    if uniform:  # FFCx needs a mesh in the expression
        expression = ufl.min_value(ufl.SpatialCoordinate(mesh)[0] ** 2 + 1, 1) * expression
    compiled = compile_expression(expression, points, mesh.comm)
    return lambda cells: compiled.eval(mesh, cells)
