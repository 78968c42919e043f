"""Which options the user really typed, so that none is dropped without a word."""

from collections.abc import Iterable
from typing import Any

from typer.core import TyperCommand

from smre_gpu.cli.help import HELP_ALL, write_options
from smre_gpu.cli.messages import complain

_KEY = "smre given options"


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

    def format_options(self, ctx: Any, formatter: Any) -> None:
        write_options(self.get_params(ctx), ctx, formatter, ctx.meta.get(HELP_ALL, False))


def given(context: Any) -> dict[str, str]:
    """The flag of each typed option, by its parameter's name."""
    return dict(context.meta[_KEY])


def warn_unused(context: Any, names: Iterable[str], why: str) -> None:
    for flag in filter(None, map(given(context).get, names)):
        complain("warning", f"{flag} was not used, since {why}")
