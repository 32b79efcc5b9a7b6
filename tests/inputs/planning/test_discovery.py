"""Folders become fields, with each map paired and no photon counted twice."""

import gzip
import itertools
import shutil
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from typer.testing import CliRunner

from poissondet.cli.main import app
from poissondet.errors import InputError
from poissondet.inputs.planning.plan import draft_plan, make_plan
from poissondet.settings import Settings
from tests.inputs.files import COUNTS, events, exposure, image, pairs, read, touch


def test_xmm_pipeline_products(tmp_path):
    stem = "P0123456789"
    for camera, kind, band in itertools.product(
        ("PNS003", "M1S001"), ("IMAGE_", "EXPMAP"), "123458"
    ):
        touch(tmp_path, f"a/pps/{stem}{camera}{kind}{band}000.FTZ")
    others = ["EPX000OIMAGE8000.FTZ", "PNS003PIEVLI0000.FTZ", "PNS003IMAGE_8000.PNG"]
    others += ["M2S002IMAGE_8000.FTZ", "OMS006IMAGE_1000.FTZ"]
    touch(
        tmp_path,
        *(f"a/pps/{stem}{n}" for n in (*others, "PNX000DETMSK1000.FTZ", "PNX000BKGMAP2000.FTZ")),
    )
    touch(tmp_path, "P0000000001PNU002IMAGE_8000.FTZ", "P0000000001PNU002EXPMAP8000.FTZ")
    found = pairs(tmp_path)
    assert found["0000000001"] == [
        "P0000000001PNU002IMAGE_8000.FTZ P0000000001PNU002EXPMAP8000.FTZ"
    ]
    assert [each.replace(stem, "").replace("000.FTZ", "") for each in found["0123456789"]] == [
        *(f"M1S001IMAGE_{n} M1S001EXPMAP{n}" for n in "12345"),
        *(
            f"PNS003IMAGE_{n} PNS003EXPMAP{n}{' PNX000BKGMAP2' * (n == '2')} PNX000DETMSK1"
            for n in "12345"
        ),
    ]
    plan = make_plan([str(tmp_path)], Settings())
    accounted = [p for field in plan.fields for p in field.files()] + [
        each.path for each in plan.ignored
    ]
    assert sorted(accounted) == sorted(str(p) for p in tmp_path.rglob("*") if p.is_file())
    assert len(pairs(tmp_path, bands_kev=[0.2, 12])["0123456789"]) == 2


def test_a_cameras_exposures_are_added_and_share_their_background(tmp_path):
    for part in ("S001", "U002"):
        image(tmp_path / f"P0123456789M1{part}IMAGE_3000.FTZ", OBS_ID="0123456789", EXP_ID=part)
        exposure(tmp_path / f"P0123456789M1{part}EXPMAP3000.FTZ")
    image(tmp_path / "P0123456789M1X000BKGMAP3000.FTZ", np.full(COUNTS.shape, 4.0))
    field = read(tmp_path)
    assert np.array_equal(field.counts, [2 * COUNTS])
    assert (field.exposure.max(), field.background[0].max()) == (2000, 4)


def test_erosita_tiles(tmp_path):
    folders = {"Image": "EXP_010", "ExposureMap": "DET_010", "BackgrImage": "DET_010"}
    for tile, (kind, folder), band in itertools.product(
        ("001090", "120147"), folders.items(), "1234567"
    ):
        touch(tmp_path, f"{tile}/{folder}/em01_{tile}_02{band}_{kind}_c010.fits.gz")
    touch(
        tmp_path,
        "em01_120147_020_EventList_c010.fits.gz",
        "em01_120147_024_UnvigExposureMap_c010.fits.gz",
    )
    assert pairs(tmp_path) == {
        tile: [
            " ".join(f"em01_{tile}_02{n}_{kind}_c010.fits.gz" for kind in folders) for n in "123"
        ]
        for tile in ("001090", "120147")
    }


def test_swift_and_nustar_use_their_events(tmp_path):
    swift = [f"sw00012345001{end}.gz" for end in ("xpcw3po_cl.evt", "xpc_ex.img", "xpc_sk.img")]
    touch(tmp_path, *swift, "sw00012345001xwtw2po_cl.evt", "sw00012345001uw1_sk.img")
    touch(
        tmp_path,
        *(
            f"nu60001002003{end}"
            for end in ("A01_cl.evt", "A01_sk.img", "B01_cl.evt", "A02_cl.evt")
        ),
    )
    assert pairs(tmp_path) == {
        "00012345001": [" ".join(swift[:2])],
        "60001002003": ["nu60001002003A01_cl.evt", "nu60001002003B01_cl.evt"],
    }


