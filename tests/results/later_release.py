"""Changes of the kind that a later release makes, for the time of one test."""

from dataclasses import replace

import numpy as np

from gpumap.inputs import library, settings
from gpumap.numerics.datasets import Dataset
from gpumap.observers.indicators.megno import MegnoReport
from gpumap.settings.rules import Rules

EXTRA = "megno_twice"


def _longest_step(reading):
    return None if reading.system.is_map else 0.37


DEFAULTS = {"early_exit": False, "saturation": False, "max_step": _longest_step}


def add_dataset_to_megno(monkeypatch):
    """The summary, the warnings and the overview all want the new dataset."""
    datasets = MegnoReport.datasets

    def with_extra(self, settings, design):
        return datasets(self, settings, design) | {EXTRA: Dataset("twice MEGNO", logarithmic=True)}

    def read_out(self, orbits):
        return {EXTRA: np.full(len(orbits.lost), 4.0)}

    def about_extra(self, result):
        yield f"the largest {EXTRA} is {result.read(EXTRA).max():g}"

    monkeypatch.setattr(MegnoReport, "datasets", with_extra)
    monkeypatch.setattr(MegnoReport, "read_out", read_out)
    monkeypatch.setattr(MegnoReport, "summary_lines", about_extra)
    monkeypatch.setattr(MegnoReport, "warnings", about_extra)
    monkeypatch.setattr(MegnoReport, "overview", lambda self, result: [EXTRA])


def flip_defaults(monkeypatch):
    """Settings get other defaults, among them one that had none, and so does a rule."""
    for key, default in DEFAULTS.items():
        monkeypatch.setitem(vars(settings.DECLARED[key]), "default", default)
    read_settings = settings.read_settings

    def with_other_rules(*arguments):
        return replace(read_settings(*arguments), rules=Rules(has_verdict=False))

    monkeypatch.setattr(settings, "read_settings", with_other_rules)


def change_preset(monkeypatch, name, *replacements):
    """Each replacement is a pair of the old text and the new."""
    preset_text = library.preset_text
    text = preset_text(name)
    for old, new in replacements:
        assert old in text
        text = text.replace(old, new)
    monkeypatch.setattr(library, "preset_text", lambda x: text if x == name else preset_text(x))
