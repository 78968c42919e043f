"""Where a run on a GPU spends its time and its memory."""

import cProfile
import io
import pstats
import time
from collections import Counter, defaultdict
from contextlib import ExitStack
from pkgutil import resolve_name
from unittest import mock

from smre_gpu.backend.cuda.launcher import Launcher
from smre_gpu.physics.tiles import Demand
from smre_gpu.report.timings import median_seconds

STAGES = {
    "smre_gpu.pipeline.deconvolve.make_plan": "calibration",
    "smre_gpu.pipeline.engine.masked": "masking",
    "smre_gpu.pipeline.pieces.restore_batch": "test and copies",
    "smre_gpu.priors.learned.proposal.Proposer.propose": "network",
    "smre_gpu.priors.learned.projection.Projection.__call__": "projection",
    "smre_gpu.pipeline.pieces.judged": "verdict",
    "smre_gpu.pipeline.assembly.Assembly.add": "assembly",
}
"""A stage does not count those within it."""


def copy_rate(gpu, count):
    """Bytes read and written in a second."""
    source, target = gpu.xp.ones(count, "f4"), gpu.xp.empty(count, "f4")
    return 2 * source.nbytes / median_seconds(lambda: gpu.xp.copyto(target, source), gpu, True)[0]


def by_stage(work, gpu):
    """Seconds, with the device synchronised between stages."""
    seconds, within, last = Counter(), ["other"], [time.perf_counter()]

    def settle():
        gpu.synchronize()
        last.append(time.perf_counter())
        seconds[within[-1]] += last[-1] - last[-2]

    def staged(function, stage):
        def call(*arguments, **keywords):
            settle()
            within.append(stage)
            value = function(*arguments, **keywords)
            settle()
            within.pop()
            return value

        return call

    with ExitStack() as patches:
        for name, stage in STAGES.items():
            patches.enter_context(mock.patch(name, staged(resolve_name(name), stage)))
        last.append(time.perf_counter())
        work()
    settle()
    return dict(seconds.most_common())


def by_kernel(work, gpu):
    """Our kernels and the FFTs, slowest first: their calls, seconds and arrays' bytes."""
    cupy, calls = gpu.xp, defaultdict(list)

    def measured(function, label):
        def call(*arguments, **keywords):
            start, end = cupy.cuda.Event(), cupy.cuda.Event()
            start.record()
            value = function(*arguments, **keywords)
            end.record()
            arrays = {a.data.ptr: a.nbytes for a in (*arguments, value) if hasattr(a, "device")}
            calls[label(arguments, keywords)].append((start, end, sum(arrays.values())))
            return value

        return call

    def kernel(arguments, keywords):
        return arguments[1] + "".join(f" {k}" for k in keywords.get("template", ()))

    with (
        mock.patch.object(Launcher, "__call__", measured(Launcher.__call__, kernel)),
        mock.patch.object(gpu, "rfft", measured(gpu.rfft, lambda *_: "FFT")),
        mock.patch.object(gpu, "irfft", measured(gpu.irfft, lambda *_: "inverse FFT")),
    ):
        work()
    gpu.synchronize()
    totals = {
        name: (
            len(own),
            sum(cupy.cuda.get_elapsed_time(start, end) for start, end, _ in own) / 1000,
            sum(moved for *_, moved in own),
        )
        for name, own in calls.items()
    }
    return sorted(totals.items(), key=lambda item: -item[1][1])


def memory(work, gpu):
    """The most bytes that CuPy's pool held, and those that the plan allowed for."""
    pool, held, planned = gpu.xp.get_default_memory_pool(), [], []

    class Watch(gpu.xp.cuda.MemoryHook):
        name = "peak"

        def malloc_postprocess(self, **_):
            held.append(pool.total_bytes())

    def peak_bytes(demand, shape, plan=Demand.peak_bytes):
        planned.append(plan(demand, shape) * demand.on_gpu)
        return plan(demand, shape)

    pool.free_all_blocks()
    with Watch(), mock.patch.object(Demand, "peak_bytes", peak_bytes):
        work()
    return max(held), max(planned)


def by_call(work):
    """Python's profile of the host."""
    with cProfile.Profile() as profile:
        for _ in range(10):
            work()
    pstats.Stats(profile, stream=(text := io.StringIO())).sort_stats("cumtime").print_stats(150)
    return f"Ten runs.\n{text.getvalue()}"
