"""Preloaded by a Dask worker, this gives it the pretended GPU."""

import sys

from smre_gpu.backend.cuda import self_check
from tests.cuda import stand_in

FREE = 24 * 10**6


def dask_setup(worker):
    worker.machine = stand_in.Machine()
    worker.machine.free = FREE
    sys.modules.update(stand_in.build(worker.machine))
    self_check.self_check = lambda *_: None
