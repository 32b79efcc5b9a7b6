"""A scene's counts beside a model of them, on its own pixels and in coarser bins."""

from typing import NamedTuple

from poissondet.common.typing import Floats
from poissondet.science.model.tile_pixels import Scene, sum_images
from poissondet.science.model.tile_runner import Tile


class Binned(NamedTuple):
    """(y, x) sums over all images."""

    counts: Floats
    expected: Floats
    exposure: Floats
    """Each image's is weighted by the rate that a source has in it."""


class Residuals:
    """`cubes` are the counts, the model and the exposure, as `Scene.cubes` gives them."""

    def __init__(self, scene: Scene, model: Floats) -> None:
        self.cubes, self._rates = scene.cubes(model), scene.field.relative_rates
        self._binned: dict[int, Binned] = {}

    @classmethod
    def of_sources(cls, tile: Tile) -> "Residuals":
        """Against the background and the tile's sources."""
        return cls(tile.scene, tile.scene.model_image(tile.sources))

    def binned(self, side: int) -> Binned:
        """For a power of two. Those above 2 are made from the next finer."""
        if side not in self._binned:
            if side > 2:
                planes = [sum_images(plane[None], side=2) for plane in self.binned(side // 2)]
            else:
                planes = [sum_images(cube, side=side) for cube in self.cubes[:2]]
                planes.append(sum_images(self.cubes[2], self._rates, side))
            self._binned[side] = Binned(*planes)
        return self._binned[side]
