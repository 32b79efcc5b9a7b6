import csv

import pytest


@pytest.mark.parametrize("band", ["0,5-2", "+0.5-2", "0.5 – 2 keV"])
def test_a_band_is_read_as_release_1_read_it(command, tmp_path, band):
    options = "--fields", 1, "--size-px", 32, "--band", band
    assert command("simulate", "-o", tmp_path / "mock", *options).status == 0
    [row] = csv.DictReader((tmp_path / "mock/manifest.csv").read_text().splitlines())
    assert (float(row["e_min_kev"]), float(row["e_max_kev"])) == (0.5, 2)
