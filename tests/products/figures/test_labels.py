"""Numbers, units and axes as people read them."""

import numpy as np

from poissondet.products.figures.labels import number
from poissondet.products.figures.style import label_log_axis, plot_axes


def test_numbers_and_axes_read_well():
    values = (0, 0.25, 12345.6, 1e-15, -2.5e-15, 9.999e-5, None)
    assert [number(v) for v in values] == ["0", "0.25", "12,346", "10⁻¹⁵", "-2.5×10⁻¹⁵", "10⁻⁴", ""]
    assert number(-1e-15) == "-1×10⁻¹⁵"
    rng, axes = np.random.default_rng(0), plot_axes()
    axes.set_xscale("log")
    lows, ratios = 10 ** rng.uniform(-18, 5, 200), 1.2 + 10 ** rng.uniform(-2, 12, 200)
    for low, high in zip(lows, lows * ratios, strict=True):
        axes.set_xlim(low, high)
        label_log_axis(axes.xaxis, low, high)
        texts = [number(tick) for tick in axes.get_xticks() if low <= tick <= high]
        assert 2 <= len(set(texts)) == len(texts) <= 9, (low, high)
