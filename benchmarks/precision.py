"""Single against double precision: the chaotic shares, and what `check` says."""

from collections.abc import Iterator

import gpumap
from benchmarks.report import print_table
from gpumap.api.sources import resolve
from gpumap.inputs import library
from harness.run_files import shrunk


def _rows() -> Iterator[list[object]]:
    for name in library.preset_names():
        document = shrunk(name, 100 if resolve(name, None, {}).system.is_map else 50)
        try:
            single = gpumap.run(document, precision="single", progress=False)
        except gpumap.InputError as error:
            yield [name, str(error).partition(": ")[2].partition(";")[0], ""]
            continue
        results = gpumap.run(document, progress=False), single
        shares = [f"{x.chaotic_share():.1%}" for x in results if "verdict" in x]
        yield [name, " and ".join(shares), "yes" if single.check() else "NO"]


def main() -> None:
    header = [
        "preset",
        "chaotic in double and single",
        "`check` stands",
    ]
    print_table("Single precision", header, _rows())
