"""Downloads of each mission run as they are delivered."""

import gzip
from pathlib import Path

import ncompress
import numpy as np
import pytest
from astropy.io import fits

from poissondet.errors import InputError
from poissondet.inputs.planning.plan import make_plan
from poissondet.settings import Settings
from tests.inputs.files import COUNTS, EXPOSURE, SHAPE, events, exposure, image, pairs, read, touch

RNG = np.random.default_rng(7)
X, Y = (RNG.uniform(0.5, size + 0.5, 4000) for size in SHAPE[::-1])
EXPOSURES = {"PN": "S001", "M1": "S002", "M2": "S003"}
ACIS = {"TELESCOP": "CHANDRA", "INSTRUME": "ACIS", "OBS_ID": "755", "EXPOSURE": 1000.0}


def pipeline_listing(observation="0405320501"):
    """The images, exposure maps and masks are those that the archive holds for 0405320501.

    The other kinds of product are named as in the XMM-Newton Data Files Handbook, section 8.
    """
    names = []
    for camera, part in EXPOSURES.items():
        own, merged = camera + part, f"{camera}X000"
        names += [f"{own}{kind}{n}000.FTZ" for kind in ("IMAGE_", "EXPMAP") for n in "123458"]
        names += [f"{merged}{k}{n}000.FTZ" for k in ("DETMSK", "BKGMAP", "MEXPMP") for n in "12345"]
        names += [f"{own}{end}" for end in ("IMAGE_8000.PNG", "EXPMAP8000.PNG", "FBKTSR0000.FTZ")]
        names += [f"{own}{camera[0]}IEVLI0000.FTZ", f"{own}FBKTSR0000.PDF"]
        names += [f"{own}{kind}000A.FTZ" for kind in ("SRSPEC", "BGSPEC", "SRCARF", "SRCTSR")]
    summed = ("OIMAGE8", "OEXPMP8", "OBKGMP8", "OSNSMP8", "OBSMLI0", "OBLSLI0", "OMSRLI0")
    names += [f"EPX000{kind}000.FTZ" for kind in summed]
    names += ["EPX0003COLIM8000.FIT", "EPX000OFTPRT8000.ASC", "EPX000REGION0000.ASC"]
    names += ["EPX000SUMMAR0000.HTM", "OBX000ATTTSR0000.FTZ", "OBX000CALIND0000.FTZ"]
    names += ["OBX000PINDEX0000.FTZ", "OMS006IMAGE_1000.FTZ", "OMS006SIMAGE1000.FTZ"]
    names += ["R1S004IMAGE_0000.FTZ", "R1S004EXPMAP0000.FTZ", "R2S005EVENLI0000.FTZ"]
    names += ["CAX000XCORRE0000.HTM", "CAX000D6201A0000.FTZ"]
    others = ["INDEX.HTM", f"PP{observation}EEVLIS000_0.HTM"]
    return [f"P{observation}{name}" for name in names] + others


def test_a_whole_xmm_pipeline_folder(tmp_path):
    touch(tmp_path / "0405320501/pps", *pipeline_listing())
    touch(tmp_path / "0405320501/odf", "1234_0405320501_PNS00101IME.FIT.txt", "MANIFEST.123")
    (images,) = pairs(tmp_path).values()
    assert [each.replace("P0405320501", "").replace("000.FTZ", "") for each in images] == [
        f"{c}{part}IMAGE_{n} {c}{part}EXPMAP{n} {c}X000BKGMAP{n} {c}X000DETMSK{n}"
        for c, part in sorted(EXPOSURES.items())
        for n in "12345"
    ]
    (whole_band,) = make_plan([str(tmp_path)], Settings(bands_kev=[0.2, 12])).fields
    assert whole_band.problem is None
    assert [bool(each.mask) for each in whole_band.images] == [True] * 3


def test_a_pattern_that_names_every_pipeline_file_gives_the_folders_plan(tmp_path):
    cards = {"TELESCOP": "XMM", "OBS_ID": "0123456789"}
    image(tmp_path / "P0123456789PNS001IMAGE_3000.FTZ", **cards, INSTRUME="EPN")
    exposure(tmp_path / "P0123456789PNS001EXPMAP3000.FTZ", **cards, INSTRUME="EPN")
    exposure(tmp_path / "P0123456789PNX000MEXPMP3000.FTZ", **cards, INSTRUME="EPN")
    image(tmp_path / "P0123456789OMS006SIMAGE1000.FTZ", **cards, INSTRUME="OM")
    events(tmp_path / "P0123456789PNS001PIEVLI0000.FTZ", X, Y, 0 * X, **cards, INSTRUME="EPN")
    assert pairs(*tmp_path.iterdir()) == pairs(tmp_path)


