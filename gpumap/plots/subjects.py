"""What a panel shows: a dataset, a formula or a derived field, perhaps reduced, with its style."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gpumap.errors import InputError
from gpumap.numerics.datasets import Dataset, DerivedField
from gpumap.plots.words import called, spelled, with_unit
from gpumap.results.analysis.codes import kind_of
from gpumap.results.analysis.formula import Formula
from gpumap.results.analysis.marks import RESONANCE, SURVIVAL, quantity_of, share_named
from gpumap.results.analysis.quantity import OfCells, Picks, Quantity, as_box
from gpumap.results.analysis.reduction import Step, reduced
from gpumap.results.analysis.resonances import Families, Resonances
from gpumap.results.analysis.survival import has_saturation_stops
from gpumap.results.census import census_of
from gpumap.results.classify import Classifier
from gpumap.results.reader import Store
from gpumap.status import Status

DISAGREEMENT = "disagreement"
_PLAIN_LABELS = {"energy_error": "energy error", "t_end": "end time"}


def default_index(store: Store, axis: str) -> int:
    """The last time, the first of several numbered or named things, and otherwise the middle."""
    points = store.scales[axis]
    if axis not in store.run.grid.axis_names and points.dtype.kind != "f":
        return 0
    return len(points) - 1 if axis == "time" else len(points) // 2


def derived_fields(store: Store) -> dict[str, DerivedField]:
    """A table's rows have no neighbours, so only a grid has these."""
    features = store.job.features if store.run.grid.continuous_axes else []
    return {name: field for x in features for name, field in x.report.derived_fields.items()}


def styles(store: Store) -> dict[str, Dataset]:
    """How the features want their stored and their derived fields drawn."""
    return {name: x.style for name, x in derived_fields(store).items()} | store.datasets


def _ends_are_exits(store: Store) -> bool:
    """Whether orbits escape, and no other ends early because it has saturated or failed."""
    statuses = census_of(store).statuses
    if not statuses[Status.ESCAPED] or statuses[Status.FAILED]:
        return False
    return not any(has_saturation_stops(store, cells) for cells in store.blocks())


def _ends_are_durations(store: Store) -> bool:
    return store.settings.t_start == 0 and store.settings.direction > 0


def _style_of_durations(store: Store) -> Dataset:
    """A map of t_end shows how long each orbit ran. Its label says so where the two differ."""
    if _ends_are_durations(store):
        return style_of(store, "t_end")
    start = store.settings.t_start
    shift = f" {'−' if start > 0 else '+'} {abs(start):.12g}" if start else ""
    words = "survival time" if _ends_are_exits(store) else "duration"
    label = f"{words} |{called(store.system, 't_end')}{shift}|"
    return Dataset(with_unit(store.system, label, store.units.get("t_end")), logarithmic=True)


def style_of(store: Store, name: str) -> Dataset:
    """Its label is the one for a picture, with the unit."""
    label = _PLAIN_LABELS.get(name, name if name in store.carried else name.replace("_", " "))
    is_log = name in _PLAIN_LABELS
    if name == "t_end":
        is_log = _ends_are_durations(store)
        label = "survival time" if is_log and _ends_are_exits(store) else label
    style = styles(store).get(name, Dataset(label, logarithmic=is_log))
    # A history goes by the label of what it is the history of.
    label = called(
        store.system, name, called(store.system, name.removesuffix("_history"), style.label)
    )
    return style._replace(label=with_unit(store.system, label, store.units.get(name)))


