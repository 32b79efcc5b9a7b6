"""FITS files in every form give the same pixels, or a plain refusal."""

import bz2
import gzip
import lzma
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

from poissondet.errors import InputError
from poissondet.inputs.formats import fits_reader, size_limits, stream
from poissondet.inputs.formats.checksums import checksum_fault
from tests.inputs.files import COUNTS, EXPOSURE, SHAPE, exposure, header, image, read


@pytest.fixture(params=["in memory", "in pieces", "streamed"], autouse=True)
def either_way(request, monkeypatch):
    if request.param == "streamed":
        monkeypatch.setattr(fits_reader, "SMALL_FILE_BYTES", 0)
    elif request.param == "in pieces":
        monkeypatch.setattr(stream, "_FEWEST_PIECES", 0)


@pytest.mark.parametrize("kind", ["u1", "i2", "u2", "i4", "u4", "i8", "u8", "f4", "f8"])
@pytest.mark.parametrize("pack", [bytes, gzip.compress, bz2.compress])
def test_every_pixel_type_and_compression_under_a_plain_name(tmp_path, kind, pack):
    paths = Path(image(tmp_path / "a.fits", COUNTS.astype(kind))), Path(exposure(tmp_path / "e"))
    for path in paths:
        path.write_bytes(pack(path.read_bytes()))
    field = read(paths[0], exposure=str(paths[1]), height=7)
    assert field.counts.dtype == field.exposure.dtype == np.float32
    assert np.array_equal(field.counts[0], COUNTS)
    assert np.array_equal(field.exposure[0], EXPOSURE)


@pytest.mark.parametrize("options", [{"bscale": 0.5, "bzero": 10}, {"option": "minmax"}])
def test_scaled_integers(tmp_path, options):
    hdu = fits.PrimaryHDU(COUNTS.astype(float), header())
    hdu.scale("int16", **options)
    hdu.writeto(tmp_path / "a.fits")
    assert np.array_equal(read(tmp_path / "a.fits").counts[0], COUNTS)


@pytest.mark.parametrize("method", ["RICE_1", "GZIP_2", "HCOMPRESS_1"])
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_tile_compression(tmp_path, method, pack):
    path = tmp_path / "a.fits.fz"
    fits.CompImageHDU(COUNTS, header(), compression_type=method).writeto(path)
    path.write_bytes(pack(path.read_bytes()))
    assert np.array_equal(read(path).counts[0], COUNTS)


def test_extensions_by_name_number_and_role(tmp_path):
    path = tmp_path / "a.fits"
    primary = fits.PrimaryHDU(header=fits.Header({"TELESCOP": "SWIFT", "INSTRUME": "XRT"}))
    planes = {"EXPOSURE": EXPOSURE, "COUNTS": COUNTS, "SPARE": COUNTS + 1}
    hdus = [fits.ImageHDU(data, header(), name=name) for name, data in planes.items()]
    fits.HDUList([primary, *hdus]).writeto(path)
    field = read(path, psf=None)
    assert np.array_equal(field.counts[0], COUNTS)
    assert np.array_equal(field.exposure[0], EXPOSURE)
    assert field.infos[0].instrument == "XRT"
    for extension in ("spare", "3", "SPARE,1"):
        assert np.array_equal(read(f"{path}[{extension}]").counts[0], COUNTS + 1)
    with pytest.raises(InputError, match=r"no extension \[RATE\].*EXPOSURE, COUNTS, SPARE"):
        read(f"{path}[RATE]")


def test_several_unnamed_images_are_not_guessed_between(tmp_path):
    hdus = [fits.ImageHDU(COUNTS, header(), name=name) for name in ("SOFT", "HARD")]
    fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto(tmp_path / "a.fits")
    with pytest.raises(InputError, match=r"several images \(SOFT, HARD\).*a.fits\[SOFT\]"):
        read(tmp_path / "a.fits")


@pytest.mark.parametrize("kind", [fits.ImageHDU, fits.CompImageHDU])
def test_a_cube_is_an_image_for_each_band(tmp_path, kind):
    cube = np.stack([COUNTS, COUNTS + 1])
    edges = [
        fits.Column(n, "E", "eV", array=v)
        for n, v in (("E_MIN", [500, 2e3]), ("E_MAX", [2e3, 7e3]))
    ]
    hdus = [fits.PrimaryHDU(), kind(cube, header()), fits.BinTableHDU.from_columns(edges)]
    fits.HDUList(hdus).writeto(tmp_path / "cube.fits")
    own = exposure(tmp_path / "own.fits", np.stack([EXPOSURE, 2 * EXPOSURE]))
    field = read(tmp_path / "cube.fits", exposure=own)
    assert np.array_equal(field.counts, cube)
    assert field.exposure[:, 0, 0].tolist() == [1000, 2000]
    assert [info.band_kev for info in field.infos] == [(0.5, 2), (2, 7)]
    shared = exposure(tmp_path / "shared.fits")
    assert read(tmp_path / "cube.fits", exposure=shared).exposure[:, 0, 0].tolist() == [1000, 1000]
    with pytest.raises(InputError, match="1 plane for the 2 bands"):
        read(tmp_path / "cube.fits", background=shared)


