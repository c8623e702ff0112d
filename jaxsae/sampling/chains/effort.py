"""How hard one group's chains work: which move they make, and how many between draws."""

import math
from typing import NamedTuple

import numpy as np

from ..geometry.rows import Floats
from ..problem import Draws, Group, Settings
from ..shapes import SMALL_LAW, Shape
from . import hamiltonian
from .chain import WALKS
from .target_density import TargetDensity, first_pull, law_of, with_centre

DRAWS_PER_CALL = 50
_PULL_SHARES = 1.0, 0.7, 0.5  # of the mean shift that each pilot adds to the pull
_SMALL_SHIFT = 0.3  # in sds: the pull has done its work
_MOST_INNER = 16
_SHORT_RUN = 200  # draws in a chain; a pilot would add two fifths
_MOST_JOINT_ROWS = 13
_HOPELESS = 300  # a joint tilt that holds still for so many steps gives way to coupling
_MOST_SITE_STEPS = 15_000  # site updates for each kept draw, where the effort stops growing
_STEP_OVERHEAD = 40  # what a step costs beside its sites, counted in sites
# A tilt's cost is 1. Then the steps between draws to begin with, and between couplings.
_WALK_COST = {"hit_and_run": 4, "hit_and_run_dense": 0.5}
_WALK_STEPS_PER_COUPLING = {"hit_and_run": 3, "hit_and_run_dense": 20}
_STICKY = 30  # a tilt that holds still for so many steps gets help from hit-and-run
_FIRST_HELPED_THIN = 12  # with that help, the steps between draws that mostly suffice
# Draws for each effective one: what cheap chains aim at, what dear ones do, and what is too many.
_CHEAP_AIM = 1.8
_DEAR_AIM = 3.5
_CHEAP_LIMIT = 3.3
_DEAR_LIMIT = 5.5
_WALK_LIMIT = 8
_PILOT_LIMIT = 7  # beyond this, a pilot is too short to measure the holding time
# Thinned draws never hold for less than 1: held² is about (steps held / thin)² plus this.
_THINNED_HOLD = 0.9
# Choosing the Hamiltonian move. These are fitted to timings with 60 to 2,000 sites, and are for
# shapes of 1. Tiny shapes need longer trajectories, by the factor that ``_sluggishness`` gives.
_FEW_ROWS = 6  # with fewer, tilts and hit-and-run are faster however they stick
_TRAJECTORY_COST = 4  # in tilts, with a margin for compiling
_CUBED_ROWS_FOR_A_MASS = 10  # beyond this, a pilot would only show that the tilt sticks
_MOST_TRAJECTORIES = 6  # between draws
_MOST_ROUGH_FAILURES = 0.002  # the share of them that single precision may abandon
_HOPELESS_LEAPS = 3  # in a trajectory, where no number would do
_TILT_WARM_UP = 25  # tilts before the first draw, for each step between draws
_WALK_WARM_UP = 50
_TRAJECTORY_WARM_UP = 40
_MARGIN = 1.25  # aim above a least ESS, since its estimate is noisy


def is_coupled(shape: Shape, settings: Settings) -> bool:
    """A joint tilt is accepted or refused as one, which suits only a few areas and rows."""
    if not shape.loading:
        return False
    rows = shape.areas * max(shape.own_rows, 1) + shape.loading[1]
    return settings.sampler in (*WALKS, hamiltonian.NAME) or rows > _MOST_JOINT_ROWS


class Run(NamedTuple):
    """What one group's chains did. All but the shift lead with an axis of areas."""

    statistics: Floats  # (area, chain, draw, statistic)
    held: Floats  # the holding time
    ess: Floats  # of the first statistic
    gave_up: Floats
    mean_weights: Floats | None
    shift: Floats | None


