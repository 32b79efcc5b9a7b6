import runpy
from pathlib import Path

from poissondet.inputs.formats import size_limits
from poissondet.inputs.psf.psf_choice import NAMES

DOCS = Path(__file__).parents[2] / "docs"
PAGE = (DOCS / "inputs.md").read_text(encoding="utf-8")


def test_the_table_of_recipe_keys_is_current():
    current = runpy.run_path(str(DOCS / "make_recipe_keys.py"))["page"]()
    page = (DOCS / "settings.md").read_text(encoding="utf-8")
    assert current == page, "run python docs/make_recipe_keys.py"


def test_every_psf_and_limit_is_stated():
    assert all(f"`{name}`" in PAGE for name in NAMES)
    for name, limit in vars(size_limits).items():
        if name.startswith("MAX_"):
            forms = (
                (f"{limit / 1e9:g} GB", f"{limit / 1e6:g} MB")
                if "BYTES" in name
                else (f"{limit:,}",)
            )
            assert any(form in PAGE for form in forms), name
