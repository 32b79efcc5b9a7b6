"""The detection methods that Stewart (2009) compares, behind one interface."""

from numpy.typing import ArrayLike

from poissondet.science.candidates.box_methods import BoxCash, EboxDetect, SlidingBox
from poissondet.science.candidates.cash_method import Cash
from poissondet.science.candidates.linear_filter import LinearFilter
from poissondet.science.candidates.map_method import Array, Images, Method

METHODS: dict[str, Method] = {
    "box": SlidingBox(),
    "eboxdetect": EboxDetect(),
    "boxcash": BoxCash(),
    "linear": LinearFilter(),
    "cash_fixed": Cash("fixed"),
    "cash_free": Cash("free"),
}


def map_stage(
    name: str,
    counts: ArrayLike,
    background: ArrayLike,
    exposure: ArrayLike,
    psf: ArrayLike,
    relative_rates: ArrayLike | None = None,
) -> Array:
    """A method's nominal -ln P at every pixel, from that pixel's patch alone.

    Arrays are (image, y, x) and `psf` is (image, 2M + 1, 2M + 1). The result is 0 where a fit is
    negative, and NaN where a patch holds no usable pixel.
    """
    method = METHODS[name]
    return method.likelihood_map(Images.cleaned(counts, background, exposure, psf, relative_rates))
