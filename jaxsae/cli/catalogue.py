"""The methods that the command offers, each with a line and an example."""

from typing import NamedTuple

_UNITS = "survey.csv --areas census.csv --y income --area county"
_ESTIMATES = "direct.csv --area county"
_CENSUS = "households.csv --population census.parquet --area county"


class Method(NamedTuple):
    function: str  # its name in the package
    line: str
    example: str  # what follows the method's name
    fits: str = ""  # the choices of --fit, and of the next two
    mses: str = ""
    transforms: str = ""


_SCALES = "box_cox (the default), log, log_shift or none"
FAMILIES = {
    "From a survey's units": {
        "gcdp": Method(
            "gcdp",
            "The default. It reweights the whole sample to agree with what a census knows.",
            f"{_UNITS} --size N --mean age --indicator poverty-rate --report report.html",
            transforms=_SCALES,
        ),
        "direct": Method(
            "direct",
            "It uses each area's own sample alone, with the design's or replicate weights.",
            "acs.csv --y income --area puma --weights PWGTP --replicate-weights PWGTP "
            "--replication sdr",
        ),
        "nested-error": Method(
            "nested_error",
            "It fits a linear model with area effects (the unit-level EBLUP).",
            f"{_UNITS} --mean age --clusters psu",
            fits="reml (the default), ml or fitting_of_constants",
            mses="analytic (the default) or bootstrap",
        ),
        "regression": Method(
            "survey_regression",
            "It corrects each area's sample mean by a regression.",
            f"{_UNITS} --mean age",
        ),
        "synthetic": Method(
            "synthetic", "It predicts each area from a regression alone.", f"{_UNITS} --mean age"
        ),
        "composite": Method(
            "composite", "It averages the direct and synthetic estimates.", f"{_UNITS} --mean age"
        ),
        "closed-form": Method(
            "closed_form",
            "It gives the Dirichlet posterior with no constraints, exactly.",
            f"{_UNITS} --epsilon 0.1",
        ),
        "hb-nested-error": Method(
            "hb.nested_error",
            "It fits the nested-error model by hierarchical Bayes.",
            f"{_UNITS} --mean age",
        ),
        "hb-pseudo": Method(
            "hb.pseudo",
            "It is You and Rao's Bayesian estimator for weighted samples.",
            f"{_UNITS} --weights weight",
        ),
    },
    "From a survey's units and a census of units": {
        "ebp": Method(
            "ebp",
            "It predicts every census unit, as in a poverty map (empirical best prediction).",
            f"{_CENSUS} --formula 'income ~ schooling + urban' --indicator poverty-rate",
            transforms=_SCALES,
        ),
        "hb-logistic": Method(
            "hb.logistic",
            "It is multilevel regression and poststratification, for a yes-or-no outcome.",
            f"{_CENSUS} --formula 'smokes ~ sex' --group state --group age",
        ),
    },
    "From published estimates or counts, with a row for each area": {
        "fay-herriot": Method(
            "fay_herriot",
            "It improves direct estimates with covariates, groups or neighbours.",
            f"{_ESTIMATES} --formula 'rate ~ claims' --sd se",
            fits="reml (the default), ml, fh, pr, or adjusted, which never gives zero",
            mses="analytic (the default), area_specific_1, area_specific_2, jackknife or design",
            transforms="log, arcsine or logit",
        ),
        "rao-yu": Method(
            "rao_yu",
            "It also borrows from other years, and estimates change.",
            f"{_ESTIMATES} --time year --formula 'rate ~ claims' --sd se",
            fits="reml (the default) or ml",
        ),
        "james-stein": Method(
            "james_stein",
            "It shrinks equally precise estimates toward a regression.",
            f"{_ESTIMATES} --y rate --sd se",
        ),
        "logistic-eb": Method(
            "logistic_eb",
            "It estimates proportions from counts, by a logistic model.",
            "counts.csv --area county --y cases --n tested",
            mses="area_specific (the default) or jackknife",
        ),
        "hb-fay-herriot": Method(
            "hb.fay_herriot",
            "It fits the Fay-Herriot model by hierarchical Bayes, with spatial effects if asked.",
            f"{_ESTIMATES} --formula 'rate ~ claims' --sd se --proximity counties.geojson",
        ),
        "hb-unmatched": Method(
            "hb.unmatched",
            "It models direct estimates whose log or logit follows a regression.",
            f"{_ESTIMATES} --formula 'rate ~ claims' --sd se --link logit",
        ),
        "hb-proportions": Method(
            "hb.proportions",
            "It models survey-weighted proportions, even those of 0 or 1.",
            f"{_ESTIMATES} --y rate --n n --deff deff",
        ),
        "hb-beta-binomial": Method(
            "hb.beta_binomial",
            "It models counts, and can hold them to a known overall rate.",
            "counts.csv --area county --y cases --n tested --overall 0.12",
        ),
        "hb-dirichlet-multinomial": Method(
            "hb.dirichlet_multinomial",
            "It does the same for counts of several categories.",
            "counts.csv --area county --y low --y middle --y high",
        ),
    },
}
METHODS = {name: method for family in FAMILIES.values() for name, method in family.items()}
DEFAULT = "gcdp"
