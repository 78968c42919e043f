"""`--help` shows what a microscopist needs, in groups. `--help-all` shows the rest too."""

from typing import Any

HELP_ALL = "--help-all"

_OWN = "Options"
"""The group of every option that no other names."""
_USUAL = {
    "The microscope": "microscope psf fwhm pixel-size",
    "Only a part": "series channel crop time",
    "The picture": "smoothing background correct across-time",
    "The run": "device memory overwrite verbose quiet help",
}
_RARE = {
    "Unusual files": "axes sequence as-channels sum-frames spacing",
    "The blur and the noise": "profile boundary noise gain offset sigma",
    "The test": "confidence windows threshold tol",
    "The method": "estimate regularizer strength nonnegative solver dtype max-iter",
    "Large batches": "workers scheduler wait redo",
}
_GROUP_OF = {
    f"--{name}": title for title, names in (_USUAL | _RARE).items() for name in names.split()
}
_SHORT_LIST = 20
"""So few options are easier to read as one list."""


def write_options(parameters: list[Any], context: Any, formatter: Any, everything: bool) -> None:
    described = [(own, row) for own in parameters if (row := own.get_help_record(context))]
    groups: dict[str, list[tuple[str, str]]] = {k: [] for k in ("Arguments", _OWN, *_USUAL, *_RARE)}
    for own, row in described:
        if own.param_type_name == "argument":
            groups["Arguments"].append(row)
        else:
            named = _GROUP_OF.get(max(own.opts, key=len), _OWN)
            groups[named if len(described) > _SHORT_LIST else _OWN].append(row)
    if more := sum(len(groups[title]) for title in _RARE):
        groups["The run"].append((HELP_ALL, f"Show all options: {more} more, for rarer needs."))
    for title, rows in groups.items():
        if rows and (everything or title not in _RARE):
            with formatter.section(title):
                formatter.write_dl(rows)
