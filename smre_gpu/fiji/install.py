"""Putting the macros into a Fiji or an ImageJ."""

import sys
from importlib.resources import files
from pathlib import Path

from smre_gpu.core.errors import InputError
from smre_gpu.io.outputs import Outputs

MENU = "SMRE"
_COMMANDS = "Deconvolve", "Measure_objects", "Measure_lines", "Calibrate"
_WHERE = "give the folder that File > Show Folder > Plugins opens there"


def install(folder: Path, python: str = sys.executable) -> Path:
    """Returns the folder of the menu. An earlier installation is replaced."""
    menu, sources = _plugins_in(folder.expanduser()) / MENU, files("smre_gpu.fiji") / "macros"
    paths = [menu / f"{MENU}_{name}.ijm" for name in _COMMANDS]
    outputs = Outputs("fiji", tuple(paths), overwrite=True)
    head = f"// Written by {outputs.mark}, which replaces it at each installation.\n"
    head += f"var python = {_literal(python)};\n"
    shared = (sources / "shared.ijm").read_text("ascii")
    contents = (
        head + (sources / f"{n.lower()}.ijm").read_text("ascii") + shared for n in _COMMANDS
    )
    outputs.write({path: text.encode("ascii") for path, text in zip(paths, contents, strict=True)})
    return menu


def _plugins_in(folder: Path) -> Path:
    if not folder.is_dir():
        raise InputError(f"there is no folder {folder}; {_WHERE}")
    if folder.resolve().name.lower() == "plugins":
        return folder
    known = "plugins", "ij.jar", "IJ_Prefs.txt", "jars"
    if any(folder.iterdir()) and not any((folder / name).exists() for name in known):
        raise InputError(f"{folder} holds no Fiji or ImageJ, since it has no plugins; {_WHERE}")
    return folder / "plugins"


def _literal(text: str) -> str:
    """ImageJ reads a macro in no fixed encoding, so all that is not plain goes by its code."""
    encoded = text.encode("utf-16-be", "surrogatepass")
    codes = (int.from_bytes(encoded[k : k + 2]) for k in range(0, len(encoded), 2))
    parts = (
        chr(code)
        if 32 <= code < 127 and chr(code) not in '"\\'
        else f'" + fromCharCode({code}) + "'
        for code in codes
    )
    return f'"{"".join(parts)}"'
