"""The convection-reaction-diffusion equation in mixed form, with RT or BDM fluxes."""

from collections.abc import Mapping
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.mesh import Mesh, MeshTags

from dolfinx_recovery._base.checks import check_choice, check_count, check_mesh, communicator
from dolfinx_recovery._base.collective import together
from dolfinx_recovery._base.functions import real_function
from dolfinx_recovery._base.mesh.geometry import Geometry
from dolfinx_recovery._base.mesh.orientation import check_orientation
from dolfinx_recovery._base.native.jit import compile_form
from dolfinx_recovery._base.scalars import SCALAR, RealCopies
from dolfinx_recovery._base.solvers.assembled import solve_forms
from dolfinx_recovery.problems.inputs import Boundary, boundary_facets, datum


class MixedDiffusion:
    """``-div(flux) + c u = f`` with ``flux = a grad(u) + b u``, on triangles or tetrahedra.

    This is the problem of Bank and Li (2019). Coefficients and boundary values are numbers,
    Constants, Functions or UFL expressions.

    Args:
        mesh: The mesh.
        degree: The degree of the flux, as DOLFINx counts it. That of ``u`` is one less.
        family: ``"RT"`` or ``"BDM"``.
        a: The diffusion coefficient, a scalar or a symmetric matrix.
        b: The convection coefficient, a vector. It is the negative of the velocity.
        c: The reaction coefficient.
        f: The load.
        dirichlet: One value of ``u`` for all the boundary that ``neumann`` does not name, or a
            dict from facet tag to value. Facets that neither names have no flux.
        neumann: A dict from facet tag to the value of ``flux . n``.
        facet_tags: The tags that ``dirichlet`` and ``neumann`` refer to. They must be on the
            boundary, with no facet twice.

    Attributes:
        equation: ``a == L``, as `guaranteed_estimate` takes it with the pair that `solve` returns.
        bcs: The conditions on the flux. Those on ``u`` are natural in this form.

    Note:
        Collective.
    """

    def __init__(
        self,
        mesh: Mesh,
        *,
        degree: int = 1,
        family: str = "RT",
        a: Any = 1,
        b: Any = None,
        c: Any = 0,
        f: Any = 0,
        dirichlet: Any = 0,
        neumann: Mapping[int, Any] | None = None,
        facet_tags: MeshTags | None = None,
    ) -> None:
        with together(communicator(mesh)):
            check_mesh(mesh)
            check_count(degree, "degree", least=1)
            check_choice(family, ("RT", "BDM"), "family")
            if (cell := mesh.basix_cell()).name not in ("triangle", "tetrahedron"):
                raise NotImplementedError(
                    f"MixedDiffusion takes triangles and tetrahedra: on {cell.name} cells, use "
                    "Diffusion."
                )
            dim, reactive = mesh.geometry.dim, not (np.isscalar(c) and c == 0)
            a = datum(mesh, a, "a", (), (dim, dim))
            b = None if b is None else datum(mesh, b, "b", (dim,))
            c, f = datum(mesh, c, "c"), datum(mesh, f, "f")
        check_orientation(Geometry(mesh))
        boundary = Boundary(mesh, dirichlet, neumann, facet_tags, mixed=True)
        fixed = np.concatenate([np.empty(0, np.int32), *(part[1] for part in boundary.dirichlet)])

        legendre = basix.LagrangeVariant.legendre  # `_NormalFlux` relies on it
        fluxes = basix.ufl.element(family, cell, int(degree), lagrange_variant=legendre)
        scalars = basix.ufl.element("DG", cell, int(degree) - 1)
        space = fem.functionspace(mesh, basix.ufl.mixed_element([fluxes, scalars]))
        (flux, u), (q, v) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
        dx, n = ufl.dx(domain=mesh), ufl.FacetNormal(mesh)

        diffusive = flux if b is None else flux - b * u
        gradient = ufl.inv(a) * diffusive if a.ufl_shape else diffusive / a
        balance = ufl.div(flux) - c * u if reactive else ufl.div(flux)
        self._bilinear = (
            ufl.inner(gradient, q) + ufl.inner(u, ufl.div(q)) + ufl.inner(balance, v)
        ) * dx
        self._linear = self._loads = -ufl.inner(f, v) * dx
        for ds, _, value in boundary.neumann:
            self._loads -= ufl.inner(value, v) * ds
        for ds, _, value in boundary.dirichlet:
            self._linear += ufl.inner(value * n, q) * ds
        self._normal_flux = _NormalFlux(space, np.setdiff1d(boundary_facets(mesh), fixed), boundary)
        self.bcs = [self._normal_flux.bc]
        # These terms vanish where the conditions are met, and show a bound the exact data.
        a, L = self._bilinear, self._linear
        for ds, _, value in boundary.neumann:
            a, L = a - ufl.inner(ufl.dot(flux, n), v) * ds, L - ufl.inner(value, v) * ds
        self.equation = a == L

    def solve(
        self, petsc_options: Mapping[str, Any] | None = None
    ) -> tuple[fem.Function, fem.Function]:
        """Solve with the present values of all Constants and Functions. Collective.

        On a piece of the mesh with no Dirichlet facet and no reaction, ``u`` has mean zero.

        Args:
            petsc_options: Options for PETSc's KSP. The default is a direct solver.

        Returns:
            The flux and ``u``, each in a space of its own.

        Raises:
            ValueError: If the loads on such a piece do not add up to zero.
        """
        self._normal_flux.update()
        both = solve_forms(
            self._bilinear, self._linear, self.bcs, petsc_options, "mixed", loads=self._loads
        )
        flux, u = both.sub(0).collapse(), both.sub(1).collapse()
        flux.name, u.name = "flux", "u"
        return flux, u


class _NormalFlux:
    """The condition that gives the flux the moments of the Neumann data on some facets."""

    def __init__(self, space: fem.FunctionSpace, facets: np.ndarray, boundary: Boundary) -> None:
        mesh = space.mesh
        self._function = fem.Function(space, name="neumann", dtype=SCALAR)
        self._copies = RealCopies()
        dofs = fem.locate_dofs_topological(space.sub(0), mesh.topology.dim - 1, facets)
        self.bc = fem.dirichletbc(self._function, dofs)
        self._dofs, self._moments = dofs, None
        if boundary.neumann:
            # With this weight the normal components of the basis are orthogonal on each facet, so
            # that a projection is a division. The function of ones picks out the diagonal.
            n, ones = ufl.FacetNormal(mesh), real_function(space, "ones")
            ones.x.array[:] = 1
            q = ufl.TestFunctions(space)[0] * ufl.classes.FacetJacobianDeterminant(mesh)
            parts = [ufl.inner(value * n, q) * ds for ds, _, value in boundary.neumann]
            self._moments = compile_form(self._copies.of(sum(parts), "neumann"))
            diagonal = ufl.inner(ufl.dot(ufl.split(ones)[0], n) * n, q) * ufl.ds(domain=mesh)
            self._diagonal = self._assemble(compile_form(diagonal))

    def update(self) -> None:
        """Take the present values of the data."""
        if self._moments is not None:
            self._copies.update()
            self._function.x.array[self._dofs] = self._assemble(self._moments) / self._diagonal

    def _assemble(self, form: fem.Form) -> np.ndarray:
        vector = fem.assemble_vector(form)
        vector.scatter_reverse(la.InsertMode.add)
        vector.scatter_forward()
        return vector.array[self._dofs]
