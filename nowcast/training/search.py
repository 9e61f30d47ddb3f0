"""A search space over dotted settings, and Optuna's choice of the next point in it."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Self

import numpy as np
import optuna
from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution, IntDistribution
from pydantic import model_validator

from nowcast.core.errors import NowcastError
from nowcast.core.settings import Settings
from nowcast.training.dotted import setting

_RANDOM_TRIALS = 5  # Optuna's ten would be most of a study in which each trial takes minutes.


class Range(Settings):
    low: int | float
    high: int | float
    log: bool = False

    @model_validator(mode="after")
    def _spans_something(self) -> Self:
        if self.low >= self.high:
            raise ValueError("low must be less than high")
        if self.log and self.low <= 0:
            raise ValueError("a log range needs a low above 0")
        return self


Space = dict[str, Range | list[Any]]


def parse_space(sections: Sequence[Any], owner: str) -> Space:
    """The space of these ``search`` sections, of which a later one overrides an earlier. Null removes a setting."""
    given = {key: value for section in sections for key, value in _entries(section or {}, "search")}
    space: Space = {}
    for place, value in given.items():
        key = place.removeprefix("search.")
        if value is None:
            continue
        if place == "search" or not value or not isinstance(value, Mapping | list | tuple):
            raise NowcastError(
                f"{owner}: {place} is {value!r}. Under search, give each setting a list of choices, or a range such "
                "as {low: 1e-4, high: 1e-2, log: true}."
            )
        space[key] = Range.parse(value, f"{owner}, {place}") if isinstance(value, Mapping) else list(value)
    return space


def default_space(fit: str) -> Space:
    """For a configuration without a ``search`` section; ``fit`` names the section with the optimiser's settings."""
    return {
        f"{fit}.learning_rate": Range(low=3e-4, high=1e-2, log=True),
        f"{fit}.weight_decay": Range(low=1e-3, high=0.3, log=True),
    }


def _entries(section: Any, place: str) -> Iterator[tuple[str, Any]]:
    if isinstance(section, Mapping) and (place == "search" or not section.keys() & Range.model_fields.keys()):
        for name, inner in section.items():
            yield from _entries(inner, f"{place}.{name}")
    else:
        yield place, section


def propose(space: Space, start: Mapping[str, Any], trials: Sequence[Mapping[str, Any]], seed: int) -> dict[str, Any]:
    """The next trial's settings, by the Parzen estimator. The first takes those of ``start`` that lie in the space.

    They depend on the seed and the earlier trials alone, so a resumed study goes on as if it had never stopped.
    """
    distributions = {key: _distribution(values) for key, values in space.items()}
    sampler_seed = int(np.random.SeedSequence([seed, len(trials)]).generate_state(1)[0])
    verbosity = optuna.logging.get_verbosity()
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    try:
        sampler = optuna.samplers.TPESampler(seed=sampler_seed, n_startup_trials=_RANDOM_TRIALS)
        study = optuna.create_study(sampler=sampler)
        for trial in trials:
            # A failure counts as the worst loss, or the sampler would keep returning to where training diverges.
            loss = np.inf if trial["validation_loss"] is None else trial["validation_loss"]
            point = _point(space, trial["settings"])
            study.add_trial(optuna.trial.create_trial(params=point, distributions=distributions, value=loss))
        if not trials:
            study.enqueue_trial(_point(space, {key: setting(start, key) for key in space}))
        chosen = study.ask(distributions).params
    finally:
        optuna.logging.set_verbosity(verbosity)
    return {key: values[chosen[key]] if isinstance(values, list) else chosen[key] for key, values in space.items()}


def _distribution(values: Range | list[Any]) -> BaseDistribution:
    if isinstance(values, list):
        return CategoricalDistribution(range(len(values)))  # By position, as a choice may itself be a list.
    if isinstance(values.low, int) and isinstance(values.high, int):
        return IntDistribution(values.low, values.high, log=values.log)
    return FloatDistribution(values.low, values.high, log=values.log)


def _point(space: Space, settings: Mapping[str, Any]) -> dict[str, Any]:
    point = {}
    for key, values in space.items():
        if isinstance(values, list):
            if settings[key] in values:
                point[key] = values.index(settings[key])
        elif settings[key] is not None and values.low <= settings[key] <= values.high:
            point[key] = settings[key]
    return point
