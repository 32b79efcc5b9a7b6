"""The report, used in a real browser."""

import html
import json
import os
import re
import shutil
import subprocess

import numpy as np
import pytest

from poissondet.products.figures.labels import number
from poissondet.products.figures.style import label_log_axis, plot_axes
from poissondet.products.report import fields_section as fields_section
from poissondet.products.report.page import write_report
from poissondet.science.geometry.grid import Grid
from poissondet.store.field_outcome import FieldOutcome
from tests.stages.fabricate import fabricate_field, merge

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
QUIET = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync"
)
MARKUP = "</script><img src=x> & <!-- é"

USER = """<script>
addEventListener("load", async () => {
  const part = (name) => document.getElementById(`field-${name}`);
  const names = () => [...part("rows").children].map((row) => row.cells[0].textContent);
  const type = (text) => { part("search").value = text; part("search").oninput(); };
  const look = async () => {
    await new Promise((done) => part("picture").complete ? done() : part("picture").onload = done);
    const { naturalWidth, src } = part("picture");
    return [part("name").textContent, part("notes").textContent, naturalWidth > 0, src.slice(0, 4)];
  };
  const seen = { opening: await look(), firstPage: names(), place: part("place").textContent };
  seen.failure = part("rows").firstChild.lastChild.textContent;
  part("next").click();
  seen.secondPage = names();
  type("B +");
  part("rows").firstChild.click();
  seen.chosen = await look();
  type("");
  part("filter").value = "warned";
  part("filter").onchange();
  seen.warned = names();
  seen.images = document.images.length;
  seen.elements = document.querySelectorAll("*").length;
  document.body.dataset.seen = JSON.stringify(seen);
});
</script>"""


@pytest.fixture(scope="module")
def output(client, tmp_path_factory):
    output, rng = tmp_path_factory.mktemp("report"), np.random.default_rng(0)
    outcomes = []
    for name, ra, warnings in (("a", 10, (MARKUP,)), ("b +é", 200, ())):
        grid = Grid.tangent(ra, -30, 4, (100, 100))
        sky = dict(zip(("RA", "DEC"), grid.to_sky(*rng.uniform(0, 99, (2, 30))), strict=True))
        sky["RATE"] = 5e-3 * (1 + rng.pareto(1, 30))
        outcomes.append(fabricate_field(output, name, grid, sky, warnings=warnings))
    outcomes += [FieldOutcome(name=f"x{n:04}", status="failed", message=MARKUP) for n in range(998)]
    merge(client, output, outcomes)
    return output


def test_it_is_rebuilt_from_the_products_alone_and_needs_no_network(output, tmp_path):
    copy = shutil.copytree(
        output, tmp_path / "copy", ignore=shutil.ignore_patterns("store.zarr", "*.html")
    )
    write_report(str(copy))
    page = (copy / "report.html").read_text(encoding="utf-8")
    assert page == (output / "report.html").read_text(encoding="utf-8")
    assert re.findall(r'<section id="(\w+)"', page) == ["sky", "curves", "fields", "provenance"]
    assert '<dd id="n-sources">60</dd>' in page
    assert not re.search(r"https?:", page)


@pytest.mark.skipif(not CHROMIUM, reason="needs Chromium")
def test_a_reader_can_page_search_and_see_each_field(output, tmp_path, monkeypatch):
    copy = shutil.copytree(output, tmp_path / "copy", ignore=shutil.ignore_patterns("store.zarr"))
    monkeypatch.setattr(
        fields_section, "EMBEDDED_BYTES", (copy / "fields/a/preview.png").stat().st_size
    )
    with open(write_report(str(copy)), "a", encoding="utf-8") as page:  # noqa: PTH123
        page.write(USER)
    command = [CHROMIUM, *QUIET.split(), f"--user-data-dir={tmp_path / 'profile'}"]
    command += ["--host-resolver-rules=MAP * ~NOTFOUND"]
    command += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command += ["--virtual-time-budget=5000", "--dump-dom", (copy / "report.html").as_uri()]
    shown = subprocess.run(command, capture_output=True, check=True, timeout=120).stdout.decode()
    seen = json.loads(html.unescape(re.search(r'data-seen="(.*?)"', shown)[1]))

    assert seen["opening"] == ["a", MARKUP, True, "data"]
    assert seen["firstPage"] == [f"x{n:04}" for n in range(20)]
    assert seen["secondPage"][0] == "x0020"
    assert (seen["place"], seen["failure"]) == ("1–20 of 1000", MARKUP)
    assert seen["chosen"] == ["b +é", "", True, "file"]
    assert seen["warned"] == ["a"]
    assert seen["images"] == 4 and seen["elements"] < 1000


def test_numbers_and_axes_read_well():
    values = (0, 0.25, 12345.6, 1e-15, -2.5e-15, 9.999e-5, None)
    assert [number(v) for v in values] == ["0", "0.25", "12,346", "10⁻¹⁵", "-2.5×10⁻¹⁵", "10⁻⁴", ""]
    assert number(-1e-15) == "-1×10⁻¹⁵"
    rng, axes = np.random.default_rng(0), plot_axes()
    axes.set_xscale("log")
    lows, ratios = 10 ** rng.uniform(-18, 5, 200), 1.2 + 10 ** rng.uniform(-2, 12, 200)
    for low, high in zip(lows, lows * ratios, strict=True):
        axes.set_xlim(low, high)
        label_log_axis(axes.xaxis, low, high)
        texts = [number(tick) for tick in axes.get_xticks() if low <= tick <= high]
        assert 2 <= len(set(texts)) == len(texts) <= 9, (low, high)
