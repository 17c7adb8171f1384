"""Where a plain fit would be worse than the raw field, and what is done there.

All is decided from the geometry, so that a recovery stays linear in the field. The limits are set
by the error on the meshes of tests/recovery/test_walls.py and test_rims.py.
"""

from dataclasses import dataclass

import numpy as np

from dolfinx_recovery.recovery.fit.bending import Bending, Bends
from dolfinx_recovery.recovery.patches.growth import Group, Layout

# The sag from which a patch is corrected, and those from which it gets a chart. Straight cells need
# more, since irregular ones seem bent.
_SLIGHT = 0.05
_BENT = {"curved": 0.02, "boxes": 0.25, "simplices": 1.0}
# The most that a trusted patch may leave its chart by, for a raw error of order 1 to 4.
_CUBIC = (0.3, 0.12, 1e-2, 1e-3)
_QUARTIC = (0.5, 0.015, 1e-4, 1e-6)
_SWELLING = 4.0
_CHORDS = 1.6  # and the most sag of straight cells, if a field of order 2 is sampled inside them
# The angle by which a rim's facet turns: the correction grows up to the first, and the trust falls
# from the second to the third.
_TURNS = (0.04, 0.15, 0.22)


@dataclass(frozen=True)
class Caution:
    """How each of some patches is treated.

    A patch gives ``trust * (fit + correction * mean(misfit)) + (1 - trust) * mean(raw)``. The means
    are over the cells at a node, and the misfit is the raw field less the one that the fit would
    have. So polynomials are reproduced if the trust is one and there is no chart.

    Attributes:
        trust: From 0 to 1.
        correction: From 0 to 1.
        charts: The rows that `Bending` gives, or zeros for no chart. ``None`` if all would be.
    """

    trust: np.ndarray
    correction: np.ndarray
    charts: np.ndarray | None

    def __getitem__(self, which: np.ndarray) -> "Caution":
        charts = None if self.charts is None else self.charts[which]
        return Caution(self.trust[which], self.correction[which], charts)


class Survey:
    """Finds the caution that patches need. Making one is collective, and calling it is not.

    Args:
        layout: The patches.
        order: The order in h of the raw field's error.
        gradient: Whether the fit is differentiated.
        corrects: Whether the caller can correct a fit.
    """

    def __init__(self, layout: Layout, order: int, gradient: bool, corrects: bool) -> None:
        self._order, self._gradient, self._corrects = order, gradient, corrects
        self._bending, self._rims = Bending(layout.cover), layout.rims(polygons=order > 1)
        self._layout = layout
        self._thin, self._bowed = map(layout.mostly, (self._bending.thin, self._bending.bowed))

    def __call__(self, group: Group) -> Caution | None:
        """The caution for a group's patches, or ``None`` if none needs any."""
        thin, bowed = np.flatnonzero(self._thin[group.centres]), self._bowed[group.centres]
        if len(thin) == 0 and self._rims is None and not bowed.any():
            return None
        trust, correction, charts = np.ones(len(bowed)), 1.0 * bowed, None
        if len(thin) > 0:
            found, bends = self._bending(self._layout.surroundings(group.part(thin)))
            bent = self._is_bent(bends)
            trust[thin] = self._is_trusted(bends, bent)
            # In a simplex, the misfit of a sampled field is mostly the raw field's own error.
            amount = self._gradient | (bent & (self._bending.kind == "boxes"))
            correction[thin] = np.where(bends.sag > _SLIGHT, amount, correction[thin])
            if bent.any():
                charts = np.zeros((len(trust), found.shape[1]))
                charts[thin[bent]] = found[bent]
        if self._rims is not None:
            arcs, corners = self._rims[:, group.centres]
            if self._order > 1:  # at first order, the mean is no better than the fit
                trust *= np.interp(arcs, _TURNS[1:], [1, 0])
            correction = np.clip(np.maximum(arcs, corners) / _TURNS[0], correction, 1)
        return Caution(trust, correction * self._corrects, charts)

    def _is_bent(self, bends: Bends) -> np.ndarray:
        least: float | np.ndarray = _BENT[self._bending.kind]
        if self._bending.kind == "boxes":  # irregular ones swell by more than their turn explains
            turn = bends.quartic / np.maximum(bends.sag, 1e-300)
            irregularity = np.sqrt(np.maximum(bends.swelling - 1 - 8 * turn, 0))
            least += 0.3 * (self._order == 1) + 4 * irregularity
        return bends.sag > np.where(bends.curved, _BENT["curved"], least)

    def _is_trusted(self, bends: Bends, bent: np.ndarray) -> np.ndarray:
        trusted = (bends.cubic <= _CUBIC[self._order - 1]) & (bends.swelling <= _SWELLING)
        trusted &= ~bent | (bends.quartic <= _QUARTIC[self._order - 1])
        if not self._gradient:
            # Inside straight cells a raw field follows the chords, and a chart does not.
            trusted &= ~bent | (bends.curved > 0) | (bends.sag < _CHORDS * (self._order == 2))
        return trusted
