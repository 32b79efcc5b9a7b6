"""DS9 region files as masks, against shapes worked out on the sky."""

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.wcs import WCS

from poissondet.errors import InputError
from poissondet.inputs.formats.header_cards import Cards
from poissondet.inputs.loading.region_masks import region_rows
from poissondet.science.geometry.grid import Grid

GRID = Grid.tangent(150, 2, 4, (41, 41), roll_deg=25)
Y, X = np.indices(GRID.shape) - 20
DISC, BAR = np.hypot(X, Y) < 5.5, (abs(X) < 8.5) & (abs(Y - 15) < 2.5)


def usable(tmp_path, text, grid=GRID):
    (tmp_path / "m.reg").write_text(text)
    rows = region_rows(str(tmp_path / "m.reg"), grid, Cards({}))
    return np.vstack([rows(0, 17), rows(17, grid.shape[0])])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("image\ncircle(21,21,5.5) # include=0", ~DISC),
        ("image\ncircle(21,21,5.5) # text={include=0; box(1,1,9,9)}", DISC),
        ('global include=False\nicrs\ncircle(150,2,22")', ~DISC),
        ("global color=red include=1\nimage\n-circle(21,21,5.5)", ~DISC),
        ("global include=0\nimage\ncircle(21,21,5.5) # include=1", DISC),
        ("image;-circle(21,21,5.5) # a star; bright; -box(21,36,17,5)", ~(DISC | BAR)),
        ("image\nbox(21,36,17,5)", BAR),
        ("image\nellipse 21 21 5.5 5.5", DISC),
        ('fk5\nellipse(150,2,22",22")', DISC),
        ("-circle(10:00:00,+02:00:00,0.366667')", ~DISC),
        ("image\nannulus(21,21,2.5,4.1,5.5)", DISC & (np.hypot(X, Y) > 2.5)),
        (
            "image\n# composite(21,21,0) || composite=1\ncircle(21,21,5.5) || # color=red\n"
            "box(21,36,17,5,0)",
            DISC | BAR,
        ),
        (
            "image\ncomposite(21,21,0) || composite=1 include=0\ncircle(21,21,5.5) ||\n"
            "box(21,36,17,5,0)\nbox(21,21,21,99,0)",
            ~(DISC | BAR) & (abs(X) <= 10),
        ),
    ],
)
def test_what_is_kept(tmp_path, text, expected):
    assert np.array_equal(usable(tmp_path, text), expected)


@pytest.mark.parametrize("frame", ["icrs", "fk4", "galactic", "ecliptic"])
@pytest.mark.parametrize("kind", ["box", "ellipse"])
def test_an_angle_is_that_of_the_regions_own_frame(tmp_path, frame, kind):
    own = "barycentricmeanecliptic" if frame == "ecliptic" else frame
    centre = SkyCoord(150.002, 2.001, unit="deg").transform_to(own)
    turned = SkyCoord(*GRID.to_sky(X + 20, Y + 20), unit="deg").transform_to(
        centre.skyoffset_frame(rotation=30 * u.deg)  # Its west axis is then 30 degrees north.
    )
    along, across = turned.lon.arcsec / 60, turned.lat.arcsec / 15
    sizes = '120",30"' if kind == "box" else '60",15"'
    expected = np.maximum(abs(along), abs(across)) if kind == "box" else np.hypot(along, across)
    place = f"{centre.spherical.lon.deg},{centre.spherical.lat.deg}"
    assert np.array_equal(usable(tmp_path, f"{frame}\n{kind}({place},{sizes},30)"), expected < 1)


@pytest.mark.parametrize(("lon", "lat", "radius"), [(179, 10, 20), (30, 80, 25), (5, 89.5, 1.9)])
def test_a_circle_across_the_seam_or_a_pole_of_an_all_sky_image(tmp_path, lon, lat, radius):
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crpix, wcs.wcs.cdelt = ["GLON-CAR", "GLAT-CAR"], [90.5, 45.5], [-2, 2]
    sky = wcs.pixel_to_world(*np.indices((90, 180))[::-1])
    expected = sky.separation(SkyCoord(lon, lat, unit="deg", frame="galactic")).deg < radius
    found = usable(
        tmp_path, f"galactic\ncircle({lon},{lat},{radius})", Grid.from_wcs(wcs, (90, 180))
    )
    assert expected.any() and np.array_equal(found, expected)


def test_a_polygon_on_the_sky(tmp_path):
    ra, dec = GRID.to_sky([11.5, 28.5, 28.5, 11.5], [32.5, 32.5, 37.5, 37.5])
    corners = ",".join(map(str, np.transpose([ra, dec]).ravel()))
    assert np.array_equal(usable(tmp_path, f"icrs\npolygon({corners})"), BAR)


@pytest.mark.parametrize(
    "line",
    [
        "image;circle(5,5,2,1)",
        "image;polygon(1,1,5,5,9)",
        "image;circle(5,5,2)&box(5,5,1,1)",
        "image;circle(5,5,2)|box(5,5,1,1)",
        'image;circle(5,5,2")',
        "fk5;circle(150,2,5i)",
        "fk5;circle(150,95,5)",
    ],
)
def test_what_cannot_be_read_for_sure_is_refused(tmp_path, line):
    with pytest.raises(InputError, match=r"m\.reg, line 2"):
        usable(tmp_path, f"# regions\n{line}")
