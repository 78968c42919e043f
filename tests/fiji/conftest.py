import os
import shutil
import subprocess
from pathlib import Path

import pytest

from tests.support import require

JAR = Path("/usr/share/java/ij.jar")


@pytest.fixture
def imagej(smre, tmp_path):
    """Runs a macro in a real ImageJ that has the plugin, and returns what it printed."""
    require(JAR.exists() and shutil.which("xvfb-run"), "Debian's imagej and xvfb")
    home, temporary = tmp_path / "Fiji é", tmp_path / "it's $temp"
    (home / "plugins").mkdir(parents=True)
    temporary.mkdir()
    smre("fiji", "--install", home)

    def run(macro, windows=False):
        end = 'File.saveString(getInfo("log"), here + "log.txt"); run("Quit");' * windows
        Path("macro.ijm").write_text(f'here = getArgument() + "/";\n{macro}{end}')
        Path("log.txt").touch()
        mode = ("-port0", "-macro") if windows else ("-batch",)
        properties = f"-Dplugins.dir={home}", f"-Duser.home={home}", f"-Djava.io.tmpdir={temporary}"
        # An error in a macro opens a dialog, which would wait for ever.
        done = subprocess.run(
            [
                "xvfb-run",
                "-a",
                "timeout",
                "180",
                "java",
                *properties,
                "-jar",
                JAR,
                *mode,
                "macro.ijm",
                tmp_path,
            ],
            env=os.environ | {"LC_ALL": "C.UTF-8"},
            capture_output=True,
            encoding="utf-8",
        )
        assert not list(temporary.glob("smre-*")), done.stdout
        return done.stdout + done.stderr + Path("log.txt").read_text("utf-8")

    return run
