"""The value of each rule and setting for a stored run that does not name it.

Such a run was stored before the rule or the setting existed, or by a release that left out whatever
was at its default. So these values never change, whatever becomes of the defaults. A new rule or
setting adds its line here, with the value that gives the behaviour from before it.
"""

from typing import Any

RULES: dict[str, Any] = {
    "has_verdict": True,
    "needs_lasting_growth": True,
    "fewest_radians": 60.0,
    "is_independent_of_units": True,
    "checks_sampled_extremes": True,
    "keeps_values_at_exit": True,
    "lets_shadow_leave": True,
    "maps_keep_volume": True,
    "has_oblique_vectors": False,
    "keeps_small_digits": False,
    "tells_growth_from_chaos": False,
    "tests_labels": False,
    "mends_borders": False,
    "counts_all_turns": False,
    "may_interpolate": False,
    "widest_symplectic_step": 1.0,
    "compensates_single": False,
    "gives_up_at_poles": False,
    "reads_as_downloaded": False,
    "reads_as_published": False,
    "tells_drift_from_chaos": False,
}
"""The rules of format 5. Earlier formats differ from them as formats.py says."""

SETTINGS: dict[str, Any] = {
    "t_max": None,
    "t_start": 0,
    "transient": 0,
    "dt": "auto",
    "record_every": None,
    "early_exit": True,
    "scales": None,
    "deviations": "auto",
    "precision": "double",
    "tolerance": 1e-12,
    "max_step": None,
    "backend": "auto",
    "threads": None,
    "indicators": [],
    "saturation": True,
    "thresholds": {},
    "integrator": "auto",
    "outputs": {},
    "section": None,
    "attractors": False,
    "attractor_section": None,
    "step": None,
    "scheme": None,
    "fallback": None,
    "rli_offset": 1e-10,
    "ssn_bins": 1000,
    "ssn_range": None,
    "gali_method": "qr",
    "ld_power": 0.5,
    "signals": None,
    "balance": None,
    "window": None,
    "observable": None,
    "step_limit": "auto",
    "audit": True,
    "sampling": None,
    "fli_over": None,
    "accuracy": "full",
    "follow": "all",
}
"""None stands for no value, and not for the default."""
