"""Deal with the cells' net forces and torques, which an inexact solve or quadrature leaves.

Korn's inequality on each cell bounds all of the imbalance but these.
"""

import functools
import math

import basix
import numpy as np

from dolfinx_recovery._base.collective import anywhere, reduce, total
from dolfinx_recovery._base.forms.load_balance import UnbalancedError
from dolfinx_recovery._base.forms.projection import Projected
from dolfinx_recovery._base.forms.weak_form import AT_POINTS, WeakForm
from dolfinx_recovery._base.mesh import reference
from dolfinx_recovery._base.mesh.patches import pairs_where
from dolfinx_recovery._base.mesh.pieces import FloatingPieces
from dolfinx_recovery._base.mesh.places import place_of, place_of_dofs
from dolfinx_recovery._base.solvers.assembled import MULTIGRID, direct_options
from dolfinx_recovery.bounds.cell_means import BARELY_HELD, CHEAP, ROUNDING, STALLED
from dolfinx_recovery.bounds.elasticity.bodies import Bodies, clamped_compliance
from dolfinx_recovery.bounds.elasticity.force_paths import Carrier
from dolfinx_recovery.bounds.elasticity.korn import CellConstants
from dolfinx_recovery.equilibration.stress.balanced_stress import BalancedStress
from dolfinx_recovery.equilibration.stress.correction import Measured
from dolfinx_recovery.equilibration.stress.elastic_law import Material, Weighted
from dolfinx_recovery.equilibration.stress.stress_data import StressData

POINT_LOAD = (
    "A constrained point or line carries load at {}, so the exact solution has infinite energy."
)