class Attempt:
    """One group, the effort that it needs next, and its latest draws."""

    def __init__(self, group: Group, shape: Shape, settings: Settings) -> None:
        self.group = group
        self.shape = shape
        self.settings = settings
        self.generator = group.generator()
        self.pull: Floats | None = None
        self.pull_shares: list[float] = []
        if is_coupled(shape, settings):
            self._couple()
        self.walk = settings.sampler if settings.sampler in WALKS else None
        self.tilts = self.walk is None or settings.with_tilts
        cost = 1 if self.tilts else _WALK_COST[settings.sampler]
        self.most_steps = max(8, int(_MOST_SITE_STEPS / (cost * (shape.sites + _STEP_OVERHEAD))))
        self.thin = settings.thin or 1
        self.inner = 1
        self.is_rough = (
            False  # trajectories are twice as fast in single precision, if that suffices
        )
        if not self.tilts:
            guess = 4 * shape.sites if self.walk == "hit_and_run_dense" else 4
            self._set_walk_steps(settings.thin or min(guess, self.most_steps))
        self._law: TargetDensity | None = None
        self.draws: Draws

        self.rows = max(area.rows.tilted * (area.point is None) for area in group.areas)
        self.is_hopeless = settings.sampler != "rake" and any(a.is_crowded for a in group.areas)
        if settings.sampler == hamiltonian.NAME or (self._may_change_move and self._tilts_stick):
            self._take_trajectories()

    @property
    def _mass(self) -> float:
        return min(area.alpha.total for area in self.group.areas)

    @property
    def _sluggishness(self) -> float:
        return math.sqrt(max(self.shape.sites / self._mass, 1))

    @property
    def _tilts_stick(self) -> bool:
        """Whether the sizes alone show that."""
        if self.rows < _FEW_ROWS:
            return False
        limit = _CUBED_ROWS_FOR_A_MASS * self._mass * self._sluggishness
        return self.is_hopeless or self.rows**3 > limit

    def _are_tilts_slower(self, time: float) -> bool:
        """Whether tilts that hold still for so many steps lose to trajectories."""
        # A tied area also waits for the coupling, which no move of its own would hasten.
        own_time = time if self.pull is None else self.inner * _CHEAP_AIM
        return self.rows >= _FEW_ROWS and own_time > _TRAJECTORY_COST * self._sluggishness**0.5

    @property
    def is_hamiltonian(self) -> bool:
        return self.walk == hamiltonian.NAME

    @property
    def _may_change_move(self) -> bool:
        return self.settings.sampler == "auto" and not self.is_joint

    def _take_trajectories(self) -> None:
        self.walk = hamiltonian.NAME
        self.tilts = False
        self.thin = self.settings.thin or 1
        self.inner = 1
        self.most_steps = _MOST_TRAJECTORIES
        self.is_rough = self.settings.dtype == np.float64
        self._law = None

    @property
    def has_slacks(self) -> bool:
        """It goes by all the model's areas, so that they share one program."""
        return self.is_hamiltonian and self.group.model.has_binding_limits

    @property
    def leaps(self) -> int:
        gives_up = self.is_hopeless and not self.settings.thin
        return _HOPELESS_LEAPS if gives_up else hamiltonian.MOST_LEAPS

    @property
    def lead(self) -> int:
        """The steps before the first draw."""
        if self.is_hamiltonian:
            return _TRAJECTORY_WARM_UP * self.thin
        return _TILT_WARM_UP * self.thin if self.tilts else _WALK_WARM_UP

    @property
    def needs_a_pilot(self) -> bool:
        """Trajectories are tuned in their own warm-up, and a short run is its own pilot."""
        is_short = self.settings.num_samples <= _SHORT_RUN and self.settings.sampler not in WALKS
        is_worth_tuning = not (is_short or self.is_hamiltonian or self.is_hopeless)
        return bool(self.pull_shares) or is_worth_tuning

    def law(self) -> TargetDensity:
        """A small law is kept between runs, unless tuning the pull may have changed it."""
        if self._law is not None and self.pull is None:
            return self._law
        sizes = self.shape.own_rows, self.shape.sites, self.shape.units
        law = law_of(self.group, sizes, self.pull)
        if self.is_hamiltonian:
            law = with_centre(law)
        if self.shape.units <= SMALL_LAW:
            self._law = law
        return law

    def new_keys(self, count: int) -> np.ndarray:
        return self.generator.integers(2**32, size=(count, 2), dtype=np.uint32)

    def _couple(self) -> None:
        self.pull = first_pull(self.group)
        self.pull_shares = list(_PULL_SHARES)

    @property
    def is_joint(self) -> bool:
        return self.group.shared is not None and self.pull is None

    @property
    def steps(self) -> int:
        return self.thin * self.inner

    def _set_walk_steps(self, steps: int) -> None:
        """Coupling costs more than a step of the walk, so it comes after several."""
        self.thin = steps
        if self.group.shared is not None:
            self.thin = min(steps, max(3, steps // _WALK_STEPS_PER_COUPLING[self.settings.sampler]))
        self.inner = math.ceil(steps / self.thin)

    def _space_for(self, held: float) -> None:
        """Space the draws of a chain that gave one effective draw in ``held``."""
        if self.is_hamiltonian:
            allowed = self.settings.draws / (_MARGIN * self.settings.least_ess or 1)
            wanted = self.thin * held / min(_DEAR_AIM, allowed)
            self.thin = self.settings.thin or min(math.ceil(wanted), self.most_steps)
            return
        if not self.tilts:
            if not self.settings.thin:
                self._set_walk_steps(min(math.ceil(self.steps * held / 3), self.most_steps))
            return
        time = self.thin * math.sqrt(held**2 - _THINNED_HOLD) if self.thin > 1 else held
        wanted = min(time / _CHEAP_AIM, max(3, time / _DEAR_AIM))
        if self.settings.least_ess:
            allowed = self.settings.draws / (_MARGIN * self.settings.least_ess)
            if time > allowed:
                wanted = max(wanted, time / math.sqrt(max(allowed**2 - _THINNED_HOLD, 0.5)))
        most = max(self.most_steps // self.inner, 1)
        self.thin = self.settings.thin or min(math.ceil(wanted), most)
        if self.is_joint and time > _HOPELESS:
            self._couple()
            self.thin = self.settings.thin or 1
        elif self._may_change_move and self._are_tilts_slower(time):
            self._take_trajectories()
        elif self._may_change_move and time > _STICKY:
            if self.walk is None and not self.settings.thin:
                self.thin = min(self.thin, _FIRST_HELPED_THIN)
            self.walk = "hit_and_run"

    def learn_from_pilot(self, run: Run) -> bool:
        """Set the effort, and return whether another pilot is needed."""
        if self.pull_shares:
            assert run.shift is not None and self.pull is not None
            self.pull = self.pull + self.pull_shares.pop(0) * np.nan_to_num(run.shift)
            if np.abs(run.shift).max() > _SMALL_SHIFT and self.pull_shares:
                return True
            self.pull_shares = []
        if self.is_hopeless:
            return False
        if not self.tilts:
            if (held := self.settings.num_chains * DRAWS_PER_CALL / run.ess.min()) > _DEAR_LIMIT:
                self._space_for(held)
            return False
        before = self.steps
        # The least sticky area shows the joint move, and the rest lag by their own moves.
        lag = run.held.max() / run.held.min()
        self.inner = min(math.ceil(self.inner * lag / _CHEAP_AIM), _MOST_INNER)
        self._space_for(run.held.min() * min(lag, _CHEAP_AIM))
        is_unsure = self.tilts and run.held.max() > _PILOT_LIMIT and self.steps > before
        return bool(self.pull_shares) or is_unsure

    def record(self, run: Run) -> bool:
        """Keep a full run. Return whether it fell short, and more effort is to be had."""
        settings = self.settings
        fresh = settings.draws / run.held
        if self.walk and not (self.tilts and self.shape.merged):
            fresh = run.ess  # a walk always moves a little
        self.draws = Draws(run.statistics, fresh, run.gave_up, self._by_unit(run.mean_weights))
        if self.is_rough and run.gave_up.max() > _MOST_ROUGH_FAILURES and not self.is_hopeless:
            self.is_rough = False
            return True

        reached = min(fresh.min(), run.ess.min()) if settings.least_ess else fresh.min()
        limit = _DEAR_LIMIT if self.steps > 2 else _CHEAP_LIMIT
        wanted = max(settings.draws / (limit if self.tilts else _WALK_LIMIT), settings.least_ess)
        is_spent = self.is_hopeless or _MARGIN * self.steps > self.most_steps
        if reached >= wanted or settings.thin or is_spent:
            return False
        if self.pull is not None and run.shift is not None:
            self.pull = self.pull + np.nan_to_num(run.shift)
        before, tilted = self.thin, self.tilts
        self._space_for(settings.draws / min(reached, settings.draws))
        if self.tilts == tilted:
            self.thin = max(self.thin, before + 1)
        return True

    def _by_unit(self, mean_weights: Floats | None) -> Floats | None:
        """Put each area's weights in their places among all the pooled units."""
        if mean_weights is None:
            return None
        table = np.zeros((self.shape.areas, len(self.group.model.values)))
        for row, area, weights in zip(table, self.group.areas, mean_weights, strict=True):
            units = np.unique(area.alpha.units)
            row[units] = weights[: len(units)]
        return table
