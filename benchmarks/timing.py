"""Processor time, which a busy machine disturbs less than the clock, and peak memory."""

import resource
import time


def seconds(function, repeats=5):
    """The least of some repeats."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        function()
        times.append(time.process_time() - start)
    return min(times)


def peak_memory_gb():
    """Of this process so far, in 10⁹ bytes."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
