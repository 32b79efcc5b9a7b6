"""Real and mock fields from files to products, on one core, beside release 1.

python -m benchmarks.against_release_1 [NAME ...]

It takes release 1 from this clone's history, and the real fields from the folder that
POISSONDET_TEST_DATA names. Each release runs in a process of its own, with its default settings
and the environment that both give their workers.
"""

import json
import os
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from benchmarks import field
from poissondet.execution.cluster.local import MALLOC
from poissondet.execution.worker_setup import ONE_THREAD

RELEASE_1 = "49e87c7"
CHECKOUT = Path(__file__).parents[1]
REPEATS = {"a907": 8, "erosita_pointed": 12, "xmm": 8, "crowded": 3}
"""Or else 2. The least time counts, which leaves out the first field's loading of the kernels."""

TIMER = """
import json, resource, shutil, sys
from pathlib import Path
from benchmarks.field import compile_kernels, time_stages

compile_kernels()
manifest, output = map(Path, sys.argv[1:])
print(flush=True)
for _ in sys.stdin:
    times, n_detections = time_stages(manifest, output)
    stored = sum(path.stat().st_size for path in output.rglob("*") if path.is_file())
    shutil.rmtree(output)
    print(json.dumps({
        "seconds": sum(times.values()),
        "detections": n_detections,
        "memory": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024,
        "stored": stored,
    }), flush=True)
"""
"""It runs the field once for each line that it reads, with what `benchmarks.field` has in both
releases."""


def real(pattern):
    return sorted(Path(os.environ["POISSONDET_TEST_DATA"]).resolve().glob(pattern))


def a907(folder, random):
    for image in real("xmm-a907/0201903501_*img.fits"):
        band = image.name.removesuffix("keVimg.fits").split("-")[1:]
        yield ",".join(["field", str(image), str(image).replace("img.", "expmap."), *band])


def stray_light(folder, random):
    yield f"field,{real('xmm-stray-light/*.fits.gz')[0]},,,"


def erosita_pointed(folder, random):
    image, exposure = (real(f"erosita-pointed/{name}_*")[0] for name in ("Image", "ExposureMap"))
    yield f"field,{image},{exposure},0.2,0.5"


FIELDS = (a907, stray_light, erosita_pointed, field.xmm, field.crowded, field.erosita)


@contextmanager
def timer(tree, manifest, output):
    """Gives a function that runs the field once more, in one process of that tree's code."""
    command = [sys.executable, "-c", TIMER, manifest, output]
    pipe, as_a_worker = subprocess.PIPE, MALLOC | os.environ | ONE_THREAD
    with subprocess.Popen(
        command, cwd=tree, env=as_a_worker, stdin=pipe, stdout=pipe, text=True
    ) as process:
        process.stdout.readline()

        def run():
            print(file=process.stdin, flush=True)
            return json.loads(process.stdout.readline())

        yield run


def best(runs):
    return runs[-1] | {"seconds": min(run["seconds"] for run in runs)}


def in_words(result):
    each_ms = 1e3 * result["seconds"] / result["detections"]
    return (
        f"{result['seconds']:.2f} s, {result['detections']} detections ({each_ms:.1f} ms each), "
        f"{result['memory'] / 1e9:.2f} GB, {result['stored'] / 1e6:.0f} MB stored"
    )


def compare(make, release_1):
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        manifest = field.write_manifest(folder, make(folder, np.random.default_rng(0)))
        repeats = REPEATS.get(make.__name__, 2)
        with (
            timer(release_1, manifest, folder / "old") as run_old,
            timer(CHECKOUT, manifest, folder / "new") as run_new,
        ):
            # They take turns, so that a drift of the machine hits both.
            turns = [(run_old(), run_new()) for _ in range(repeats)]
    old, new = map(best, zip(*turns, strict=True))
    print(f"{make.__name__}: {new['seconds'] / old['seconds']:.2f} of release 1's time")
    print(f"  release 1: {in_words(old)}\n  this tree: {in_words(new)}", flush=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as release_1:
        archive = subprocess.check_output(["git", "archive", RELEASE_1], cwd=CHECKOUT)
        subprocess.run(["tar", "-x", "-C", release_1], input=archive, check=True)
        for make in FIELDS:
            if make.__name__ in (sys.argv[1:] or [make.__name__]):
                compare(make, Path(release_1))
