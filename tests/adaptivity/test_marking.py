from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem

from dolfinx_recovery import Estimate, mark
from support import entities, meshes

pytestmark = pytest.mark.parallel


@pytest.fixture(scope="module")
def mesh():
    return meshes.build(*meshes.simplices(8, 8), idle=1)


def indicators(mesh, values):
    numbers = mesh.topology.original_cell_index[: entities.owned(mesh)]
    return entities.cell_function(mesh, np.asarray(values)[numbers])


def marked(mesh, values, *arguments, **options):
    """The input numbers of the marked cells."""
    cells = mark(indicators(mesh, values), *arguments, **options)
    assert cells.dtype == np.int32
    assert (cells < entities.owned(mesh)).all()
    return sorted(np.concatenate(mesh.comm.allgather(mesh.topology.original_cell_index[cells])))


@pytest.mark.parametrize(("seed", "scale"), [(0, 1), (1, 1e-200), (2, 1e200)])
def test_strategies_meet_their_definitions(seed, scale, ghost_mode):
    mesh, rng = meshes.build(*meshes.crossed(6), ghost_mode=ghost_mode), np.random.default_rng(seed)
    values, fraction = rng.lognormal(sigma=1 + seed, size=144), rng.uniform(0.05, 0.95)
    order = np.argsort(-values)
    fewest = np.searchsorted(np.cumsum(values[order] ** 2), fraction * values @ values) + 1
    expected = {
        "doerfler": order[:fewest],
        "maximum": np.flatnonzero(values >= fraction * values.max()),
        "equidistribution": np.flatnonzero(values >= fraction * np.sqrt(np.mean(values**2))),
    }
    for strategy, cells in expected.items():
        assert marked(mesh, scale * values, fraction, strategy=strategy) == sorted(cells)


def test_ties_are_marked_together(mesh):
    values = np.repeat([2.0, 1.0], [8, 120]) * (1 + 1e-11 * np.sin(np.arange(128)))
    assert marked(mesh, values, 0.01) == marked(mesh, values, 1, strategy="maximum") == [*range(8)]
    assert marked(mesh, values, 32 / 152) == [*range(8)]  # exactly their share
    assert marked(mesh, values, 0.22) == [*range(128)]


def test_the_ends_of_the_range(mesh):
    values = np.concatenate([[0.0, -0.0], np.logspace(-60, 0, 126)])
    assert marked(mesh, values, 1) == [*range(2, 128)]
    assert marked(mesh, values, 1e-30) == [127]
    assert marked(mesh, 0 * values) == []


def test_an_estimate_is_marked_by_its_indicators_which_stay_as_they_were(mesh):
    function = indicators(mesh, np.arange(128.0))
    before = function.x.array.copy()
    assert np.array_equal(mark(Estimate(total=1, indicators=function)), mark(function))
    assert np.array_equal(function.x.array, before)


@pytest.mark.parametrize(("value", "message"), [(np.nan, "NaN"), (-1, "negative")])
def test_one_bad_indicator_raises_on_all_ranks(mesh, value, message):
    with pytest.raises(ValueError, match=message):
        mark(indicators(mesh, np.where(np.arange(128) == 5, value, 1)))


def test_bad_options_are_named(mesh):
    function = indicators(mesh, np.ones(128))
    for fraction in (0, 1.5, np.nan):
        with pytest.raises(ValueError, match="fraction"):
            mark(function, fraction if MPI.COMM_WORLD.rank == 0 else 0.5)
    with pytest.raises(TypeError, match="fraction"):
        mark(function, "maximum")
    with pytest.raises(ValueError, match="'doerfler'"):
        mark(function, strategy="bulk")
    with pytest.raises(TypeError, match="Estimate or a DG0"):
        mark(np.ones(128))
    with pytest.raises(ValueError, match="one value a cell"):
        mark(fem.Function(fem.functionspace(mesh, ("Lagrange", 1))))
