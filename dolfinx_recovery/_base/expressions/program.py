"""Give a translated expression its registers and tables, as program.h reads them."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any

import basix
import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_recovery._base import compat
from dolfinx_recovery._base.expressions.cell_polynomial import CellPolynomial
from dolfinx_recovery._base.expressions.translation import Leaf, Op, Translation
from dolfinx_recovery._base.mesh import reference


class Program:
    """The steps of a translation, each with a register."""

    def __init__(self, translation: Translation) -> None:
        self._translation, self._steps = translation, translation.steps
        last_use = dict.fromkeys(translation.results, len(self._steps))
        for number in reversed(range(len(self._steps))):
            for operand in self._steps[number].operands:
                last_use.setdefault(operand, number)
        self._registers: dict[int, int] = {}
        free: list[int] = []
        self._used = 0
        for number in sorted(last_use):
            if not free:
                free, self._used = [self._used], self._used + 1
            self._registers[number] = free.pop()
            free += {
                self._registers[i] for i in self._steps[number].operands if last_use[i] == number
            }

    def at_points(self, points: np.ndarray) -> dict[str, Any]:
        """A kernel's arguments for the same reference points in each cell."""
        tables = [_tabulate(leaf, points) for leaf in self._translation.leaves]
        tables = [table[:1] if np.all(table == table[:1]) else table for table in tables]
        return self._arguments(tables, [(0, 0)] * len(tables), len(points)) | {"monomials": None}

    def on_entity(self, dim: int, number: int, affine: bool, points: int) -> dict[str, Any]:
        """The same for any points of a cell, facet or edge, on which leaves are polynomials.

        Args:
            dim: The entity's dimension.
            number: Its local number in the cell.
            affine: Whether the cells are.
            points: The number of points.
        """
        tables, extras, monomials = [], [], [np.empty((0, 6), dtype=np.int32)]
        for leaf in self._translation.leaves:
            cell = leaf.element.cell_type
            linear = affine and leaf.of_mesh
            degree = 1 if linear else leaf.element.embedded_superdegree
            degree -= sum(leaf.orders) if linear or reference.is_simplex(cell) else 0
            nodes, inverse, terms = _monomials(reference.entity_type(cell, dim), max(degree, 0))
            values = _tabulate(leaf, reference.onto_entities(cell, dim, nodes)[number])
            tables.append(_rounded(inverse @ values, 1e-13))
            extras.append((sum(map(len, monomials)), int(np.abs(values[0]).argmax())))
            monomials.append(terms)
        return self._arguments(tables, extras, points) | {"monomials": np.concatenate(monomials)}

    def present_values(self) -> dict[str, np.ndarray]:
        """A kernel's arguments for the Constants and Functions, as they are now."""
        translation = self._translation
        numbers = [n if isinstance(n, float) else n[0].value[n[1]] for n in translation.numbers]
        fields = [(*_addresses(source), component) for source, component, _ in translation.fields]
        return {
            "numbers": np.array(numbers, dtype=np.float64),
            "fields": np.array(fields, dtype=np.int64),
        }

    def _arguments(
        self, tables: Sequence[np.ndarray], extras: Sequence[tuple[int, int]], points: int
    ) -> dict[str, Any]:
        sizes = [dofs for _, _, dofs in self._translation.fields]
        lengths, program = {}, []
        for number, register in self._registers.items():
            op, operands, parameter = self._steps[number]
            if op in (Op.COMBINE, Op.SLOPE):
                lengths[number] = points if len(tables[parameter]) > 1 else 1
            elif op == Op.DOFS:
                lengths[number] = sizes[parameter]
            else:
                lengths[number] = max((lengths[operand] for operand in operands), default=1)
            sources = [self._registers[operand] for operand in operands] or [0]
            program.append([op, register, lengths[number], *(sources * 3)[:3], parameter])
        offsets = np.cumsum([0, *(table.size for table in tables)])
        leaves = [(o, *t.shape, *e) for o, t, e in zip(offsets, tables, extras, strict=False)]
        return {
            "steps": len(program),
            "program": np.array(program, dtype=np.int32),
            "tables": np.concatenate([np.empty(0), *(table.ravel() for table in tables)]),
            "leaves": np.array(leaves, dtype=np.int32),
            "components": len(self._translation.results),
            "results": np.array([self._registers[r] for r in self._translation.results], np.int32),
            "registers": self._used,
            "room": max(lengths.values()),
        }


def _tabulate(leaf: Leaf, points: np.ndarray) -> np.ndarray:
    tables = leaf.element.tabulate(sum(leaf.orders), np.ascontiguousarray(points))
    return _rounded(tables[basix.index(*leaf.orders), :, :, 0], 1e-14)


def _rounded(table: np.ndarray, tolerance: float) -> np.ndarray:
    return np.where(np.abs(table - np.rint(table)) < tolerance, np.rint(table), table)


@functools.cache
def _monomials(cell: basix.CellType, degree: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Nodes, the matrix from values there to monomials about the centre, and those monomials."""
    centre = basix.geometry(cell).mean(axis=0)
    nodes = reference.lagrange(cell, degree).points if degree else centre[None]
    powers = [
        (*power, *[0] * (3 - len(centre)))
        for power in itertools.product(range(degree + 1), repeat=len(centre))
        if sum(power) <= degree or not reference.is_simplex(cell)
    ]
    numbers = {power: number for number, power in enumerate(powers)}
    lower = [[numbers.get(tuple(p - np.eye(3, dtype=int)[i]), 0) for i in range(3)] for p in powers]
    terms = np.hstack([powers, lower]).astype(np.int32)
    values = ((nodes - centre)[:, None] ** terms[:, : len(centre)]).prod(axis=2)
    return nodes, np.linalg.inv(values), terms


def _addresses(source: Any) -> tuple[int, int, int]:
    """Where the values and the dofmap of a Function or of the coordinates are, and their block."""
    if isinstance(source, CellPolynomial):
        return source.values.ctypes.data, 0, source.values.shape[2]
    if isinstance(source, Mesh):
        return source.geometry.x.ctypes.data, compat.geometry_dofmap(source).ctypes.data, 3
    dofmap = source.function_space.dofmap
    return source.x.array.ctypes.data, dofmap.list.ctypes.data, dofmap.bs
