"""The manual's examples run, it names everything public, and all that it names exists."""

import re
import runpy
import shlex
import shutil
import subprocess
import sys
import time
from operator import attrgetter
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import tifffile
import typer
from scipy import signal

import smre_gpu
from benchmarks import imperfect
from smre_gpu.cli import watching
from smre_gpu.cli.app import app
from tests.analysis.support import box, polyline, write_rois
from tests.manual import MANUAL, PAGES
from tests.support import ROOT, files_in, record

COMMANDS = typer.main.get_command(app).commands
EXAMPLES = {
    page: found
    for page, text in MANUAL.items()
    if (found := re.findall(r"(?s:```python\n(.*?)```)|^(smre .*)", text, re.MULTILINE))
}
FLAGS_OF_SCRIPTS = {
    "--true-psf": "benchmarks/studies",
    "--quick": "benchmarks/papers",
    "--only": "training",
}


def _table(page, head):
    """The rows of the page's table that has this first heading, each as a list of its cells."""
    rows = re.search(rf"^\| {re.escape(head)} \|.*\n.*\n((?:\|.*\n)+)", MANUAL[page], re.MULTILINE)
    return [row.strip("| ").split(" | ") for row in rows[1].splitlines()]


def _names(*texts):
    """What stands in backticks as a name, less the arguments of a call."""
    names = set(re.findall(r"`([a-z_][a-z_0-9]*)(?:\([^`]*\))?`", " ".join(texts)))
    assert names
    return names


def _first_column(page, head):
    return _names(*(row[0] for row in _table(page, head)))


def _section(page, heading):
    return MANUAL[page].partition(f"## {heading}")[2].partition("\n## ")[0]


def test_flags_exist():
    of_others = r"^(#SBATCH|(srun )?dask|pip) .*"
    text = re.sub(of_others, "", "".join(MANUAL.values()), flags=re.MULTILINE)
    named = set(re.findall(r"(?<![\w-])--[a-z][\w-]*", text))
    assert {"--fwhm", "--regions", "--scheduler"} < named
    flags = {"--help", "--help-all"}
    for command in (typer.main.get_command(app), *COMMANDS.values()):
        flags.update(*(option.opts + option.secondary_opts for option in command.params))
    for flag, folder in FLAGS_OF_SCRIPTS.items():
        if any(f'"{flag}"' in path.read_text("utf-8") for path in (ROOT / folder).glob("*.py")):
            flags.add(flag)
    assert named - flags == set()


def test_functions_exist():
    for row in _table("api", "Function"):
        assert all(callable(attrgetter(name)(smre_gpu)) for name in re.findall("`(.*?)`", row[0]))


def test_fields_of_files_exist(smre):
    shutil.copytree(ROOT / "tests/stored/release_1.2_study", "old")
    smre("calibrate", "old/raw.tif", "--fwhm", "60nm", "-o", "microscope.json")
    assert _first_column("microscope", "Entry of a channel") <= set(
        record("microscope.json")["channels"][0]
    )
    given = "old/raw.tif", "--microscope", "microscope.json"
    smre("deconvolve", *given, "-o", "out")
    written = record("out/raw.json")
    assert _first_column("usage", "Field") - set(written) == set()
    smre("measure", *given, "--regions", "old/cells.tif", "-o", "a.csv")
    heads = [path.read_text("utf-8-sig").splitlines()[0] for path in Path().glob("a*.csv")]
    columns = set(",".join(heads).split(","))
    listed = _names(*re.findall(r"^\| (`.*?) \|", _section("measuring", "Two channels"), re.M))
    listed |= _first_column("measuring", "Column")
    assert listed - columns == {"time", "z", "z_error"}, "a single plane has none of these"


def test_links_lead_somewhere():
    pattern = r"\]\((?!http)([^)#]*)#?([^)]*)\)"
    links = [(page, *link) for page in PAGES for link in re.findall(pattern, MANUAL[page.stem])]
    assert sum(bool(anchor) for _, _, anchor in links) > 20
    for page, target, anchor in links:
        path = page.parent / target if target else page
        assert path.exists(), (page.name, target)
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_no_example_is_overlooked():
    """One that is indented, or follows a prompt, would not be run."""
    assert {"README", "api", "tutorial", "usage"} < set(EXAMPLES)
    for page, text in MANUAL.items():
        loosely = re.findall(r"```\s*py|^[ \t$>]*smre ", text, re.MULTILINE)
        assert len(loosely) == len(EXAMPLES.get(page, [])), page


def _ctrl_c(_):
    raise KeyboardInterrupt


