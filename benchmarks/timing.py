"""Processor time, which a busy machine disturbs less than the clock."""

import time


def seconds(function, repeats=5):
    """The least of some repeats."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        function()
        times.append(time.process_time() - start)
    return min(times)
