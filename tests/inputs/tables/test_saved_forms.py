"""Manifests, position lists and recipes as people save them."""

import gzip
from pathlib import Path

import pyarrow.parquet
import pytest
from astropy.table import Table
from hypothesis import given, settings
from hypothesis import strategies as st

from poissondet.errors import InputError
from poissondet.inputs.formats.specs import FieldSpec, with_distinct_names
from poissondet.inputs.loading.load_field import open_field
from poissondet.inputs.planning.manifest import read_manifest
from poissondet.inputs.planning.plan import make_plan
from poissondet.inputs.planning.recipe import resolve
from poissondet.inputs.tables.position_lists import read_positions
from poissondet.settings import Settings
from tests.inputs.files import image

MANIFEST = "field,counts,e_min_kev,e_max_kev,ecf\n007,é/a.fits,0.5,2,1.5e11\n007,b.fits,2,4.5,\n"
POSITIONS = "name,ra,dec\n007,150.25,-0.5\nSgr é,266.5,-29.25\n"


def with_decimal_commas(text):
    return text.replace(",", ";").replace(".5", ",5").replace(".25", ",25")


FORMS = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.replace(",", "\t").encode("utf-16"),
    "UTF-16 without a mark": lambda text: text.encode("utf-16-be"),
    "Windows": lambda text: text.replace("\n", "\r\n").replace("/", "\\").encode(),
    "old Mac": lambda text: text.replace("\n", "\r").encode(),
    "decimal commas": lambda text: f"sep=;\n{with_decimal_commas(text)}".encode(),
    "capitals": lambda text: (text[: text.index("\n")].upper() + text[text.index("\n") :]).encode(),
    "title": lambda text: f"My list, by field\n\n{text}".encode(),
    "blank rows": lambda text: text.replace("\n", "\n\n,,\n# a remark, in passing\n").encode(),
    "spaces": lambda text: text.replace(",", " , ").encode(),
    "spare columns": lambda text: text.replace("\n", ",,\n").encode(),
    "commented header": lambda text: f"# {text}".encode(),
    "Windows-1252": lambda text: text.encode("cp1252"),
    "total row": lambda text: f"{text}Total,,3\n".encode(),
    "code fence": lambda text: f"```csv\n{text}```\n".encode(),
    "gzip": lambda text: gzip.compress(text.encode()),
}


def saved(folder, content, name="table.csv"):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return str(folder / name)


def fields_of(path):
    return make_plan([path], Settings()).fields


@pytest.mark.parametrize("form", FORMS)
def test_a_manifest_in_any_form(tmp_path, form):
    (field,) = fields_of(saved(tmp_path, FORMS[form](MANIFEST)))
    assert field.name == "007"
    assert [(each.counts, each.bands_kev, each.ecfs) for each in field.images] == [
        (str(tmp_path / "é/a.fits"), ((0.5, 2),), (1.5e11,)),
        (str(tmp_path / "b.fits"), ((2, 4.5),), None),
    ]


@pytest.mark.parametrize("form", FORMS)
def test_positions_in_any_form(tmp_path, form):
    table = read_positions(saved(tmp_path, FORMS[form](POSITIONS)))
    assert [tuple(row) for row in table] == [("007", 150.25, -0.5), ("Sgr é", 266.5, -29.25)]


