"""Lines in simulated counts, against those that were drawn."""

import numpy as np
import pytest

from benchmarks import sky
from poissondet.science.lines.line_model import Kind
from poissondet.science.lines.line_search import find_lines
from poissondet.science.lines.planes import Planes

Y, X = np.indices((256, 256)) - 128.0
U, V = X * np.cos(0.6) + Y * np.sin(0.6), Y * np.cos(0.6) - X * np.sin(0.6)


def lines_in(counts, level):
    ones = np.ones(counts.shape, np.float32)
    return find_lines(Planes(counts * ones, level * ones, 0 * ones, ones, ones), 2.0, set(Kind))


def drawn(mean, seed=0):
    return np.random.default_rng(seed).poisson(mean)


@pytest.mark.parametrize(("level", "height"), [(0.01, 0.3), (1, 2), (30, 10)])
def test_a_streak_has_its_place_ends_width_and_height(level, height):
    [line] = lines_in(drawn(level + height * np.exp(-0.5 * (V / 1.5) ** 2) * (abs(U) < 80)), level)
    x, y = (at - 128 for at in line.curve.place(line.edges[[0, -1]]))
    assert line.kind is Kind.RIDGE and line.is_straight
    assert np.sort(x * np.cos(0.6) + y * np.sin(0.6)) == pytest.approx([-80, 80], abs=6)
    assert y * np.cos(0.6) - x * np.sin(0.6) == pytest.approx([0, 0], abs=1)
    assert line.width == pytest.approx(1.5, rel=0.2)
    assert np.average(line.heights, weights=np.diff(line.edges)) == pytest.approx(height, rel=0.2)


def test_neighbouring_arcs_have_their_radii():
    radius, radii = np.hypot(U + 300, V), (270, 285, 300, 320)
    arcs = sum(3 * np.exp(-0.5 * ((radius - each) / 1.4) ** 2) for each in radii) * (abs(V) < 90)
    lines = lines_in(drawn(1 + arcs), 1.1)
    assert sorted(1 / abs(line.curve.curvature) for line in lines) == pytest.approx(radii, rel=0.06)


def test_a_bright_chip_has_four_steps_of_its_ratio():
    lines = lines_in(drawn(np.where(np.maximum(abs(U), abs(V)) < 70, 4.0, 2)), 2.6)
    assert [line.kind for line in lines] == [Kind.STEP] * 4
    assert [line.length for line in lines] == pytest.approx([140] * 4, abs=3)
    assert np.concatenate([line.heights for line in lines]) == pytest.approx(np.log(2), abs=0.12)


def test_a_step_is_found_across_a_gap_in_the_exposure():
    ones = (abs(V) > 4).astype(np.float32)
    counts = drawn(np.where(V > 0, 3.0, 1) * ones) * ones
    [step] = find_lines(Planes(counts, 2 * ones, 0 * ones, ones, ones), 2.0, set(Kind))
    assert step.heights == pytest.approx(np.log(3), abs=0.15)


@pytest.mark.parametrize("level", [0.002, 0.3, 20])
@pytest.mark.parametrize("n_sources", [0, 20])
def test_noise_and_a_few_sources_make_no_line(level, n_sources):
    random = np.random.default_rng(n_sources)
    places, counts = random.uniform(0, 256, (n_sources, 2)), 8 + 40 * level**0.5
    image = sky.draw(random, X.shape, level, places, counts)
    assert lines_in(image, image.mean()) == []


def test_an_arc_too_faint_for_a_blind_search_is_found_beside_a_bright_one():
    radius = np.hypot(U + 200, V)
    bright, faint = (
        np.exp(-0.5 * ((radius - each) / 1.5) ** 2) * (abs(V) < 100) for each in (200, 216)
    )
    assert lines_in(drawn(1 + 0.35 * faint), 1) == []
    lines = lines_in(drawn(1 + 3 * bright + 0.35 * faint), 1)
    assert [1 / abs(line.curve.curvature) for line in lines] == pytest.approx([200, 216], rel=0.06)


@pytest.mark.parametrize("shape", [(1, 300), (300, 1), (2, 300)])
def test_a_sliver_of_an_image_has_no_lines(shape):
    assert lines_in(drawn(np.full(shape, 3.0)), 3) == []