def _two_colour_study():
    points, psf = np.zeros((120, 120)), smre_gpu.psf.from_fwhm(3.5)
    points[20::40, 20::40] = 5000
    means = [1 + signal.fftconvolve(points, psf, "same").clip(0)] * 2
    rng = np.random.default_rng(0)
    files = {"two_colour_beads.tif": rng.poisson(means).astype("u2")}
    for condition in ("control", "treated"):
        files[f"study/{condition}/cell1.tif"] = rng.poisson(means).astype("u2")
        Path("rois", condition).mkdir(parents=True)
        write_rois(
            f"rois/{condition}/cell1.zip",
            box(0, 0, 120, 80),
            box(0, 80, 120, 120),
            polyline((20, 5), (20, 110)),
        )
    return files


@pytest.fixture
def _files_of_the_examples(smre):
    """A corner of the sample stack is enough, and quick."""
    corner = tifffile.imread(ROOT / "data/raw.tif")[2:6, :40, :40]
    psf = tifffile.imread(ROOT / "data/psf.tif")
    points = np.zeros((9, 120, 120))
    points[4, 20::40, 20::40] = 50_000
    beads = np.random.default_rng(0).poisson(2 + signal.fftconvolve(points, psf, "same").clip(0))
    files = dict.fromkeys(["data/raw.tif", "raw.tif", "stack.tif"], corner)
    files |= dict.fromkeys(["data/psf.tif", "psf.tif"], psf)
    files |= {"beads.tif": beads.astype("u2"), "experiment/a.tif": np.stack([corner] * 2, 1)}
    files["other_tool.tif"] = 3 * smre_gpu.deconvolve(corner, psf).image
    files |= _two_colour_study()
    Path("Fiji.app/plugins").mkdir(parents=True)
    tifffile.imwrite("movie.tif", corner, imagej=True, metadata={"axes": "TYX"})
    rng = np.random.default_rng(0)
    for k, counts in enumerate(imperfect.controls(rng, [[1, 0], [0.1, 1]])):
        files[f"single_stains/{k}.tif"] = counts.astype("u2")
    bins = imperfect.timed_scene("spots", imperfect.psfs_of_bins("pulsed"), rng, side=64)[1]
    tifffile.imwrite("lifetime.ome.tif", bins.astype("u2"), metadata={"axes": "HYX"})
    for name, pixels in files.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        axes = "CYX" if len(pixels) == 2 else {2: "YX", 3: "ZYX", 4: "ZCYX"}[pixels.ndim]
        calibration = {"axes": axes, "unit": "um", "spacing": 0.2}
        tifffile.imwrite(name, pixels, imagej=True, resolution=(50, 50), metadata=calibration)


@pytest.mark.slow
@pytest.mark.usefixtures("_files_of_the_examples")
@pytest.mark.parametrize("page", EXAMPLES)
def test_examples_run(page, smre, monkeypatch):
    # A watch would go on until Ctrl-C, so its first pause brings one.
    monkeypatch.setattr(watching, "time", SimpleNamespace(monotonic=time.monotonic, sleep=_ctrl_c))
    if page == "gallery":
        runpy.run_path(str(ROOT / "docs/gallery.py"))["write_specimens"](Path())
    for code, line in EXAMPLES[page]:
        exec(code, {})
        arguments = shlex.split(line, comments=True)[1:]
        if arguments and "--scheduler" not in arguments:  # That script is run as a whole.
            briefly = ["--seconds", 1] * (arguments == ["bench"])
            smre(*arguments, *briefly, *["--overwrite"] * ("-o" in arguments))


@pytest.mark.parametrize("name", COMMANDS)
def test_help_has_an_example_that_parses(smre, name):
    examples = re.findall(rf"^ +smre {name}(.*)", smre(name, "--help"), re.MULTILINE)
    assert examples
    for example in examples:
        COMMANDS[name].make_context(name, shlex.split(example))


def test_help_does_not_load_the_numerical_libraries():
    code = "import sys, smre_gpu.cli.app; assert not {'numpy', 'numba'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_plain_run_does_not_load_what_only_beads_and_arrival_times_need(smre):
    """They would add a tenth to the time and the memory of a run on one plane."""
    code = (
        "import sys; from smre_gpu.cli.app import app; app(sys.argv[1:], standalone_mode=False); "
        "assert not {'scipy.optimize', 'scipy.spatial'} & set(sys.modules)"
    )
    given = "deconvolve", ROOT / "data/raw.tif", "--fwhm", "80nm,500nm", "-o", "out.tif"
    subprocess.run([sys.executable, "-c", code, *given], check=True)
    assert Path("out.tif").exists()


def test_demo_makes_the_shipped_data_and_spares_other_files(smre):
    Path("mine").mkdir()
    Path("mine/raw.tif").write_text("precious")
    assert "--overwrite" in smre("demo", "-o", "mine", status=1)
    smre("demo", "-o", "demo")
    assert {"comparison.png", "restored.html", "restored.tif"} <= set(files_in("demo"))
    made, shipped = (
        tifffile.imread(folder / "raw.tif") for folder in (Path("demo"), ROOT / "data")
    )
    assert made.shape == shipped.shape
    assert made.mean() == pytest.approx(shipped.mean(), rel=0.01)
