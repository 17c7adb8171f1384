"""Write a goal's boundary gradients as a weighted flux, which the equation gives in other terms.

On any exterior facet, the flux is the natural load there plus a reaction. That is zero unless the
facet is held, and its integral against ``W`` is the residual ``F(u; W)``.
"""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives

from dolfinx_recovery._base.collective import anywhere, largest, reduce
from dolfinx_recovery._base.conditions.surfaces import facet_dofs
from dolfinx_recovery._base.expressions.symbolic import contains, substitute
from dolfinx_recovery._base.expressions.tensors import entries, tensor
from dolfinx_recovery._base.forms.weak_form import WeakForm
from dolfinx_recovery._base.functions import real_function
from dolfinx_recovery._base.mesh import reference
from dolfinx_recovery._base.mesh.patches import pairs_where
from dolfinx_recovery._base.mesh.places import place_of, place_of_dofs
from dolfinx_recovery.bounds.cell_means import ROUNDING
from dolfinx_recovery.bounds.goals.goal_terms import UNREAD, Piece
from dolfinx_recovery.bounds.goals.probes import SAME, Probe, generic_points

TOUCHING = (
    "The goal's flux ends, or its weight jumps, within the Dirichlet facets at {}. The energy norm "
    "does not bound such a flux. If the facets beside it are free, pass dirichlet_facets."
)
UNMATCHED = (
    "Near {}, the goal is not provably the form's flux times a weight from the space of uh. Write "
    "it with the form's own coefficient, and interpolate the weight."
)


class Reactions(NamedTuple):
    """A goal as the integral over some pieces, plus ``F(u; weight)`` with the user's sign.

    Attributes:
        pieces: None has a gradient of the solution on facets.
        reasons: Why the two are equal only at the discrete solution.
        misfits: For each owned cell, about what a unit of its error adds to their difference.
    """

    pieces: list[Piece]
    weight: fem.Function
    reasons: tuple[str, ...]
    misfits: np.ndarray


def as_reactions(form: WeakForm, pieces: list[Piece], frozen: fem.Function) -> Reactions:
    """``frozen`` is to hold the discrete solution, for what is no flux. Collective."""
    gradient, misfits = ufl.grad(form.solution), np.zeros(form.halo.owned)
    fluxes = {p: _Flux(p) for p in pieces if p.on_facets and contains(p.goal, gradient)}
    if not fluxes:
        return Reactions(pieces, real_function(form.space, "weight"), (), misfits)
    weight, jumps = _continuous_weight(form, list(fluxes.values()))
    done = {piece: flux.rewritten(weight, frozen, misfits) for piece, flux in fluxes.items()}
    reasons: tuple[str, ...] = ()
    if anywhere(form.comm, misfits):
        touching = anywhere(form.comm, len(jumps))
        place = place_of_dofs(form.space, jumps) if touching else place_of(form.mesh, misfits)
        reasons = ((TOUCHING if touching else UNMATCHED).format(place),)
    return Reactions([done.get(piece, piece) for piece in pieces], weight, reasons, misfits)


