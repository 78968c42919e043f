"""A real Dask scheduler and worker on the loopback address, started in another folder."""

import os
import signal
import subprocess
import sys
from functools import partial
from pathlib import Path

import pytest
import tifffile

from tests.batch.support import assert_same_results, wait_for, write_folder
from tests.cuda.machines import on_the_host_driver
from tests.support import ROOT, files_in, record, scene

pytestmark = [pytest.mark.slow, pytest.mark.skipif(os.name == "nt", reason="needs POSIX signals")]
RESTORE = "deconvolve", "in", "--fwhm", "3px", "-o"


class Dask:
    def __init__(self, folder, **variables):
        self.folder, self.processes = folder, []
        self.scheduler = self.start(
            "scheduler", "--port", "0", "--scheduler-file", "address.json", **variables
        )
        wait_for(lambda: any(p.read_text().endswith("}") for p in folder.glob("address.json")))
        self.address = record(folder / "address.json")["address"]

    def start(self, *arguments, **more):
        local = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"
        limits = "SMRE_THREADS", "NUMBA_NUM_THREADS"
        # A worker's nanny sets the last one.
        variables = {k: v for k, v in os.environ.items() if k not in limits} | {
            "OMP_NUM_THREADS": "1",
            "PYTHONPATH": str(ROOT),
        }
        command = [sys.executable, "-m", "dask", *arguments, *local]
        process = subprocess.Popen(
            command, cwd=self.folder, env=variables | more, stderr=subprocess.DEVNULL
        )
        self.processes.append(process)
        return process

    def add_worker(self, *options, **variables):
        self.start("worker", self.address, "--no-nanny", "--nthreads", "2", *options, **variables)


@pytest.fixture
def dask(tmp_path_factory):
    running = Dask(tmp_path_factory.mktemp("elsewhere"))
    yield running
    for process in running.processes:
        process.kill()
        process.wait()


def test_a_worker_restores_our_file_and_not_its_own_of_that_name(smre, dask, monkeypatch):
    from distributed import Client

    from smre_gpu.backend.threads import core_count, thread_count

    write_folder(2)
    (dask.folder / "in").mkdir()
    tifffile.imwrite(dask.folder / "in/0.tif", scene("spots").raw.astype("u2"))
    dask.add_worker()
    smre(*RESTORE, "here")
    smre(*RESTORE, "there", "--scheduler", dask.address, "--wait", 200)
    assert_same_results("there", "here")
    with Client(dask.address, set_as_default=False) as client:
        assert list(client.run(thread_count).values()) == [min(2, core_count())]

    monkeypatch.setattr(
        "smre_gpu.batch.discovery.input_checksum", lambda *_: "that of a file on another machine"
    )
    assert "sees another file" in smre(*RESTORE, "other", "--scheduler", dask.address, status=1)
    assert not list(Path().glob("other/*.tif"))


def test_no_workers(smre, dask):
    write_folder(2)
    said = smre(*RESTORE, "out", "--scheduler", dask.address, "--wait", 1, status=1)
    assert "has no workers" in said
    assert "2 restored" in smre(*RESTORE, "out")


def shadow(folder, source):
    """Variables under which a process finds this in place of the package."""
    (folder / "shadow/smre_gpu").mkdir(parents=True)
    (folder / "shadow/smre_gpu/__init__.py").write_text(source)
    return {"PYTHONPATH": str(folder / "shadow")}


MISSING = "raise ModuleNotFoundError(\"No module named 'smre_gpu'\")"
OLDER = (
    f"__path__ = [{str(ROOT / 'smre_gpu')!r}]\n"
    "from smre_gpu import version\n"
    "__version__ = version.__version__ = '0.9'"
)


