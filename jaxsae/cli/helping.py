"""Commands that refuse a repeated flag, and whose help shows one method's options."""

from collections import Counter

import click

from ..errors import InputError
from ..methods import DEFAULT, Input, Method, all_methods, method_named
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


def _choices_in_words(method: Method, argument: str) -> str:
    """The first is the default."""
    usual, *others, last = (
        str(choice).replace("None", "none") for choice in method.choices[argument]
    )
    return f"{', '.join([f'{usual} (the default)', *others])} or {last}"


def _write_options(formatter: click.HelpFormatter, method: Method) -> None:
    taken = flags_of(method)
    words = {argument: _choices_in_words(method, argument) for argument in method.choices}
    for title, options in GROUPS.items():
        rows = [
            (f"{option.opts[0]} {option.metavar or ''}", str(option.help).format(**words))
            for option in options
            if option.name in taken
        ]
        if rows:
            with formatter.section(title):
                formatter.write_dl(rows, col_max=32)
                if any(option.name == "between" for option in options) and "between" in taken:
                    formatter.write_paragraph()
                    formatter.write_text(_ACROSS_AREAS)


class MethodCommand(StrictCommand):
    def format_help(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        named = ctx.meta.get("method")
        is_named = isinstance(named, str)
        name = str(named) if is_named else DEFAULT
        method = method_named(name)
        self.format_usage(ctx, formatter)
        if not is_named:
            self.format_help_text(ctx, formatter)
        with formatter.section(f"Method {name}"):
            formatter.write_text(method.line)
        with formatter.section("Example"):
            formatter.write(f"  jaxsae {ctx.info_name} --method {name} {method.example}\n")
        _write_options(formatter, method)
        if not is_named:
            options = [option for group in GROUPS.values() for option in group]
            others = [option.opts[0] for option in options if option.name not in flags_of(method)]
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
    offered = all_methods()
    width = max(map(len, offered)) + 2
    lines = []
    for kind in Input:
        alike = [method for method in offered.values() if method.input is kind]
        lines += [f"{kind.value}:", *(f"  {m.name:{width}}{m.line}" for m in alike), ""]
    return "\n".join([*lines, "For a method's options, run: jaxsae estimate --method NAME --help"])
