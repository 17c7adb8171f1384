import sys

import numpy as np
import pytest
from dolfinx import fem
from matplotlib import pyplot
from mpl_toolkits.mplot3d import proj3d

from dolfinx_recovery import Estimate, adapt, plot
from support import entities, meshes, shapes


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


@pytest.mark.parametrize("projection", ["persp", "ortho"])
@pytest.mark.parametrize(
    "cell", [pytest.param("tetrahedron", marks=pytest.mark.parallel), "hexahedron"]
)
def test_a_cut_body_shows_the_faces_that_are_nearest_to_the_eye(cell, projection):
    mesh = meshes.build(*meshes.grid(cell, 2), idle=1)
    function = fem.Function(fem.functionspace(mesh, ("Lagrange", 2)))
    function.interpolate(lambda x: x[0] + 2 * x[1] ** 2 + x[2])

    def cut(x):
        return (x[0] < 0.5) | (x[1] > 0.5) | (x[2] < 0.5)

    ax = plot.mesh(mesh, plot.field(function, cut=cut), cut=cut)
    if ax is None:
        return
    (colours,) = ax.collections
    assert [len(layer.polygons) for layer in colours.layers] == [
        24 if cell == "hexahedron" else 48
    ] * 2
    ax.set_proj_type(projection)
    ax.figure.canvas.draw()
    picture = np.asarray(ax.figure.canvas.buffer_rgba())[::-1, :, :3] / 255
    for x, y, z in [(0.6, 0.5, 0.85), (0.85, 0.1, 0.5), (0.1, 0, 0.35), (0.35, 0.6, 1)]:
        column, row = ax.transData.transform(proj3d.proj_transform(x, y, z, ax.M)[:2]).astype(int)
        expected, found = colours.to_rgba(x + 2 * y**2 + z)[:3], picture[row, column]
        np.testing.assert_allclose(
            found / found.sum(), np.divide(expected, sum(expected)), atol=0.02
        )


def test_curved_faces_are_drawn_curved():
    mesh = shapes.raised(meshes.simplices(1, 1, 1), 2, lambda x: x + np.outer([0, 0, 1], x[0] ** 2))
    x, _, z = plot.mesh(mesh).collections[0].layers[0].polygons.reshape(-1, 3).T
    on_top = z > x**2 + 1 - 1e-12
    assert len(np.unique(x[on_top].round(9))) == 9
    np.testing.assert_allclose(z[on_top], 1 + x[on_top] ** 2)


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
        plot.mesh(meshes.build(*meshes.simplices(8)))
    with pytest.raises(TypeError, match="projection"):
        plot.mesh(meshes.build(*meshes.simplices(2, 2, 2)), pyplot.subplots()[1])
    with pytest.raises(ValueError, match="True or False"):
        plot.mesh(mesh, cut=lambda x: x[0])
    with pytest.raises(ValueError, match="keeps no cell"):
        plot.mesh(mesh, cut=lambda x: x[0] > 2)
    with pytest.raises(TypeError, match="Function"):
        plot.field(mesh)
    with pytest.raises(TypeError, match="result of adapt"):
        plot.convergence(mesh)
    with pytest.raises(TypeError, match="Axes"):
        plot.mesh(mesh, ax="left")
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        plot.mesh(mesh)