@pytest.mark.parametrize("late", [False, True])
@pytest.mark.parametrize(
    ("source", "cause"), [(OLDER, "has smre-gpu 0.9"), (MISSING, "cannot import")]
)
def test_a_worker_of_another_version_or_of_none_is_refused(smre, dask, source, cause, late):
    from distributed import Client

    write_folder(2)
    join = partial(dask.add_worker, **shadow(dask.folder, source))
    if not late:
        join()
        with Client(dask.address, set_as_default=False) as client:
            client.wait_for_workers(1, timeout=200)
    command = [sys.executable, "-m", "smre_gpu", *RESTORE, "out", "--scheduler", dask.address]
    with subprocess.Popen([*command, "--wait", "60"], stderr=subprocess.PIPE, text=True) as run:
        if late:
            assert "has no workers; waiting" in run.stderr.readline()
            join()
        errors = run.stderr.read()
    assert run.returncode in ((1, 2) if late else (2,))
    assert all("Dask worker" in line and cause in line for line in errors.splitlines()), errors
    assert errors
    assert not list(Path().glob("out/*.tif"))


def test_a_scheduler_without_the_package_is_refused(smre, tmp_path):
    write_folder(2)
    bare = Dask(tmp_path, **shadow(tmp_path, MISSING))
    try:
        said = smre(*RESTORE, "out", "--scheduler", bare.address, status=2)
    finally:
        bare.scheduler.kill()
        bare.scheduler.wait()
    assert f"scheduler at {bare.address} cannot import smre-gpu" in said


def test_no_scheduler(smre, dask, monkeypatch):
    monkeypatch.setattr("smre_gpu.batch.cluster._CONNECT_SECONDS", 1)
    write_folder(1)
    dask.scheduler.kill()
    dask.scheduler.wait()
    assert "no Dask scheduler answers" in smre(
        *RESTORE, "out", "--scheduler", dask.address, status=2
    )


LOSE_THE_SCHEDULER = """
import os, signal, sys, time
from smre_gpu.batch.cluster import cluster_workers

with cluster_workers(None, sys.argv[1], "cpu", 200, print) as cluster:
    os.kill(int(sys.argv[2]), signal.SIGKILL)
    while cluster._client.status == "running":
        time.sleep(0.01)
"""


def test_closing_while_dask_tries_to_reconnect_prints_nothing(dask):
    command = [sys.executable, "-c", LOSE_THE_SCHEDULER, dask.address, str(dask.scheduler.pid)]
    run = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert (run.returncode, run.stderr) == (0, "")


@pytest.mark.parametrize(
    ("event", "status", "said"), [("death", 1, "no longer answers"), ("Ctrl-C", 130, "interrupted")]
)
def test_a_run_that_is_cut_short_can_be_resumed(smre, dask, event, status, said):
    write_folder(12, (90, 90))
    dask.add_worker()
    command = [sys.executable, "-m", "smre_gpu", *RESTORE, "out", "--scheduler", dask.address]
    heed = lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)  # noqa: E731
    with subprocess.Popen(
        [*command, "--wait", "200"], stderr=subprocess.PIPE, text=True, preexec_fn=heed
    ) as run:
        wait_for(lambda: list(Path().glob("out/[0-9]*.tif")))
        dask.scheduler.kill() if event == "death" else run.send_signal(signal.SIGINT)
        errors = run.communicate(timeout=120)[1]
    assert (run.returncode, said in errors, "Traceback" in errors) == (status, True, False), errors
    assert "skipped" in smre(*RESTORE, "out")
    assert sum(name.endswith(".tif") for name in files_in("out")) == 12
    assert not list(Path("out").glob(".*"))


@pytest.mark.cuda
def test_a_client_with_no_gpu_drives_two_workers_that_share_one(smre, dask):
    from distributed import Client

    free = 24 * 10**6
    write_folder(4, (160, 320))
    paths = os.pathsep.join([str(ROOT), on_the_host_driver()["PYTHONPATH"]])
    for _ in range(2):
        dask.add_worker(PYTHONPATH=paths, HOSTGPU_MEMORY=str(free))
    with Client(dask.address, set_as_default=False) as client:
        client.wait_for_workers(2, timeout=200)
        smre(*RESTORE, "out", "--scheduler", dask.address, "--device", "cuda")
        pools = client.run(lambda: sys.modules["hostgpu"].totals()["peak"]).values()
    assert {record(f"out/{k}.json")["results"][0]["device"] for k in range(4)} == {"cuda:0"}
    # Each finds the whole card free, as two would that look at the same moment.
    assert 0.4 * free < sum(pools) <= 0.8 * free
