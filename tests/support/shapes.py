"""Round shapes and Gmsh models, with the projections and first meshes that belong to them."""

from mpi4py import MPI

import basix
import dolfinx
import numpy as np
import pytest
from dolfinx import fem

from dolfinx_recovery import Estimate
from dolfinx_recovery._base import compat
from dolfinx_recovery._base.mesh.halo import cell_entities
from support import entities, meshes


def ring(radii=(1, 2), sectors=12):
    """Points and triangles between circles."""
    turns = np.exp(2j * np.pi * np.arange(sectors) / sectors)
    z = np.outer(radii, turns).ravel()
    here = np.arange(len(z) - sectors)
    ahead = here - here % sectors + (here + 1) % sectors
    halves = [[here, here + sectors, ahead + sectors], [here, ahead + sectors, ahead]]
    return np.column_stack([z.real, z.imag]), np.hstack(halves).T


def onto_spheres(*radii):
    """The projection to the nearest of some circles or spheres round the origin."""

    def snap(x):
        r = np.linalg.norm(x, axis=0)
        return x / r * np.take(radii, np.abs(r[:, None] - radii).argmin(axis=1))

    return snap


def raised(arrays, degree, bend=lambda x: x, **distribution):
    """A mesh of a higher degree, whose nodes are the images under `bend` of the straight ones."""
    flat = meshes.build(*arrays, MPI.COMM_SELF)
    space, gdim = fem.functionspace(flat, ("Lagrange", degree)), flat.geometry.dim
    element, nodes = space.ufl_element().basix_element, space.dofmap.list
    points = bend(space.tabulate_dof_coordinates().T).T[:, :gdim].copy()
    cells = nodes.astype(np.int64)
    return meshes.build(points, cells, cell=element.cell_type.name, degree=degree, **distribution)


def jacobians(mesh, points):
    """det J at reference points of the owned cells."""
    dim = mesh.topology.dim
    slopes = compat.coordinate_element(mesh).tabulate(1, points)[1:, :, :, 0]
    x = mesh.geometry.x[compat.geometry_dofmap(mesh)[: entities.owned(mesh)], :dim]
    return np.linalg.det(np.einsum("aqn,cnx->cqax", slopes, x))


def volume(mesh, cells=slice(None)):
    """Of the owned cells of all ranks. An inverted cell adds to it, as overlapping ones do."""
    points, weights = basix.make_quadrature(mesh.basix_cell(), 6)
    return mesh.comm.allreduce((np.abs(jacobians(mesh, points)) @ weights)[cells].sum())


def keeps_sign(mesh):
    """Whether det J has one sign in each cell, at a fine lattice of points."""
    lattice = basix.create_lattice(mesh.basix_cell(), 8, basix.LatticeType.equispaced, True)
    found = jacobians(mesh, lattice)
    return mesh.comm.allreduce((found * found[:, :1] > 0).all(), MPI.LAND)


def nodes_on(mesh, facets=None):
    """The nodes of some facets, or of the exterior ones, as rows of coordinates."""
    dim = mesh.topology.dim
    mesh.topology.create_entities(dim - 1)
    mesh.topology.create_connectivity(dim - 1, dim)
    facets = dolfinx.mesh.exterior_facet_indices(mesh.topology) if facets is None else facets
    cells, local = np.nonzero(np.isin(cell_entities(mesh, dim - 1), facets))
    closures = np.array(compat.coordinate_element(mesh).entity_closure_dofs[dim - 1])
    return mesh.geometry.x[compat.geometry_dofmap(mesh)[cells[:, None], closures[local]].ravel()].T


def count_cells(mesh):
    return mesh.topology.index_map(mesh.topology.dim).size_global


def modelled_estimate(mesh, density=lambda x: 1 + 0 * x[0]):
    """The estimate of rate 1 whose squared indicators are density^2 |K| h^2, with h^d = |K|."""
    dim, middle = mesh.topology.dim, basix.geometry(mesh.basix_cell()).mean(axis=0, keepdims=True)
    sizes = np.abs(jacobians(mesh, middle)[:, 0]) * basix.cell.volume(mesh.basix_cell())
    x = mesh.geometry.x[compat.geometry_dofmap(mesh)[: len(sizes)]].mean(axis=1).T
    values = density(x) * sizes ** (1 / 2 + 1 / dim)
    total = np.sqrt(mesh.comm.allreduce(values @ values))
    return Estimate(total=total, indicators=entities.cell_function(mesh, values), rate=1)


def import_gmsh():
    try:
        import gmsh
    except (ImportError, OSError) as error:
        pytest.skip(f"Gmsh cannot be imported: {error}", allow_module_level=True)
    return gmsh


def first_mesh(build, size, dim=2, gdim=None, comm=MPI.COMM_WORLD, **options):
    """A mesh with its cell and facet tags, made as users make it."""
    gmsh = import_gmsh()
    reader = pytest.importorskip(
        f"dolfinx.io.{'gmshio' if dolfinx.__version__[:4] == '0.9.' else 'gmsh'}"
    )
    gmsh.initialize(interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    if comm.rank == 0:
        build()
        for name, value in {"MeshSizeMax": size, "MeshSizeMin": size, **options}.items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        gmsh.model.mesh.generate(dim)
    try:
        return reader.model_to_mesh(gmsh.model, comm, 0, gdim=gdim or dim)[:3]
    finally:
        gmsh.finalize()


def l_shape():
    """Surface 1, and its outline 2."""
    model = import_gmsh().model
    outline = [(0, 0), (1, 0), (1, 1), (-1, 1), (-1, -1), (0, -1)]
    points = [model.geo.addPoint(*point, 0) for point in outline]
    lines = [model.geo.addLine(points[k - 1], points[k]) for k in range(6)]
    surface = model.geo.addPlaneSurface([model.geo.addCurveLoop(lines)])
    model.geo.synchronize()
    model.addPhysicalGroup(2, [surface], 1)
    model.addPhysicalGroup(1, lines, 2)


def coated_ring():
    """Rings 1 and 2, between the circles 11, 12 and 13 of radius 1, 1.5 and 2."""
    model = import_gmsh().model
    model.add("ring")
    circles = [model.occ.addCircle(0, 0, 0, radius) for radius in (1, 1.5, 2)]
    for k in (0, 1):
        model.occ.addPlaneSurface([model.occ.addCurveLoop([circles[j]]) for j in (k + 1, k)])
    model.occ.synchronize()
    for k in (1, 2):
        model.addPhysicalGroup(2, [k], k)
    for k, circle in enumerate(circles):
        model.addPhysicalGroup(1, [circle], 11 + k)


def drilled_block():
    """2 by 2 by 1, with a hole of radius 0.4 along z. Each entity is a group of its own number."""
    model = import_gmsh().model
    block, hole = model.occ.addBox(-1, -1, 0, 2, 2, 1), model.occ.addCylinder(0, 0, 0, 0, 0, 1, 0.4)
    model.occ.cut([(3, block)], [(3, hole)])
    model.occ.synchronize()
    group_each_entity()


def group_each_entity():
    model = import_gmsh().model
    for dim, tag in model.getEntities(3) + model.getEntities(2):
        model.addPhysicalGroup(dim, [tag], tag)
