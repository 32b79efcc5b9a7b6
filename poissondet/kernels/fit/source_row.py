"""The columns of the row of numbers that stands for a source in the kernels.

Other code reads them by name, through `science.model.sources.Sources`, which explains each. The
tables `model` and `sources` of an output folder store them in this order.
"""

X, Y, CORE_RADIUS, WING_RADIUS, EXCESS_CASH, EXTENT_GAIN, UNSETTLED, IS_HALO, AMPLITUDES = range(9)
