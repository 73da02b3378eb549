"""Chooses the overview's panels. It leads with what the run was made for."""

import numpy as np

from gpumap.inputs.cells import cell_count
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
    settings, fields = store.settings, []
    for indicator in sorted(settings.indicators, key=lambda x: x.name not in settings.saturation):
        name, times = indicator.name, f"{indicator.name}_t_sat"
        saturates = name in settings.saturation and any(
            np.isfinite(store.read(times, cells)).any() for cells in store.blocks()
        )
        fields += [name, *[times] * saturates]
    return fields


def _of_one_orbit(classifier: Classifier, leading: list[str]) -> list[str]:
    """A single number is no picture, so those share a table."""
    store = classifier.store
    clouds = [x for x in leading if x in store.job.datasets and store.job.datasets[x].axes]
    histories = [f"{x}_history" for x in store.settings.names if f"{x}_history" in store.dimensions]
    curves = [x.name for x in store.settings.indicators if x.is_distribution]
    return [*clouds, *histories, *curves, VALUES]


def overview_fields(classifier: Classifier) -> list[str]:
    store, settings, census = classifier.store, classifier.settings, census_of(classifier.store)
    leading = [x for feature in store.job.features for x in feature.leading_panels(store)]
    if cell_count(store.run.grid) == 1:
        return _of_one_orbit(classifier, leading)[:MAX_PANELS]
    escaped = census.statuses[Status.ESCAPED] / cell_count(store.run.grid)
    exits = [str(store.own("event"))] * (len(census.events) > 2 or -1 not in census.events)
    exits = [*exits, "t_end"] * bool(store.own("event") and escaped > _FEW_EXITS)
    tells_chaos = census.tells_chaos
    is_uniform = max(census.verdicts.values(), default=0) == census.verdicts.total()
    is_telling = census.has_telling_verdict and not (leading and is_uniform)
    verdict = [classifier.own] if classifier.own and is_telling else []
    has_own_exits = store.system.has_own_events and len(store.system.event_names) > 1
    is_about_exits = has_own_exits and escaped > _MANY_EXITS
    fields = [
        *leading,
        *exits
        * ((tells_chaos and is_about_exits) or (not settings.indicators and not settings.outputs)),
        *[*verdict, *exits] * tells_chaos,
        *_indicator_panels(store),
        *(x for feature in store.job.features for x in feature.overview(store)),
        *exits,
        *verdict,
        *["share"] * bool(classifier.reported and store.job.design.history),
    ]
    plain = ["final_state", *{"energy_error"} & set(store.dimensions)]
    return list(dict.fromkeys(fields))[:MAX_PANELS] or plain
