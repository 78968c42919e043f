"""Nothing is lost or overwritten, and a result and its record belong together."""

import errno
import hashlib
import itertools
import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from smre_gpu.io import publishing
from tests.batch.support import assert_same_results, wait_for, write_folder
from tests.support import files_in, record


def test_nothing_is_overwritten_unasked(smre, raw):
    smre("denoise", "raw.tif", "-o", "out.tif")
    first = Path("out.tif").read_bytes()
    assert "skipped" in smre("denoise", "raw.tif", "-o", "out.tif")
    assert "--overwrite" in smre("denoise", "raw.tif", "--strength", 1, "-o", "out.tif", status=1)
    assert "--overwrite" in smre("denoise", "psf.tif", "-o", "out.tif", status=1)
    assert Path("out.tif").read_bytes() == first
    smre("denoise", "raw.tif", "--strength", 1, "-o", "out.tif", "--overwrite")
    assert Path("out.tif").read_bytes() != first
    Path("mine.json").write_text("{}")
    assert "mine.json exists" in smre("denoise", "raw.tif", "-o", "mine.tif", status=1)
    for target in ("raw.tif", "psf.tif", "."):
        arguments = "deconvolve", "raw.tif", "--psf", "psf.tif", "--overwrite"
        assert "is an input" in smre(*arguments, "-o", target, status=2)


def test_full_disk_leaves_nothing(smre, raw, monkeypatch):
    def fill(file, *_, **__):
        file.write_bytes(b"half")
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(publishing, "write_tiff", fill)
    assert "No space left" in smre("denoise", "raw.tif", "-o", "out.tif", status=1)
    assert files_in() == ["psf.tif", "raw.tif"]


@pytest.mark.skipif(os.name == "nt", reason="needs POSIX signals")
@pytest.mark.parametrize("name", ["SIGKILL", "SIGINT"])
@pytest.mark.slow
def test_stopped_batch_resumes_to_the_same_results(smre, name):
    write_folder(6, (90, 90))
    arguments = ["deconvolve", "in", "--fwhm", "3px", "-o"]
    smre(*arguments, "calm")
    command = [sys.executable, "-m", "smre_gpu", *arguments, "stopped"]
    heed = lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)  # noqa: E731
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, preexec_fn=heed) as process:
        wait_for(lambda: list(Path().glob("stopped/[0-9].tif")))
        process.send_signal(getattr(signal, name))
        assert "Traceback" not in process.communicate()[1]
    assert process.returncode == {"SIGKILL": -9, "SIGINT": 130}[name]
    assert "restored" in (printed := smre(*arguments, "stopped")) and "skipped" in printed  # noqa: PT018
    assert_same_results("stopped", "calm")


def start(*arguments):
    command = [sys.executable, "-m", "smre_gpu", *map(str, arguments)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)


def assert_images_match_their_records(folder):
    for image in Path(folder).glob("[!.]*.tif"):
        stated = record(image.with_suffix(".json"))["output"]["sha256"]
        assert hashlib.sha256(image.read_bytes()).hexdigest() == stated


@pytest.mark.parametrize("overwrite", [[], ["--overwrite"]])
@pytest.mark.slow
def test_two_runs_at_once_into_one_folder(smre, overwrite):
    write_folder(5)
    runs = [start("denoise", "in", "-o", "out", "--strength", k, *overwrite) for k in (1, 9)]
    said = "".join(run.communicate()[0] for run in runs)
    assert said.count("wrote ") == (10 if overwrite else 5)
    assert said.count("add --overwrite") >= (0 if overwrite else 5)
    assert_images_match_their_records("out")
    assert not list(Path("out").glob(".*"))


KILLED_AT_A_CHANGE = """
import os, signal, sys
left = int(sys.argv.pop(1))
def count(event, arguments):
    global left
    if event in ("os.rename", "os.remove") and "out" in os.fspath(arguments[0]):
        left -= 1
        if left < 0:
            os.kill(os.getpid(), signal.SIGKILL)
sys.addaudithook(count)
from smre_gpu.cli.app import main
main()
"""


@pytest.mark.slow
@pytest.mark.skipif(os.name == "nt", reason="needs POSIX signals")
def test_a_kill_before_any_change_of_an_overwrite(smre, raw):
    """Between two changes to the folder, all moments are alike. So each change is tried."""
    options = "denoise", "raw.tif", "-o", "out/a.tif", "--overwrite", "--strength"
    for moment in itertools.count():
        smre(*options, 1)
        assert files_in("out") == ["a.json", "a.tif"], "no lock or litter outlives the next run"
        command = [sys.executable, "-c", KILLED_AT_A_CHANGE, str(moment), *options, "9"]
        status = subprocess.run(command, capture_output=True).returncode
        assert_images_match_their_records("out")
        if status != -signal.SIGKILL:
            break
        smre(*options, 3)
    assert (status, moment >= 4) == (0, True)


def test_a_failed_overwrite_keeps_the_old_pair(smre, raw, monkeypatch):
    smre("denoise", "raw.tif", "-o", "out.tif")
    before, rename = [Path(name).read_bytes() for name in files_in()], Path.replace

    def refuse_the_image(path, target):
        if "partial" in path.name and Path(target).name == "out.tif":
            raise PermissionError(errno.EACCES, "Permission denied")
        return rename(path, target)

    monkeypatch.setattr(Path, "replace", refuse_the_image)
    smre("denoise", "raw.tif", "-o", "out.tif", "--strength", 5, "--overwrite", status=1)
    assert [Path(name).read_bytes() for name in files_in()] == before


@pytest.mark.parametrize(
    ("changes", "said"),
    [({"format_version": 99}, "newer"), ({"results": [{}]}, "edited"), ({"output": 3}, "edited")],
)
def test_a_record_that_cannot_be_relied_on_is_not_done(smre, raw, changes, said):
    smre("denoise", "raw.tif", "-o", "out.tif")
    Path("out.json").write_text(json.dumps(record("out.json") | changes))
    assert said in smre("denoise", "raw.tif", "-o", "out.tif", status=1)
    assert "wrote" in smre("denoise", "raw.tif", "-o", "out.tif", "--overwrite")


def test_redo_restores_again_but_replaces_nothing_else(smre, raw):
    smre("denoise", "raw.tif", "-o", "out.tif")
    assert "wrote" in smre("denoise", "raw.tif", "-o", "out.tif", "--redo")
    assert "--overwrite" in smre("denoise", "psf.tif", "-o", "out.tif", "--redo", status=1)