@dataclass
class Subject:
    store: Store
    name: str
    quantity: Quantity
    style: Dataset
    steps: Sequence[Step] = ()
    kind: str | None = None
    """The usual name of a dataset of codes."""
    share: str | None = None
    derived: DerivedField | None = None
    resonances: Resonances | None = None
    tells_chaos: bool = False
    """Whether its colours should say regular or chaotic as the verdict does."""
    held: dict[str, Any] = field(default_factory=dict)
    """What its text picks from a dataset's last axes."""

    @property
    def axes(self) -> tuple[str, ...]:
        return self.quantity.axes

    @property
    def dataset(self) -> str | None:
        return None if self.derived else self.quantity.dataset

    @property
    def is_reduced(self) -> bool:
        return bool(self.steps)

    @property
    def is_survival_time(self) -> bool:
        return self.dataset == "t_end" and all(x.how != "std" for x in self.steps)

    @property
    def shows_duration(self) -> bool:
        """A reduction is of t_end itself, and is drawn as it is exported."""
        return self.dataset == "t_end" and not self.is_reduced

    @property
    def meanings(self) -> dict[int, str]:
        return self.store.flag_meanings[self.kind] if self.kind else {}

    @property
    def is_computed(self) -> bool:
        """Whether only its values tell in which cells it has one."""
        return self.is_reduced or (isinstance(self.quantity, Formula) and not self.quantity.dataset)

    @property
    def shown_despite(self) -> list[Status]:
        """The statuses without indicators whose cells may have a value all the same."""
        if self.kind == "status":
            return list(Status)
        if self.is_computed:
            return [Status.ESCAPED, Status.FAILED, Status.UNFINISHED]
        if self.dataset in ("t_end", "initial_state", *self.store.carried):
            return [Status.ESCAPED, Status.FAILED]
        if self.kind == "cause":
            return [Status.FAILED]
        is_kept = self.dataset == "final_state" or self.kind == "event" or self.style.outlasts_exit
        return [Status.ESCAPED] if is_kept else []

    def is_made_of(self, trait: str) -> bool:
        """Whether one of its datasets has this trait of a `Dataset`."""
        own = (x for name, x in self.store.datasets.items() if name in self.quantity.sources)
        return any(getattr(dataset, trait) for dataset in own)

    @property
    def reduction_words(self) -> list[str]:
        system = self.store.system
        return [
            f"{'' if self.share and not i else step.words + ' '}over "
            + ", ".join(called(system, x) for x in step.over)
            for i, step in enumerate(self.steps)
        ]

    def values(self, picks: Picks, points: list[np.ndarray]) -> np.ndarray:
        """`points` are those along the axes that are left."""
        found = self.quantity.picked(picks)
        return self.derived.compute(found, points) if self.derived else found

    def warnings(self) -> list[str]:
        return self.quantity.warnings()

    def counted(self, picks: Picks) -> np.ndarray:
        return self.quantity.counted(as_box(picks))


def _plain_subject(classifier: Classifier, name: str, order: int) -> Subject:
    store = classifier.store
    if name not in store.dimensions:
        if derived := derived_fields(store).get(name):
            source = Formula(store, derived.source)
            return Subject(store, name, source, style_of(store, name), derived=derived)
        if name == DISAGREEMENT:
            votes = OfCells(store, name, classifier.disagreement)
            return Subject(store, name, votes, Dataset("share of the indicators that say chaotic"))
    pictures = [x for feature in store.job.features for x in feature.report.pictures]
    others = (*derived_fields(store), DISAGREEMENT, SURVIVAL, "share", *pictures)
    quantity = quantity_of(classifier, name, others, order)
    if isinstance(quantity, Families):
        return Subject(store, name, quantity, Dataset(RESONANCE), resonances=quantity.resonances)
    if not isinstance(quantity, Formula):
        share = share_named(store, name)
        label = called(store.system, name, str(share).replace("_", " "))
        if share == "chaotic_share" and census_of(store).statuses[Status.ESCAPED]:
            label += " of the survivors"
        return Subject(store, name, quantity, Dataset(label), share=share)
    if not (dataset := quantity.dataset):
        label = with_unit(store.system, spelled(store.system, name), store.units.get(name))
        return Subject(store, name, quantity, Dataset(label))
    is_judged = dataset in classifier.thresholds and bool(classifier.own)
    return Subject(
        store,
        dataset,
        quantity,
        style_of(store, dataset),
        kind=kind_of(store, dataset),
        tells_chaos=is_judged and census_of(store).has_telling_verdict,
        held={axis: store.scales[axis][i] for axis, i in quantity.places.items()},
    )


def subject_of(
    classifier: Classifier, name: str, steps: Sequence[Step] = (), order: int = 0
) -> Subject:
    """A share without `steps` is taken over all starts, for each energy or parameter."""
    store, grid = classifier.store, classifier.store.run.grid
    subject = _plain_subject(classifier, name, order)
    if subject.share and not steps:
        kept = [x for x in store.parameter_axes if x not in grid.repeat_axes]
        over = grid.repeat_axes or [x for x in grid.axis_names if x not in kept]
        over = over if grid.continuous_axes else list(grid.axis_names[1:])
        if len(over) in (0, len(grid.axis_names)):
            raise InputError(
                f"{name}: name the axes to take it over, from {', '.join(subject.axes)}"
            )
        steps = [Step(tuple(over), "mean")]
    if not steps:
        subject.style = _style_of_durations(store) if subject.shows_duration else subject.style
        return subject
    if subject.derived or subject.resonances:
        raise InputError(f"over: {name} cannot be reduced")
    style = subject.style._replace(categories=None, marks=None)
    if any(step.how == "std" for step in steps):
        style = Dataset(style.label)
    subject.quantity, subject.steps, subject.style = reduced(subject.quantity, steps), steps, style
    return subject
