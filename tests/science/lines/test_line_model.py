"""Curves and what is drawn along them, against plain geometry."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from poissondet.science.lines.curves import Curve, strip_along
from poissondet.science.lines.line_model import Kind, Line, log_factor, profile
from poissondet.science.model.structure import Drawn, Feature, Patch, Structure
from poissondet.science.model.tiles import Box

SHAPE = (90, 120)
Y, X = np.indices(SHAPE)
curves = st.builds(
    Curve,
    st.floats(-10, 130),
    st.floats(-10, 100),
    st.floats(0, 6.28),
    st.just(0.0) | st.floats(-0.02, 0.02),
)
quick = settings(max_examples=40, deadline=None, derandomize=True)


def line(kind, curve, start, stop, height, width=0.3):
    return Line(kind, curve, width, np.array([start, stop], float), np.array([height]), 100)


@quick
@given(curves, st.floats(-100, 100), st.floats(-20, 20))
def test_a_place_has_the_coordinates_that_made_it(curve, along, across):
    found = curve.coordinates(*curve.place(np.array(along), across))
    assert found == pytest.approx((along, across), abs=1e-5)


def test_the_distance_across_an_arc_is_that_from_its_circle():
    across = Curve(50, 10, 0, 1 / 40).coordinates(X, Y)[1]
    assert across == pytest.approx(40 - np.hypot(X - 50, Y - 50))


@quick
@given(curves, st.floats(0.5, 15))
def test_a_strip_holds_every_pixel_near_its_curve_once(curve, half_width):
    along, across = curve.coordinates(X, Y)
    slack = np.minimum.reduce([half_width - abs(across), along + 60, 45 - along]).ravel()
    pixels = strip_along(curve, (-60, 45), half_width, SHAPE).pixels
    assert len(set(pixels)) == len(pixels)
    assert set(np.flatnonzero(slack > 1e-4)) <= set(pixels) <= set(np.flatnonzero(slack > -1e-4))


def test_the_steps_round_a_chip_make_it_evenly_brighter():
    corners = [(30.5, 20.5), (80.5, 20.5), (80.5, 70.5), (30.5, 70.5)]
    steps = [line(Kind.STEP, Curve(*at, n * np.pi / 2), 0, 50, 0.7) for n, at in enumerate(corners)]
    total = sum(log_factor(step, SHAPE) for step in steps)
    depth = 25 - np.maximum(abs(X - 55.5), abs(Y - 45.5))
    assert total[depth > 2] == pytest.approx(0.7, abs=0.01)
    assert total[depth < -2] == pytest.approx(0, abs=0.01)


def test_a_step_round_a_whole_circle_makes_a_disc():
    rim = line(Kind.STEP, Curve(60, 15, 0, 1 / 30), -30 * np.pi, 30 * np.pi, 0.5)
    radius, logs = np.hypot(X - 60, Y - 45), log_factor(rim, SHAPE)
    assert logs[radius < 28] == pytest.approx(0.5, abs=0.01)
    assert logs[radius > 32] == pytest.approx(0, abs=0.01)


def test_a_ridge_holds_the_counts_of_its_gaussian():
    heights = profile(line(Kind.RIDGE, Curve(60, 45, 0.4), -30, 30, 2, 1.5), SHAPE, (0, 0))[1]
    assert heights.sum() == pytest.approx(60 * 2 * 1.5 * np.sqrt(2 * np.pi), rel=1e-3)


@pytest.mark.parametrize("kind", [Kind.STEP, Kind.GAP])
def test_a_window_shows_the_same_bits_as_the_whole(kind):
    drawn = line(kind, Curve(55.2, 40.1, 1.1, 0.004), -35, 30, 0.6, 1.2)
    window = log_factor(drawn, (40, 56), (32, 32))
    assert np.array_equal(window, log_factor(drawn, SHAPE)[32:72, 32:88])


def test_a_structure_is_drawn_the_same_whatever_was_drawn_before():
    curve, box, exposure = Curve(60, 45, 0.4), Box(8, 98, 16, 136), np.ones((2, *SHAPE), "f4")
    step, gap, ridge = (
        line(kind, curve, -30, 40, 0.5) for kind in (Kind.STEP, Kind.GAP, Kind.RIDGE)
    )
    patch = Patch("diffuse region", Box(0, 20, 130, 150), np.ones((10, 10), "f4"), 2)
    scales, earlier = np.array([1.0, 0.5]), Drawn()
    for features in (
        [(step, scales), (ridge, scales)],
        [(step, scales), (ridge._replace(width=2), scales), (patch, scales)],
        [(step, 2 * scales), (ridge, 2 * scales)],
        [(step, 2 * scales), (gap, scales)],
        [(patch, scales)],
    ):
        structure = Structure(tuple(Feature(*each) for each in features))
        earlier, fresh = (structure.draw(box, exposure, each) for each in (earlier, Drawn()))
        np.testing.assert_array_equal(earlier.factor, fresh.factor)
        np.testing.assert_array_equal(earlier.added, fresh.added)
    assert earlier.factor is None
    assert earlier.added.sum() == earlier.added[:, :12, 114:].sum() == 1.5 * 12 * 6
