"""`gpumap selftest` passes on a sound device, and fails on one that rounds otherwise."""

import json
import re
import threading
from functools import partial
from pathlib import Path

import pytest

from gpumap.cli.main import main
from gpumap.selftest import full, quick, stages
from gpumap.selftest.runs import can_compare_bits
from gpumap.selftest.stages import Finding, Outcome, Report, Stage

pytestmark = pytest.mark.skipif(not can_compare_bits(), reason="needs fused multiply-add")


@pytest.fixture(autouse=True)
def with_the_standard_map_alone(monkeypatch):
    monkeypatch.setattr(quick, "_CHECKED", {"standard-map-island": ["auto"]})
    monkeypatch.setattr(quick, "_PORTRAIT_SHAPES", {"cpu": (3, 3), "cuda": (5, 5)})
    monkeypatch.setattr(full, "preset_names", lambda: ["standard-map", "stadium"])
    monkeypatch.setattr(full, "_RESUMED", "standard-map")
    monkeypatch.setattr(full, "_TIMED", [])


def planted_build():
    """One kind of product in the device's code rounds before its sum."""
    from harness.cuda import host_build

    fused = r"fma\.rn\.f(\d+)\s+(\S+), (\S+), (\S+), (\S+);"
    apart = r"{ .reg .f\1 %part; mul.rn.f\1 %part, \3, \4; add.rn.f\1 \2, %part, \5; }"
    return partial(host_build.build_from_ptx, change=partial(re.sub, fused, apart))


def full_selftest(status):
    assert main(["selftest", "--full", "-o", "report.json"]) == status
    report = json.loads(Path("report.json").read_text())
    assert report["passed"] == (status == 0)
    return {stage["name"]: stage for stage in report["stages"]}


def test_a_sound_device_passes_and_is_timed(gpu, monkeypatch):
    monkeypatch.setattr(full, "_TIMED", [full.shrunk("standard-map", 9)])
    found = full_selftest(0)
    for precision in ("double", "single"):
        assert "the same bits on both" in found[f"standard-map, {precision}"]["text"]
        assert found[f"stop and resume, cuda, {precision}"]["outcome"] == "ok"
    timings = [x for name, x in found.items() if name.startswith("time of")]
    assert len(timings) == 2 and all(0 < x["kernel_seconds"] < x["whole_seconds"] for x in timings)


def test_a_planted_change_of_rounding_fails(stand_in, monkeypatch, capsys):
    stand_in(build=planted_build())
    monkeypatch.setattr(full, "preset_names", lambda: ["standard-map"])
    found = full_selftest(1)
    assert found["reference orbits, cuda"]["outcome"] == "ok", "only the bits can show it"
    for precision in ("double", "single"):
        assert found[f"standard-map, {precision}"]["outcome"] == "failed"
    assert "selftest FAILED: standard-map" in capsys.readouterr().out


@pytest.mark.slow
@pytest.mark.parametrize("preset", full.preset_names())
def test_flushed_subnormal_numbers_raise_no_false_alarm(preset, stand_in):
    """The executed PTX flushes them, as a GPU does."""
    from harness.cuda import host_build

    stand_in(build=host_build.build_from_ptx)
    finding = full._preset(preset, "single", True, threading.Event())
    assert finding.outcome is Outcome.OK, finding.text


@pytest.mark.slow
def test_the_quick_selftest_compares_the_back_ends(stand_in, capsys):
    stand_in()
    assert main(["selftest"]) == 0
    out = capsys.readouterr().out
    assert "cuda against cpu ok" in out and out.count("in the kernels") == out.count("in all") == 2
    assert out.count("the same bits") == len(quick.INTEGRATORS) - 1
    stand_in(build=planted_build())
    assert main(["selftest"]) == 1 and "FAILED: other bits" in capsys.readouterr().out


def test_each_stage_is_written_as_it_ends_and_none_can_hold_the_others_up(monkeypatch):
    monkeypatch.setattr(stages, "_GRACE_SECONDS", 0)
    path, released = Path("report.json"), threading.Event()

    def outcomes():
        return [x["outcome"] for x in json.loads(path.read_text())["stages"]]

    def stops_when_told(cancel):
        cancel.wait()
        raise KeyboardInterrupt

    report = Report(path, {}, 600)
    report.run(
        [
            Stage("slow timing", stops_when_told, 0, must_end=False),
            Stage("hung", lambda _: released.wait(), 0),
            Stage("broken", lambda _: 1 / 0, 600),
            Stage("last", lambda _: Finding(Outcome.OK, str(len(outcomes()))), 600),
        ]
    )
    assert outcomes() == ["out of time", "out of time", "failed", "ok"]
    assert report.content["stages"][-1]["text"] == "3" and report.has_hung_stage
    assert not report.finish() and report.failures == ["hung", "broken"]
    released.set()


def test_a_report_never_replaces_another_kind_of_file(capsys):
    Path("run.toml").write_text("[model]\n")
    assert main(["selftest", "--full", "-o", "run.toml"]) == 2
    assert "would replace a run file" in capsys.readouterr().err
