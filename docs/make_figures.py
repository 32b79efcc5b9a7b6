"""Run the tutorials as they are printed, and keep their pictures: `python docs/make_figures.py`.

The tests run the manual's examples through `run_examples` too.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

DOCS = Path(__file__).parent
TUTORIALS = ("tutorial-observation.md", "tutorial-survey.md")


def run_examples(page: str, folder: Path) -> str:
    """Run a page's `console` and `python` blocks in their order, and return what they print."""
    steps = ["import subprocess"]
    for language, block in re.findall(r"^```(\w+)\n(.*?)^```", page, re.M | re.S):
        if language == "python":
            steps.append(block)
        elif language == "console":
            commands = re.findall(r"^\$ (.*)", block.replace("\\\n", ""), re.M)
            steps += [f"subprocess.run({line!r}, shell=True, check=True)" for line in commands]
    (folder / "examples.py").write_text("\n".join(steps), encoding="utf-8")
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(
        [sys.executable, "-u", "examples.py"],
        cwd=folder,
        env=os.environ | {"PATH": path, "MPLBACKEND": "agg"},
        stdout=subprocess.PIPE,
        text=True,
        check=True,
    )
    return done.stdout


def pictures_of(page: str) -> list[str]:
    return re.findall(r"\]\(figures/(\w+\.png)\)", page)


if __name__ == "__main__":
    for name in sys.argv[1:] or TUTORIALS:
        text = (DOCS / name).read_text(encoding="utf-8")
        with tempfile.TemporaryDirectory() as scratch:
            print(run_examples(text, Path(scratch)))
            for picture in pictures_of(text):
                shutil.copy(Path(scratch, picture), DOCS / "figures")
