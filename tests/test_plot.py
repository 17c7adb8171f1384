import sys

import numpy as np
import pytest
from dolfinx import fem
from matplotlib import pyplot

from dolfinx_recovery import Estimate, adapt, plot
from support import entities, meshes


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def drawn(ax):
    """The corners of the triangles, and the values that are drawn."""
    colours = ax.collections[-1]
    return np.array([path.vertices[:3] for path in colours.get_paths()]), colours.get_array()


def area(corners):
    return np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])).sum() / 2


@pytest.mark.parallel
def test_jumps_are_drawn_from_all_ranks_on_the_first(ghost_mode):
    mesh = meshes.build(*meshes.simplices(4, 4), ghost_mode=ghost_mode, idle=1)
    ax = plot.field(entities.cell_function(mesh, entities.centres(mesh)[0] > 0.25))
    assert plot.mesh(mesh, ax) is ax
    assert (ax is None) == (mesh.comm.rank > 0)
    if ax is not None:
        assert len(ax.collections[-1].get_paths()) == 32
        ax.collections[-1].remove()
        corners, values = drawn(ax)
        assert area(corners) == pytest.approx(1)
        assert set(values) == {0, 1}
        assert values.mean() == 0.75


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_the_picture_shows_a_quadratic_between_its_nodes(cell):
    points, cells = meshes.grid(cell, 1)
    mesh = meshes.build(np.insert(points, 2, 0, axis=1), cells, cell=cell)
    function = fem.Function(fem.functionspace(mesh, ("Lagrange", 2, (2,))))
    function.interpolate(lambda x: np.outer([3, 4], x[0] * (1 - x[0]) + x[1] / 4))
    ax = plot.field(function)
    assert area(drawn(ax)[0]) == pytest.approx(1)
    ax.figure.canvas.draw()
    picture = np.asarray(ax.figure.canvas.buffer_rgba())[::-1] / 255
    for x, y in [(0.25, 0.25), (0.5, 0.125), (0.875, 0.75)]:
        column, row = ax.transData.transform((x, y)).astype(int)
        expected = ax.collections[-1].to_rgba(5 * (x * (1 - x) + y / 4))
        np.testing.assert_allclose(picture[row, column], expected, atol=0.02)


def test_an_expression_is_drawn_on_the_given_axes():
    mesh, ax = meshes.build(*meshes.simplices(2, 2)), pyplot.subplots()[1]
    assert plot.field(-entities.cell_function(mesh, 3), ax) is ax
    assert set(drawn(ax)[1]) == {-3}


def test_curved_edges_are_drawn_curved():
    points = np.array([[0, 0], [1, 0], [0, 1], [0.5, 0.5], [0, 0.5], [0.5, -0.25]])
    ax = plot.mesh(meshes.build(points, np.arange(6)[None], cell="triangle", degree=2))
    x, y = ax.collections[0].get_paths()[0].vertices.T
    assert np.count_nonzero(y < -1e-9) > 3
    np.testing.assert_allclose(y[y < -1e-9], (x * (x - 1))[y < -1e-9])


@pytest.mark.parallel
def test_convergence_shows_the_slope():
    def solve(mesh):
        total = mesh.topology.index_map(2).size_global ** -0.75
        return None, Estimate(total=total, indicators=entities.cell_function(mesh, 1))

    ax = plot.convergence(adapt(solve, meshes.build(*meshes.simplices(2, 2)), max_steps=2))
    if ax is not None:
        assert ax.lines[0].get_label() == "estimate, slope -0.75"
        assert list(ax.lines[0].get_xdata()) == [8, 32]


@pytest.mark.parallel
def test_errors_are_raised_on_all_ranks(monkeypatch):
    mesh = meshes.build(*meshes.simplices(2, 2))
    with pytest.raises(NotImplementedError, match="ParaView"):
        plot.mesh(meshes.build(*meshes.simplices(2, 2, 2)))
    with pytest.raises(TypeError, match="Function"):
        plot.field(mesh)
    with pytest.raises(TypeError, match="result of adapt"):
        plot.convergence(mesh)
    with pytest.raises(TypeError, match="Axes"):
        plot.mesh(mesh, ax="left")
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        plot.mesh(mesh)
