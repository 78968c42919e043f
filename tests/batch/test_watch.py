"""`--watch`. Most tests turn its clock by hand, so that none depends on the machine's speed."""

import csv
import os
import signal
import subprocess
import sys
from contextlib import nullcontext
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import tifffile

from smre_gpu.batch.run import run_jobs
from smre_gpu.batch.watch import PATIENCE_SECONDS, Changes, Watch, family_of
from smre_gpu.batch.workers import local_workers
from smre_gpu.core.options import Options
from smre_gpu.core.psfs import EstimatedPsf
from smre_gpu.pipeline.outcome import Outcome
from tests.batch.support import assert_same_results, wait_for, write_folder
from tests.support import files_in, record, scene


class Watching:
    def __init__(self, **options):
        Path("in").mkdir(exist_ok=True)
        self.now = 0.0
        self.watch = Watch(["in"], Path("out"), Options.of(watch=True, **options), lambda: self.now)

    def after(self, seconds):
        """The news of two looks that lie so far apart."""
        news = self._look()
        self.now += seconds
        return news + self._look()

    def _look(self):
        if (found := self.watch.look()) is None:
            return []
        outcomes = [
            (path, Outcome(str(path), "failed", message=why)) for path, why in found.refused
        ]
        with local_workers() as pool:
            self.watch.folder.prepare(found.jobs, lambda _: False, pool)
            done = run_jobs(
                found.jobs, self.watch.options, pool, lambda *_: None, self.watch.folder
            )
            outcomes += [(job.given, outcome) for job, outcome in done]
        return [(path.name, o.status) for path, o in outcomes if self.watch.settle(path, o)]


def write(name, seed=0):
    tifffile.imwrite(name, scene(seed=seed).raw.astype("u2"))
    return Path(name).read_bytes()


def test_a_file_is_taken_once_it_rests_and_reads_whole(smre):
    watching, whole = Watching(), write("whole.tif")
    for length in (0, 100, 3000):
        Path("in/a.tif").write_bytes(whole[:length])
        assert watching.after(5) == []
    Path("in/a.tif").write_bytes(whole)
    assert watching.after(1) == []
    assert watching.after(2) == [("a.tif", "restored")]
    assert watching.after(100) == []
    assert watching.watch.end() == []


def test_a_late_file_gets_the_psf_of_its_setting_even_after_a_restart(smre):
    def arrives(name, watching, seed, **sizes):
        tifffile.imwrite(f"in/{name}.tif", scene(seed=seed).raw.astype("u2"), imagej=True, **sizes)
        assert watching.after(3)[-1] == (f"{name}.tif", "restored")
        return record(f"out/{name}.json")["microscope"]

    sized, options = (
        {"resolution": (50, 50), "metadata": {"unit": "um"}},
        {"psf": (EstimatedPsf("auto"),)},
    )
    watching = Watching(**options)
    first, other = arrives("a", watching, 0), arrives("b", watching, 1, **sized)
    assert arrives("c", watching, 2) == first != other
    assert arrives("d", Watching(**options), 3, **sized) == other


def test_a_bad_file_is_named_once_and_taken_when_it_is_whole(smre):
    watching = Watching()
    Path("in/a.tif").write_bytes(b"not an image")
    assert watching.after(3) + watching.after(PATIENCE_SECONDS) == [("a.tif", "failed")]
    Path("in/a.tif").write_bytes(b"still not an image")
    assert watching.after(3) + watching.after(100) == []
    assert [outcome.status for outcome in watching.watch.outcomes] == ["failed"]
    write("in/a.tif")
    assert watching.after(3) == [("a.tif", "restored")]


def test_a_replaced_file_is_restored_again_even_with_its_old_size_and_time(smre):
    watching = Watching()
    write("in/a.tif")
    watching.after(3)
    before, state = record("out/a.json")["input"]["sha256"], os.stat("in/a.tif")
    write("in/a.tif", 1)
    os.utime("in/a.tif", ns=(state.st_atime_ns, state.st_mtime_ns + (os.name == "nt") * 100))
    assert watching.after(3) == [("a.tif", "restored")]
    assert record("out/a.json")["input"]["sha256"] != before


