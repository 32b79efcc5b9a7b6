import os
import re
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from urllib.request import ProxyHandler, build_opener

import numpy as np
import pytest

from poissondet.execution.cluster.connect import connect
from poissondet.pipeline.monitor import covered_sky
from poissondet.settings import Settings
from tests.execution import stand_ins
from tests.execution.stand_ins import job, stream, wait_until

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
QUIET = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync"
)


OPENER = build_opener(ProxyHandler({}))


def fetch(url):
    with OPENER.open(url) as reply:
        return reply.read().decode()


def render(url, profile):
    command = [CHROMIUM, *QUIET.split(), f"--user-data-dir={profile}"]
    command += ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
    command += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command += ["--virtual-time-budget=1500", "--dump-dom", url]
    return subprocess.run(command, capture_output=True, text=True, check=True, timeout=120).stdout


@pytest.mark.skipif(not CHROMIUM, reason="needs Chromium")
def test_the_page_follows_a_live_run_and_the_report_is_saved(tmp_path):
    held = partial(stand_ins.wait_for_file, tmp_path / "go")
    jobs = [
        job(tmp_path, "a", 1),
        job(tmp_path, "b", 2),
        job(tmp_path, "<img>", 1, trouble=stand_ins.bad_input),
        job(tmp_path, "held", 4, trouble=held),
    ]
    report = tmp_path / "performance.html"
    settings = Settings(workers=2, dashboard="127.0.0.1:0", performance_report=str(report))
    with connect(settings) as client, ThreadPoolExecutor() as pool:
        root = client.dashboard_link.removesuffix("/status")
        client.wait_for_workers(2, timeout=120)
        run = pool.submit(stream, client, jobs)
        try:
            wait_until(lambda: stand_ins.calls(tmp_path))
            wait_until(
                lambda: re.search('"done": 2.*"failed": 1', fetch(f"{root}/poissondet.json"))
            )
            page = render(f"{root}/poissondet", tmp_path / "profile")
            assert 'href="poissondet"' in fetch(f"{root}/status")
        finally:
            (tmp_path / "go").touch()
        run.result()
    shown = dict(re.findall(r'<dd id="(\w+)">(.*?)</dd>', page))
    assert [shown[key] for key in ("done", "failed", "left", "detections")] == ["2", "1", "1", "3"]
    assert shown["area"] == "0.82 deg²"  # 250 cells, the 50 shared ones counted once
    assert shown["throughput"].endswith("/ min")
    assert re.fullmatch(r"\d+ s", shown["remaining"])
    assert "&lt;img&gt;: That is no image." in page
    assert "<li>a: It is &lt;small&gt;. (2 like this, in 2 fields.)</li>" in page
    shares = dict(re.findall(r"<th>(\w+)</th><td>(\d+)%", page))
    assert list(shares) == ["load", "scale", "write"]
    assert 98 <= sum(map(int, shares.values())) <= 102
    assert "around RA" in page
    assert "Dask Performance Report" in report.read_text()


def test_coverage_is_the_union_and_its_picture_stays_small():
    rng = np.random.default_rng(0)
    coverage, cells = covered_sky.SkyCoverage(), set()
    for start in rng.integers(0, 300_000, 400).tolist():
        coverage.add([(start, start + 300), (start + 303, start + 310)])
        cells |= {*range(start, start + 300), *range(start + 303, start + 310)}
    assert coverage.area_deg2 == pytest.approx(len(cells) * 41252.96 / (12 * 4**covered_sky.ORDER))
    assert 0 < len(coverage.picture()["ra"]) <= covered_sky.MAX_DOTS
