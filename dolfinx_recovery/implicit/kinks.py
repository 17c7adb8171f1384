"""Find the facets across which the form shows that the solution is not smooth."""

import basix
import numpy as np
import ufl
from ufl import classes

from dolfinx_recovery._base.collective import anywhere
from dolfinx_recovery._base.expressions.symbolic import Expr, substitute, terminals
from dolfinx_recovery._base.forms.regions import Region
from dolfinx_recovery._base.forms.terms import NONLINEAR
from dolfinx_recovery._base.forms.weak_form import WeakForm
from dolfinx_recovery._base.mesh import reference
from dolfinx_recovery._base.mesh.across import Across
from dolfinx_recovery.implicit.facet_sides import side_sampler

_JUMP = 1e-5  # the least relative change that counts, well above what the samples' inset causes
_SMOOTH = (classes.Constant, classes.ConstantValue, classes.MultiIndex, classes.SpatialCoordinate)


def find_kinks(form: WeakForm) -> np.ndarray | None:
    """Which facets of each owned cell are electrodes or carry a jump of the flux's law. Collective.

    Returns:
        A flag for each, or ``None`` if no rank has any.
    """
    laws = [_law(form, region) for region in form.cell_regions]
    kinks = form.supports.firm
    if not all(law == laws[0] and _is_smooth(form, law) for law in laws):
        kinks = kinks | _jumps(form, laws)
    kinks = kinks & (form.halo.neighbours[: form.halo.owned] >= 0)
    return kinks if anywhere(form.comm, kinks) else None


def _law(form: WeakForm, region: Region) -> Expr:
    """``a``, and then the rest of the flux, without the jumps that ``grad(uh)`` brings."""
    gradient, gdim = ufl.grad(form.solution), form.mesh.geometry.dim
    flux, diffusion = region.integrand.flux, region.integrand.diffusion
    if NONLINEAR in form.reasons:  # such a law is often singular at zero
        flux, slope = ufl.zero(gdim), ufl.as_vector([1] * gdim)
    else:
        slope = ufl.zero(gdim)
    parts = [*(diffusion[index] for index in np.ndindex(gdim, gdim)), *flux]
    return substitute(
        ufl.as_vector(parts), {gradient: slope, ufl.grad(gradient): ufl.zero(gdim, gdim)}
    )


def _is_smooth(form: WeakForm, law: Expr) -> bool:
    return form.degree_of(law) < np.inf and all(isinstance(t, _SMOOTH) for t in terminals(law))


def _jumps(form: WeakForm, laws: list[Expr]) -> np.ndarray:
    """Where the laws differ at the middle of a facet."""
    middle = basix.geometry(reference.facet_type(form.geometry.cell_type)).mean(0, keepdims=True)
    values = np.empty((*form.supports.dirichlet.shape, *laws[0].ufl_shape))
    for region, law in zip(form.cell_regions, laws, strict=True):
        for rows, found in side_sampler(region, law, middle).chunks():
            values[rows] = np.where(np.isfinite(found), found, 0)
    across, jumps = Across(form.halo), np.zeros_like(form.supports.dirichlet)
    for part in np.split(values, [form.mesh.geometry.dim**2], axis=2):
        sizes = np.broadcast_to(np.abs(part).max(axis=(1, 2))[:, None], jumps.shape)
        jumps |= np.abs(part - across(part)).max(axis=2) > _JUMP * (sizes + across(sizes))
    return jumps
