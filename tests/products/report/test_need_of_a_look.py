"""The order of the fields, and how doubtful sources are marked in the region file."""

import numpy as np
import pytest
from regions import Regions

from poissondet.columns.flags import Flag
from poissondet.products.report.fields_section import by_need_of_a_look
from poissondet.products.report.section import Results
from poissondet.science.geometry.grid import Grid
from poissondet.store.field_outcome import FieldOutcome
from tests.stages.fabricate import fabricate_field, merge

COMMON = ("Every field has this warning.",)
FIELDS = {
    "failed": None,
    "troubled": {"troubled_share": 0.4},
    "doubtful": {"QUALITY": [3, 2, 2, 0], "EXT": [0, 0, 20, 0]},
    "badly fitted": {"QUALITY": [1, 1, 0, 0], "FLAGS": [Flag.POOR_FIT, Flag.POOR_FIT, 0, 0]},
    "warned": {"warnings": (*COMMON, "Only this one has this.")},
    "blended": {"QUALITY": [1] * 4, "FLAGS": [Flag.BLENDED] * 4},
}
"""By falling need of a look."""


@pytest.fixture(scope="module")
def output(client, tmp_path_factory):
    output, outcomes = (
        tmp_path_factory.mktemp("need"),
        [FieldOutcome(name="failed", status="failed")],
    )
    for number, (name, faults) in enumerate(list(FIELDS.items())[1:]):
        grid = Grid.tangent(number, 0, 40, (16, 16))
        rows = dict(zip(("RA", "DEC"), grid.to_sky(np.arange(2, 16, 4), [8] * 4), strict=True))
        rows |= {key: value for key, value in faults.items() if key.isupper()}
        record = {"warnings": COMMON} | {k: v for k, v in faults.items() if k.islower()}
        outcomes.append(fabricate_field(output, name, grid, rows, **record))
    merge(client, output, outcomes, healpix_order=10)
    return output


def test_the_fields_with_most_wrong_come_first(output):
    results = Results(str(output))
    assert results.fields["FIELD"][by_need_of_a_look(results)].tolist() == list(FIELDS)


def test_regions_show_quality_and_extent(output):
    circles = Regions.read(output / "catalog.reg", format="ds9")
    colours = [circle.visual["edgecolor"] for circle in circles]
    assert [colours.count(colour) for colour in ("yellow", "magenta", "red")] == [6, 2, 1]
    [extended] = [circle for circle in circles if "extended" in circle.meta["tag"]]
    assert extended.radius.to_value("arcsec") == 20 and extended.visual["linestyle"] == "dashed"
