"""The images that structure is sought in."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from poissondet.common.typing import Floats
from poissondet.science.pixels.blocks import block_sums

Mask = NDArray[np.bool_]


class Planes(NamedTuple):
    """(y, x) sums over some of a field's images."""

    counts: Floats
    model: Floats
    """The counts expected from all that is known: background, structure and sources."""
    sources: Floats
    """The sources' part of the model."""
    weight: Floats
    """From 1 on plain sky to 0 on unusable pixels and under bright point sources."""
    exposure: Floats

    def binned(self, side: int) -> "Planes":
        """The weights go into the sums."""
        counts, model, sources, exposure = (
            block_sums(each * self.weight, side)
            for each in (self.counts, self.model, self.sources, self.exposure)
        )
        return Planes(counts, model, sources, (model > 0).astype(np.float32), exposure)

    def weighted_sums(self, side: int) -> tuple[Floats, Floats]:
        """The counts found and expected in squares of pixels."""
        found, expected = (
            block_sums(each * self.weight, side) for each in (self.counts, self.model)
        )
        return found, expected
