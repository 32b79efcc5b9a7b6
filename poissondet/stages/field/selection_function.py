"""What a field stores of its selection function beside its maps: its sites and its curves."""

from typing import Any

import numpy as np

from poissondet.columns.flags import Quality
from poissondet.common.records import Columns
from poissondet.common.typing import Integers
from poissondet.science.psf.psf_models import ZONE_PX
from poissondet.science.sensitivity import neighbours
from poissondet.science.sensitivity.beam import point_source
from poissondet.science.sensitivity.monte_carlo_calibration import Completeness
from poissondet.science.sensitivity.sites import Sites
from poissondet.store.field_store import FieldStore

_SURE_RATIO = 1.5
"""From this multiple of the limit on, the detections are about as many as the sources, whatever
the threshold. Their density is carried to the limit with a slope of −1."""


def store_sites(
    store: FieldStore,
    array: str,
    found: tuple[Sites, Integers] | None,
    completeness: Completeness,
    detections: Columns,
) -> dict[str, Any]:
    """Store the map of sites, and return the parts of a `Selection`, confusion included."""
    curve = completeness.curve
    values: dict[str, Any] = {"detection_curve": curve, "net_curve": completeness.net_curve}
    if found is None:
        return values
    sites, site_map = found
    if len(sites.sites) > 1:
        store.write(array, ("zone_y", "zone_x"), site_map.astype(np.int16))
    beam, area_px = sites.sites[0].beam, ZONE_PX**2 * sum(site.n_zones for site in sites.sites)
    points = (detections["QUALITY"] <= Quality.AFFECTED) & (detections["EXT"] == 0)
    ratios = point_source(beam).ratio_at((detections["CASH"] - detections["NU"])[points])
    clear = neighbours.with_unresolved(
        curve, beam, np.sum(ratios > _SURE_RATIO) * _SURE_RATIO / area_px
    )
    anywhere = neighbours.with_hidden_area(clear, beam, ratios, area_px)
    return values | {"sites": sites, "clear_curve": clear, "detection_curve": anywhere}