def test_two_event_lists_share_one_grid(tmp_path):
    for module, start in (("A", 1), ("B", 11)):
        x = np.arange(start, start + 20)
        events(tmp_path / f"nu60001002003{module}01_cl.evt", x, x, 0 * x + 100, EXPOSURE=10.0)
    field = read(tmp_path, psf=None)
    assert field.counts.sum(axis=(1, 2)).tolist() == [20, 20]
    assert field.grid.shape == (30, 30)


def test_fluximage_and_merge_obs(tmp_path):
    for root, band in itertools.product(
        ("m_755", "m_756", "m"), ("broad", "soft", "medium", "hard")
    ):
        cards = {"TELESCOP": "CHANDRA", "INSTRUME": "ACIS", "OBS_ID": root[2:] or "Merged"}
        for ending in ("thresh.img", "thresh.expmap", "thresh.psfmap", "flux.img"):
            image(tmp_path / f"{root}_{band}_{ending}", **cards)
    assert pairs(tmp_path) == {
        number: [
            " ".join(f"m_{number}_{band}_thresh.{end}" for end in ("img", "expmap", "psfmap"))
            for band in ("soft", "medium", "hard")
        ]
        for number in ("755", "756")
    }


def test_maps_in_other_folders_are_paired_by_name_and_grid(tmp_path):
    for n in (1, 2, 12):
        image(tmp_path / f"images/f{n}_counts.fits", CRVAL1=float(n))
        exposure(tmp_path / f"maps/f{n}_exp.fits", CRVAL1=float(n))
    assert list(pairs(tmp_path).values()) == [
        [f"f{n}_counts.fits f{n}_exp.fits"] for n in (12, 1, 2)
    ]


def test_folders_with_the_same_file_names_are_separate_fields(tmp_path):
    for folder in ("007", "008"):
        image(tmp_path / folder / "counts.fits"), exposure(tmp_path / folder / "exposure.fits")
    plan = make_plan([str(tmp_path)], Settings())
    assert [(each.name, Path(each.images[0].exposure).parent.name) for each in plan.fields] == [
        ("007", "007"),
        ("008", "008"),
    ]


def test_bands_share_one_exposure_map(tmp_path):
    (
        image(tmp_path / "a_soft.fits", E_MIN=0.5, E_MAX=2),
        image(tmp_path / "a_hard.fits", E_MIN=2, E_MAX=7),
    )
    exposure(tmp_path / "a_exp.fits")
    assert pairs(tmp_path) == {"a": ["a_soft.fits a_exp.fits", "a_hard.fits a_exp.fits"]}


def test_copies_links_and_outputs_are_not_inputs(tmp_path):
    path = Path(image(tmp_path / "a.fits"))
    (tmp_path / "a.fits.gz").write_bytes(gzip.compress(path.read_bytes()))
    (tmp_path / "b.fits").symlink_to(path)
    (tmp_path / "loop").symlink_to(tmp_path)
    shutil.copy(path, tmp_path / "._a.fits")
    image(tmp_path / "out/fields/a/picture.fits"), touch(tmp_path, "out/store.zarr/zarr.json")
    assert pairs(tmp_path, path) == {"a": ["a.fits"]}


def test_a_namesake_on_another_grid_is_refused_not_passed_over(tmp_path):
    image(tmp_path / "a_img.fits"), exposure(tmp_path / "a_exp.fits", CRPIX1=3.0)
    with pytest.raises(InputError, match="different grids"):
        read(tmp_path)


@pytest.mark.parametrize(
    ("names", "cause"),
    [
        (["a_img", "a_old_exp", "a_new_exp"], "could be .*a_new_exp.fits or .*a_old_exp.fits"),
        (["a_img", "b_img"], "may hold the same photons"),
    ],
)
def test_an_ambiguity_stops_its_field_alone(tmp_path, names, cause):
    for name in names:
        image(tmp_path / f"{name}.fits", OBS_ID="1")
    with pytest.raises(InputError, match=cause):
        make_plan([str(tmp_path)], Settings())
    image(tmp_path / "other.fits", OBS_ID="2")
    assert [bool(each.problem) for each in make_plan([str(tmp_path)], Settings()).fields] == [
        True,
        False,
    ]


def test_another_bands_exposure_is_not_borrowed(tmp_path):
    for name in ("a_0.5-2keV_img", "a_2-7keV_img", "a_0.5-2keV_exp"):
        image(tmp_path / f"{name}.fits", OBS_ID="1")
    (field,) = draft_plan([str(tmp_path)], Settings()).fields
    assert [each.exposure is None for each in field.images] == [False, True]


def test_a_damaged_file_fails_its_field_and_not_the_plan(tmp_path):
    image(tmp_path / "a_img.fits")
    (tmp_path / "b_img.fits").write_bytes(b"SIMPLE  =")
    assert list(pairs(tmp_path)) == ["a_img", "b_img"]


