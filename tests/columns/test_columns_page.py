import runpy
from pathlib import Path


def test_the_page_of_columns_is_current():
    script = runpy.run_path(str(Path(__file__).parents[2] / "docs/make_columns.py"))
    written = script["PAGE"].read_text(encoding="utf-8")
    assert written == script["page"](), "run `python docs/make_columns.py`"
