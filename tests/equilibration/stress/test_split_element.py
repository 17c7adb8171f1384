"""The stresses on the split reference cell."""

import numpy as np
import pytest
from basix import CellType

from dolfinx_recovery._base.mesh import reference
from dolfinx_recovery.equilibration.stress.split_element import (
    lifting,
    mandel,
    mode_count,
    split_cell,
)

BUBBLES = {CellType.triangle: (0, 3, 9), CellType.tetrahedron: (0, 18, 66)}


@pytest.mark.parametrize("cell", BUBBLES, ids=lambda cell: cell.name)
@pytest.mark.parametrize("degree", [1, 2, 3, 4, 5])
def test_lifting_takes_any_tractions_and_balances_all_but_their_wrench(cell, degree):
    split, lift, rng = split_cell(cell), lifting(cell, degree), np.random.default_rng(0)
    tractions = rng.normal(size=lift.of_tractions.shape[3:])
    load = rng.normal(size=lift.of_loads.shape[3:])
    stress = np.tensordot(lift.of_tractions, tractions, 3) + np.tensordot(lift.of_loads, load, 2)
    stress += lift.bubbles @ rng.normal(size=lift.bubbles.shape[3])
    wrench = np.tensordot(split.traction_wrenches(degree), tractions, 3)
    wrench += np.tensordot(split.load_wrenches(degree - 1), load, 2)

    # Virtual work, for each displacement of two degrees more than the stress.
    dim, top = split.dim, degree + 2
    element = reference.lagrange(cell, top)
    values, slopes = reference.expand(element, top)
    slopes = np.tensordot(split.frame.T, slopes[:, 0], 1)
    on_pieces = np.einsum("spa,pam->sm", stress, split.piecewise(degree, top))
    inner = np.einsum("sm,sij,jmv->iv", on_pieces, mandel(dim), slopes)
    rule = reference.quadrature(split.facet_type, degree + top)
    traces = [element.tabulate(0, x)[0, ..., 0] for x in reference.onto_facets(cell, rule.points)]
    traces = reference.projector(split.facet_type, degree, rule) @ np.array(traces)
    outer = np.einsum("fmi,fmv->iv", tractions, traces)
    outer += load @ values[0, : mode_count(dim, degree - 1)]
    left = (split.carriers @ wrench) @ split.piecewise(0, top)[:, 0] @ values[0]
    np.testing.assert_allclose(inner, outer - left, atol=1e-11 * np.abs(outer).max())


@pytest.mark.parametrize("cell", BUBBLES, ids=lambda cell: cell.name)
def test_bubbles_are_as_many_as_the_constraints_leave(cell):
    assert tuple(lifting(cell, degree).bubbles.shape[3] for degree in (1, 2, 3)) == BUBBLES[cell]
