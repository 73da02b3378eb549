"""Chooses the overview's panels. It leads with what the run was made for."""

from collections.abc import Callable

import numpy as np

from gpumap.inputs.cells import cell_count
from gpumap.numerics.feature import Feature
from gpumap.plots.single import VALUES
from gpumap.results.census import census_of
from gpumap.results.classify import Classifier
from gpumap.results.reader import Store
from gpumap.status import Status

MAX_PANELS = 24
_FEW_EXITS, _MANY_EXITS = 0.02, 0.2
"""Exits get panels above the first share of the cells. Above the second, the choice between the
user's own events is what the run is about."""


def _indicator_panels(store: Store) -> list[str]:
    settings = store.settings
    fields = []
    for indicator in sorted(settings.indicators, key=lambda x: x.name not in settings.saturation):
        fields.append(indicator.name)
        times = f"{indicator.name}_t_sat"
        has_times = indicator.name in settings.saturation and times in store.dimensions
        if has_times and any(np.isfinite(store.read(times, x)).any() for x in store.blocks()):
            fields.append(times)
    return fields


def _features_panels(store: Store, ask: Callable[[Feature], list[str]]) -> list[str]:
    """A feature may ask for a dataset that it has gained since the run began."""
    features = store.job.features
    pictures = [name for feature in features for name in feature.report.pictures]
    derived = [
        name
        for feature in features
        for name, field in feature.report.derived_fields.items()
        if field.source in store.dimensions
    ]
    known = {*store.dimensions, *pictures, *derived}
    return [name for name in store.from_features(ask) if name.partition("[")[0] in known]


def _exit_panels(store: Store, escaped: float) -> list[str]:
    event = store.own("event")
    if not event or escaped <= _FEW_EXITS:
        return []
    events = census_of(store).events
    # The code -1 stands for no event. With it and one event, the map of times tells all.
    is_telling = len(events) > 2 or -1 not in events
    return [event, "t_end"] if is_telling else ["t_end"]


def _of_one_orbit(classifier: Classifier, leading: list[str]) -> list[str]:
    """A single number is no picture, so those share a table."""
    store = classifier.store
    clouds = [x for x in leading if x in store.datasets and store.datasets[x].axes]
    histories = [f"{x}_history" for x in store.settings.names if f"{x}_history" in store.dimensions]
    curves = [x.name for x in store.settings.indicators if x.report.is_distribution]
    return [*clouds, *histories, *curves, VALUES]


def overview_fields(classifier: Classifier) -> list[str]:
    store = classifier.store
    settings = classifier.settings
    census = census_of(store)
    leading = _features_panels(store, lambda feature: feature.report.leading_panels(store))
    if cell_count(store.run.grid) == 1:
        return _of_one_orbit(classifier, leading)[:MAX_PANELS]
    escaped = census.statuses[Status.ESCAPED] / cell_count(store.run.grid)
    exits = _exit_panels(store, escaped)
    tells_chaos = census.tells_chaos
    is_uniform = max(census.verdicts.values(), default=0) == census.verdicts.total()
    is_telling = census.has_telling_verdict and not (leading and is_uniform)
    verdict = [classifier.own] if classifier.own and is_telling else []
    has_own_exits = store.system.has_own_events and len(store.system.event_names) > 1
    is_about_exits = has_own_exits and escaped > _MANY_EXITS
    measures_nothing = not settings.indicators and not settings.outputs
    is_about_shares = len(store.shape) > 2 and store.run.grid.share_axes and is_telling
    fields = [
        *(["share"] if is_about_shares else []),
        *leading,
        *(exits if (tells_chaos and is_about_exits) or measures_nothing else []),
        *([*verdict, *exits] if tells_chaos else []),
        *_indicator_panels(store),
        *_features_panels(store, lambda feature: feature.report.overview(store)),
        *exits,
        *verdict,
        *(["share"] if classifier.reported and store.job.design.history else []),
    ]
    plain = ["final_state", *{"energy_error"} & set(store.dimensions)]
    return list(dict.fromkeys(fields))[:MAX_PANELS] or plain
