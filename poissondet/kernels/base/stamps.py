"""How centred PSFs are laid out for the kernels."""

from typing import NamedTuple

import numpy as np

from poissondet.common.typing import Floats, Integers
from poissondet.kernels.base.lane_types import WIDTH

ZONE_PX = WIDTH
"""The PSF is constant within square zones of this side, counted from pixel (0, 0).

The lanes of a map share one PSF, so a zone is as wide as they are. Output folders store a PSF
for each zone, so neither number can change.
"""
PAD = WIDTH - 1


class Stamps(NamedTuple):
    """The centred PSFs of a set of images."""

    mirrored: Floats
    """(psf, row, column) about the middle, with columns reversed and PAD zeros on either side."""
    half_width: Integers
    total: Floats
    envelope: Floats
    """(psf, h): the largest value that is h or more rows or columns from the middle."""
    zones: np.ndarray
    """(image, zone row, zone column): which PSF applies, or -1 as `only_in` leaves it."""

    def only_in(self, sought: np.ndarray | None) -> "Stamps":
        """The map kernels then pass over the other (row, column) zones. None stands for all."""
        if sought is None:
            return self
        return self._replace(zones=np.where(sought, self.zones, np.int32(-1)))
