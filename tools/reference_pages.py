"""Write the manual's tables of methods and of flags from the code.

Usage: python tools/reference_pages.py
"""

import re
from collections import defaultdict
from pathlib import Path

from jaxsae.cli.commands import main
from jaxsae.cli.methods import flags_of
from jaxsae.cli.options import GROUPS, WEIGHTS_GROUPS
from jaxsae.methods import Input, all_methods

DOCS = Path(__file__).resolve().parents[1] / "docs"
NOTICE = "<!-- Made by tools/reference_pages.py. Change the code, and run that. -->"
# The arguments that most often decide whether a method will do.
FEATURES = {
    "weights": "weights",
    "clusters": "clusters",
    "replicate_weights": "replicate weights",
    "formula": "a formula",
    "formulas": "several formulas",
    "constraints": "constraints",
    "population": "a census",
    "group": "groups",
    "groups": "groups",
    "proximity": "a map",
    "time": "times",
}


def table(headings, rows):
    lines = [headings, *([cell.replace("|", "&#124;") for cell in row] for row in rows)]
    first, *others = (f"| {' | '.join(line)} |" for line in lines)
    return "\n".join([first, "|---" * len(headings) + "|", *others])


def method_row(method):
    prefix = "hb." if method.name.startswith("hb-") else ""
    takes = [words for name, words in FEATURES.items() if name in method.parameters]
    if method.input is Input.AREAS and "weights" in takes:
        takes[0] = "the areas' weights in the overall rate"
    extras = {
        "draws": method.has_draws,
        "any indicator": "indicators" in method.parameters,
        "several outcomes": method.takes_several_outcomes,
    }
    gives = ", ".join(name for name, is_given in extras.items() if is_given)
    function = f"`{prefix}{method.estimator.__name__}`"
    return [f"`{method.name}`", function, method.line, ", ".join(takes), gives]


def methods_page():
    yield "# Methods"
    yield (
        "Every method gives estimates with standard errors, intervals and grades. Every result can "
        "be aggregated, benchmarked, differenced and saved. [Choosing a method](choosing.md) says "
        "when to use which."
    )
    for kind in Input:
        rows = [method_row(method) for method in all_methods().values() if method.input is kind]
        yield f"## {kind.value}"
        yield table(["Method", "Function", "What it does", "It takes", "It also gives"], rows)


def flag_row(option):
    flag = f"{option.opts[0]} {option.metavar or ''}".strip()
    return [f"<code>{flag}</code>", (option.help or "").format_map(all_choices())]


def all_choices():
    found = defaultdict(dict)
    for method in all_methods().values():
        for argument, choices in method.choices.items():
            found[argument] |= dict.fromkeys(str(choice).lower() for choice in choices)
    return {name: re.sub(r"(.*), ", r"\1 or ", ", ".join(words)) for name, words in found.items()}


def takers(option):
    methods = all_methods()
    names = [name for name, method in methods.items() if option.name in flags_of(method)]
    others = [name for name in methods if name not in names]
    if len(others) < len(names):
        return f"all but {', '.join(others)}" if others else "all"
    return ", ".join(names)


def flags_page():
    yield "# Flags"
    yield (
        "Each flag is also a line of [a settings file](tutorials/release.md#the-settings). For one "
        "method's own flags and choices, run `jaxsae estimate --method NAME --help`."
    )
    yield "## estimate, compare and check"
    for title, options in GROUPS.items():
        yield f"### {title}"
        rows = [[*flag_row(option), takers(option)] for option in options]
        yield table(["Flag", "Meaning", "Methods"], rows)
    of_weights = [option for options in WEIGHTS_GROUPS.values() for option in options]
    others = {"weights": of_weights}
    for name in ("study", "demo"):
        others[name] = [option for option in main.commands[name].params if hasattr(option, "help")]
    for name, options in others.items():
        yield f"## {name}"
        yield table(["Flag", "Meaning"], map(flag_row, options))


def pages():
    made = {"methods.md": methods_page(), "flags.md": flags_page()}
    return {DOCS / name: "\n\n".join([*parts, NOTICE]) + "\n" for name, parts in made.items()}


if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text, "utf-8")
