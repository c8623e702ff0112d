"""Commands that refuse a repeated flag, and whose help shows one method's options."""

from collections import Counter

import click

from ..errors import InputError
from .catalogue import DEFAULT, FAMILIES, METHODS
from .methods import flags_of
from .options import GROUPS, WEIGHTS_GROUPS

_ACROSS_AREAS = (
    "If a value is known only for all areas together, or for groups of them, end its flag with "
    "@all or @COLUMN, as in --mean age@region."
)


class StrictCommand(click.Command):
    """Click would keep the last of a repeated flag, and drop the others in silence."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        values, _, given = self.make_parser(ctx).parse_args(list(args))
        ctx.meta["method"] = values.get("method")  # help is shown before any option is read
        for option, count in Counter(given).items():
            if count > 1 and not option.multiple and not getattr(option, "is_flag", False):
                raise InputError(f"{option.opts[0]} is given {count} times, but takes one value.")
        return super().parse_args(ctx, args)


def _write_options(formatter: click.HelpFormatter, name: str) -> None:
    taken = flags_of(name)
    words = METHODS[name]._asdict()
    for title, options in GROUPS.items():
        rows = [
            (f"{option.opts[0]} {option.metavar}", str(option.help).format(**words))
            for option in options
            if option.name in taken
        ]
        if rows:
            with formatter.section(title):
                formatter.write_dl(rows, col_max=32)
                if name == DEFAULT and any(option.name == "between" for option in options):
                    formatter.write_paragraph()
                    formatter.write_text(_ACROSS_AREAS)


class MethodCommand(StrictCommand):
    def format_help(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        named = ctx.meta.get("method")
        is_named = isinstance(named, str)
        if is_named and named not in METHODS:
            raise InputError(f"There is no method {named!r}. Run jaxsae methods for the list.")
        name = str(named) if is_named else DEFAULT
        self.format_usage(ctx, formatter)
        if not is_named:
            self.format_help_text(ctx, formatter)
        with formatter.section(f"Method {name}"):
            formatter.write_text(METHODS[name].line)
        with formatter.section("Example"):
            formatter.write(f"  jaxsae {ctx.info_name} --method {name} {METHODS[name].example}\n")
        _write_options(formatter, name)
        if not is_named:
            options = [option for group in GROUPS.values() for option in group]
            others = [option.opts[0] for option in options if option.name not in flags_of(name)]
            with formatter.section("Other methods"):
                formatter.write_text(
                    "Run jaxsae methods for the list, and add --method NAME to --help for the "
                    f"options of one. Among them are {' '.join(others)}."
                )


class BriefCommand(StrictCommand):
    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        formatter.write_paragraph()
        formatter.write_text("For a method's options, run: jaxsae estimate --method NAME --help")


class WeightsCommand(StrictCommand):
    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        for title, options in WEIGHTS_GROUPS.items():
            rows = [(f"{one.opts[0]} {one.metavar or ''}", str(one.help)) for one in options]
            with formatter.section(title):
                formatter.write_dl(rows, col_max=32)
        formatter.write_paragraph()
        formatter.write_text(_ACROSS_AREAS)


def method_list() -> str:
    width = max(map(len, METHODS)) + 2
    lines = []
    for family, methods in FAMILIES.items():
        lines += [f"{family}:", *(f"  {name:{width}}{m.line}" for name, m in methods.items()), ""]
    return "\n".join([*lines, "For a method's options, run: jaxsae estimate --method NAME --help"])