class _Flux:
    """A goal on some facets, whose derivative by the gradient should be ``weight @ traction``.

    The arrays have the axes ``(rounds, facets, points, ...)``. All is collective.

    Attributes:
        facets: The cell and the local number of each.
        weights: The weight of each component at each point.
        basis: The functions of each facet's dofs at those points.
    """

    def __init__(self, piece: Piece) -> None:
        self.piece, form, region = piece, piece.form, piece.region
        assert region.facets is not None
        self.facets = tuple(side[region.rows] for side in region.facets)
        self._normal = entries(ufl.FacetNormal(form.mesh))
        block, gdim = len(piece.held), len(self._normal)
        stiffness = entries(piece.inside.diffusion).reshape(block, gdim, -1)
        self._traction = np.sum(stiffness * self._normal[:, None], axis=1)
        self._slope = entries(piece.slope.flux).ravel()

        points = generic_points(region.cell_type, 2 * form.degree + 2)
        element = form.space.ufl_element().basix_element
        placed = reference.onto_facets(element.cell_type, points)
        closures = zip(placed, element.entity_closure_dofs[-2], strict=True)
        tables = [element.tabulate(0, x)[0, :, :, 0][:, dofs] for x, dofs in closures]
        self.basis = np.array(tables)

        scalars = [ufl.FacetArea(form.mesh), *self._normal, *self._slope, *self._traction.flat]
        probe, rounds = Probe(form, region, scalars, points), []
        for _ in probe.rounds():
            rounds.append(np.empty((len(region.rows), len(points), len(scalars))))
            for rows, values in probe.chunks():
                rounds[-1][np.searchsorted(region.rows, rows)] = values
        samples = np.nan_to_num(np.array(rounds), posinf=0, neginf=0)
        areas, normals, self._slopes, tractions = np.split(
            samples, np.cumsum([1, gdim, block * gdim]), axis=3
        )
        self._areas = areas[0, :, 0, 0]
        self._tractions = tractions.reshape(*samples.shape[:3], block, block * gdim)
        self.weights = self._along_normal(normals)
        if anywhere(form.comm, self._misfits(self.weights)[0] > 1e-6 * self._sizes[0]):
            raise NotImplementedError(UNREAD)

    def rewritten(self, weight: fem.Function, frozen: fem.Function, misfits: np.ndarray) -> Piece:
        """The piece less the weighted reaction. Adds to `Reactions.misfits`."""
        piece, form, held = self.piece, self.piece.form, np.array(self.piece.held)
        dofs = weight.x.array.reshape(-1, len(held))[facet_dofs(form.space, self.facets)]
        given = self.basis[self.facets[1]] @ dofs
        sums = reduce(form.comm, [*self.weights[0, :, 0].sum(axis=0), len(dofs)])
        free = entries(fem.Constant(form.mesh, sums[:-1] / sums[-1]))
        left = self._beyond_rounding(np.where(held, given, sums[:-1] / sums[-1]))
        if anywhere(form.comm, left) and not held.all():
            free = self._as_expression()
            left = self._beyond_rounding(np.where(held, given, self.weights))
        stiffnesses, dim = np.abs(self._tractions[0]).max(axis=(1, 2, 3)), form.geometry.dim
        reach = self._areas ** ((dim - 2) / (dim - 1)) / np.maximum(stiffnesses, 1e-300)
        np.add.at(misfits, self.facets[0], form.degree * left * np.sqrt(reach))

        solution, gradient = form.solution, ufl.grad(form.solution)
        still = {solution: frozen}
        weights = np.where(held, entries(weight).ravel(), [substitute(w, still) for w in free])
        flux = entries(piece.inside.flux).reshape(len(held), -1) @ self._normal
        goal = piece.goal - weights @ (flux - entries(piece.outside.load).ravel())
        cancels = not anywhere(form.comm, left) and not any(t.reasons for t in form.terms)
        cancels = cancels and not any(contains(slope, solution) for slope in self._slope)
        instead = ufl.zero(*gradient.ufl_shape) if cancels else ufl.grad(frozen)
        return piece.with_goal(substitute(goal, {gradient: instead}))

    @property
    def _sizes(self) -> np.ndarray:
        return np.abs(self._slopes).max(axis=(2, 3))

    def _misfits(self, weights: np.ndarray) -> np.ndarray:
        weighted = np.sum(weights[..., None] * self._tractions, axis=-2)
        return np.abs(self._slopes - weighted).max(axis=(2, 3))

    def _beyond_rounding(self, weights: np.ndarray) -> np.ndarray:
        """For each facet, the misfit if any round shows one, and else zero."""
        misfits, sizes = self._misfits(weights), self._sizes
        offset = self.piece.form.geometry.offset()
        fails = np.any(~(misfits <= (SAME + ROUNDING * offset) * sizes), axis=0)
        return np.where(fails, np.maximum(misfits[0], SAME * sizes[0] + 1e-150), 0)

    def _along_normal(self, normals: np.ndarray) -> np.ndarray:
        """The weights that give the goal's normal derivatives."""
        lead, block = normals.shape[:3], len(self.piece.held)
        shape = (block, normals.shape[3])
        matrices = np.einsum(
            "rfpijl,rfpl->rfpji", self._tractions.reshape(*lead, block, *shape), normals
        )
        loads = self._slopes.reshape(*lead, *shape) @ normals[..., None]
        matrices[np.linalg.det(matrices) == 0] = np.eye(block)
        return np.linalg.solve(matrices, loads)[..., 0]

    def _as_expression(self) -> np.ndarray:
        """`_along_normal`, in UFL."""
        block = len(self.piece.held)
        matrix = (self._traction.reshape(block, block, -1) @ self._normal).T
        load = self._slope.reshape(block, -1) @ self._normal
        if block == 1:
            return load / matrix[0]
        return entries(expand_derivatives(ufl.inv(tensor(matrix)))) @ load


def _continuous_weight(form: WeakForm, fluxes: list[_Flux]) -> tuple[fem.Function, np.ndarray]:
    """The Function that has the weights on the held facets, and the nodes where they disagree.

    There it takes the value nearest to zero, so it vanishes on the facets that the goal leaves out.
    """
    weight, components = real_function(form.space, "weight"), form.supports.components
    values = weight.x.array.reshape(-1, len(components))
    spreads = np.zeros(len(values))
    for i, supports in enumerate(components):
        low, high = np.full(len(values), np.inf), np.full(len(values), -np.inf)
        rest = supports.dirichlet.copy()
        for flux in (flux for flux in fluxes if flux.piece.held[i]):
            fits = np.linalg.pinv(flux.basis)[flux.facets[1]] @ flux.weights[0, :, :, i, None]
            dofs, rest[flux.facets] = facet_dofs(form.space, flux.facets), False
            np.minimum.at(low, dofs, fits[..., 0])
            np.maximum.at(high, dofs, fits[..., 0])
        dofs = facet_dofs(form.space, pairs_where(rest))
        low[dofs], high[dofs] = np.minimum(low[dofs], 0), np.maximum(high[dofs], 0)
        form.supports.star.share(low, MPI.MIN)
        form.supports.star.share(high, MPI.MAX)
        on = low <= high
        values[on, i] = np.clip(0, low[on], high[on])
        spreads[on] = np.maximum(spreads[on], high[on] - low[on])
    # Smaller differences are those of a smooth weight's fits.
    size = largest(form.comm, np.abs(values)) + largest(form.comm, spreads)
    return weight, np.flatnonzero(spreads > size / 10)