class Wrenches:
    """The net forces and torques of one problem. Making one, and each method, is collective.

    Attributes:
        stiffnesses: For each owned cell, about the size of its matrix for degree 1.
        energy_scale: The energy norm of a change to each dof by its own size.
        absorbed: On each owned cell, the square of what springs take of them.
        carried: About the squared norm of the stress that carries them away.
        reasons: What has been found that stands in the way of a guarantee.
    """

    def __init__(self, form: WeakForm, material: Material, constants: CellConstants) -> None:
        self._form, self._material, self._constants = form, material, constants
        self._comm, cells, dim = form.comm, material.cells, form.geometry.dim
        self._slopes = cells.shapes @ np.eye(dim)[np.tril_indices(dim)]
        self.stiffnesses = cells.stiffness_traces * self._slopes * np.abs(cells.determinants)
        values = form.solution.x.array.reshape(-1, dim)[
            form.space.dofmap.list[: len(self._slopes), 0]
        ]
        self._levels = np.sqrt(np.einsum("ci,ci->c", values, values))
        squares = form.degree**2 * self.stiffnesses @ self._levels**2
        self.energy_scale = math.sqrt(abs(total(self._comm, squares)))
        self.absorbed, self.carried = np.zeros(len(values)), 0.0
        self.reasons: list[str] = []
        self._cells, self._unbalanced = cells, np.zeros(0, dtype=bool)
        self._abandoned = AT_POINTS in form.reasons  # with no proof, they stay where they are

    @functools.cached_property
    def bodies(self) -> Bodies:
        """The mesh's pieces."""
        form, material = self._form, self._material
        return Bodies(form.halo, form.geometry, material.cells, self._held, material.springs)

    @functools.cached_property
    def compliance(self) -> tuple[float, float]:
        """Bounds on the error's norms in the mesh and on its boundary, over its energy norm."""
        form, cells = self._form, self._material.cells
        if not anywhere(self._comm, len(form.supports.natural[0])):
            return clamped_compliance(form.geometry, cells), 0.0
        facets = pairs_where(form.supports.firm | (form.halo.neighbours[: form.halo.owned] < 0))
        boundary = Weighted.of_facets(cells, facets, np.eye(form.geometry.dim))
        return self.bodies.compliance(self._constants, boundary)

    def balance_free_bodies(self, data: StressData) -> None:
        """Take from the loads their projection on the free motions, which should be nothing."""
        form = self._form
        if not FloatingPieces(form.halo, form.supports.firm.any(axis=1)).count:
            return
        if not (bodies := self.bodies).free.any():
            return
        if typical := self._material.typical:
            sprung = Bodies(form.halo, form.geometry, self._cells, self._held, typical)
            counts = [each.free.any(axis=1).sum(axis=1) for each in (sprung, bodies)]
            if np.any(held := counts[0] < counts[1]):
                self.reasons.append(
                    BARELY_HELD.format(place_of(form.mesh, held[bodies.pieces.labels]))
                )
                self._abandoned = True
                return
        work, allowed = self._work(data)
        self._unbalanced = np.any(
            np.abs(np.einsum("pr,prk->pk", work, bodies.free)) > allowed, axis=1
        )
        solid = self._loaded[0]
        spread = (bodies.free_inverse @ work[..., None])[bodies.pieces.labels, None]
        values = (bodies.motions(solid.cells) @ spread)[..., 0]
        data.cells.modes[:, :, : values.shape[1]] -= _modes(solid.masses() @ values)

    def unknown(self, data: StressData) -> np.ndarray:
        """Squares on the owned cells, whose root bounds what quadrature may have missed of them."""
        form, parts = self._form, []
        for i, (part, load) in enumerate(zip(self._loaded, data[1:], strict=True)):
            errors = _errors(load, part.corners.shape[1])
            found, sizes = reduce(self._comm, [errors @ errors, np.sum(load.modes**2)])
            if not found <= ROUNDING**2 * sizes:
                scales = part.sizes * math.factorial(part.corners.shape[1] - 1)
                squares = np.bincount(part.cells, errors**2 / scales, form.halo.owned)
                parts.append(self.compliance[i] ** 2 * squares)
        return len(parts) * sum(parts, np.zeros(form.halo.owned))

    def per_mean(self) -> list[float]:
        """About what `unknown` adds for a unit of `Missed.means`, in cells and on facets."""
        sizes = [total(self._comm, part.sizes) for part in self._loaded]
        pairs = zip(self.compliance, sizes, strict=True)
        return [(self._form.geometry.dim + 1) * g / math.sqrt(size or 1) for g, size in pairs]

    def check_loads(self, data: StressData, residual: np.ndarray) -> None:
        """Refuse loads that nothing carries, and note constrained points that carry some.

        A point does if no inexact solve or quadrature explains its part of the ``residual``.
        """
        if self._unbalanced.any() and not self._abandoned:
            self._blame_pins(self._unbalanced)
        supports, sizes = self._form.supports, np.abs(residual.ravel())
        if self._abandoned or not anywhere(self._comm, len(supports.points)):
            return
        noise = ROUNDING * self._terms(data) + 1e-8 * _norms(data.cells.modes)
        # The lever of a pair of pins may be shorter than that of the residual.
        explained = total(
            self._comm, noise.sum() + 4 * sizes[~supports.constrained[: len(sizes)]].sum()
        )
        loaded = supports.points[sizes[supports.points] > explained]
        if anywhere(self._comm, len(loaded)):
            self._note_pins(loaded, sizes[loaded])

    def remove(
        self, stress: BalancedStress, data: StressData, bound: float, share: float
    ) -> np.ndarray:
        """Carry them away, unless they add less than a share of ``bound``, the estimate's rest.

        Returns:
            Squares on the owned cells. The root of their sum bounds the effect of what is left.
        """
        nothing, extent = np.zeros_like(self.absorbed), self._form.geometry.extent()
        # About the compliance of a cantilever of the mesh's proportions.
        typical = clamped_compliance(self._form.geometry, self._material.cells)
        typical *= (extent.max() / extent.min()) ** 2
        small = typical**2 * total(self._comm, stress.measured.imbalances) <= (CHEAP * bound) ** 2
        if self._abandoned or (small and self._are_rounding(stress.measured, data)):
            return nothing
        if small and (squares := self._bound(stress, share * bound)) is not None:
            return squares
        carrier = Carrier(self._form, self._material, self._held, self.bodies)
        moved = np.zeros((len(nothing), len(extent) + 1, len(extent)))
        multigrid = MULTIGRID | {"ksp_rtol": 1e-11, "ksp_max_it": 200, "pc_gamg_threshold": 0.0}
        for options in (multigrid, direct_options(), direct_options()):
            moved += self._carry(carrier, stress, data, options, bound)
            self._count(carrier, moved)
            if self._are_rounding(stress.measured, data):
                return nothing
            if (squares := self._bound(stress, share * bound)) is not None:
                return squares
        if (squares := self._bound(stress, bound + math.sqrt(self.carried))) is not None:
            return squares
        self.reasons.append(STALLED)
        return nothing

    @functools.cached_property
    def _loaded(self) -> tuple[Weighted, Weighted]:
        """The owned cells and the natural facets."""
        form, identity = self._form, np.eye(self._form.geometry.dim)
        return (
            Weighted.of_cells(self._cells, np.arange(form.halo.owned), identity),
            Weighted.of_facets(self._cells, form.supports.natural, identity),
        )

    @functools.cached_property
    def _held(self) -> Weighted:
        firm = np.stack([row.supports.firm for row in self._form.components], axis=2)
        facets = pairs_where(firm.any(axis=2))
        return Weighted.of_facets(
            self._material.cells, facets, firm[facets][..., None] * np.eye(firm.shape[2])
        )

    def _bound(self, stress: BalancedStress, most: float) -> np.ndarray | None:
        squares = stress.measured.imbalances
        affordable = self.compliance[0] ** 2 * total(self._comm, squares) <= most**2
        return self.compliance[0] ** 2 * squares if affordable else None

    def _terms(self, data: StressData) -> np.ndarray:
        """The size of the forces that each cell's net force is a sum of."""
        raw = np.sqrt(self._slopes) * _norms(data.raw.modes)
        return (
            self._form.degree**2 * self.stiffnesses * self._levels + raw + _norms(data.cells.modes)
        )

    def _are_rounding(self, measured: Measured, data: StressData) -> bool:
        """Whether they are within a small multiple of epsilon of the terms they are sums of."""
        forces = (
            np.einsum("cr,cr->c", measured.wrenches, measured.wrenches) / self._constants.narrowness
        )
        sums = [np.sum(x / np.abs(self.stiffnesses)) for x in (forces, self._terms(data) ** 2)]
        found, allowed = reduce(self._comm, sums)
        return bool(found <= ROUNDING**2 * allowed)

    def _carry(
        self,
        carrier: Carrier,
        stress: BalancedStress,
        data: StressData,
        options: dict,
        bound: float,
    ) -> np.ndarray:
        """Add the tractions of the displacement that the wrenches cause, and return that."""
        material, forces = self._material, carrier.forces(stress.measured.wrenches)
        step, given = carrier.solve(forces, options), np.zeros_like(data.facets.modes)
        taken = _modes(
            0 * forces if material.foundation is None else _pull(material.foundation, step)
        )
        if material.bedding is not None:
            given[:, :, : given.shape[1]] = -_modes(_pull(material.bedding, step))
        raw = carrier.stress(step, data.raw.modes.shape[2])
        large = total(self._comm, carrier.energy(step)) > (CHEAP * bound / 10) ** 2
        stress.add(raw, _modes(forces) - taken, given, taken, large)
        self._levels = self._levels + np.linalg.norm(step[:, 0], axis=1)
        return step

    def _count(self, carrier: Carrier, moved: np.ndarray) -> None:
        self.absorbed[:] = 0
        for part in self._material.springs:
            energies = np.sum(
                _pull(part, moved) * moved[part.cells[:, None], part.corners], axis=(1, 2)
            )
            np.add.at(self.absorbed, part.cells, np.abs(energies))
        self.carried = total(self._comm, self.absorbed.sum() + carrier.energy(moved))

    def _work(self, data: StressData) -> tuple[np.ndarray, np.ndarray]:
        """The loads' work on each body's rigid motions, and what may be left of it on free ones."""
        bodies = self.bodies
        work, allowed = np.zeros((2, *bodies.free.shape[:2]))
        for part, load in zip(self._loaded, data[1:], strict=True):
            count = part.corners.shape[1]
            motions = bodies.motions(part.cells)[np.arange(len(part.cells))[:, None], part.corners]
            forces = _hat_moments(count - 1) @ load.modes[:, :, :count].transpose(0, 2, 1)
            work += bodies.sum(np.einsum("cvi,cvir->cr", forces, motions), part.cells)
            reach = np.abs(motions @ bodies.free[bodies.pieces.labels[part.cells], None]).max(
                axis=(1, 2)
            )
            doubt = 1e-8 * (_norms(load.modes) + np.sqrt(load.remainders)) + 2 * _errors(
                load, count
            )
            allowed += bodies.sum(np.nan_to_num(doubt, posinf=0)[:, None] * reach, part.cells)
        return work, allowed

    def _blame_pins(self, loaded: np.ndarray) -> None:
        """The loads of these bodies are unbalanced: each must have a constrained point."""
        form, pieces, dim = self._form, self.bodies.pieces, self._form.geometry.dim
        points, nodes = form.supports.points, form.space.dofmap.list[: form.halo.owned]
        marks = np.zeros(len(form.solution.x.array) // dim, dtype=np.int32)
        marks[points // dim] = 1
        form.supports.star.forward(marks)
        if np.any(loaded & (pieces.sum(marks[nodes].any(axis=1)) == 0)):
            raise UnbalancedError(
                "the loads on a body that is free to move or turn do not balance in force and "
                "torque, so the problem has no solution. Pass the bcs, if there are any; for a "
                "free body, add the inertia that balances the loads."
            )
        on_loaded = np.zeros_like(marks)
        on_loaded[nodes[loaded[pieces.labels]]] = 1
        form.supports.star.reverse(on_loaded)
        self._note_pins(points[on_loaded[points // dim] > 0], None)

    def _note_pins(self, dofs: np.ndarray, weights: np.ndarray | None) -> None:
        place = place_of_dofs(self._form.space, dofs // self._form.geometry.dim, weights)
        self.reasons.append(POINT_LOAD.format(place))
        self._abandoned = True


def _norms(modes: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("cim,cim->c", modes, modes))


def _errors(load: Projected, corners: int) -> np.ndarray:
    """Bounds on the norms of the part of degree 1 of what a projection leaves."""
    if load.missed is None:
        return np.zeros(len(load.modes))
    # A polynomial of degree 1 is nowhere more than `corners` times its root mean square.
    from_means = corners * math.sqrt(math.factorial(corners - 1)) * load.missed.means
    return np.where(np.isfinite(from_means), np.fmin(from_means, load.missed.modes), np.inf)


def _pull(springs: Weighted, displacement: np.ndarray) -> np.ndarray:
    """The forces that springs take at their vertices."""
    return (
        springs.masses() @ displacement[springs.cells[:, None], springs.corners] @ springs.matrices
    )


@functools.cache
def _hat_moments(dim: int) -> np.ndarray:
    """The integrals of a simplex's hat functions against its modes of degree 1."""
    cell = (basix.CellType.interval, basix.CellType.triangle, basix.CellType.tetrahedron)[dim - 1]
    return reference.expand(reference.lagrange(cell, 1), 1)[0][0].T


def _modes(forces: np.ndarray) -> np.ndarray:
    """The load of degree 1 with these moments against the hat functions, ``(rows, dim, modes)``."""
    return forces.transpose(0, 2, 1) @ np.linalg.inv(_hat_moments(forces.shape[1] - 1)).T