@pytest.mark.parametrize(
    ("listed", "is_used"), [("S001 U002", True), ("S001", False), ("S001 U002 U003", False)]
)
def test_an_xmm_background_serves_only_the_exposures_that_it_lists(tmp_path, listed, is_used):
    for part in ("S001", "U002"):
        image(tmp_path / f"P0123456789M1{part}IMAGE_3000.FTZ", OBS_ID="0123456789", EXP_ID=part)
        exposure(tmp_path / f"P0123456789M1{part}EXPMAP3000.FTZ")
    cards = {f"M1EXID{n:02}": part for n, part in enumerate(listed.split(), 1)}
    image(tmp_path / "P0123456789M1X000BKGMAP3000.FTZ", np.full(SHAPE, 4.0), **cards)
    field = read(tmp_path)
    assert np.array_equal(field.counts, [2 * COUNTS])
    assert (field.background[0] is not None) == is_used
    assert ("The background is estimated" in field.warnings) != is_used


@pytest.mark.parametrize(
    ("cards", "band"),
    [
        ({"DSVAL1": "(200:500", "2DSVAL1": "(500:12000"}, (0.2, 12)),
        ({"DSVAL1": "500:2000", "12DSVAL2": "12"}, (0.5, 2)),
        ({"DSVAL1": "200:", "DSTYP3": "PI", "DSVAL3": ":2000"}, (0.2, 2)),
        ({"DSVAL1": ",".join(f"{n}:{n + 90}" for n in range(1000, 2000, 100))}, (1, 1.99)),
        ({"DSVAL1": "500:2000", "2DSVAL1": ":"}, None),
    ],
)
def test_every_alternative_of_a_recorded_filter_is_read(tmp_path, cards, band):
    pn = {"TELESCOP": "XMM", "INSTRUME": "EPN", "DSTYP1": "PI", "DSTYP2": "CCDNR", "DSVAL2": "1"}
    assert read(image(tmp_path / "a.fits", **pn, **cards)).infos[0].band_kev == band


def chip_outlines(path, *polygons):
    x, y = (np.array([np.append(each[n], np.nan) for each in polygons]) for n in (0, 1))
    wcs = {"coord_ref_point": 100.5, "coord_unit": "degree"}
    columns = [
        fits.Column(
            "X",
            "5D",
            array=x,
            coord_type="RA---TAN",
            coord_ref_value=150.0,
            coord_inc=-2 / 3600,
            **wcs,
        ),
        fits.Column(
            "Y",
            "5D",
            array=y,
            coord_type="DEC--TAN",
            coord_ref_value=2.0,
            coord_inc=2 / 3600,
            **wcs,
        ),
        fits.Column("SHAPE", "16A", array=["Polygon"] * len(x)),
        fits.Column("CCD_ID", "I", array=np.arange(len(x))),
    ]
    table = fits.BinTableHDU.from_columns(columns, name="FOV")
    table.header.update(ACIS)
    table.writeto(path)


@pytest.mark.parametrize(("chips", "columns"), [("0:1", np.r_[5:20, 30:45]), ("1:1", np.r_[30:45])])
def test_chandras_chip_outlines_are_the_footprint(tmp_path, chips, columns):
    rows = [80.5, 80.5, 120.5, 120.5]
    left, right = np.array([60.5, 90.5, 90.5, 60.5]), np.array([110.5, 140.5, 140.5, 110.5])
    chip_outlines(tmp_path / "acisf00755_000N003_fov1.fits", (left, rows), (right, rows))
    image(tmp_path / "acisf00755N003_full_img2.fits", **ACIS, DSTYP1="ccd_id", DSVAL1=chips)
    expected = np.zeros(SHAPE, bool)
    expected[10:30, columns] = True
    assert np.array_equal(read(tmp_path, height=7).exposure[0] > 0, expected)


def test_the_best_of_a_chandra_download_is_used(tmp_path):
    def used():
        (images,) = pairs(tmp_path).values()
        return images

    for kind in ("cntr", "full"):
        image(tmp_path / f"primary/acisf00755N003_{kind}_img2.fits.gz", **ACIS)
    assert used() == ["acisf00755N003_full_img2.fits.gz"]
    events(tmp_path / "primary/acisf00755N003_evt2.fits.gz", X, Y, 0 * X + 70, **ACIS)
    events(tmp_path / "secondary/acisf00755_000N003_evt1.fits.gz", X, Y, 0 * X + 70, **ACIS)
    assert used() == ["acisf00755N003_evt2.fits.gz"]
    events(tmp_path / "repro/acisf00755_repro_evt2.fits", X, Y, 0 * X + 70, **ACIS)
    assert used() == ["acisf00755_repro_evt2.fits"]
    for name in ("broad", "broad_thresh"):
        image(tmp_path / f"repro/flux/{name}.img", **ACIS)
        exposure(tmp_path / f"repro/flux/{name}.expmap", **ACIS)
    assert used() == ["broad_thresh.img broad_thresh.expmap"]


