"""Runs the command line as a user does, and watches its time and memory."""

import subprocess
import sys
import threading
import time
from contextlib import suppress
from dataclasses import dataclass, field

import psutil


@dataclass
class Watched:
    seconds: float = 0.0
    lines: list = field(default_factory=list)
    """(seconds, text) of each line printed."""
    client: list = field(default_factory=list)
    """(seconds, bytes, processor seconds) of the process that is client and scheduler."""
    workers: dict = field(default_factory=dict)
    """Per process: its peak bytes and its processor seconds."""

    def when(self, text):
        return next(seconds for seconds, line in self.lines if text in line)


def watch(*arguments, env=None):
    start, watched = time.perf_counter(), Watched()
    command = [sys.executable, "-m", "poissondet", *map(str, arguments)]
    run = psutil.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, env=env
    )
    ended = threading.Event()

    def sample():
        while not ended.wait(0.25):
            with suppress(psutil.Error):
                now = time.perf_counter() - start
                watched.client.append((now, run.memory_info().rss, sum(run.cpu_times()[:2])))
                for worker in run.children():
                    peak = max(watched.workers.get(worker.pid, (0,))[0], worker.memory_info().rss)
                    watched.workers[worker.pid] = peak, sum(worker.cpu_times()[:2])

    threading.Thread(target=sample, daemon=True).start()
    watched.lines = [(time.perf_counter() - start, line) for line in run.stdout]
    status = run.wait()
    watched.seconds = time.perf_counter() - start
    ended.set()
    if status:
        sys.exit("".join(line for _, line in watched.lines))
    return watched
