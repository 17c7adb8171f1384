"""Recovery of the flux of a mixed method (Bank and Li 2019)."""

from dolfinx import fem
from dolfinx.mesh import MeshTags

from dolfinx_recovery._base.checks import check_function, communicator
from dolfinx_recovery._base.collective import together
from dolfinx_recovery._base.mesh.orientation import check_orientation
from dolfinx_recovery.recovery.arguments import check_family, family_of, region_labels
from dolfinx_recovery.recovery.fit.functionals import normal_samples
from dolfinx_recovery.recovery.operators import blended_fit, complete
from dolfinx_recovery.recovery.patches.nodes import Nodes
from dolfinx_recovery.recovery.patches.reachable_cells import Cover
from dolfinx_recovery.recovery.raw.field_values import at_nodes

_HIGHEST_DEGREES = {
    ("RT", "triangle"): 4,
    ("BDM", "triangle"): 3,
    ("RT", "tetrahedron"): 2,
    ("BDM", "tetrahedron"): 2,
}


def recover_flux(flux: fem.Function, *, regions: MeshTags | None = None) -> fem.Function:
    """Recover a continuous, superconvergent flux from an RT or BDM one, by local fits.

    Args:
        flux: On triangles, an RT function of degree 1 to 4 or a BDM function of degree 1 to 3. On
            tetrahedra, either of degree 1 or 2. It may be complex, or a part of a mixed function.
        regions: Cell tags. No patch crosses the border of a region, and the result is then
            discontinuous. The cells without a tag make one region.

    Returns:
        A vector Lagrange Function, or a DG one if there are regions. Its degree is k for
        ``("RT", k)``, and k + 1 for ``("BDM", k)``. It is not locally conservative.

    Note:
        Collective. On a coarse mesh, a recovered flux of high degree is worse than the raw one.
    """
    with together(communicator(flux, regions)):
        check_function(flux, "flux", allow_complex=True)
        space = flux.function_space
        check_family(space, ("RT", "BDM"), "recover_flux takes an RT or BDM function")
        family, cell = family_of(space), space.mesh.basix_cell().name
        degree = space.ufl_element().degree
        if degree > _HIGHEST_DEGREES.get((family, cell), 0):
            raise NotImplementedError(
                f"recover_flux does not take {family} of degree {degree} on {cell} cells: use "
                "recover_field(flux)."
            )
        labels = region_labels(regions, space.mesh)
    cover = Cover(space.mesh, labels)
    check_orientation(cover.geometry)
    facet_degree = degree - 1 if family == "RT" else degree
    samples, values = normal_samples(cover, flux, facet_degree, degree - 2)
    result = Nodes.for_result(cover, facet_degree + 1, flux.ufl_shape)
    fit = blended_fit(samples, result)
    shares = complete(fit, cover.in_space(fit(values)), lambda cells: at_nodes(flux, result, cells))
    return result.function(shares, "recovered_flux")
