"""What the methods, the columns and the parameters mean, in words for a reader."""

import re

from ..methods import method_behind

# A short heading, and a sentence.
COLUMNS = {
    "outcome": ("Quantity", "The quantity that the row estimates."),
    "method": ("Method", "The method that made the row."),
    "area": ("Area", "The area's label."),
    "level": ("Level", "Whether the row is of an area, of a group of areas, or of all."),
    "time": ("Time", "The time that the row estimates."),
    "n": ("Sample", "The number of sampled units in the area."),
    "estimate": ("Estimate", "The best estimate for the area."),
    "sd": ("Standard error", "The typical size of the estimate's error."),
    "lower": ("Lower", "The lower end of the interval."),
    "upper": ("Upper", "The upper end of the interval."),
    "cv": ("CV", "The coefficient of variation, which is the standard error over the estimate."),
    "quality": ("Quality", "Whether the estimate is precise enough to publish."),
    "status": ("Status", "It is ok, or else names a doubt that the notes explain."),
    "direct": ("Direct", "The estimate from the area's own sample alone."),
    "direct_sd": ("Its standard error", "The standard error of that direct estimate."),
    "change": ("Change", "The estimate less that at the time before."),
    "change_sd": ("Its standard error", "The standard error of that change."),
    "ess": ("Effective draws", "The number of independent draws that the simulation is worth."),
    "rhat": ("R-hat", "How well the chains of draws agree. It should be below 1.05."),
    "mcse": ("Simulation error", "The part of the error that more simulation would remove."),
    "borrowed": ("Borrowed", "The share of the estimate that comes from the whole sample."),
    "donors": ("Donors", "The effective number of sampled units behind the estimate."),
    "gamma": ("Own weight", "The weight on the area's own data, from 0 to 1."),
    "random_effect": ("Area effect", "How far the area lies above the regression."),
    "variance": ("Variance", "The square of the standard error."),
    "mse": ("MSE", "The estimated mean squared error, which can be negative."),
    "deff": ("Design effect", "The variance over that of a simple random sample of this size."),
    "df": ("Degrees of freedom", "The degrees of freedom of the interval."),
    "posterior_variance": ("Posterior variance", "The MSE if the parameters were known."),
    "area_name": ("Name", "The area's name."),
    "units": ("Census units", "The number of rows that the census has for the area."),
    "beyond_range": ("Beyond range", "The share of predictions that were held at a limit."),
    "areas": ("Areas", "The number of areas with an estimate."),
    "median_sd": ("Median standard error", "The standard error in the middle area."),
    "median_cv": ("Median CV", "The coefficient of variation in the middle area."),
}

_COEFFICIENT = "The coefficient of this covariate."
PARAMETERS = {
    "sigma2_v": "The variance between areas that the covariates do not explain.",
    "sigma2_e": "The variance between the units of an area.",
    "sigma2_c": "The variance between the clusters of an area.",
    "sigma2_group": "The variance between groups of areas.",
    "sigma2_area": "The variance of the areas' lasting effects.",
    "sigma2_time": "The variance of an area's step from one time to the next.",
    "rho": "The correlation between neighbouring effects, in space or in time.",
    "theta": "The shape of the areas' rates around the regression. A large one makes them alike.",
    "phi": "The share of the variance between areas that neighbours have in common.",
    "mass": "How many of an area's own units the whole sample counts for.",
    "mass_lower": "A low value that the data allow for the mass.",
    "mass_upper": "A high value that the data allow for the mass.",
    "explained_by_known_values": "The share of the differences between areas that their units' "
    "known variables explain.",
    "explained_by_context": "The share that the areas' known means explain beyond that.",
    "explained_by_map": "The share of the differences between areas that neighbours have in "
    "common.",
    "explained_by_covariates": "The share of the differences between areas that covariates "
    "explain.",
    "explained_by_areas": "The share of the differences that is each area's own, which only its "
    "sample can show.",
    "epsilon": "How much each unit of the whole sample counts, beside 1 for an area's own.",
    "lambda": "The power of the Box-Cox transformation.",
    "shift": "What was added to the outcome before it was transformed.",
    "gamma": "The weight on each area's own data.",
    "mu": "The probability around which the areas vary.",
    "tau": "How many of an area's own units the other areas count for.",
    "overall": "The probability over all areas.",
    "intercept": "The constant of the regression.",
}

SETTINGS = {
    "sample": "Survey file",
    "areas": "File of facts about the areas",
    "population": "Census file",
    "y": "Outcome",
    "area": "Column of area labels",
    "size": "Column of population sizes",
    "weights": "Column of weights",
    "mean": "Known means",
    "shares": "Known shares",
    "constraints": "What is known",
    "epsilon": "Weight of the whole sample",
    "fpc": "Corrected for a finite population",
    "interval": "Kind of interval",
    "level": "Level of the intervals",
    "on_infeasible": "If a known value is out of reach",
    "tolerance": "How far a known value may move, in standard deviations",
    "missing": "If a value is missing",
    "num_chains": "Chains of draws",
    "num_samples": "Draws in each chain",
    "num_warmup": "Steps of warm-up",
    "seed": "Random seed",
    "dtype": "Precision of the arithmetic",
    "additive": "Adds up over areas",
    "fit": "Method of fitting",
    "mse": "Estimator of the error",
    "sd": "Column of standard errors",
    "cv": "Column of coefficients of variation",
    "moe": "Column of margins of error",
    "n": "Column of sample sizes",
    "out": "Table written",
    "report": "Report written",
}


def quantity_in_words(name: str) -> str:
    """The command names an indicator as it was typed, such as ``income: poverty-rate=12000``."""
    typed = re.fullmatch(r"(.+): ([a-z-]+)(?:=(.+))?", name)
    if typed is None:
        return name
    outcome, kind, value = typed.groups()
    kind = kind.replace("-", " ")
    if kind in ("above", "below", "equal"):
        return f"{outcome}: share {kind.replace('equal', 'equal to')} {value}"
    if value is None:
        return f"{outcome}: {kind}"
    return f"{outcome}: {kind} ({'line ' if kind.startswith('poverty') else ''}{value})"


def method_in_words(title: str) -> str:
    method = method_behind(title)
    return "" if method is None else method.words


def parameter_in_words(name: str) -> str:
    if name.startswith("sigma2_") and name not in PARAMETERS:
        return f"The variance between the levels of {name.removeprefix('sigma2_')}."
    if name.startswith("rho_"):
        return f"The correlation with the area effects of {name.removeprefix('rho_')}."
    if name.startswith("explained_by_") and name not in PARAMETERS:
        group = name.removeprefix("explained_by_")
        return f"The share of the differences between areas that goes with their {group}."
    return PARAMETERS.get(name, _COEFFICIENT)


def is_coefficient(name: str) -> bool:
    return parameter_in_words(name) == _COEFFICIENT
