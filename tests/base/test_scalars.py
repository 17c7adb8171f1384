"""Real copies of complex data. Every build has complex Functions, so these run on all."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem

from dolfinx_recovery._base.scalars import RealCopies, in_real_numbers
from support import meshes
from support.faults import on_last_rank

pytestmark = pytest.mark.parallel


@pytest.fixture
def mixed(ghost_mode):
    mesh = meshes.build(*meshes.simplices(3, 3), ghost_mode=ghost_mode, idle=1)
    parts = [basix.ufl.element("P", "triangle", 2, shape=shape) for shape in [(2,), ()]]
    return fem.functionspace(mesh, basix.ufl.mixed_element(parts))


def numbered(space):
    function = fem.Function(space, dtype=np.complex128)
    function.x.array[:] = 1 + np.arange(len(function.x.array))
    return function


def left(x):
    return x[0] < 0.4


def conditions(mixed):
    """Each way to make one, with the array that holds its values."""
    vectors, scalars = (mixed.sub(k).collapse()[0] for k in range(2))
    pair, one = (fem.Constant(mixed.mesh, np.complex128(value)) for value in ([1, 2], 3))
    along = fem.locate_dofs_geometrical((vectors.sub(1), scalars), left)[0]
    yield fem.dirichletbc(pair, fem.locate_dofs_geometrical(vectors, left), vectors), pair.value
    yield fem.dirichletbc(one, along, vectors.sub(1)), one.value
    g = numbered(vectors)
    yield fem.dirichletbc(g, fem.locate_dofs_geometrical(vectors, left)), g.x.array
    dofs = fem.locate_dofs_geometrical((mixed.sub(0), vectors), left)
    yield fem.dirichletbc(g, dofs, mixed.sub(0)), g.x.array


def test_conditions_set_the_same_values_now_and_later(mixed):
    for bc, values in conditions(mixed):
        copies = RealCopies()
        [real] = copies.of(iter([bc]), "bcs")
        values *= 5
        copies.update()
        expected, found = 0 * numbered(mixed).x.array, np.zeros(len(numbered(mixed).x.array))
        bc.set(expected)
        real.set(found)
        np.testing.assert_array_equal(found, expected)
        values *= 1j
        with pytest.raises(NotImplementedError, match="bcs is complex"):
            copies.update()
        values *= -1j


def test_a_function_is_copied_once_and_comes_back_complex(mixed):
    @in_real_numbers
    def double(function, *, expression):
        assert function.x.array.dtype == np.float64
        assert ufl.algorithms.extract_coefficients(expression) == [function]
        function.x.array[:] *= 2
        return function, 1.5

    part = numbered(mixed).sub(1)
    doubled, number = double(part, expression=part**2 + ufl.imag(part))
    assert (doubled.x.array.dtype, doubled.name, number) == (np.complex128, part.name, 1.5)
    assert doubled.function_space is part.function_space
    np.testing.assert_array_equal(doubled.x.array, 2 * part.x.array)


def test_real_arguments_are_left_as_they_are(mixed):
    function, copies = fem.Function(mixed, dtype=np.float64), RealCopies()
    arguments = (function, {1: [function[0] * ufl.dx == 0]}, "word", np.ones(2))
    assert copies.of(arguments, "all") is arguments
    assert not copies


def test_an_imaginary_part_is_refused_on_all_ranks_unless_it_is_rounding(mixed):
    function = numbered(mixed)
    function.name = "k"
    function.x.array[:] *= np.exp(2j * np.pi)
    RealCopies().of(function, "uh")
    function.x.array[:] += on_last_rank(1e-9j, 0)
    for bad, words in [
        (function[0] * ufl.dx == 0, "the Function 'k' in it is complex"),
        (fem.Constant(mixed.mesh, np.complex128(1j)) ** 2, "a Constant in it is complex"),
        (2j * ufl.SpatialCoordinate(mixed.mesh), "it is complex"),
        ({1: 2j}, "it is complex"),
    ]:
        with pytest.raises(NotImplementedError, match=words):
            RealCopies().of(bad, "it")