@pytest.mark.parametrize("name", ["table.fits", "table.ecsv"])
def test_typed_tables(tmp_path, name):
    columns = {"FIELD": ["007", "007"], "COUNTS": ["a.fits", "b.fits"], "MASK": ["m.reg", ""]}
    columns |= {"ECF": [1e11, float("nan")], "RA": [10.0, 1.0], "DEC": [1.0, 2.0]}
    Table(columns, units={"RA": "rad" if "fits" in name else "hourangle"}).write(tmp_path / name)
    (field,) = fields_of(str(tmp_path / name))
    assert field.name == "007"
    assert [(each.mask is None, each.ecfs) for each in field.images] == [
        (False, (1e11,)),
        (True, None),
    ]
    if "fits" in name:
        with pytest.raises(InputError, match="row 1: RA"):
            read_positions(tmp_path / name)
    else:
        assert read_positions(tmp_path / name)["RA"].tolist() == pytest.approx([150, 15])


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (MANIFEST.replace("é", "星の像").encode("shift_jis"), "line 2 has the byte 0x90.*UTF-8"),
        (MANIFEST.encode() + "é".encode("cp1252"), "line 4 has the byte 0xe9"),
        (b"PK\x03\x04rest", "spreadsheet"),
        ("", "is empty"),
        ("field,counts\n", "lists no images"),
        ("name,file\na,b\n", "needs the columns field and counts"),
        ("field,counts,Counts\na,b,c\n", "two columns named counts"),
        ("field,counts,exposur\na,b,c\n", "Did you mean exposure"),
        ("field,counts,bkg\na,b,c\n", "Did you mean background"),
        ("field,counts,psf\na,b,king:5,1.5\n", "line 2 has 4 cells under 3"),
        ("field,counts,ecf\n\na,b,lots\n", "line 3: ecf is 'lots'"),
        ("field,counts,e_min_kev\na,b,1\n", "both e_min_kev and e_max_kev"),
        ("field,counts\n,b\n", "line 2: field is empty"),
        ('field,counts\na,"b\nc,d\n', "never closed"),
    ],
)
def test_a_faulty_manifest_names_the_cause(tmp_path, content, cause):
    with pytest.raises(InputError, match=f"table.csv.*{cause}"):
        fields_of(saved(tmp_path, content))


def test_a_response_column_under_another_name_is_only_noted(tmp_path):
    [note] = read_manifest(str(saved(tmp_path, "field,counts,respfile\na,b,c\n"))).notes
    assert note.endswith("is not used. Did you mean rmf?")


def test_a_missing_file_fails_only_its_own_field(tmp_path):
    image(tmp_path / "a.fits")
    good, bad = fields_of(saved(tmp_path, "field,counts,psf\na,a.fits[0],pn\nb,b.fits,p.fits[1]"))
    assert good.files() == (str(tmp_path / "a.fits"),)
    assert bad.files() == (str(tmp_path / "b.fits"), str(tmp_path / "p.fits"))
    with open_field(good, Settings()) as field:
        assert len(field.images) == 1
    with pytest.raises(InputError, match=r"b\.fits does not exist"), open_field(bad, Settings()):
        pass


@settings(derandomize=True, max_examples=100, database=None, deadline=None)
@given(
    st.lists(
        st.text("aA0./\\ _\0é:%2", max_size=4) | st.text("é\u202e😀", min_size=90, max_size=99),
        max_size=8,
    )
)
def test_field_names_stay_in_their_folder_and_apart(names):
    fields, _ = with_distinct_names([FieldSpec(name=name, images=()) for name in names])
    assert len({field.name.casefold() for field in fields}) == len(names)
    for field in fields:
        assert Path("/out", field.name).resolve().parent == Path("/out")
        assert not field.name.startswith(".")
        assert len(field.name.encode()) < 120


@pytest.mark.parametrize(
    "row",
    [
        "10:01:00,-00:30:00",
        "10 01 00.0,−0 30",
        "10h01m,-0d30m00s",
        "150.25°,-0°30′00″",
        "150d15m,-.5",
    ],
)
def test_sexagesimal_positions_keep_the_sign_of_zero(tmp_path, row):
    (found,) = read_positions(saved(tmp_path, f"RAJ2000,DEJ2000\n{row}"))
    assert tuple(found) == ("1", pytest.approx(150.25), pytest.approx(-0.5))


def test_galactic_positions_separated_by_spaces(tmp_path):
    (found,) = read_positions(saved(tmp_path, 'id  l b\n"the centre"  0 0'))
    assert tuple(found) == (
        "the centre",
        pytest.approx(266.405, abs=1e-3),
        pytest.approx(-28.936, abs=1e-3),
    )


