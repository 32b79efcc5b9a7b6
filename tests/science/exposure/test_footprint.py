"""The exposure inferred from simulated counts, against the one that made them."""

import numpy as np
import pytest
from scipy import ndimage

from poissondet.science.exposure.footprint import relative_exposure
from poissondet.science.exposure.voids import VoidSurvey

Y, X = np.indices((256, 256))
U, V = (X - 128) * 0.92 + (Y - 128) * 0.39, (Y - 128) * 0.92 - (X - 128) * 0.39
"""Axes of a detector that is turned by 23 degrees."""


def inferred(mean, seed=0, **options):
    counts = np.random.default_rng(seed).poisson(mean).astype(np.float32)
    return counts, relative_exposure(counts, np.ones_like(counts), **options)


def sources(n, counts_each, core_px=1.5, seed=1):
    places = np.random.default_rng(seed).uniform(0, 256, (n, 2))
    profiles = ((1 + ((X - x) ** 2 + (Y - y) ** 2) / core_px**2) ** -1.5 for x, y in places)
    return counts_each * sum(profiles) / (2 * np.pi * core_px**2)


def worst_excess_sigmas(counts, exposure):
    """Of a source-sized patch, over exposure times a smooth map."""
    counts = counts * (exposure > 0)
    model = (
        exposure
        * ndimage.gaussian_filter(counts, 12)
        / (ndimage.gaussian_filter(exposure, 12) + 1e-9)
    )
    seen, due = (ndimage.uniform_filter(each, 5).clip(0) * 25 for each in (counts, model))
    return np.max(2 * (np.sqrt(seen + 0.375) - np.sqrt(due + 0.375)))


@pytest.mark.parametrize("level", [0, 0.001, 0.01, 0.3, 3, 100])
@pytest.mark.parametrize(
    "sky",
    [
        lambda level: level + 0 * X,
        lambda level: level + sources(8, 3000),
        lambda level: level + sources(150, 20 + 30 * level),
        lambda level: level * (1 + 30 * (1 + (U**2 + V**2) / 20**2) ** -1.5),
        lambda level: level * np.exp(-X / 128),
    ],
    ids=["flat", "bright", "crowded", "cluster", "gradient"],
)
def test_a_plain_frame_keeps_a_flat_exposure(level, sky):
    counts, exposure = inferred(sky(level))
    assert np.all(exposure == 1) or (level == 0 and counts.any() and np.mean(exposure == 1) > 0.97)


@pytest.mark.parametrize(("level", "slack_px"), [(0.03, 12), (0.3, 4), (10, 2)])
def test_the_outline_of_a_turned_chip(level, slack_px):
    depth_px = 85 - np.maximum(abs(U), abs(V))
    _, exposure = inferred((level + sources(5, 300)) * (depth_px > 0))
    assert np.mean(exposure[depth_px > slack_px] > 0.8) > 0.99
    assert not exposure[depth_px < -slack_px].any()


@pytest.mark.parametrize(
    "truth",
    [
        np.where(U > 10, 3.0, 1),
        np.where(X > 100, 1.6, 1),
        np.where(np.hypot(U, V) < 110, 3.0, 1),
        np.where(abs(V - 20) < 2, 0, 1.0) * np.where(abs(U) < 1.5, 0.4, 1) * np.where(U > 0, 2, 1),
        np.clip((100 - np.maximum(abs(U), abs(V))) / 10, 0, 1),
    ],
    ids=["step", "small step", "circle", "gaps", "dither"],
)
def test_edges_leave_nothing_that_looks_like_a_source(truth):
    counts, exposure = inferred(20 * truth, is_camera_sum=True)
    assert worst_excess_sigmas(counts, np.ones_like(exposure)) > 6
    assert worst_excess_sigmas(counts, exposure) < 5
    assert np.mean(exposure[truth > 0.5] > 0) > 0.9
    assert exposure.max() <= 1


def test_a_brighter_chip_of_one_camera_has_no_more_exposure():
    gap = abs(U - 10) < 1.5
    _, exposure = inferred(np.where(U > 10, 6.0, 2) * ~gap)
    assert np.all(exposure[abs(U - 10) > 10] == 1)
    assert np.mean(exposure[gap] == 0) > 0.9


@pytest.mark.parametrize("radius_px", [15, 40, 80])
def test_the_flank_of_a_nebula_is_no_gap(radius_px):
    radius = np.hypot(U, V) / radius_px
    _, exposure = inferred(2 + 40 * (radius < 1) + 10 * np.exp(-(((radius - 1.4) / 0.1) ** 2)))
    assert np.all(exposure == 1)


@pytest.mark.parametrize("level", [0.001, 0.05, 5])
def test_the_quick_survey_of_voids_is_calm_on_a_plain_frame(level):
    survey = VoidSurvey(X.shape)
    survey.add(np.random.default_rng(0).poisson(level + sources(3, 500)), np.ones(X.shape))
    assert not survey.is_suspicious()


def test_a_dim_half_is_kept_but_stray_counts_make_no_islands():
    _, exposure = inferred(np.where(X < 128, 1, 0.002))
    assert np.mean(exposure > 0) > 0.9
    _, exposure = inferred(np.where(X < 128, 1, 0.0002))
    assert not exposure[:, 135:].any()


@pytest.mark.parametrize("rows", [1, 2, 3])
def test_a_strip_of_a_few_rows_has_a_flat_exposure(rows):
    counts = np.random.default_rng(0).poisson(3, (rows, 300)).astype(np.float32)
    assert np.all(relative_exposure(counts, np.ones_like(counts)) == 1)
