"""The commands and their flags. This imports nothing heavy, so that --help is instant."""

import argparse
import re
from typing import Any, NoReturn

from gpumap.errors import InputError, suggestion
from gpumap.version import __version__

SETTING_FLAGS = {
    "t_max": ("T", "the time to integrate to"),
    "t_start": ("T", "the time of the initial states; above --t-max, a flow runs backward"),
    "transient": ("T", "the time of motion alone before the indicators start"),
    "dt": ("DT", "the time between samples, or auto"),
    "scales": ("auto", "measure deviations in each variable's own size"),
    "max_step": ("H", "the longest step"),
    "indicators": ("NAME", "such as li,megno,gali4; none for the motion alone"),
    "integrator": ("NAME", "auto, dopri8, bulirsch-stoer, taylor, symplectic or wisdom-holman"),
    "tolerance": ("TOL", "the error of a step; for symplectic, of the energy"),
    "step": ("H", "a fixed step for symplectic or wisdom-holman"),
    "scheme": ("NAME", "for wisdom-holman: saba1 to saba4, or aba1064"),
    "precision": ("NAME", "double or single"),
    "window": ("N", "the samples in each window of a frequency analysis"),
    "observable": ("FORMULA", "what dig averages"),
    "ld_power": ("P", "the exponent in ld"),
    "backend": ("NAME", "auto, cpu or cuda"),
    "threads": ("N", "CPU threads (default: all cores)"),
    "deviations": ("KIND", "auto, canonical, oblique or natural"),
    "gali_method": ("NAME", "qr or svd"),
    "record_every": ("T", "also keep the indicators at these intervals"),
}
EXTEND_FLAGS = ("threads", "backend")


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a flag is added.
        super().__init__(allow_abbrev=False, **options)
        # Lets values such as -1e-3 and -0.1,0,0.5 follow a flag.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see {self.prog} --help")


def _add_source(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("source", metavar="RUN.toml", help="a run file, or a preset's name")
    group = parser.add_argument_group("overrides of the run file")
    for key, (metavar, text) in SETTING_FLAGS.items():
        group.add_argument(f"--{key.replace('_', '-')}", metavar=metavar, help=text)
    group.add_argument(
        "--saturation", action=argparse.BooleanOptionalAction, help="freeze saturated indicators"
    )
    group.add_argument(
        "--early-exit", action=argparse.BooleanOptionalAction, help="stop saturated orbits"
    )
    _add_pairs(group, "--parameter", "NAME=VALUE", "a parameter of the model")
    group.add_argument("--energy", metavar="E", help="the grid's energy")
    group.add_argument("--shape", metavar="NxM", help="the points along each axis, such as 101x51")


def _add_pairs(parser: Any, flag: str, metavar: str, text: str) -> None:
    parser.add_argument(flag, action="append", default=[], metavar=metavar, help=text)


def _add_thresholds(parser: argparse.ArgumentParser) -> None:
    _add_pairs(parser, "--threshold", "NAME=VALUE", "the border of chaos: a number or formula of t")
    parser.add_argument("--thresholds", metavar="paper", help="report the paper's thresholds too")


def _add_execution(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--force", action="store_true", help="replace what is there")
    parser.add_argument("--no-plot", action="store_true", help="skip the overview PNG")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")
    parser.add_argument("-q", "--quiet", action="store_true", help="no progress or notices")


def _build() -> tuple[_Parser, dict[str, _Parser]]:
    parser = _Parser(
        prog="gpumap",
        description="Phase-space portraits: maps of chaos indicators from a formula.",
        epilog="Start with: gpumap run henon-heiles",
    )
    parser.add_argument("--version", action="version", version=f"gpumap {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)

    def command(name: str, text: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=text, description=text)

    run = command("run", "compute a portrait, or resume an unfinished one")
    _add_source(run)
    run.add_argument("-o", "--output", metavar="OUT.h5", help="default: the run's name with .h5")
    run.add_argument("--keep-state", action="store_true", help="allow a later extend")
    _add_execution(run)
    _add_thresholds(run)

    extend = command("extend", "carry a run made with --keep-state on to a later time")
    extend.add_argument("result", metavar="OUT.h5")
    extend.add_argument("--t-max", metavar="T", required=True, help="the new end time")
    for key in EXTEND_FLAGS:
        extend.add_argument(f"--{key}", metavar=SETTING_FLAGS[key][0], help=SETTING_FLAGS[key][1])
    _add_execution(extend)

    plot = command("plot", "draw a result, finished or not")
    plot.add_argument("result", metavar="OUT.h5")
    plot.add_argument("-o", "--output", metavar="FIG.png", help="a PNG, PDF or SVG file")
    plot.add_argument(
        "--field", help="a dataset, or footprint, ratios, ld_gradient, disagreement or share"
    )
    plot.add_argument("--order", metavar="N", default=6, help="of a footprint's resonances")
    _add_pairs(plot, "--at", "AXIS=VALUE", "where to cut an axis that is not shown")
    for axis in "xy":
        plot.add_argument(f"--{axis}", metavar="FIELD", help="scatter the cells over this field")
    plot.add_argument("--limits", nargs=2, metavar=("LOW", "HIGH"), help="a linear colour scale")
    plot.add_argument("--cmap", metavar="NAME", help="a matplotlib colour map")
    plot.add_argument("--dpi", default=150, help="dots per inch (default: 150)")
    _add_thresholds(plot)

    orbit = command("orbit", "one orbit: indicator curves, spectrum and Poincare section")
    _add_source(orbit)
    orbit.add_argument("--state", nargs="+", metavar="X", help="the initial state, as 0,0.1,0.4,0")
    _add_pairs(orbit, "--at", "AXIS=VALUE", "a point of the grid (default: its middle)")
    orbit.add_argument("--section", metavar="SURFACE", help='such as "x = 0"')
    orbit.add_argument("--direction", type=int, choices=(1, -1), help="of the crossings")
    orbit.add_argument("--bits", metavar="N", help="also give the final state to N bits")
    orbit.add_argument("-o", "--output", metavar="FIG.png", help="default: NAME-orbit.png")
    orbit.add_argument("--data", metavar="FILE.npz", help="also save the curves and points")
    orbit.add_argument("--no-plot", action="store_true", help="skip the figure")

    check = command("check", "compute a sample of a result's cells again, by another method")
    check.add_argument("result", metavar="OUT.h5")
    check.add_argument("--cells", metavar="N", default=200, help="how many (default: 200)")
    command("explore", "click through a result in a window").add_argument(
        "result", metavar="OUT.h5"
    )
    command("new", "print a commented run file").add_argument("preset", metavar="PRESET")
    info = command("info", "list models, presets and devices, or summarise a result")
    info.add_argument("result", metavar="OUT.h5", nargs="?")
    _add_thresholds(info)
    _add_source(command("kernel", "print the CUDA source of a run"))
    command("selftest", "check each available back end against reference orbits, and time it")
    return parser, commands.choices


def parse_arguments(words: list[str]) -> argparse.Namespace:
    parser, commands = _build()
    if words and not words[0].startswith("-") and words[0] not in commands:
        raise InputError(f"unknown command {words[0]!r}; {suggestion(words[0], commands)}")
    arguments, unknown = parser.parse_known_args(words)
    if unknown:
        flags = re.findall(r"--[\w-]+", commands[arguments.command].format_help())
        hint = suggestion(unknown[0], flags) if unknown[0].startswith("-") else "see --help"
        raise InputError(f"unexpected argument {unknown[0]!r}; {hint}")
    return arguments
