"""The reaction-diffusion equation with Lagrange elements."""

from collections.abc import Mapping
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags, compute_incident_entities

from dolfinx_recovery._base.checks import check_count, check_mesh, communicator
from dolfinx_recovery._base.collective import together
from dolfinx_recovery._base.expressions.sampling import Sampler
from dolfinx_recovery._base.mesh.halo import Halo, cell_entities
from dolfinx_recovery._base.scalars import SCALAR, RealCopies
from dolfinx_recovery._base.solvers.assembled import solve_forms
from dolfinx_recovery.problems.inputs import Boundary, datum


class Diffusion:
    """``-div(a grad u) + c u = f``, with Lagrange elements.

    Coefficients and boundary values are numbers, Constants, Functions or UFL expressions.

    Args:
        mesh: The mesh.
        degree: The degree of the elements.
        a: The diffusion coefficient, a scalar or a symmetric matrix.
        c: The reaction coefficient.
        f: The load.
        dirichlet: One value of ``u`` for all the boundary that ``neumann`` does not name, or a
            dict from facet tag to value. Those facets may be interior ones. Boundary facets that
            neither names have no flux.
        neumann: A dict from the tag of boundary facets to the value of ``a grad(u) . n``.
        facet_tags: The tags that ``dirichlet`` and ``neumann`` refer to, with no facet twice.

    Attributes:
        equation: ``a == L`` in UFL.
        bcs: The Dirichlet conditions.

    Note:
        Collective.
    """

    def __init__(
        self,
        mesh: Mesh,
        *,
        degree: int = 1,
        a: Any = 1,
        c: Any = 0,
        f: Any = 0,
        dirichlet: Any = 0,
        neumann: Mapping[int, Any] | None = None,
        facet_tags: MeshTags | None = None,
    ) -> None:
        with together(communicator(mesh)):
            check_mesh(mesh)
            check_count(degree, "degree", least=1)
            reactive = not (np.isscalar(c) and c == 0)
            a = datum(mesh, a, "a", (), (mesh.geometry.dim,) * 2)
            c, f = datum(mesh, c, "c"), datum(mesh, f, "f")
        boundary = Boundary(mesh, dirichlet, neumann, facet_tags, mixed=False)
        space = fem.functionspace(mesh, ("Lagrange", int(degree)))
        u, v, dx = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.dx(domain=mesh)

        bilinear = ufl.inner(a * ufl.grad(u), ufl.grad(v)) * dx
        if reactive:
            bilinear += ufl.inner(c * u, v) * dx
        linear = ufl.inner(f, v) * dx
        for ds, _, value in boundary.neumann:
            linear += ufl.inner(value, v) * ds
        self.equation = bilinear == linear
        self._values = [_BoundaryValues(space, *part[1:]) for part in boundary.dirichlet]
        self.bcs = [values.bc for values in self._values]

    def solve(self, petsc_options: Mapping[str, Any] | None = None) -> fem.Function:
        """Solve with the present values of all Constants and Functions. Collective.

        On a piece of the mesh with no Dirichlet facet and no reaction, ``u`` has mean zero.

        Args:
            petsc_options: Options for PETSc's KSP. The default is a direct solver.

        Raises:
            ValueError: If the loads on such a piece do not add up to zero.
        """
        for values in self._values:
            values.update()
        return solve_forms(self.equation.lhs, self.equation.rhs, self.bcs, petsc_options, "u")


class _BoundaryValues:
    """A Dirichlet condition that holds an expression's values at the nodes of some facets."""

    def __init__(self, space: fem.FunctionSpace, facets: np.ndarray, value: Any) -> None:
        topology, element = space.mesh.topology, space.ufl_element().basix_element
        self._cells = compute_incident_entities(topology, facets, topology.dim - 1, topology.dim)
        self._function = fem.Function(space, name="dirichlet", dtype=SCALAR)
        self._copies = RealCopies()
        self._sampler = Sampler(space.mesh, self._copies.of(value, "dirichlet"), element.points)
        # Each cell writes only the nodes on its own part of the boundary, since the expression
        # may jump between cells.
        numbers = cell_entities(space.mesh, topology.dim - 1)[self._cells]
        on_facet = np.zeros((numbers.shape[1], element.dim), dtype=bool)
        np.put_along_axis(on_facet, np.array(element.entity_closure_dofs[-2]), True, axis=1)
        self._nodes = np.isin(numbers, facets) @ on_facet
        self._star = Halo(space.mesh, depth=0).ghosts(space.dofmap.index_map)
        self.update()
        dofs = fem.locate_dofs_topological(space, topology.dim - 1, facets)
        self.bc = fem.dirichletbc(self._function, dofs)

    def update(self) -> None:
        """Where cells disagree on a node, it gets the middle of their values on any partition."""
        self._copies.update()
        dofs = self._function.function_space.dofmap.list[self._cells][self._nodes]
        values = self._sampler(self._cells)[self._nodes]
        ends = np.full((len(self._function.x.array), 2), -np.inf)
        np.maximum.at(
            ends, dofs, np.nan_to_num(values * [1, -1], nan=np.inf, neginf=np.inf, posinf=np.inf)
        )
        self._star.share(ends, MPI.MAX)
        known = ends[:, 0] > -np.inf
        with np.errstate(invalid="ignore"):
            self._function.x.array[known] = ends[known] @ [0.5, -0.5]
