"""The commands and their flags.

The flags of settings come from their declarations. Those are slow to import, so only a command that
has such flags asks for them, and `gpumap --help` is instant.
"""

import argparse
import re
from typing import TYPE_CHECKING, Any, NoReturn

from gpumap.errors import InputError, suggestion
from gpumap.version import __version__

if TYPE_CHECKING:
    from gpumap.settings.declaration import Setting

_COMMANDS_WITH_FEATURES = ("run", "plan", "extend", "plot", "orbit", "periodic", "kernel")


class _Once(argparse.Action):
    """Stores a flag's value, and notes the flag if that replaces another value."""

    def __call__(self, _: Any, namespace: Any, values: Any, flag: str | None = None) -> None:
        earlier = getattr(namespace, self.dest)
        if flag and earlier is not self.default and earlier != values:
            vars(namespace).setdefault("repeated_flags", []).append(flag)
        setattr(namespace, self.dest, values)


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a flag is added.
        super().__init__(allow_abbrev=False, **options)
        self.register("action", None, _Once)
        # Lets values such as -1e-3 and -0.1,0,0.5 follow a flag.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see {self.prog} --help")


def _add_setting(parser: Any, setting: "Setting[Any]") -> None:
    from gpumap.inputs.schema import plain_text

    first_sentence = re.split(r"\.(?: |$)", plain_text(setting.help))[0].replace('"', "")
    form: dict[str, Any] = (
        {"metavar": setting.flag} if setting.flag else {"action": argparse.BooleanOptionalAction}
    )
    text = first_sentence[0].lower() + first_sentence[1:].replace("%", "%%")
    parser.add_argument(f"--{setting.key.replace('_', '-')}", help=text, **form)


def flagged_settings() -> "list[Setting[Any]]":
    from gpumap.inputs.settings import DECLARED

    return [setting for setting in DECLARED.values() if setting.flag is not None]


def _picture_names() -> list[str]:
    from gpumap.catalogue import FEATURES

    return list(
        dict.fromkeys(
            x
            for kind in FEATURES
            for x in (*kind.report_class.pictures, *kind.report_class.derived_fields)
        )
    )


def _add_source(parser: argparse.ArgumentParser, settings: "list[Setting[Any]]") -> None:
    parser.add_argument("source", metavar="RUN.toml", help="a run file, or a preset's name")
    group = parser.add_argument_group("overrides of the run file")
    for setting in settings:
        _add_setting(group, setting)
    _add_pairs(group, "--axis", "NAME=FIRST,LAST,COUNT", "an axis; two ends keep its count")
    _add_pairs(
        group, "--fix", "NAME=VALUE", "a fixed value of the grid, or one in place of an axis"
    )
    _add_pairs(group, "--parameter", "NAME=VALUE", "a parameter of the model")
    group.add_argument("--energy", metavar="E", help="the grid's energy")
    group.add_argument("--seed", metavar="N", help="the seed of the grid's random starts")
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


def _add_run(parser: argparse.ArgumentParser, settings: "list[Setting[Any]]") -> None:
    _add_source(parser, settings)
    parser.add_argument("-o", "--output", metavar="OUT.h5", help="default: the run's name with .h5")
    parser.add_argument(
        "--keep-state", action="store_true", help="let a later extend go on from the end"
    )
    _add_execution(parser)
    _add_thresholds(parser)


def _add_over(parser: argparse.ArgumentParser) -> None:
    text = "reduce these axes by min, max, mean (the default), median, std or a percentile"
    _add_pairs(parser, "--over", "AXES[=HOW]", text)


def _add_plot(plot: argparse.ArgumentParser, pictures: list[str]) -> None:
    plot.add_argument("result", metavar="OUT.h5")
    plot.add_argument("-o", "--output", metavar="FIG.png", help="a PNG, PDF or SVG file")
    others = [*pictures, "resonance", "survival", "chaotic_share", "unstable_share", "disagreement"]
    _add_pairs(plot, "--field", "FIELD", f"a dataset, a formula, or {', '.join(others)} or share")
    _add_pairs(plot, "--at", "AXIS=VALUES", "where to cut an axis; K=1,2,3 gives three panels")
    _add_over(plot)
    for axis in "xy":
        plot.add_argument(f"--{axis}", metavar="FORMULA", help="scatter the cells over this")
    plot.add_argument("--histogram", action="store_true", help="the distribution, by verdict")
    plot.add_argument("--order", metavar="N", help="of the resonances (default: 6)")
    plot.add_argument("--orbits", metavar="FILE.npz", help="mark these periodic orbits")
    plot.add_argument("--manifolds", action="store_true", help="and draw their saddles' manifolds")
    _add_thresholds(plot)
    look = plot.add_argument_group("the look")
    look.add_argument("--limits", nargs=2, metavar=("LOW", "HIGH"), help="a linear colour scale")
    look.add_argument("--log", action=argparse.BooleanOptionalAction, help="a scale of logarithms")
    look.add_argument("--cmap", metavar="NAME", help="a matplotlib colour map")
    look.add_argument("--color", metavar="NAME", help="of curves, marks and a section's points")
    for words in ("title", "xlabel", "ylabel"):
        look.add_argument(f"--{words}", metavar="TEXT", help='your own, or "" for none')
    look.add_argument(
        "--mark", action="append", nargs="+", metavar="X", help="mark a point: X Y [TEXT]"
    )
    look.add_argument("--no-legend", action="store_true", help="draw no legend")
    look.add_argument("--no-colorbar", action="store_true", help="draw no colour bar")
    look.add_argument("--dpi", help="dots per inch (default: 300; 200 for a PNG of several panels)")


