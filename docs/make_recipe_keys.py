"""Rewrite the table of recipe keys in settings.md: `python docs/make_recipe_keys.py`."""

import json
from pathlib import Path

from poissondet.settings import Settings

PAGE = Path(__file__).with_name("settings.md")
HEADING = "| Key | Default | Meaning |\n|---|---|---|\n"


def page() -> str:
    rows = []
    for key, field in Settings.model_fields.items():
        default = "" if field.default in (None, ()) else f"`{json.dumps(field.default)}`"
        meaning = " ".join((field.description or "").split()).replace("|", r"\|")
        rows.append(f"| `{key}` | {default} | {meaning} |\n")
    before, _ = PAGE.read_text(encoding="utf-8").split(HEADING)
    return before + HEADING + "".join(rows)


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
