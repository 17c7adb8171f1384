"""A recovery estimate of a solution's derivatives, where there is no bound and no goal."""

import dataclasses
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import MeshTags

from dolfinx_recovery._base.systems.fields import fields_of
from dolfinx_recovery.adaptivity.posing.carrying import on_its_own
from dolfinx_recovery.estimate import Estimate
from dolfinx_recovery.recovery import recover_field, recover_gradient, recovery_estimate
from dolfinx_recovery.recovery.arguments import HIGHEST_DEGREE

STEERED = (
    "No bound covers this equation, so this is a recovery estimate of the error in the solution's "
    "gradient. Pass a goal to control a quantity of your own."
)


def gradient_estimate(uh: fem.Function, regions: MeshTags | None) -> Estimate:
    """The estimate for all fields together, but for a pressure. Collective."""
    raw: list[Any] = []
    recovered: list[Any] = []
    for field in _without_pressure(fields_of(uh)):
        field = field if field is uh else on_its_own(field.function_space, uh.x.array)
        for pair in _raw_and_recovered(field, regions):
            indices = list(np.ndindex(pair[0].ufl_shape))
            for entries, each in zip((raw, recovered), pair, strict=True):
                entries += [each[index] for index in indices]
    estimate = recovery_estimate(ufl.as_vector(raw), ufl.as_vector(recovered))
    return dataclasses.replace(estimate, reasons=(STEERED, *estimate.reasons))


def _without_pressure(fields: list[fem.Function]) -> list[fem.Function]:
    """A pressure's gradient is no part of the energy, and converges too slowly to steer by.

    It is taken to be the first scalar whose degree is below a vector's.
    """
    degrees = [field.ufl_element().embedded_superdegree for field in fields]
    highest = max((k for k, f in zip(degrees, fields, strict=True) if f.ufl_shape), default=0)
    lower = [i for i, field in enumerate(fields) if not field.ufl_shape and degrees[i] < highest]
    return [field for i, field in enumerate(fields) if i not in lower[:1]]


def _raw_and_recovered(field: fem.Function, regions: MeshTags | None) -> list[tuple[Any, Any]]:
    """What of a field's derivatives its element holds."""
    element = field.ufl_element().basix_element
    degree = min(max(element.degree, 1), HIGHEST_DEGREE)
    if element.family == basix.ElementFamily.P and not element.discontinuous:
        if element.interpolation_is_identity and element.degree == degree:
            if len(field.ufl_shape) < 2:
                return [(ufl.grad(field), recover_gradient(field, regions=regions))]
    if element.map_type == basix.MapType.covariantPiola:
        raws = [field, ufl.curl(field)]
    elif element.map_type != basix.MapType.identity or element.degree == 0:
        raws = [field]
    else:
        raws, degree = [ufl.grad(field)], min(max(element.embedded_subdegree, 1), HIGHEST_DEGREE)
    return [(raw, recover_field(raw, degree=degree, regions=regions)) for raw in raws]
