"""Position lists as archives, spreadsheets and other programs write them."""

import datetime
import io

import astropy.units as u
import numpy as np
import openpyxl
import pytest
from astropy.coordinates import FK4, FK5, SkyCoord
from astropy.io import fits
from astropy.table import Table
from hypothesis import given, settings
from hypothesis import strategies as st

from poissondet.errors import InputError
from poissondet.inputs.planning.manifest import manifest_text, read_manifest
from poissondet.inputs.tables.position_lists import read_positions, typed_positions
from poissondet.inputs.tables.text import as_spreadsheet_text, from_spreadsheet_text

HERE = SkyCoord(150.25, -0.5, unit="deg")
B1950, J1990, GALACTIC = (
    HERE.transform_to(frame) for frame in (FK4(), FK5(equinox="J1990"), "galactic")
)
OLD = f"{B1950.ra.deg:.7f},{B1950.dec.deg:.7f}"


def assert_is_here(table, name):
    [row] = table
    assert HERE.separation(SkyCoord(row["RA"], row["DEC"], unit="deg")).arcsec < 0.05
    assert row["NAME"] == name


def read(tmp_path, content):
    (tmp_path / "list").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_positions(tmp_path / "list")


TEXTS = {
    "SIMBAD": "C.D.S.  -  SIMBAD4\n\ncoord 10 01 00 -00 30 00, radius: 2 arcmin\n---\n\n"
    "# |identifier|typ|coord1 (ICRS,J2000/2000)|Mag U|Mag u|#bib\n--|---|---|---|---|---|---\n"
    "1 |my source |X  |10 01 00.00 -00 30 00.0 |  ~  |  ~  | 3\n==========\n",
    "SIMBAD in B1950": f"identifier|coord1 (FK4,B1950/1950)\nmy source|{OLD.replace(',', ' ')}",
    "SIMBAD's TAP": "main_id,ra,dec\nmy source,150.25,-0.5",
    "TOPCAT match": "RA_2,DEC_2,NAME_2,NAME_1,RA_1,DEC_1\n1,2,other,my source,150.25,-0.5",
    "IPAC": "\\catalog = x\n|     NAME|    RA|  DEC|\n|     char|double|double|\n"
    " my source 150.25  -0.5\n".replace("  DEC|", "   DEC|"),
    "Markdown": "| name | ra | dec |\n|---|---|---|\n| my source | 150.25 | -0.5 |\n",
    "DS9": '# Region file format: DS9\nglobal color=red\nfk5\ncircle(150.25,-0.5,9") '
    "# color=red text={my source}\n# text(1,2) text={a title}",
    "DS9 in Galactic": f"galactic; point({GALACTIC.l.deg},{GALACTIC.b.deg}) # text='my source'",
    "DS9 in B1950": f'fk4\nbox({OLD},5",5") # text={{my source}}',
    "DS9 in hours": 'icrs;ellipse(10:01:00,-0:30:00,5",9",0) # text="my source"',
    "total": "NAME,RA,DEC,counts\nmy source,150.25,-0.5,5\nTotal,,,5",
    "total of all": "NAME,RA,DEC\nmy source,150.25,-0.5\nTOTAL:,150.25,-0.5",
    "B1950 by name": f"Name,RA(1950),Dec(1950)\nmy source,{OLD}",
    "J2000 beside it": f"Name,RAB1950,DEB1950,RAJ2000,DEJ2000\nmy source,{OLD},150.25,-0.5",
    "equinox column": f"name,ra,dec,equinox\nmy source,{OLD},B1950",
    "frame column": f"name,ra,dec,frame\nmy source,{OLD},fk4",
    "epoch of Gaia": "name,ra,dec,epoch,frame\nmy source,150.25,-0.5,2016.0,17",
    "radians": f"name,RA [radians],Dec [radians]\nmy source,{HERE.ra.rad},{HERE.dec.rad}",
    "a spectral index": "name,alpha,delta,RAJ2000,DEJ2000\nmy source,0.7,0.1,150.25,-0.5",
    "whole hours beside it": "name,RAh,DEdeg,RAdeg\nmy source,10,-0.5,150.25",
    "hours by name": f"name,RAhr,Dec\nmy source,{HERE.ra.hour},-0.5",
    "radians by name": f"name,RArad,DErad\nmy source,{HERE.ra.rad},{HERE.dec.rad}",
    "no header": '"my source" 10 01 00 -00 30 00\n',
    "commented header": f'# name ra_rad dec_rad\n"my source" {HERE.ra.rad} {HERE.dec.rad}',
}