def test_it_replaces_only_what_it_would_have_made_itself(smre):
    write_folder(2)
    smre("denoise", "in/0.tif", "--smoothing", 2, "-o", "out")
    smre("denoise", "in/0.tif", "-o", "out/1.tif")
    before = [Path("out", name).read_bytes() for name in files_in("out")]
    news = Watching().after(100)
    assert sorted(news) == [("0.tif", "failed"), ("1.tif", "failed")]
    assert [Path("out", name).read_bytes() for name in files_in("out")] == before


def test_a_later_file_does_not_take_an_earlier_ones_output(smre):
    watching = Watching(overwrite=True)
    write("in/a.tif")
    watching.after(3)
    write("in/a.tiff", 1)
    assert ("a.tiff", "failed") in watching.after(100)
    assert record("out/a.json")["input"]["file"] == "a.tif"


def test_a_file_that_gains_a_series_leaves_no_result_under_its_old_name(smre):
    watching = Watching()
    for count in (1, 2):
        with tifffile.TiffWriter("in/a.ome.tif") as file:
            for seed in range(count):
                file.write(scene(seed=seed).raw.astype("u2"))
        watching.after(3)
    assert [name for name in files_in("out") if "tif" in name] == ["a_s0.ome.tif", "a_s1.ome.tif"]
    assert len(watching.watch.outcomes) == 2


def test_the_parts_of_one_image_come_to_rest_together():
    for names in (
        ("a.ics", "a.ids.gz"),
        ("a.oif", "a.oif.files/s_1.tif"),
        ("a.zarr", "a.zarr/0/0"),
    ):
        assert family_of(Path(names[0])) == family_of(Path(names[1])) != family_of("b.ics")


@pytest.mark.parametrize(
    ("arguments", "said"),
    [(["absent", "-o", "out"], "no folder"), ([".", "-o", "a.tif"], "needs a folder")],
)
def test_what_cannot_be_watched_is_refused(smre, arguments, said):
    assert said in smre("deconvolve", *arguments, "--watch", status=2)


def statuses():
    if not Path("out/smre-summary.csv").exists():
        return []
    text = Path("out/smre-summary.csv").read_text("utf-8-sig")
    return [row["status"] for row in csv.DictReader(text.splitlines())]


@pytest.mark.slow
@pytest.mark.skipif(os.name == "nt", reason="needs POSIX signals")
def test_a_killed_watch_ends_as_a_plain_run_does(smre):
    def start():
        heed = lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)  # noqa: E731
        command = [sys.executable, "-m", "smre_gpu", *arguments, "out", "--watch"]
        return subprocess.Popen(command, stderr=subprocess.PIPE, text=True, preexec_fn=heed)

    arguments = "deconvolve", "in", "--fwhm", "3px", "--profile", "gaussian", "-o"
    write_folder(8)
    Path("in/bad.tif").write_bytes(b"II*\0")
    with start() as process:
        try:
            wait_for(Path("out/1.tif").exists)
        finally:
            process.kill()
    write("in/1.tif", 99)
    with start() as process:
        try:
            write("in/late.tif", 98)
            wait_for(lambda: len([own for own in statuses() if own != "failed"]) == 9)
        finally:
            process.send_signal(signal.SIGINT)
        complaints = process.communicate()[1]
    assert (process.returncode, complaints.count("bad.tif"), statuses().count("failed")) == (
        0,
        1,
        1,
    )
    smre(*arguments, "plain", status=1)
    assert_same_results("out", "plain")
    assert np.array_equal(*(tifffile.imread(f"{own}/1.tif") for own in ("out", "plain")))


def test_a_growing_file_is_not_at_rest_where_the_folders_listing_lags(tmp_path, monkeypatch):
    """On Windows a listing keeps a file's old size until its writer closes it."""
    (path := tmp_path / "a.tif").write_bytes(b"a")
    stale, now = path.stat(), 0.0
    entry = SimpleNamespace(name="a.tif", path=str(path), is_dir=lambda: False, stat=lambda: stale)
    changes = Changes([str(tmp_path)], tmp_path / "out", lambda: now)
    with monkeypatch.context() as patched:
        patched.setattr(os, "scandir", lambda _: nullcontext([entry]))
        changes.at_rest()
        path.write_bytes(b"ab")
        now = 5.0
        assert not changes.at_rest()
        now = 10.0
        assert changes.at_rest() == {family_of(path)}