@pytest.mark.parametrize(
    "row", ["10,91", "400,0", "25:00:00,0", "10:61:00,0", ",3", "nan,3", "a,b"]
)
def test_an_impossible_position_names_its_line(tmp_path, row):
    with pytest.raises(InputError, match="line 3"):
        read_positions(saved(tmp_path, f"ra,dec\n1,2\n{row}"))


def test_a_recipe_has_paths_from_its_own_folder_and_yields_to_options(tmp_path):
    text = (
        'Inputs = "data"\r\nmin-likelihood = 8\r\nPSF = “p.fits”\r\nbands_kev = "0.5-2, 2-10"\r\n'
    )
    recipe = saved(tmp_path, text.encode("utf-16"), "r.toml")
    inputs, chosen = resolve([recipe], None, {"psf": None})
    assert (inputs, chosen.psf) == ([str(tmp_path / "data")], str(tmp_path / "p.fits"))
    assert (chosen.min_likelihood, chosen.bands_kev) == (8, ((0.5, 2), (2, 10)))
    inputs, chosen = resolve(["other"], recipe, {"min_likelihood": 10})
    assert (inputs, chosen.min_likelihood) == (["other"], 10)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("min_liklihood = 6", "Did you mean min_likelihood"),
        ("min_likelihood = 6,5", "line 1.*decimal point"),
        ("min_likelihood = 1", "min_likelihood cannot be 1"),
        ('spectrum = "both"', "'free' or 'fixed'"),
        ("[detection]\nstack = true", r"section \[detection\]"),
        ("bands_kev = [[0.5, 2], [1, 4]]", "count photons twice"),
        ('bands_kev = "0,5-2"', "write bands in keV"),
        ("stack = true\nSTACK = false", "twice"),
    ],
)
def test_a_faulty_recipe_names_the_cause(tmp_path, text, cause):
    with pytest.raises(InputError, match=f"r.toml.*{cause}"):
        resolve(["a.fits"], saved(tmp_path, text, "r.toml"), {})


def test_a_name_loses_the_letters_that_the_file_system_cannot_hold(monkeypatch):
    monkeypatch.setattr("sys.getfilesystemencoding", lambda: "ascii")
    fields, notes = with_distinct_names([FieldSpec(name=n, images=()) for n in ("Zoë", "Zoé")])
    assert [field.name for field in fields] == ["Zo_", "Zo__2"] and len(notes) == 2


@pytest.mark.parametrize(
    "text",
    [
        '_RAJ2000\t_DEJ2000\tRAJ2000\tDEJ2000\ndeg\tdeg\t"h:m:s"\t"d:m:s"\n---\t---\t---\t---\n'
        "150.0\t+2.0\t10 00 00\t+02 00 00\n",
        "name,RA,Dec\n,[h],[deg]\na,10,2\n",
        "SC_RA,SC_DEC\n150,2\n",
    ],
)
def test_positions_as_archives_export_them(tmp_path, text):
    (tmp_path / "list.txt").write_text(text)
    [row] = read_positions(tmp_path / "list.txt")
    assert (row["RA"], row["DEC"]) == pytest.approx((150, 2))


def test_positions_from_parquet(tmp_path):
    table = pyarrow.table({"NAME": ["007"], "RA": [150.0], "DEC": [2.0]})
    pyarrow.parquet.write_table(table, tmp_path / "list.parquet")
    assert tuple(read_positions(tmp_path / "list.parquet")[0]) == ("007", 150, 2)


def test_a_recipes_cluster_files_lie_beside_it(tmp_path):
    recipe = saved(tmp_path, b'scheduler = "s.json"\nperformance_report = "p.html"\n', "r.toml")
    chosen = resolve(["data"], recipe, {})[1]
    assert chosen.scheduler == str(tmp_path / "s.json")
    assert chosen.performance_report == str(tmp_path / "p.html")
