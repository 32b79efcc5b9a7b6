"""The options of `poissondet run` that stand for recipe keys."""

import numpy as np
import pytest
from astropy.table import Table

from poissondet.errors import InputError
from poissondet.inputs.planning.recipe import resolve
from tests.inputs.files import events


def test_bands_ecfs_and_binning_reach_the_catalogue(command, client, tmp_path):
    rng = np.random.default_rng(0)
    sky, source = rng.uniform(1, 120, (2, 900)), rng.normal(60, 2.5, (2, 300))
    energies_ev = rng.uniform([500, 500, 2000], [2000, 2000, 10000], (400, 3)).ravel()
    cards = {"names": ("X", "Y", "ENERGY"), "unit": "eV", "pixel_arcsec": 2.0, "LIVETIME": 1000.0}
    path = events(tmp_path / "evt.fits", *np.hstack([sky, source]), energies_ev, **cards)
    options = "--psf gauss:5 --bands 0.5-2 --bands 2-10 --ecf 4e11,1e11 --bin 6"
    options += f" --min-likelihood 8 --false-per-field 0.01 --scheduler {client.scheduler.address}"
    done = command("run", path, "-o", tmp_path / "out", *options.split())
    assert done.status == 0
    assert "false_per_field = 0.01 sets the threshold, so min_likelihood = 8 is not" in done.err

    [field], [row] = (
        Table.read(tmp_path / "out" / name) for name in ("fields.ecsv", "catalog.fits")
    )
    assert field["BANDS"] == "0.5-2, 2-10"
    assert field["N_FALSE"] == pytest.approx(0.01, rel=0.1)
    assert row["FLUX"] == pytest.approx(0.2 / 4e11 + 0.1 / 1e11, rel=0.1, abs=0)
    [detection] = Table.read(tmp_path / "out/detections.fits")
    assert detection["X_IMA"] == pytest.approx(120 * 2 / 6 / 2, abs=2)


def test_a_threshold_given_as_an_option_replaces_the_recipes_without_a_note(tmp_path):
    for key, other in [
        ("min_likelihood", "false_per_field"),
        ("false_per_field", "min_likelihood"),
    ]:
        (tmp_path / "r.toml").write_text(f"{other} = 3")
        _, settings = resolve(["a.fits"], str(tmp_path / "r.toml"), {key: 9})
        assert settings.model_dump(exclude_defaults=True) == {key: 9} and not settings.notes()


def test_a_decimal_comma_is_not_taken_for_two_ecfs():
    with pytest.raises(InputError, match="decimal point"):
        resolve(["a.fits"], None, {"ecf": "6,9e11"})


@pytest.mark.parametrize("text", ["0.5−2, 2—10", ".5-2. 2.-10.", "0.5 to 2 keV; 2 to 10 keV"])
def test_bands_as_they_are_typed_or_copied(text):
    assert resolve(["a.fits"], None, {"bands_kev": text})[1].bands_kev == ((0.5, 2), (2, 10))


@pytest.mark.parametrize("text", ["0.2-0.5.5-1", "0,5-2", "500-2000eV", " "])
def test_doubtful_bands_are_refused(text):
    with pytest.raises(InputError, match="write bands in keV"):
        resolve(["a.fits"], None, {"bands_kev": text})


@pytest.mark.parametrize(("column", "n_notes"), [(0, 0), (0.03, 1), (20.5, 1), (3e20, 0)])
def test_a_column_in_another_unit_gets_a_note(column, n_notes):
    assert len(resolve(["a.fits"], None, {"nh_cm2": column})[1].notes()) == n_notes
