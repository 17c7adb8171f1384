"""Give a translated expression its registers, and run it."""

from typing import Any

import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_recovery._base import compat
from dolfinx_recovery._base.expressions.translation import Step, Translation
from dolfinx_recovery._base.mesh.patches import BATCH
from dolfinx_recovery._base.native.loader import Kernels


class Formula:
    """An expression at some reference points. Making one is collective, and calling it is not.

    Raises:
        Untranslatable: If the expression has something that only FFCx can evaluate.
    """

    def __init__(self, mesh: Mesh, expression: Any, points: np.ndarray) -> None:
        self._translation = translation = Translation(mesh, expression, points)
        program, results = _allocate(list(translation.steps), translation.results)
        registers, room = program[:, 1].max() + 1, program[:, 2].max()
        self._shape = (len(points), len(results))
        tables = {
            "steps": len(program),
            "program": program,
            "tables": np.array(translation.tables, dtype=np.float64),
            "points": len(points),
            "components": len(results),
            "results": results,
            "registers": registers,
            "room": room,
            "work": np.zeros((registers * room + len(points) * len(results) + 1, BATCH)),
        }
        self._kernels = Kernels(mesh.comm, __file__, tables)

    def __call__(self, cells: np.ndarray) -> np.ndarray:
        """The values on some cells, ``(cells, points, components)``."""
        translation = self._translation
        numbers = [n if isinstance(n, float) else n[0].value[n[1]] for n in translation.numbers]
        arrays = [(*_arrays_of(source), component) for source, component in translation.fields]
        fields = [(x.ctypes.data, dofs.ctypes.data, block, i) for x, dofs, block, i in arrays]
        values = np.empty((len(cells), *self._shape))
        self._kernels.run(
            count=len(cells),
            cells=np.ascontiguousarray(cells, dtype=np.int32),
            numbers=np.array(numbers, dtype=np.float64),
            fields=np.array(fields, dtype=np.int64),
            values=values,
        )
        return values


def _arrays_of(source: Any) -> tuple[np.ndarray, np.ndarray, int]:
    """The values, the dofmap and the block size of a Function or of a mesh's coordinates."""
    if isinstance(source, Mesh):
        return source.geometry.x, compat.geometry_dofmap(source), 3
    dofmap = source.function_space.dofmap
    return source.x.array, dofmap.list, dofmap.bs


def _allocate(steps: list[Step], results: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """The instructions of the steps that are needed, and the registers of the results."""
    last_use = dict.fromkeys(results, len(steps))
    for number in reversed(range(len(steps))):
        for operand in steps[number].operands if number in last_use else ():
            last_use.setdefault(operand, number)
    registers: dict[int, int] = {}
    free: list[int] = []
    used, program = 0, []
    for number in sorted(last_use):
        op, length, operands, parameter = steps[number]
        if not free:
            free, used = [used], used + 1
        registers[number] = free.pop()
        sources = [registers[operand] for operand in operands] or [0]
        program.append([op, registers[number], length, *(sources * 3)[:3], parameter])
        free += {registers[operand] for operand in operands if last_use[operand] == number}
    return np.array(program, dtype=np.int32), np.array([registers[r] for r in results], np.int32)