def compressed(path):
    packed = Path(f"{path}.Z")
    packed.write_bytes(ncompress.compress(Path(path).read_bytes()))
    Path(path).unlink()
    return packed


def test_a_rosat_download(tmp_path):
    pspc = {"TELESCOP": "ROSAT", "INSTRUME": "PSPCB", "EXPOSURE": 1000.0}
    path = events(tmp_path / "rp800003n00_bas.fits", X, Y, RNG.integers(10, 240, X.size), **pspc)
    with fits.open(path, "update") as hdus:
        hdus[1].name = "STDEVT"
        hdus.append(fits.BinTableHDU(hdus[1].data[:99], hdus[1].header.copy(), "REJEVT"))
    compressed(path), compressed(exposure(tmp_path / "rp800003n00_mex.fits", **pspc))
    for kind in ("im1", "im2", "im3", "bk1", "bk2", "bk3", "ime", "src"):
        compressed(image(tmp_path / f"rp800003n00_{kind}.fits", **pspc))
    assert pairs(tmp_path) == {"rp800003n00": ["rp800003n00_bas.fits.Z rp800003n00_mex.fits.Z"]}
    field = read(tmp_path)
    assert (field.counts.sum(), field.infos[0].band_kev) == (X.size, (0.1, 2.4))
    Path(f"{path}.Z").unlink()
    (images,) = pairs(tmp_path).values()
    assert images == [" ".join(f"rp800003n00_{kind}.fits.Z" for kind in ("im1", "mex", "bk1"))]
    assert np.array_equal(read(tmp_path).counts[0], COUNTS)


@pytest.mark.parametrize(
    "damage", [lambda data: data[:-400], lambda data: data[:500] + b"\xff" * 900]
)
def test_a_damaged_z_file_is_named(tmp_path, damage):
    path = compressed(image(tmp_path / "a.fits"))
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(InputError, match=r"a\.fits\.Z is (damaged or )?cut short"):
        read(path)


@pytest.mark.parametrize(
    ("names", "bands"),
    [
        (("nu60001002003A_3to8keV.evt", "nu60001002003B_3to8keV.evt"), [(3, 8), (3, 8)]),
        (("nu60001002003A01_3-8keV.evt", "nu60001002003A01_8-24keV.evt"), [(3, 8), (8, 24)]),
        (("nu60001002003A01_soft.evt", "nu60001002003A01_hard.evt"), [(3, 8), (8, 24)]),
    ],
)
def test_nustar_lists_that_were_cut_to_a_band_run_together(tmp_path, names, bands):
    paths = []
    for name, (low, high) in zip(names, bands, strict=True):
        channels = RNG.integers(round((low - 1.6) / 0.04), round((high - 1.6) / 0.04), X.size)
        cards = {"TELESCOP": "NuSTAR", "INSTRUME": f"FPM{name[13]}", "OBS_ID": name[2:13]}
        paths.append(events(tmp_path / name, X, Y, channels, **cards, TSTART=1, EXPOSURE=9.0))
    field = read(*paths, bin_arcsec=4)
    assert [info.band_kev for info in field.infos] == bands
    assert field.counts.sum(axis=(1, 2)).tolist() == [X.size] * 2


@pytest.mark.parametrize(
    ("name", "values", "cards", "role"),
    [
        ("a_expose_mask.fits", EXPOSURE, {}, "exposure"),
        ("a_mask.fits", EXPOSURE, {"BUNIT": "s"}, "exposure"),
        ("a_vig.fits", EXPOSURE, {"BUNIT": "s"}, "exposure"),
        ("a_expose_mask.fits", EXPOSURE / 1000, {}, "mask"),
        ("a_mask.fits", EXPOSURE / 1000, {"CONTENT": "EPIC EXPOSURE MAP", "BUNIT": "s"}, "mask"),
        ("a_mask.fits", 7 * EXPOSURE / 1000, {}, "mask"),
    ],
)
def test_values_tell_an_exposure_map_from_a_mask(tmp_path, name, values, cards, role):
    counts, other = image(tmp_path / "a_img.fits"), image(tmp_path / name, values, **cards)
    ((found,),) = (each.images for each in make_plan([str(tmp_path)], Settings()).fields)
    assert (found.counts, getattr(found, role)) == (counts, other)