def test_blank_and_nan_pixels_are_left_out(tmp_path):
    floats, integers = COUNTS.astype(float), COUNTS.copy()
    floats[3, 4], floats[5, 6], integers[3, 4], integers[5, 6] = np.nan, np.inf, -99, -99
    for path in (
        image(tmp_path / "f.fits", floats),
        image(tmp_path / "i.fits", integers, BLANK=-99),
    ):
        field = read(path, exposure=exposure(tmp_path / "e.fits"))
        assert np.argwhere(field.exposure[0] == 0).tolist() == [[3, 4], [5, 6]]
        assert np.isfinite(field.counts).all()


def flip_a_late_byte(content):
    packed = bytearray(gzip.compress(content, compresslevel=0))
    packed[3000] ^= 1
    return packed


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda content: b"", "is empty"),
        (lambda content: b"<html>Not found</html>", "not a FITS file"),
        (lambda content: content[:1000], "cut short"),
        (lambda content: content[:6000], "cut short"),
        (lambda content: gzip.compress(content)[:-200], "damaged or cut short"),
        (flip_a_late_byte, "damaged"),
    ],
)
def test_damaged_files(tmp_path, damage, cause):
    path = Path(image(tmp_path / "a.fits"))
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(InputError, match=f"a.fits.*{cause}"):
        read(path)


@pytest.mark.parametrize(
    ("axes", "cause"),
    [
        ((70_000, 10), "limit of 65,536 a side"),
        ((40_000, 40_000), "1,000,000,000 in all"),
        ((10, 10, 300), "limit of 256"),
        ((20_000, 20_000, 100), "limit of 32 GB"),
    ],
)
def test_sizes_are_refused_from_the_header_alone(tmp_path, axes, cause):
    cards = fits.Header({"SIMPLE": True, "BITPIX": 16, "NAXIS": len(axes)})
    cards.update({f"NAXIS{n}": size for n, size in enumerate(axes, 1)})
    (tmp_path / "a.fits").write_bytes(gzip.compress((cards + header()).tostring().encode()))
    with pytest.raises(InputError, match=cause):
        read(tmp_path / "a.fits")


def test_an_endless_header_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(size_limits, "MAX_HEADER_BYTES", 28_800)
    (tmp_path / "a.fits").write_bytes(b"SIMPLE  =".ljust(100_000))
    with pytest.raises(InputError, match=r"header past the limit of 0\.0288 MB"):
        read(tmp_path / "a.fits")


def test_the_height_of_strips_changes_nothing(tmp_path):
    uneven = EXPOSURE * np.random.default_rng(2).choice([0, 0.01, 1], SHAPE, p=[0.05, 0.05, 0.9])
    paths = image(tmp_path / "a.fits"), exposure(tmp_path / "e.fits.gz", uneven)
    whole = read(paths[0], exposure=paths[1], height=1000)
    for height in (1, 3, 39):
        assert np.array_equal(
            read(paths[0], exposure=paths[1], height=height).exposure, whole.exposure
        )


def test_a_damaged_bzip2_file_is_named(tmp_path):
    image(tmp_path / "a_img.fits")
    packed = bytearray(bz2.compress((tmp_path / "a_img.fits").read_bytes()))
    packed[40:60] = bytes(20)
    (tmp_path / "b_img.fits.bz2").write_bytes(packed)
    with pytest.raises(InputError, match=r"b_img\.fits\.bz2 is damaged"):
        read(tmp_path / "b_img.fits.bz2")


@pytest.mark.parametrize("n_members", [1, 2])
def test_an_image_that_is_mostly_margin_is_read_whole(tmp_path, n_members):
    counts = np.zeros((900, 500), np.int32)
    counts[400:500, 100:200], counts[-1, -1] = 1, 7
    path = tmp_path / "a.fits"
    fits.writeto(path, counts, checksum=True)
    content = path.read_bytes()
    cuts = [0, 1_000_000, len(content)] if n_members == 2 else [0, len(content)]
    path.write_bytes(b"".join(gzip.compress(content[a:b]) for a, b in pairwise(cuts)))
    with fits_reader.FitsFiles() as files:
        hdu = next(files.file(str(path)).hdus())
        assert np.array_equal(hdu.rows()(0, 900), counts)
        assert checksum_fault(hdu) is None


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress])
def test_a_compressed_stream_can_go_back_from_anywhere(tmp_path, pack):
    content = np.random.default_rng(0).bytes(1_500_000)
    (tmp_path / "a").write_bytes(pack(content))
    with stream.Stream(str(tmp_path / "a")) as file:
        for offset in (700_000, 10, 1_400_000, 1_399_990, 0):
            assert file.read(offset, 1000) == content[offset : offset + 1000]


@pytest.mark.parametrize("n_lost", [3, 9, 300])
def test_a_large_gzipped_file_that_is_cut_short_is_refused(tmp_path, n_lost):
    path = Path(image(tmp_path / "a.fits", np.ones((900, 500), np.int32)))
    path.write_bytes(gzip.compress(path.read_bytes())[:-n_lost])
    with pytest.raises(InputError, match="cut short"):
        read(path)


def test_a_card_without_a_name_is_passed_over(tmp_path):
    path = Path(image(tmp_path / "a.fits", RULER=1))
    path.write_bytes(path.read_bytes().replace(b"RULER   =", b"        ="))
    assert np.array_equal(read(path).counts[0], COUNTS)
