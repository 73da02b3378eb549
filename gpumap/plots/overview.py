"""Chooses the overview's panels. It leads with what the run was made for."""

from collections.abc import Callable, Sequence

import numpy as np

from gpumap.inputs.cells import cell_count
from gpumap.numerics.feature import Feature
from gpumap.plots.coordinates import varying_names
from gpumap.plots.single import VALUES
from gpumap.results.census import census_of
from gpumap.results.classify import Classifier
from gpumap.results.reader import Store
from gpumap.status import Status

MAX_PANELS = 24
HISTOGRAM_OF = "histogram of "
"""The overview asks for a histogram so. No dataset and no formula begins like this."""
_PROBED_ROWS = 1000
_LISTED_VALUES = 3
_FEW_EXITS, _MANY_EXITS = 0.02, 0.2
"""Exits get panels above the first share of the cells. Above the second, the choice between the
user's own events is what the run is about."""


def in_pairs(fields: Sequence[str]) -> list[str]:
    """Return the panels for two columns, in which an indicator stands beside its saturation time.
    Its histogram fills a gap before it."""
    found: list[str] = []
    for field in fields:
        if len(found) % 2 and f"{field}_t_sat" in fields:
            found.append(HISTOGRAM_OF + field)
        found.append(field)
    return found


def _has_no_plane(store: Store) -> bool:
    """Whether the cells are scattered in more than two dimensions. A picture over two of those says
    little, and it says that once."""
    grid = store.run.grid
    if set(grid.continuous_axes) - set(grid.repeat_axes):
        return False
    some = {
        x: slice(None, None, n // _PROBED_ROWS + 1) for x, n in zip(grid.axis_names, grid.shape)
    }
    return len(varying_names(store, some)) > 2


def _indicator_panels(store: Store) -> list[str]:
    settings = store.settings
    fields = []
    has_no_plane = _has_no_plane(store)
    for indicator in sorted(settings.indicators, key=lambda x: x.name not in settings.saturation):
        if has_no_plane and not indicator.report.is_distribution:
            has_values = (~np.isnan(store.read(indicator.name, x)) for x in store.blocks(8))
            fields += [HISTOGRAM_OF + indicator.name] * any(x.any() for x in has_values)
            continue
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
    spectra = [x.name for x in store.settings.indicators if x.axis]
    spectra = [x for x in spectra if len(store.scales[store.dimensions[x][-1]]) > _LISTED_VALUES]
    histories = [name for name, x in store.datasets.items() if x.axes[-1:] == ("time",)]
    return [*clouds, *spectra, *histories, VALUES]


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