def _build(with_features: bool) -> tuple[_Parser, dict[str, _Parser]]:
    settings, pictures = (flagged_settings(), _picture_names()) if with_features else ([], [])
    parser = _Parser(
        prog="gpumap",
        description="Phase-space portraits: maps of chaos indicators from a formula.",
        epilog="Start with: gpumap run henon-heiles",
    )
    parser.add_argument("--version", action="version", version=f"gpumap {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)

    def command(name: str, text: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=text, description=text)

    _add_run(command("run", "compute a portrait, or resume an unfinished one"), settings)
    _add_run(command("plan", "show what run would do, why, and how long it would take"), settings)

    extend = command("extend", "carry a run on to a later time")
    extend.add_argument("result", metavar="OUT.h5")
    extend.add_argument("--t-max", metavar="T", required=True, help="the new end time")
    for setting in (x for x in settings if x.may_change):
        _add_setting(extend, setting)
    _add_execution(extend)

    _add_plot(command("plot", "draw a result, finished or not"), pictures)

    export = command("export", "write a result as a table, with one row a cell")
    export.add_argument("result", metavar="OUT.h5")
    export.add_argument("-o", "--output", metavar="OUT.csv", help="default: the result's name")
    _add_pairs(export, "--field", "FORMULA", "a column, in place of all; or resonance or survival")
    _add_over(export)
    export.add_argument("--order", metavar="N", help="of the resonances (default: 6)")
    export.add_argument("--force", action="store_true", help="replace another table")

    orbit = command("orbit", "one orbit: indicator curves, spectrum and Poincare section")
    _add_source(orbit, settings)
    orbit.add_argument("--state", nargs="+", metavar="X", help="the initial state, as 0,0.1,0.4,0")
    _add_pairs(orbit, "--at", "AXIS=VALUE", "a point of the grid (default: its middle)")
    orbit.add_argument("--direction", type=int, choices=(1, -1, 0), help="of the crossings")
    orbit.add_argument("--bits", metavar="N", help="also give the final state to N bits")
    orbit.add_argument("-o", "--output", metavar="FIG.png", help="default: NAME-orbit.png")
    orbit.add_argument("--field", metavar="PANEL", help="draw only this panel, such as megno")
    orbit.add_argument("--data", metavar="FILE.npz", help="also save the curves and points")
    orbit.add_argument("--no-plot", action="store_true", help="skip the figure")

    periodic = command("periodic", "find periodic orbits, with the grid's cells as seeds")
    _add_source(periodic, settings)
    periodic.add_argument("--periods", metavar="1-8", required=True, help="iterations or crossings")
    periodic.add_argument("-o", "--output", metavar="FILE.npz", help="default: NAME-orbits.npz")
    periodic.add_argument("-q", "--quiet", action="store_true", help="no progress or notices")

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
    _add_source(command("kernel", "print the CUDA source of a run"), settings)
    selftest = command(
        "selftest", "check each available back end against reference orbits, and time it"
    )
    selftest.add_argument(
        "--full", action="store_true", help="check every preset too, within five minutes"
    )
    selftest.add_argument("-o", "--output", metavar="REPORT.json", help="where --full reports")
    return parser, commands.choices


def parse_arguments(words: list[str]) -> argparse.Namespace:
    parser, commands = _build(bool(words) and words[0] in _COMMANDS_WITH_FEATURES)
    if words and not words[0].startswith("-") and words[0] not in commands:
        raise InputError(f"unknown command {words[0]!r}; {suggestion(words[0], commands)}")
    arguments, unknown = parser.parse_known_args(words)
    if unknown:
        flags = re.findall(r"--[\w-]+", commands[arguments.command].format_help())
        hint = suggestion(unknown[0], flags) if unknown[0].startswith("-") else "see --help"
        raise InputError(f"unexpected argument {unknown[0]!r}; {hint}")
    return arguments