def test_counts_that_the_user_names_are_used_whatever_they_are_called(tmp_path):
    paths = [image(tmp_path / f"model_{n}.fits", CRVAL1=float(n)) for n in (1, 2)]
    paths += [
        image(tmp_path / "flux.fits", COUNTS / 3),
        image(tmp_path / "cheese.fits", COUNTS % 2),
    ]
    assert list(pairs(*paths).values()) == [["model_1.fits"], ["model_2.fits"]]


@pytest.mark.parametrize("packed", [False, True])
@pytest.mark.parametrize(
    ("old", "new", "warning"),
    [
        (b"", b"", ""),
        (b"M 31", b"M 33", "its header, though not its data, was changed"),
        (b"\0\0\0\2", b"\0\0\0\3", "do not match its DATASUM"),
    ],
)
def test_a_wrong_checksum_is_pointed_out(tmp_path, old, new, warning, packed):
    path = Path(image(tmp_path / "a.fits", OBJECT="M 31"))
    with fits.open(path, "update") as hdus:
        hdus[0].add_checksum()
    content = path.read_bytes().replace(old, new, 1)
    path.write_bytes(gzip.compress(content) if packed else content)
    warnings = read(path, exposure=exposure(tmp_path / "e.fits")).warnings
    assert warning in warnings
    assert bool(warnings) == bool(warning)


@pytest.mark.parametrize("role", ["exposure", "background", "mask"])
def test_a_map_with_a_margin_is_cropped(tmp_path, role):
    values = np.random.default_rng(2).uniform(1, 3, (50, 70))
    values[20, 20] = 0
    exposure(
        tmp_path / f"{role}.fits",
        values,
        CRPIX1=25.5 + 13,
        CRPIX2=20.5 + 4,
        BUNIT="s" if role == "exposure" else None,
    )
    image(tmp_path / "field_counts.fits")
    field = read(tmp_path, height=7)
    assert np.argwhere(field.exposure[0] == 0).tolist() == [[16, 7]]
    if role != "mask":
        assert np.allclose(getattr(field, role)[0], values[4:44, 13:63])


def test_a_band_with_no_exposure_does_not_lend_its_energies(tmp_path):
    (
        image(tmp_path / "a_0.5-2keV_img.fits"),
        exposure(tmp_path / "a_0.5-2keV_exp.fits", 0 * EXPOSURE),
    )
    image(tmp_path / "a_2-10keV_img.fits"), exposure(tmp_path / "a_2-10keV_exp.fits")
    assert [info.band_kev for info in read(tmp_path).infos] == [(2, 10)]


def test_a_simulators_folder_counts_its_photons_once(tmp_path):
    options = {"names": ("X", "Y", "ENERGY"), "unit": "eV", "OBS_ID": "String"}
    events(tmp_path / "run_evt.fits", X, Y, 0 * X + 900, **options, EVTYPE="PATTERN")
    events(tmp_path / "run_raw.fits", X, Y, 0 * X + 900, **options, EVTYPE="PIXEL")
    events(tmp_path / "elsewhere_evt.fits", X + 900, Y, 0 * X + 900, **options)
    image(tmp_path / "soft_img.fits"), exposure(tmp_path / "soft_expmap.fits")
    apart = ["elsewhere_evt.fits"]
    assert list(pairs(tmp_path).values()) == [apart, ["soft_img.fits soft_expmap.fits"]]
    rebinned = pairs(tmp_path, bands_kev="0.5-2")
    assert list(rebinned.values()) == [apart, ["run_evt.fits soft_expmap.fits"]]


def test_names_with_kev_against_their_role_pair_without_a_note(tmp_path):
    image(tmp_path / "a-0.50-2.00keVimg.fits", E_MIN=0.5, E_MAX=2)
    exposure(tmp_path / "a-0.50-2.00keVexpmap.fits")
    assert make_plan([str(tmp_path)], Settings()).notes == ()


def test_swifts_summed_map_is_not_added_to_that_of_one_window(tmp_path):
    ends = ("w2po_cl.evt", "w3po_cl.evt", "_ex.img", "w3po_ex.img")
    touch(tmp_path, *(f"sw00012345001xpc{end}" for end in ends))
    (images,) = pairs(tmp_path).values()
    assert [each.split()[1] for each in images] == ["sw00012345001xpc_ex.img"] * 2
