"""`FieldMaps`: the maps of one fitted field, from a survey or from `detect`."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from astropy.table import Table
from astropy.wcs import WCS
from numpy.typing import NDArray

from poissondet.common.typing import Floats
from poissondet.common.wording import counted
from poissondet.products.field_export import image_names
from poissondet.products.figures.labels import FLUX_UNIT_TEXT, unit_text
from poissondet.products.figures.preview import smoothing_for
from poissondet.science.chain.fitted_maps import MAP_NAMES, whole_maps
from poissondet.science.geometry.grid import Grid
from poissondet.science.model.tile_runner import Workspace

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class FittedField(NamedTuple):
    """Where the maps come from. Nothing is read or computed until a function here is called."""

    name: str
    grid: Grid
    on_sky: bool
    labels: Sequence[str]
    open: Callable[[], AbstractContextManager[Workspace]]
    detections: Callable[[], Table]
    limit_map: Callable[[str], NDArray[np.generic] | None]
    """Gives `sensitivity`, `flux_limit` or `troubled`; None for one that the field lacks."""


class ImageMaps:
    """The maps of one image. Each is a (y, x) array that is made when it is first used.

    Pixels that the fit did not use are 0, and NaN in `cash`.
    """

    def __init__(self, field: FittedField, image: int | None = None) -> None:
        self._field, self._image, self._maps = field, image, dict[str, Floats]()

    @property
    def counts(self) -> Floats:
        """The counts that the fit used."""
        return self._map("counts")

    @property
    def exposure(self) -> Floats:
        """The exposure, in the unit of the input."""
        return self._map("exposure")

    @property
    def background(self) -> Floats:
        """The counts expected without the sources."""
        return self._map("background")

    @property
    def model(self) -> Floats:
        """The counts expected from the background and the fitted sources."""
        return self._map("model")

    @property
    def residual(self) -> Floats:
        """The counts less the model."""
        return self._map("residual")

    @property
    def cash(self) -> Floats:
        """The Cash statistic U of a point source at each pixel, against the background."""
        return self._map("cash")

    @cached_property
    def wcs(self) -> WCS | None:
        """The maps' place on the sky. It is None for arrays that `detect` got without one."""
        if not self._field.on_sky:
            return None
        wcs = self._field.grid.wcs()
        wcs.array_shape = self._field.grid.shape
        return wcs

    def __repr__(self) -> str:
        rows, columns = self._field.grid.shape
        return f"<{self._summary()}, {columns} x {rows} pixels: {', '.join(MAP_NAMES)}>"

    def _summary(self) -> str:
        return f"Image {self._field.labels[self._image or 0]}"

    def _map(self, name: str) -> Floats:
        if name not in self._maps:
            # The others come from one pass over the pixels, while U needs a fit at each.
            names = ["cash"] if name == "cash" else [one for one in MAP_NAMES if one != "cash"]
            with self._field.open() as work:
                self._maps |= whole_maps(work, names, self._image)
        return self._maps[name]


class FieldMaps(ImageMaps):
    """The maps of one field, summed over its images as in the files of `poissondet export`.

    `Survey.field` and `detect` give one. Each map is a (y, x) array that is made when it is first
    used. Pixels that the fit did not use are 0, and NaN in `cash`.
    """

    @cached_property
    def images(self) -> dict[str, ImageMaps]:
        """The maps of each image, by its label."""
        names = image_names(self._field.labels)
        return {name: ImageMaps(self._field, number) for number, name in enumerate(names)}

    @cached_property
    def detections(self) -> Table:
        """The field's detections, by falling DET_ML, and then those of band samples alone."""
        return self._field.detections()

    @cached_property
    def limit_rate(self) -> Floats:
        """The detection limit in RATE. It is NaN outside the footprint and in troubled regions."""
        return np.array(self._field.limit_map("sensitivity"), np.float32)

    @cached_property
    def limit_flux(self) -> Floats | None:
        """The same in FLUX, or None where the field has no ECFs."""
        limit = self._field.limit_map("flux_limit")
        return None if limit is None else np.array(limit, np.float32)

    def plot(self) -> "Figure":
        """Draw the counts with the detections, the model, the residual and the limit.

        The counts and the model are smoothed to the size of the PSF, and the residual is their
        difference in standard deviations. Show the figure with `matplotlib.pyplot.show()`, or save
        it with its `savefig`.
        """
        from poissondet.products.figures.field_plot import FieldPictures, plot_field

        with self._field.open() as work:
            smoothing_px = smoothing_for(2 * work.field.sizes.patch + 1)
        troubled = self._field.limit_map("troubled")
        if self.limit_flux is not None:
            limit, unit = self.limit_flux, FLUX_UNIT_TEXT
        else:
            limit, unit = self.limit_rate, unit_text(self.detections["RATE"].unit)
        pictures = FieldPictures(
            self.counts,
            self.model,
            limit,
            limit_label=f"Detection limit ({unit})" if unit else "Detection limit",
            troubled=np.zeros(limit.shape, bool) if troubled is None else np.equal(troubled, 1),
            smoothing_px=smoothing_px,
            pixel_size=self._field.grid.pixel_arcsec(),
        )
        return plot_field(self._field.name, pictures, self.detections, self.wcs)

    def _summary(self) -> str:
        n_images = len(self._field.labels)
        return f"Field {self._field.name}".strip() + f" of {counted(n_images, 'image')}"