def test_a_folder_without_counts_says_why(tmp_path):
    image(tmp_path / "a.fits", COUNTS / 3)
    with pytest.raises(InputError, match=r"Found no counts.*a\.fits: holds fractional"):
        pairs(tmp_path)


def test_a_map_for_one_image_is_not_applied_to_many(tmp_path):
    image(tmp_path / "a.fits"), image(tmp_path / "b.fits")
    with pytest.raises(InputError, match="belongs to a single image"):
        pairs(tmp_path, exposure=exposure(tmp_path / "x" / "exposure.fits"))


def test_scan_shows_everything_and_its_manifest_gives_the_same_plan(tmp_path):
    (
        image(tmp_path / "in/a, b_0300_0600_img.fits"),
        exposure(tmp_path / "in/a, b_0300_0600_exp.fits"),
    )
    events(
        tmp_path / "in/list.evt",
        [1, 9],
        [1, 9],
        [100, 300],
        TELESCOP="SWIFT",
        INSTRUME="XRT",
        OBS_ID="007",
        EXPOSURE=1.0,
    )
    touch(tmp_path, "in/notes.txt")
    arguments = ["scan", str(tmp_path / "in"), "--psf", "king:5,1.5", "-o", str(tmp_path / "m.csv")]
    shown = CliRunner().invoke(app, arguments).output
    for text in (
        "Field 007",
        "exposure    a, b_0300_0600_exp.fits",
        "XRT, 0.3-10 keV, ECF",
        "Assumed: The band of",
        "Ignored: notes.txt",
    ):
        assert text in shown
    direct = make_plan([str(tmp_path / "in")], Settings(psf="king:5,1.5"))
    assert make_plan([str(tmp_path / "m.csv")], Settings()).fields == direct.fields
    (tmp_path / "m.csv").write_text("edited")
    assert "may hold your edits" in str(CliRunner().invoke(app, arguments).exception)


def test_real_folders(real_data):
    a907 = pairs(real_data / "xmm-a907")
    assert [len(images) for images in a907.values()] == [6, 6]
    for counts, paired in (each.split() for images in a907.values() for each in images):
        assert paired == counts.replace("img", "expmap")
    (efeds,) = pairs(real_data / "erosita-efeds").values()
    assert len(efeds) == 7
    assert all(each.split()[1] == each.split()[0].replace("img", "expmap_norm") for each in efeds)
    assert pairs(real_data / "chandra")["9399"] == ["img.fits psf.map"]


def test_a_faulty_image_is_noted_in_a_folder_and_fails_when_named(tmp_path):
    paths = [image(tmp_path / "a.fits"), image(tmp_path / "b.fits", COUNTS / 3)]
    assert "b.fits holds fractional" in make_plan([str(tmp_path)], Settings()).notes[0]
    assert list(pairs(*paths)) == ["a", "b"]


def test_a_mask_of_sources_is_not_applied_unasked(tmp_path):
    image(tmp_path / "a_img.fits"), image(tmp_path / "a_source_mask.fits")
    assert pairs(tmp_path) == {"a_img": ["a_img.fits"]}


@pytest.mark.parametrize(
    ("counts", "its_exposure"),
    [
        ("counts/f1.fits", "exposure/f1.fits"),
        ("SoftImage.fits", "SoftExpMap.fits"),
        ("EX_Lup_img.fits", "EX_Lup_expmap.fits"),
        ("Sig_Ori_img.fits", "Sig_Ori_ex.img"),
        ("rp800003n00_im1.fits", "rp800003n00_mex.fits"),
    ],
)
def test_roles_in_folders_in_capitals_and_beside_a_targets_name(tmp_path, counts, its_exposure):
    paths = image(tmp_path / counts), exposure(tmp_path / its_exposure)
    [field] = make_plan([str(tmp_path)], Settings()).fields
    assert field.files() == paths


def test_an_event_list_is_binned_although_it_carries_a_picture(tmp_path):
    path = events(tmp_path / "a_evt.fits", [10, 20, 30], [10, 20, 30], [1, 3, 5], unit="keV")
    with fits.open(path, "update") as hdus:
        hdus[1].columns["PI"].name = "ENERGY"
        hdus[0].data = COUNTS
    assert read(path, bands_kev=[(0.5, 2)]).counts.sum() == 1


def test_an_exposure_cube_with_a_plane_for_each_edge_of_a_band(tmp_path):
    planes = np.float32([1, 3, 7])[:, None, None] * np.ones(COUNTS.shape, np.float32)
    cube = exposure(tmp_path / "e.fits", planes)
    fits.append(cube, np.rec.fromarrays([[1e3, 3e3, 1e4]]), fits.Header({"EXTNAME": "ENERGIES"}))
    field = read(image(tmp_path / "c.fits", np.array([COUNTS] * 2)), exposure=cube)
    assert field.exposure[:, 0, 0].tolist() == [2, 5]
