"""The values that the user's objects had at the last time levels, and their parabola."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from dolfinx_recovery._base.collective import reduce

Source: TypeAlias = fem.Function | fem.Constant

PHASES = np.sqrt(0.6) * np.array([-1.0, 0.0, 1.0])
"""Gauss's points in a step that runs from -1 to 1."""
WEIGHTS = np.array([5.0, 8.0, 5.0]) / 18


@dataclass(frozen=True, eq=False)
class Level:
    """One time level.

    Attributes:
        solution: The dofs of ``uh``, with the boundary values in their places.
        gap: What that has added to them, if anything.
        values: Those of each of the `Copies`. An array that has not changed is the last level's.
    """

    time: float
    solution: np.ndarray
    gap: np.ndarray | None
    values: dict[Source, np.ndarray]


class Copies:
    """Copies of the user's Functions and Constants, which can be set to any time.

    Attributes:
        of: The copy of each original.
    """

    def __init__(self, comm: MPI.Comm, sources: Iterable[Source]) -> None:
        # In the order of their making, which all ranks share.
        ordered = sorted(set(sources), key=lambda each: (type(each).__name__, each.count()))
        self._comm, self.of = comm, {source: copy_of(source) for source in ordered}

    def read(self, last: Level | None) -> dict[Source, np.ndarray]:
        """The originals' present values, for `Level.values`. Collective."""
        present = {copy: values_of(source) for source, copy in self.of.items()}
        if last is None:
            return {copy: values.copy() for copy, values in present.items()}
        differs = [not np.array_equal(x, last.values[copy]) for copy, x in present.items()]
        return {
            copy: values.copy() if changed else last.values[copy]
            for (copy, values), changed in zip(
                present.items(), reduce(self._comm, differs), strict=True
            )
        }


class Span:
    """One step, on which all that changes is the polynomial through two or three levels.

    Attributes:
        changing: The copies whose values differ between the levels.
    """

    def __init__(self, levels: Sequence[Level], start: float, end: float) -> None:
        self.levels, self.middle, self.length = levels, (start + end) / 2, end - start
        phases = [2 * (level.time - self.middle) / self.length for level in levels]
        self._inverse = np.linalg.inv(np.vander(phases, increasing=True))
        first, *others = (level.values for level in levels)
        self.changing = [x for x in first if any(each[x] is not first[x] for each in others)]

    def at(self, phase: float, arrays: Sequence[Any]) -> np.ndarray:
        """The polynomial that has these values at the levels."""
        return arrays[-1] + self._combine(phase ** np.arange(len(arrays)), arrays)

    def slope(self, phase: float, arrays: Sequence[Any]) -> np.ndarray:
        """Its derivative in time."""
        return self._combine(np.array([0, 2, 4 * phase])[: len(arrays)] / self.length, arrays)

    def coefficient(self, power: int, arrays: Sequence[Any]) -> np.ndarray:
        """What multiplies the first or the second power of the phase in it."""
        return self._combine(np.arange(len(arrays)) == power, arrays)

    def history(self, copy: Source) -> list[np.ndarray]:
        """A copy's values at the levels."""
        return [level.values[copy] for level in self.levels]

    def set_copies(self, phase: float) -> None:
        """Give the copies their values at a phase."""
        for copy, values in self.levels[-1].values.items():
            changes = any(copy is other for other in self.changing)
            values_of(copy)[...] = self.at(phase, self.history(copy)) if changes else values

    def _combine(self, powers: np.ndarray, arrays: Sequence[Any]) -> np.ndarray:
        """From differences, which keep their digits however short the step is."""
        pairs = zip(powers @ self._inverse, arrays[:-1], strict=False)
        first, *others = (weight * (x - arrays[-1]) for weight, x in pairs)
        return sum(others, first)


def values_of(source: Source) -> np.ndarray:
    """The array that holds a Function's or a Constant's values."""
    return source.x.array if isinstance(source, fem.Function) else source.value


def copy_of(source: Source) -> Source:
    """Another Function or Constant like it."""
    if isinstance(source, fem.Function):
        return source.copy()
    return fem.Constant(source.ufl_domain(), source.value.copy())
