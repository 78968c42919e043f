"""Batches on Dask workers."""

import os
import signal
import sys
import threading

import pytest

from smre_gpu.batch import cluster
from tests.batch.support import assert_same_results, wait_for, write_folder


@pytest.mark.slow
def test_local_workers_and_a_cluster_that_loses_one(smre):
    from distributed import Client, LocalCluster

    write_folder(6, (90, 90))
    arguments = ["deconvolve", "in", "--fwhm", "3px", "-o"]
    smre(*arguments, "calm")
    smre(*arguments, "local", "--workers", 2)
    assert_same_results("local", "calm")
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with LocalCluster(**options) as running, Client(running, set_as_default=False) as client:
        victim, pid = next(iter(client.run(os.getpid).items()))

        def kill_while_busy():
            wait_for(lambda: client.processing().get(victim))
            os.kill(pid, getattr(signal, "SIGKILL", signal.SIGTERM))

        killer = threading.Thread(target=kill_while_busy)
        killer.start()
        smre(*arguments, "shaken", "--scheduler", running.scheduler_address)
        killer.join()
        assert victim not in client.nthreads()
    assert_same_results("shaken", "calm")


def test_each_worker_gets_its_own_gpu(monkeypatch):
    monkeypatch.setattr(cluster, "import_cupy", lambda: None)
    monkeypatch.setattr(cluster, "device_count", lambda _: 2)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "3,5")
    assert [e["CUDA_VISIBLE_DEVICES"] for e in cluster.worker_environments(3, "auto", print)] == [
        "3",
        "5",
        "3",
    ]


def test_plain_run_needs_no_dask(smre, raw, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    smre("denoise", "raw.tif", "-o", "out.tif")
    assert "pip install" in smre("denoise", "raw.tif", "-o", "other.tif", "--workers", 2, status=2)
