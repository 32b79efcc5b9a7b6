"""Surveys whose fields differ: failed, empty, in other units or bands, or stacked."""

import numpy as np
import pytest
from astropy.table import Table

from poissondet.columns import field_columns
from poissondet.science.geometry.grid import Grid
from poissondet.store.field_outcome import FieldOutcome
from poissondet.store.stage_records import Visit
from tests.stages.fabricate import ECF, SOFT, fabricate_field, merge

GRID = Grid.tangent(150, 2, 4, (50, 50))
HARD = SOFT.model_copy(update={"label": "hard", "band_kev": (2.0, 10.0)})
NO_ECF = SOFT.model_copy(update={"ecf": None})
TABLES = ("detections.fits", "photometry.fits", "catalog.fits", "catalog.parquet")
MAPS = ("survey/sensitivity.fits", "survey/sky_area.ecsv", "survey/number_counts.ecsv")


def source(**values):
    return {"RA": [150], "DEC": [2], **values}


def test_every_product_is_written_when_no_field_succeeds(client, tmp_path):
    failed = FieldOutcome(name="0123", status="failed", message='No "ü",\n# here')
    summary = merge(client, tmp_path, [failed])
    assert (summary.n_sources, summary.area_deg2) == (0, 0)
    assert [len(Table.read(tmp_path / name)) for name in TABLES + MAPS] == [0] * 7
    row = Table.read(tmp_path / "fields.ecsv", encoding="utf-8")[0]
    assert (row["FIELD"], row["STATUS"], row["MESSAGE"]) == ("0123", "failed", 'No "ü", # here')
    assert row["N_FALSE"] is np.ma.masked
    assert "0123" in (tmp_path / "report.html").read_text()


def test_fields_without_detections_or_without_a_footprint(client, tmp_path):
    outcomes = [fabricate_field(tmp_path, "blank", GRID)]
    outcomes += [fabricate_field(tmp_path, "dark", GRID, limit=np.nan)]
    assert merge(client, tmp_path, outcomes).area_deg2 == pytest.approx(1 / 18**2, rel=0.01)
    assert Table.read(tmp_path / "fields.ecsv")["IN_MAP"].tolist() == [True, False]
    assert [len(Table.read(tmp_path / name)) for name in TABLES] == [0] * 4


def test_one_missing_ecf_gives_a_map_of_rate_and_says_why(client, tmp_path):
    outcomes = [
        fabricate_field(tmp_path, "a", GRID, source(RATE=0.01)),
        fabricate_field(tmp_path, "bé", GRID, source(RATE=0.03, DET_ML=99), images=(NO_ECF,)),
    ]
    (note,) = merge(client, tmp_path, outcomes).notes
    assert "field bé" in note and "ecf" in note
    assert Table.read(tmp_path / "survey/sky_area.ecsv")["LIMIT"].unit == "ct / s"
    (row,) = Table.read(tmp_path / "catalog.fits")
    assert (row["RATE"], row["FLUX"] * ECF) == pytest.approx((0.02, 0.01))
    assert row["VARIABLE"] and row["FIELD"] == "b\\xe9"


def test_unlike_bands_and_units_are_never_mixed(client, tmp_path):
    photons = {"rate_unit": "ph / (cm2 s)", "exposure_unit": "cm2 s", "images": (HARD,)}
    channels = SOFT.model_copy(update={"band_kev": (0.501, 1.999)})
    outcomes = [
        fabricate_field(tmp_path, "a", GRID, source(DET_ML=99)),
        fabricate_field(tmp_path, "b", GRID, source(), images=(channels,)),
        fabricate_field(
            tmp_path, "c", Grid.tangent(150, 2, 8, (50, 50)), source(RATE=5), limit=1e-9, **photons
        ),
    ]
    summary = merge(client, tmp_path, outcomes)
    assert "leave out field c" in summary.notes[0] and "2-10 keV" in summary.notes[0]
    assert summary.area_deg2 == pytest.approx(1 / 18**2, rel=0.01)
    assert np.allclose(Table.read(tmp_path / "survey/sensitivity.fits")["LIMIT"].value * ECF, 1e-3)
    assert Table.read(tmp_path / "fields.ecsv")["IN_MAP"].tolist() == [True, True, False]

    detections = Table.read(tmp_path / "detections.fits")
    assert detections["RATE"].unit is None
    assert detections["RATE_UNIT"].tolist() == ["ct / s", "ct / s", "ph / (cm2 s)"]
    assert detections["E_MAX"].tolist() == [2, 2, 10]
    assert Table.read(tmp_path / "photometry.fits")["EXPOSURE_UNIT"].tolist() == ["s", "s", "cm2 s"]
    (row,) = Table.read(tmp_path / "catalog.fits")
    assert (row["N_DET"], row["RATE"], row["FLUX"] * ECF) == pytest.approx((3, 0.01, 0.01))
    assert not row["VARIABLE"]