@pytest.mark.parametrize("form", TEXTS)
def test_text_keeps_its_name_and_position(tmp_path, form):
    assert_is_here(read(tmp_path, TEXTS[form]), "my source")


@pytest.mark.parametrize(
    "text",
    [
        "150.25 -0.5",
        "150.25,-0.5",
        "150,25; −0,5",
        "(150.25, -0.5)",
        "10:01:00 -00:30:00",
        "10h01m00s-00d30m00s",
        "10 01 00 -00 30 00",
        "1.5025e+2 -5e-1",
    ],
)
def test_a_bare_position_from_a_file_or_typed(tmp_path, text):
    assert_is_here(read(tmp_path, text), "1")
    assert_is_here(typed_positions([text]), "1")
    assert_is_here(typed_positions([f"3C273 {text}"]), "3C273")


@pytest.mark.parametrize("text", ["150 2", "150,2", "10 00 00 02 00 00", "150.0\t2.0", "150d 2d"])
def test_a_northern_position_needs_no_sign(text):
    assert tuple(typed_positions([text])[0]) == ("1", 150, 2)


@pytest.mark.parametrize(
    "text", ["RA 150.25000, Dec -0.50000", "ra=10:01:00 dec=-00:30:00", "150.25 -0.5 J2000"]
)
def test_labels_and_the_usual_frame_are_no_names(text):
    assert_is_here(typed_positions([text]), "1")


@pytest.mark.parametrize(
    "text",
    [
        *("5 30.1 -2.0", "1 150.2 2.0", "150", "M31", "150 91", "400 2"),
        *("galactic 150 2", "10:00:07 +02:00:00 B1950", "2.618 0.035 rad", "150.03 2.0 S"),
    ],
)
def test_what_is_no_sure_position_is_refused(tmp_path, text):
    with pytest.raises(InputError, match="not a position"):
        typed_positions([text])
    with pytest.raises(InputError, match="Name its columns"):
        read(tmp_path, text)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("image\ncircle(1,2,3)", "line 2 is in image coordinates"),
        ("fk5\npolygon(1,2,3,4,5,6)", "line 2 is a polygon"),
        ("fk5\ncircle(1,99,3)", "line 2 has no position"),
        ("150 2\n150 x", "line 2"),
        ("name,ra,dec\nЗвезда,1,2".encode("cp1251"), "line 2 has the byte"),
        ("ra,RA,dec\n1,2,3", "two columns named ra"),
        ("ra,dec,frame\n1,2,galactic", "frame GALACTIC"),
        ("# galactic\n150.1 2.2", "line 1 names the frame galactic"),
    ],
)
def test_a_faulty_list_names_the_cause(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, text)


@pytest.mark.parametrize("head", ["RA_dms,Dec_dms", "RA,Dec\ndms,dms", "RA,Dec\nd:m:s,d:m:s"])
def test_a_sexagesimal_ra_that_is_stated_in_degrees(tmp_path, head):
    [row] = read(tmp_path, f"{head}\n10:30:00,-02:15:00")
    assert (row["RA"], row["DEC"]) == pytest.approx((10.5, -2.25))


def test_windows_1252(tmp_path):
    assert_is_here(
        read(tmp_path, "NAME,RA,DEC\nBoötes 1,150.25°,–0.5".encode("cp1252")), "Boötes 1"
    )


def test_standard_input(monkeypatch):
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(b"name,ra,dec\na,150.25,-0.5")))
    assert_is_here(read_positions("-"), "a")


@pytest.mark.parametrize(
    ("sky", "unit", "cards", "in_primary"),
    [
        (B1950, "deg", {"RADESYS": "FK4", "EQUINOX": 1950.0}, False),
        (B1950, "deg", {"RADECSYS": "FK4"}, True),
        (B1950, "rad", {"EPOCH": 1950.0}, False),
        (B1950, "deg", {"RADESYS": "ICRS", "RADE1": "FK4", "RADE2": "FK4"}, False),
        (J1990, "deg", {"RADESYS": "FK5", "EQUINOX": 1990.0}, False),
        (HERE, "rad", {"EPOCH": 2016.0}, False),
    ],
)
def test_a_fits_table_in_any_frame_and_unit(tmp_path, sky, unit, cards, in_primary):
    table = fits.BinTableHDU.from_columns(
        [
            fits.Column("RA", "D", unit, array=[sky.ra.to_value(unit)]),
            fits.Column("DEC", "D", unit, array=[sky.dec.to_value(unit)]),
            fits.Column("OWNER", "B", null=-99, array=[1]),  # as eSASS has it
            fits.Column("ID_SRC", "J", array=[7]),
        ]
    )
    hdus = fits.HDUList([fits.PrimaryHDU(), table])
    hdus[0 if in_primary else 1].header.update(cards)
    hdus.writeto(tmp_path / "list.fits")
    assert_is_here(read_positions(tmp_path / "list.fits"), "7")


