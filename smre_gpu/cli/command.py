"""A command whose `--help` comes in groups, and that knows which options were typed."""

from collections.abc import Iterable
from typing import Any

from typer.core import TyperCommand

from smre_gpu.cli.messages import complain
from smre_gpu.cli.options import flag_of
from smre_gpu.core.notes import spelling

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
    "Unusual files": "axes sequence as-channels sum-frames spacing gate",
    "The PSF and the noise": "profile crosstalk boundary noise gain offset sigma",
    "The test": "confidence windows threshold tol",
    "The method": "estimate regularizer strength nonnegative solver dtype max-iter",
    "Large batches": "workers scheduler wait redo",
}
_GROUP_OF = {
    f"--{name}": title for title, names in (_USUAL | _RARE).items() for name in names.split()
}
_SHORT_LIST = 20
"""So few options are easier to read as one list."""

_KEY = "smre given options"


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


class Command(TyperCommand):
    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        ctx.meta[HELP_ALL] = HELP_ALL in args[: args.index("--") if "--" in args else None]
        args = ["--help"] if ctx.meta[HELP_ALL] else args
        _, _, order = self.make_parser(ctx).parse_args(list(args))
        ctx.meta[_KEY] = {option.name: option.opts[0] for option in order}
        for option in dict.fromkeys(order):
            if order.count(option) > 1 and not (
                option.multiple or getattr(option, "is_flag", False)
            ):
                complain("warning", f"{option.opts[0]} takes one value, so only the last was used")
        return super().parse_args(ctx, args)

    def invoke(self, ctx: Any) -> Any:
        owners: dict[str, str] = {}
        for command in (self, *ctx.find_root().command.commands.values()):
            for flag in (flag for own in command.params for flag in own.opts):
                owners.setdefault(flag, "" if command is self else f" of smre {command.name}")

        def spell(name: str, value: str | None) -> str:
            owner = owners.get(flag_of(name))
            return f"`{name}`" if owner is None else flag_of(name, value) + owner

        token = spelling.set(spell)
        try:
            return super().invoke(ctx)
        finally:
            spelling.reset(token)

    def format_options(self, ctx: Any, formatter: Any) -> None:
        write_options(self.get_params(ctx), ctx, formatter, ctx.meta.get(HELP_ALL, False))


def given(context: Any) -> dict[str, str]:
    """The flag of each typed option, by its parameter's name."""
    return dict(context.meta[_KEY])


def warn_unused(context: Any, names: Iterable[str], why: str) -> None:
    for flag in filter(None, map(given(context).get, names)):
        complain("warning", f"{flag} was not used, since {why}")
