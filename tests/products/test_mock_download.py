"""A mock survey that is laid out as a download of XMM-Newton's pipeline products."""

import numpy as np
import pytest

import poissondet
from poissondet.errors import InputError
from poissondet.inputs.planning.plan import make_plan
from poissondet.products.mock_survey import write_mock_survey
from poissondet.settings import Settings

SOURCE = {"RA": [150.0], "DEC": [2.0], "FLUX": [1e-12]}


def test_it_runs_with_no_option_and_gives_the_true_flux(tmp_path):
    mock = write_mock_survey(tmp_path, layout="xmm", fields=1, size_px=64, sources=SOURCE)
    [field] = make_plan([str(mock.manifest)], Settings()).fields
    assert len(field.images) == 15 and all(one.exposure and one.mask for one in field.images)
    found = poissondet.detect(mock.manifest)[0]
    assert np.abs(found["FLUX"] - 1e-12) < 3 * found["FLUX_ERR"] < 1e-13
    assert found["RATE"] == pytest.approx(mock.truth["RATE"][0], rel=0.04)


def test_another_mock_replaces_its_files_and_no_others(tmp_path):
    small = {"fields": 1, "size_px": 16, "cameras": 1, "bands_kev": [(1, 2)]}
    write_mock_survey(tmp_path, layout="xmm", **small)
    mine = tmp_path / "0000000101/pps/P0000000101PNS001SRSPEC0000.FTZ"
    mine.write_text("mine")
    write_mock_survey(tmp_path, **small)
    assert list(tmp_path.glob("*/pps/*")) == [mine]


@pytest.mark.parametrize("option", [{"cameras": 4}, {"bands_kev": [(1, 3)]}, {"psf": "gauss:3"}])
def test_what_the_mission_lacks_is_refused(tmp_path, option):
    with pytest.raises(InputError, match="the layout xmm has"):
        write_mock_survey(tmp_path, layout="xmm", **option)