@pytest.mark.parametrize("ending", ["ecsv", "fits", "parquet"])
@pytest.mark.parametrize("sky", [HERE, B1950, GALACTIC], ids=["icrs", "fk4", "galactic"])
def test_a_column_of_skycoord(tmp_path, ending, sky):
    Table({"NAME": ["a"], "coord": sky.reshape(1)}).write(tmp_path / f"list.{ending}")
    assert_is_here(read_positions(tmp_path / f"list.{ending}"), "a")


def test_parquet_in_radians(tmp_path):
    Table({"RA": [HERE.ra.to(u.rad)], "DEC": [HERE.dec.to(u.rad)]}).write(tmp_path / "a.parquet")
    assert_is_here(read_positions(tmp_path / "a.parquet"), "1")


def test_a_votable_in_b1950(tmp_path):
    fields = "".join(f'<FIELD name="{n}" datatype="double" ref="old"/>' for n in ("ra", "dec"))
    text = (
        '<?xml version="1.0"?><VOTABLE version="1.3"><RESOURCE><COOSYS ID="new" system="ICRS"/>'
        f'<COOSYS ID="old" system="eq_FK4" equinox="B1950"/><TABLE>{fields}<DATA><TABLEDATA><TR>'
        f"<TD>{OLD.replace(',', '</TD><TD>')}</TD></TR></TABLEDATA></DATA></TABLE>"
        "</RESOURCE></VOTABLE>"
    )
    assert_is_here(read(tmp_path, text), "1")


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
        sheet["A2"].number_format = "0000"
    book.save(path)
    return str(path)


def test_a_workbook_of_positions(tmp_path):
    typed_as_times = ["north", datetime.time(10, 1), datetime.timedelta(hours=41, minutes=15)]
    rows = [["Name", "RA", "Dec"], [12, 150.25, -0.5], [], typed_as_times, ["Total", None, 40.75]]
    path = workbook(tmp_path / "a.xlsx", notes=[["Read me"]], targets=rows)
    assert [tuple(row) for row in read_positions(path)] == [
        ("0012", 150.25, -0.5),
        ("north", pytest.approx(150.25), 41.25),
    ]
    path = workbook(tmp_path / "b.xlsx", one=rows, two=rows[:2])
    with pytest.raises(InputError, match=r"b\.xlsx\[one\]"):
        read_positions(path)
    assert_is_here(read_positions(f"{path}[two]"), "0012")


def test_a_workbook_as_a_manifest(tmp_path):
    rows = [["field", "counts", "ecf"], [7, "a.fits", 1.5e11], ["total", "b.fits"]]
    first, second = read_manifest(workbook(tmp_path / "m.xlsx", images=rows)).fields
    assert (first.name, first.images[0].ecfs, second.name) == ("0007", (1.5e11,), "total")
    rows[1][2] = "=1e11*1.5"
    with pytest.raises(InputError, match="cell C2 has no stored result"):
        read_manifest(workbook(tmp_path / "m.xlsx", images=rows))


def test_a_written_manifest_holds_no_formula_and_reads_back(tmp_path):
    (tmp_path / "m.csv").write_text("field,counts,instrument\n=1+1,a.fits,@x")
    fields = read_manifest(str(tmp_path / "m.csv")).fields
    (tmp_path / "m.csv").write_text(text := manifest_text(fields, str(tmp_path)))
    assert not any(cell.startswith(tuple("=+-@")) for cell in text.split("\n")[1].split(","))
    assert read_manifest(str(tmp_path / "m.csv")).fields == fields


@settings(derandomize=True, max_examples=100, database=None, deadline=None)
@given(st.text("'=+-@ \t1a", max_size=5))
def test_text_for_a_spreadsheet_is_never_a_formula_and_can_be_undone(text):
    assert not as_spreadsheet_text(text).lstrip().startswith(tuple("=+-@"))
    assert from_spreadsheet_text(as_spreadsheet_text(text)) == text


def test_every_position_survives_being_typed():
    rng = np.random.default_rng(0)
    sky = SkyCoord(rng.uniform(0, 360, 50), rng.uniform(-1, 1, 50) ** 3 * 90, unit="deg")
    for style, options in [("decimal", {})] + [("hmsdms", {"sep": s}) for s in (":", " ")]:
        found = typed_positions(sky.to_string(style, precision=6, **options))
        assert sky.separation(SkyCoord(found["RA"], found["DEC"])).arcsec.max() < 0.01
