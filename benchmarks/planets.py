"""Planetary systems against REBOUND and heyoka's N-body model, on one core."""

from collections.abc import Iterator
from functools import partial
from itertools import chain
from typing import Any

import heyoka
import numpy as np
from matplotlib.figure import Figure

from benchmarks.report import (
    RATIO_HEADER,
    against,
    kernel_seconds,
    on_one_core,
    picture_path,
    print_table,
    seconds_of,
    turns,
    typical,
)
from gpumap.planets.schemes import SCHEMES
from harness.rebound_systems import JUPITER, SATURN, STAR, simulation

GIANTS = [
    STAR,
    JUPITER,
    SATURN,
    {"m": 4.4e-5, "a": 19.19, "e": 0.047, "inc": 0.013, "omega": 2.98, "M": 2.48},
    {"m": 5.2e-5, "a": 30.07, "e": 0.009, "inc": 0.031, "omega": 0.78, "M": 4.54},
]
SYSTEMS, T_MAX, STEP, CHECKS = 16, 4e4, 2.0, 50


def _source(count: int) -> dict[str, Any]:
    bodies = [*GIANTS[: count - 1], GIANTS[count - 1] | {"a": "a"}]
    axis = GIANTS[count - 1]["a"]
    return {
        "model": {"bodies": bodies, "parameters": {"a": axis}},
        "grid": {"axes": {"a": [axis, 1.001 * axis, SYSTEMS]}},
        "run": {"t_max": T_MAX, "saturation": False},
    }


def _rebound(count: int, integrator: str, step: float) -> tuple[float, float]:
    """Seconds, and the worst energy error."""
    sim, seconds, errors = simulation(GIANTS[:count]), 0.0, []
    sim.integrator, sim.dt = integrator, step
    sim.init_megno(seed=1)
    energy = sim.energy()
    for time in np.linspace(0, T_MAX, CHECKS + 1)[1:]:
        seconds += seconds_of(partial(sim.integrate, time, exact_finish_time=0))
        errors.append(abs(sim.energy() / energy - 1))
    return seconds, max(errors)


def _heyoka(tolerance: float) -> tuple[float, float]:
    """In batch mode, and without a deviation vector, which is in its favour."""
    sim, batch = simulation(GIANTS[:3]), heyoka.recommended_simd_size()
    masses = [body.m for body in sim.particles]
    state = np.array([[*body.xyz, *body.vxyz] for body in sim.particles]).reshape(-1, 1)
    integrator = heyoka.taylor_adaptive_batch(
        heyoka.model.nbody(3, masses=masses),
        state.repeat(batch, axis=1),
        tol=tolerance,
        fast_math=True,
    )
    energy = heyoka.cfunc(
        [heyoka.model.nbody_energy(3, masses=masses)], [x for x, _ in integrator.sys]
    )
    seconds, energies = 0.0, [energy(integrator.state)[0, 0]]
    for time in np.linspace(0, T_MAX, CHECKS + 1)[1:]:
        seconds += seconds_of(partial(integrator.propagate_until, time))
        energies.append(energy(integrator.state)[0, 0])
    return seconds / batch, abs(np.array(energies) / energies[0] - 1).max()


def _ours(scheme: str, step: float) -> tuple[float, float]:
    result = on_one_core(_source(3), scheme=scheme, step=step, dt=8)
    return result.attrs["compute_seconds"] / SYSTEMS, result["energy_error"].max()


def _draw() -> None:
    curves = {x: [partial(_ours, x, h) for h in (8, 4, 2, 1)] for x in SCHEMES}
    curves["WHFast"] = [partial(_rebound, 3, "whfast", h) for h in (8, 4, 2, 1)]
    curves["IAS15"] = [partial(_rebound, 3, "ias15", 1.0)]
    curves["heyoka, no vector"] = [partial(_heyoka, x) for x in (1e-6, 1e-9, 1e-12, 1e-15)]
    figure = Figure(figsize=(7, 4.6), layout="constrained")
    ax = figure.subplots()
    for number, (name, points) in enumerate(curves.items()):
        seconds, errors = np.transpose([min(point() for _ in range(2)) for point in points])
        ax.loglog(
            errors,
            1e3 * seconds,
            "o-" if name in SCHEMES else "s--",
            color=f"C{number}",
            label=name,
        )
    ax.set(
        xlabel="worst relative energy error",
        ylabel="ms a system",
        title=f"Sun, Jupiter and Saturn with MEGNO, to t = {T_MAX:g}",
    )
    ax.legend(fontsize="small", frameon=False, ncols=2)
    figure.savefig(picture_path("planets-time-against-error"), dpi=90)


def _ratios(count: int) -> Iterator[list[str]]:
    """A busy machine slows our kernel more than WHFast, so the best turns are given too."""
    contestants = {
        "ours": partial(kernel_seconds, _source(count), scheme="saba1", step=STEP, dt=STEP),
        "theirs": lambda: _rebound(count, "whfast", STEP)[0],
    }
    rounds = turns(contestants, 201)
    best = {name: min(times[name] for times in rounds) for name in contestants}
    for kind, times in (("median", typical(rounds)), ("best", best)):
        ours, theirs = (1e9 * x * STEP / T_MAX for x in (times["ours"] / SYSTEMS, times["theirs"]))
        what = f"`saba1` against WHFast, {count} bodies, {kind} turn"
        yield against(f"{what} ({ours:.0f} and {theirs:.0f} ns a step)", theirs / ours, 10)


def main() -> None:
    print_table(
        "Planetary systems, with MEGNO at every step", RATIO_HEADER, chain(*map(_ratios, (3, 5)))
    )
    _draw()