def test_photometry_and_hardness_follow_their_detections(client, tmp_path):
    two = {"RA": [150, 150.01], "DEC": [2, 2], "RATE": [4, 6], "HR1": [0.5, -0.5], "HR1_ERR": 0.1}
    outcomes = [
        fabricate_field(tmp_path, "one band", GRID, source(RATE=1)),
        fabricate_field(tmp_path, "two bands", GRID, two, images=(SOFT, HARD)),
    ]
    merge(client, tmp_path, outcomes)
    detections, rows = (Table.read(tmp_path / name) for name in TABLES[:2])
    assert detections["HR1"].tolist() == [None, 0.5, -0.5]
    assert rows["DET_ID"].tolist() == [1, 2, 2, 3, 3]
    assert rows["RATE"].tolist() == [1, 2, 2, 3, 3]
    assert rows["IMAGE"].tolist() == ["soft", "soft", "hard", "soft", "hard"]
    assert rows["E_MIN"].tolist() == [0.5, 0.5, 2, 0.5, 2]
    assert rows["SRC_ID"].tolist() == detections["SRC_ID"][rows["DET_ID"] - 1].tolist()


def test_stacks_bring_light_curves_and_take_them_away_again(client, tmp_path):
    visits = (
        Visit(name="v1", mjd=55000, offset_arcsec=(0.5, -1), n_offset_sources=7),
        Visit(name="v2", mjd=None, offset_arcsec=None, n_offset_sources=0),
    )
    curves = {column.name: np.array([1.0, 3.0]) for column in field_columns.LIGHT_CURVES}
    curves |= {"DETECTION": np.zeros(2), "VISIT": np.array([0.0, 1.0])}
    varying = source(N_VISITS=2, VISIT_ML=40, VAR_PROB=1e-5, VARIABLE=1)
    plain = fabricate_field(tmp_path, "plain", Grid.tangent(9, 2, 4, (50, 50)), source(RA=[9]))
    stack = fabricate_field(
        tmp_path, "stack", GRID, varying, visits=visits, tables={"light_curves": curves}
    )
    merge(client, tmp_path, [plain, stack])

    catalog = Table.read(tmp_path / "catalog.fits")
    catalog.sort("FIELD")
    assert catalog["N_VISITS"].tolist() == [1, 2]
    assert catalog["VAR_PROB"].tolist() == [None, 1e-5]
    assert catalog["VARIABLE"].tolist() == [False, True]
    rows = Table.read(tmp_path / "light_curves.fits")["DET_ID", "SRC_ID", "FIELD", "VISIT", "RATE"]
    source_id = catalog["SRC_ID"][1]
    assert [tuple(row) for row in rows] == [
        (2, source_id, "stack", "v1", 1),
        (2, source_id, "stack", "v2", 3),
    ]
    assert Table.read(tmp_path / "visits.ecsv")["OFFSET_NORTH"].tolist() == [-1, None]
    assert f"Light curve of source {source_id}" in (tmp_path / "report.html").read_text()

    merge(client, tmp_path, [plain])
    assert not (tmp_path / "light_curves.fits").exists() and not (tmp_path / "visits.ecsv").exists()


def test_a_minority_without_an_ecf_does_not_cost_the_survey_its_fluxes(client, tmp_path):
    with_gap = (SOFT, HARD.model_copy(update={"band_kev": (2.3, 8.0)}))
    outcomes = [fabricate_field(tmp_path, name, GRID, images=with_gap) for name in "ab"]
    lacking = (with_gap[0], with_gap[1].model_copy(update={"ecf": None}))
    outcomes += [fabricate_field(tmp_path, "c", GRID, images=lacking)]
    notes = " ".join(merge(client, tmp_path, outcomes).notes)
    assert "leave out field c" in notes and "in 0.5-2, 2.3-8 keV" in notes
    assert Table.read(tmp_path / "survey/sky_area.ecsv")["LIMIT"].unit == "erg / (s cm2)"
