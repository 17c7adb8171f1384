import functools
import warnings

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl

from dolfinx_recovery import (
    recover_field,
    recover_flux,
    recover_gradient,
    recover_hessian,
    recover_moment,
    recovery_estimate,
)
from support import meshes
from support.recovery import Polynomial, cell_rows, misfit, rough, square_86, tag_cells

pytestmark = pytest.mark.parallel


def gradient(method):
    return functools.partial(recover_gradient, method=method)


def indicators(uh, regions):
    return recovery_estimate(ufl.grad(uh), recover_gradient(uh, regions=regions)).indicators


def moment(method):
    return lambda function, regions: recover_moment(function, method=method)


MESHES = {
    "delaunay": square_86(),
    "crossed": meshes.crossed(5),
    "strip": meshes.simplices(16, 1),
    "cube": meshes.simplices(4, 3, 3),
}
CASES = [
    ("crossed", ("Lagrange", 1), gradient("ppr"), False),
    ("delaunay", ("Lagrange", 2, (2,)), gradient("ppr"), True),
    ("strip", ("Lagrange", 1), gradient("ppr"), False),
    ("cube", ("Lagrange", 2), gradient("ppr"), False),
    ("cube", ("Lagrange", 1), gradient("cell_fit"), True),
    ("delaunay", ("Lagrange", 2), gradient("spr"), False),
    ("delaunay", ("Lagrange", 1), gradient("isoparametric"), True),
    ("crossed", ("Lagrange", 1), gradient("midpoint"), False),
    ("delaunay", ("Lagrange", 1), recover_hessian, True),
    ("delaunay", ("Lagrange", 1), indicators, False),
    ("crossed", ("DG", 0), recover_field, True),
    ("delaunay", ("RT", 3), recover_flux, True),
    ("cube", ("RT", 2), recover_flux, False),
    ("crossed", ("HHJ", 0), moment("fit"), False),
    ("crossed", ("HHJ", 0), moment("average"), False),
    ("delaunay", ("HHJ", 1), moment("average"), False),
]


@pytest.mark.parametrize("case", range(len(CASES)))
def test_all_ranks_together_give_what_one_does(case, ghost_mode):
    name, element, recover, split = CASES[case]
    results, messages = [], []
    for comm in MPI.COMM_WORLD, MPI.COMM_SELF:
        mesh = meshes.build(*MESHES[name], comm, ghost_mode, idle=case % 2)
        regions = tag_cells(mesh, lambda x: x[0] < 0.5) if split else None
        function, dofmap = (f := rough(mesh, element)), f.function_space.dofmap
        function.x.array[dofmap.index_map.size_local * dofmap.index_map_bs :] = 7  # stale ghosts
        before = function.x.array.copy()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            result = recover(function, regions=regions)
        messages.append([str(w.message) for w in caught if w.category is UserWarning])
        assert np.array_equal(function.x.array, before)
        values = result.x.array.copy()
        result.x.scatter_forward()
        assert np.array_equal(result.x.array, values)
        results.append(cell_rows(result))
    np.testing.assert_allclose(*results, atol=1e-9, rtol=0)
    assert messages[0] == messages[1]
    assert len(messages[0]) == (name == "strip")


def test_a_submesh_on_a_part_of_the_ranks_works(ghost_mode):
    comm = MPI.COMM_WORLD.Split(MPI.COMM_WORLD.rank == 3)
    mesh = meshes.build(*meshes.simplices(8, 8), comm, ghost_mode)
    cells = tag_cells(mesh, lambda x: x[0] + 0.2 * x[1] > 0.55).find(1)
    cubic = Polynomial(2, 3)
    uh = cubic.on(dolfinx.mesh.create_submesh(mesh, 2, cells)[0], ("Lagrange", 2))
    assert misfit(recover_gradient(uh), cubic, order=1) < 1e-10
    comm.Free()


def test_bad_input_on_one_rank_raises_on_all():
    mesh = meshes.build(*square_86())
    uh, last = rough(mesh, ("Lagrange", 1)), mesh.comm.rank == mesh.comm.size - 1
    with pytest.raises(ValueError, match="method must be"):
        recover_gradient(uh, method="best" if last else "ppr")
    with pytest.raises(TypeError, match="MeshTags"):
        recover_field(uh, regions=[1] if last else None)
    uh.x.array[0] = np.nan if last else 0
    with pytest.raises(ValueError, match="NaN"):
        recover_gradient(uh)
