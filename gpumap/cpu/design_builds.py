"""The builds of the kernel that advances the orbits of a design."""

from dataclasses import fields
from functools import partial
from typing import Any

from gpumap.cpu.builds import Builds
from gpumap.cpu.machine_code import PrintedCode
from gpumap.drivers.kernel_design import KernelDesign


def _described(design: KernelDesign) -> Any:
    system = design.system
    model = (
        type(system),
        system.kind,
        system.usual_events,
        system.size,
        [node.key for node in system.formulas],
        [(index, node.key) for index, node in system.periods],
        [node.key for node in (*system.events, *system.extras, *system.followed)],
        (len(system.events), system.seams, system.tilts, system.resets, system.section),
        (system.lengths, system.has_arrays, system.sequence),
    )
    rest = [getattr(design, x.name) for x in fields(design) if x.name not in ("system", "host")]
    return model, rest, design.host and _described(design.host)


def printed_design(design: KernelDesign) -> PrintedCode:
    from gpumap.cpu.compiler import printed
    from gpumap.cpu.shell import advance, registers_per_value

    return printed(lambda: advance(design), registers_per_value(design), design.precision)


def builds_of(design: KernelDesign, is_large: bool = False) -> Builds:
    return Builds(_described(design), partial(printed_design, design), is_large)
