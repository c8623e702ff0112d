"""Run the published studies, and time each.

Usage: python benchmarks/studies.py [--replicates R] [NAME...]. By default, the thesis's.
"""

import argparse

from common import markdown, timed

from jaxsae import simulate

COLUMNS = [
    "scenario",
    "method",
    "aemse",
    "aemse_mcse",
    "coverage",
    "coverage_mcse",
    "length",
    "length_mcse",
    "relative_bias",
    "cv",
    "failed",
    "doubtful",
]

if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument(
        "names", nargs="*", default=[name for name in simulate.STUDIES if "thesis" in name]
    )
    parser.add_argument("--replicates", type=int)
    options = parser.parse_args()
    for name in options.names:
        seconds, study = timed(lambda name=name: simulate.named_study(name, options.replicates))
        ess = (
            study.estimates.groupby(["scenario", "method", "replicate"], sort=False)
            .ess.min()
            .dropna()
        )
        print(
            f"\n{name}: {seconds:.0f} s; ESS of 400 or more in {(ess >= 400).mean():.1%} of fits.",
            *study.notes,
        )
        markdown(study.summary()[COLUMNS].to_dict("records"))
