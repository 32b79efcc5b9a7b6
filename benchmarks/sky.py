"""Skies of known truth for the studies and tests, drawn without any of poissondet's own code."""

import numpy as np
from astropy.wcs import WCS

import poissondet

PIXEL_ARCSEC = 4.0
CORE_ARCSEC = 5.5
PSF = f"king:{CORE_ARCSEC},1.5"


def tangent_wcs(shape, ra=150.0, dec=2.0, roll_deg=0.0):
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crval = ["RA---TAN", "DEC--TAN"], [ra, dec]
    wcs.wcs.crpix = [(shape[-1] + 1) / 2, (shape[-2] + 1) / 2]
    wcs.wcs.cdelt = [-PIXEL_ARCSEC / 3600, PIXEL_ARCSEC / 3600]
    cos, sin = np.cos(np.radians(roll_deg)), np.sin(np.radians(roll_deg))
    wcs.wcs.pc = [[cos, -sin], [sin, cos]]
    return wcs


def king_offsets(random, core, n):
    """(n, 2) draws from (1 + r²/core²)^-1.5, by inverting its enclosed fraction."""
    radius, angle = core * np.sqrt((1 - random.random(n)) ** -2 - 1), 2 * np.pi * random.random(n)
    return np.column_stack([radius * np.cos(angle), radius * np.sin(angle)])


def draw(random, shape, background, places=(), counts=0, *, core_arcsec=CORE_ARCSEC, extent_px=0):
    """An image with sources of `counts` expected photons at `places`, as (x, y) from 0."""
    image = random.poisson(np.broadcast_to(background, shape))
    places = np.reshape(places, (-1, 2))
    photons = np.repeat(places, random.poisson(counts, len(places)), axis=0).astype(float)
    photons += king_offsets(random, core_arcsec / PIXEL_ARCSEC, len(photons))
    photons += king_offsets(random, extent_px, len(photons))
    x, y = np.rint(photons.clip(-9, 1e6)).astype(int).T
    inside = (x >= 0) & (x < shape[1]) & (y >= 0) & (y < shape[0])
    np.add.at(image, (y[inside], x[inside]), 1)
    return image


def lattice(random, side, spacing):
    """Places about `spacing` apart on a square image."""
    steps = np.arange(spacing / 2, side - spacing / 2 + 1, spacing)
    places = np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 2)
    return places + random.uniform(-2, 2, places.shape)


def detect(counts, **options):
    return poissondet.detect(counts, wcs=tangent_wcs(counts.shape), **{"psf": PSF} | options)


def distances(table, places):
    """(place, detection) in pixels."""
    found = np.column_stack([table["X_IMA"], table["Y_IMA"]]) - 1
    return np.linalg.norm(np.reshape(places, (-1, 1, 2)) - found, axis=-1)


def matches(table, places, within_px):
    """The detection nearest to each place that has one, and its distance."""
    apart = distances(table, places)
    found = apart.min(axis=1, initial=np.inf) < within_px
    return table[apart[found].argmin(axis=1)], apart[found].min(axis=1)
