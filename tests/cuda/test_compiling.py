"""NVRTC compiles the printed source for each architecture, without a device."""

import re

import pytest

from gpumap.api.sources import resolve
from gpumap.cli.main import main
from gpumap.formula.equations import is_separable
from gpumap.inputs import library
from tests.cuda.sources import source_of
from tests.support import ROOT

nvrtc = pytest.importorskip("harness.cuda.nvrtc")


@pytest.mark.slow
@pytest.mark.parametrize("preset", library.models())
def test_nvrtc_optimises_each_model_with_each_integrator(preset):
    """The stand-in has NVRTC compile every kernel that any test runs, but optimises less."""
    system = resolve(preset, None, {}).system
    methods = ["auto"] if system.is_map else ["dopri8", "bulirsch-stoer", "taylor"]
    for integrator in methods + ["symplectic"] * is_separable(system):
        compiled = nvrtc.compile_cubin(source_of(preset, integrator))
        assert nvrtc.parameter_sizes(compiled) == {
            "advance": [8] * 7,
            "pack": [8] * 6,
            "unpack": [8] * 6,
        }


@pytest.mark.parametrize("architecture", [75, 80, 89, 90, 120])
def test_nvrtc_compiles_the_default_run(architecture):
    for integrator in ("dopri8", "symplectic"):
        compiled = nvrtc.compile_cubin(source_of("henon-heiles", integrator), architecture)
        assert f"'advance' for 'sm_{architecture}'" in compiled.log
        assert "warning" not in compiled.log


@pytest.mark.parametrize("integrator", ["dopri8", "symplectic", "taylor"])
def test_default_kernel_uses_no_local_memory(integrator):
    compiled = nvrtc.compile_cubin(source_of("henon-heiles", integrator))
    resources = nvrtc.resources(compiled)
    assert (resources["spills"], resources["stack"]) == (0, 0)
    assert not re.search(r"\b(LDL|STL)\b", nvrtc.disassembly(compiled.cubin))


def test_kernel_command_prints_source_without_users_text(capsys, tmp_path):
    (tmp_path / "run.toml").write_text(
        '[model]\nname = "*/ evil"\nflow = ["-secret*double"]\nvariables = ["double"]\n'
        "parameters = { secret = 2 }\n[grid]\nstates = [[1]]\n[run]\nt_max = 1"
    )
    assert main(["kernel", "run.toml"]) == 0
    source = capsys.readouterr().out
    assert "// frame.py: Frame.renormalise" in source and "const double log_integral_" in source
    assert "secret" not in source and "evil" not in source
    assert nvrtc.compile_cubin(source).cubin.startswith(b"\x7fELF")


def test_hand_written_cuda_is_only_a_shell():
    assert sum(len(x.read_text().splitlines()) for x in (ROOT / "kernels").glob("*.cuh")) < 200


def test_the_compiler_may_take_all_registers_before_it_spills():
    """Left to itself, it gave this kernel 168 registers and more spills."""
    resources = nvrtc.resources(nvrtc.compile_cubin(source_of("milky-way", "dopri8"), 75))
    assert resources["registers"] == 255
