"""``ebp``: the empirical best predictor."""

from collections.abc import Callable, Mapping

import numpy as np
from jax.sharding import Mesh

from ...errors import InputError
from ...indicators import Indicator
from ...indicators.contract import Pooled
from ...indicators.custom import check_indicators
from ...inputs.census.reading import Census
from ...inputs.census.units import Columns
from ...inputs.design import SurveyDesign
from ...inputs.doubts import doubt_input
from ...inputs.models.regression import read_unit_data
from ...inputs.survey import whole_number
from ...inputs.table import Key
from ...methods import Input, Method
from ...naming import estimator, option
from ...progress import progress_bar
from ...results.census import CensusResult
from ...sampling.devices import check_mesh_axes
from ..area_level.likelihood import doubt_zero_variance
from ..unit_level.crossing import common_variance
from ..unit_level.two_fold import VarianceRatios
from ..unit_level.two_fold_description import Description
from .fitting import SortedSample, TransformedFit, bootstrap
from .prediction import Predictor
from .targets import read_targets
from .transformation import TRANSFORMS


def _described(sample: SortedSample, fit: TransformedFit) -> Description:
    others, intercept, slope = sample.family.usual_form(fit.transformation)
    return Description(
        data=sample.data,
        clustering=sample.clustering,
        model=sample.model,
        t=sample.transformed(fit.transformation, sample.y)[0],
        ratios=VarianceRatios(fit.ratios.area[0], fit.ratios.cluster[0]),
        restricted=True,
        offset=intercept * sample.data.covariates.x.sum(axis=0),
        slope=slope,
        others=others,
    )


def _foreseen(arguments: dict) -> list[np.ndarray]:
    quick: dict = {"replicates": 0, "simulations": 2}
    return [ebp(**arguments | quick).status]


@Method(
    name="ebp",
    input=Input.CENSUS,
    line="It predicts every census unit, as in a poverty map (empirical best prediction).",
    flags="--formula 'income ~ schooling + urban' --indicator poverty-rate",
    titles=("Census EB", "Molina-Rao EB"),
    words=(
        "A model fitted to the survey predicts the outcome of every unit in the census, from its "
        "characteristics and its area. Each area's figure is computed from those predictions."
    ),
    choices={"transform": TRANSFORMS},
    foresee=_foreseen,
)
def ebp(
    formula: str,
    sample: object,
    area: Key,
    population: object,
    *,
    transform: str | None = "box_cox",
    indicators: Mapping[str, Indicator | Callable] | None = None,
    weights: str | None = None,
    population_weights: str | None = None,
    clusters: Key | None = None,
    unit: Key | None = None,
    simulations: int = 200,
    replicates: int = 200,
    seed: int = 0,
    missing: str = "error",
    mesh: Mesh | None = None,
    progress: bool | None = None,
) -> CensusResult:
    """Predict each area's mean and other indicators from a census of units, as in a poverty map.

    A nested-error model is fitted by REML to the transformed outcome in the sample. Each indicator
    is then its expected value over the census's units, given the sample (Molina and Rao, 2010).
    The MSE comes from a parametric bootstrap, which refits the transformation too.

    Args:
        formula: Such as ``"income ~ age + education"``. Both tables must have its covariates.
        sample: A table with a row for each sampled unit.
        area: The column of area labels, in both tables, or a list of several.
        population: The census: a table with a row for each unit, or the path of its file. A CSV
            or Parquet file is read in pieces, so it may be of any size.
        transform: ``"box_cox"`` or ``"log_shift"``, whose parameter is fitted; ``"log"``; or None.
        indicators: Other quantities by name, from ``jaxsae.indicators``; read as ``fit[name]``.
        weights: The column of ``sample`` with survey weights. They enter the coefficients and the
            predicted effects, and not the variances.
        population_weights: The column of ``population`` with what each row counts for in an
            indicator, such as a household's size.
        clusters: The column that names the clusters within areas, for a second level of effects.
            If the census has it too, a sampled cluster keeps its own predicted effect.
        unit: A column that identifies each unit in both tables. Sampled units then keep their
            own outcome. Without it, every unit of the census is predicted.
        simulations: How many censuses are simulated for quantiles, the Gini and their like. Means,
            rates and gaps are computed exactly.
        replicates: The size of the bootstrap. With 0 there is no sd.
        seed: The same seed gives the same figures.
        missing: ``"drop"`` leaves out rows with missing values, in either table.
        mesh: Devices to share the work among.
        progress: Show progress bars. By default a terminal gets one, and a log plain lines.

    Returns:
        A ``CensusResult`` with a row for each area of the census, in the order of their labels.

    Example:
        >>> import jaxsae
        >>> sample, census = jaxsae.demo_census()
        >>> poor = {"poor": jaxsae.indicators.PovertyRate(12_000)}
        >>> formula = "income ~ schooling + urban"
        >>> fit = jaxsae.ebp(formula, sample, "county", census, indicators=poor)
        >>> table = fit["poor"].summary()
    """
    simulations = whole_number("simulations", simulations, 2)
    replicates = whole_number("replicates", replicates, 0)
    seed = whole_number("seed", seed, 0)
    if replicates == 1:
        raise InputError(f"{option('replicates')} must be at least 2, or 0 to leave out the sd.")
    check_mesh_axes(mesh)
    kinds = check_indicators(indicators)
    keys = [key for key in (clusters, unit) if key is not None]
    data = read_unit_data(formula, sample, area, None, keys=keys, weights=weights, missing=missing)
    survey = data.survey
    design = SurveyDesign.for_a_model(survey, clusters)
    pooled = Pooled(data.y, {}, design.weights, survey.sample.note)
    targets = read_targets(pooled, kinds)

    sorted_sample = SortedSample.of(data, clusters, transform)
    fit = sorted_sample.fit()
    if fit.ratios.area == 0:
        doubt_zero_variance(survey.areas)
    description = _described(sorted_sample, fit)
    if clusters is not None:
        residuals = description.t - sorted_sample.model.x @ description.effects.beta
        in_order = residuals[np.argsort(sorted_sample.clustering.rows)]
        why = (
            "The clusters cut across areas, which this model cannot allow for, so the sds are too "
            f"small. Use {estimator('gcdp')}."
        )
        crosses = common_variance(survey, design, in_order) > 0
        doubt_input(survey.areas, crosses, "clusters cross areas", why)
    with progress_bar("Refitting", replicates, progress) as advance:
        copies = bootstrap(sorted_sample, fit, replicates, seed, unit is not None, advance)

    denominators = [name for kind in kinds.values() for name in kind._needs]
    nested = clusters if sorted_sample.clustering.is_nested else None
    predictor = Predictor(
        sample=sorted_sample,
        description=description,
        design=design,
        pooled=pooled,
        bootstrap=copies,
        targets=targets,
        census=Census(population, missing, data.survey.notes),
        columns=Columns(area, nested, unit, population_weights, list(dict.fromkeys(denominators))),
        simulations=simulations,
        seed=seed,
        mesh=mesh,
        progress=progress,
    )
    return predictor.predict(None, area, {})
