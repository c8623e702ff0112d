"""Run the published studies, time each, and print our figures beside the printed ones.

Usage: python benchmarks/studies.py [--replicates R] [NAME...]. By default, the thesis's.
"""

import argparse

import printed
from common import markdown, timed

from jaxsae import simulate


def beside(row, measures, figures):
    """``measures`` maps headings to a summary's column and a factor."""
    cells = {"Sample": row["scenario"], "Method": row["method"]}
    for (heading, (column, factor)), figure in zip(
        measures.items(), figures or [None] * len(measures), strict=True
    ):
        error = f" ± {factor * row[column + '_mcse']:.2g}" if column + "_mcse" in row else ""
        cells[heading] = f"{factor * row[column]:.4g}{error}" + (
            "" if figure is None else f" ({figure:g})"
        )
    return cells


def compared(name, study):
    keys, summary = ["scenario", "method"], study.summary()
    means = (
        study.table.assign(rmse=study.table.mse**0.5).groupby(keys)[["bias", "rmse", "sd"]].mean()
    )
    direct = summary[summary.method == "direct"].set_index("scenario").aemse
    summary = summary.join(means, keys).assign(
        efficiency=summary.scenario.map(direct) / summary.aemse,
        missed=1 - summary.coverage,
        missed_mcse=summary.coverage_mcse,
    )
    for row in summary.to_dict("records"):
        scenario, method = row["scenario"], row["method"]
        if name.startswith("thesis"):
            measures = {"AEMSE": ("aemse", 1), "Coverage": ("coverage", 1), "Length": ("length", 1)}
            figures = printed.THESIS[name, scenario].get(method)
        elif name == "you-rao":
            measures = {
                "Relative bias %": ("relative_bias", 100),
                "CV %": ("cv", 100),
                "Efficiency": ("efficiency", 1),
            }
            figures = printed.YOU_RAO.get(method, [None] * 9)[list(direct.index).index(scenario)]
        elif name == "liu-lahiri-kalton":
            measures = {
                "Missed %": ("missed", 100),
                "Width %": ("length", 100),
                "Bias %": ("bias", 100),
                "RMSE %": ("rmse", 100),
            }
            figures = printed.LIU[method]
        else:
            measures = {
                "Coverage": ("coverage", 1),
                "Posterior sd": ("sd", 1),
                "Width": ("length", 1),
            }
            figures = printed.NANDRAM.get(scenario, {}).get(method)
        if figures or method in ("gcdp-auto", "eblup-unit"):
            yield beside(row, measures, figures)


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument(
        "names", nargs="*", default=[name for name in simulate.STUDIES if "thesis" in name]
    )
    parser.add_argument("--replicates", type=int)
    options = parser.parse_args()
    for name in options.names:
        seconds, study = timed(lambda name=name: simulate.named_study(name, options.replicates))
        ess = study.estimates.groupby(["scenario", "method", "replicate"]).ess.min().dropna()
        print(
            f"\n### {name}\n\n{seconds:.0f} s, with an ESS of 400 or more in every area in "
            f"{(ess >= 400).mean():.0%} of fits.",
            *study.notes,
        )
        markdown(compared(name, study))
