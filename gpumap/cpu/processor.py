"""The processor that kernels are compiled for. Both builds must agree on it.

It is the one that numba would choose, and numba's environment variables change it. Asking numba
would import it, which takes longer than a whole quick build.
"""

import os
from functools import cache
from typing import NamedTuple

from llvmlite import binding

_BETTER_WITHOUT_AVX = ("corei7-avx", "core-avx-i", "sandybridge", "ivybridge", "nocona")


class Processor(NamedTuple):
    triple: str
    name: str
    features: str
    """As LLVM lists them: "+avx,-avx512f"."""

    @property
    def is_x86(self) -> bool:
        return self.triple.startswith("x86_64")

    @property
    def is_arm(self) -> bool:
        return self.triple.startswith(("aarch64", "arm64"))

    @property
    def machine_options(self) -> dict[str, str]:
        """The arguments for LLVM's target machine."""
        options = {"cpu": self.name, "features": self.features}
        if self.is_x86 and "linux" in self.triple:
            # The large code model, which is the default, takes two instructions for a constant.
            return options | {"reloc": "pic", "codemodel": "small"}
        return options | {"reloc": "static"} if self.is_x86 else options


def _detected_features(name: str) -> str:
    try:
        features = binding.get_host_cpu_features()
    except RuntimeError:
        return ""
    usual = "0" if name in _BETTER_WITHOUT_AVX else "1"
    if os.environ.get("NUMBA_ENABLE_AVX", usual) == "0":
        features.update({x: False for x in features if x.startswith("avx")})
    return str(features.flatten())


@cache
def processor() -> Processor:
    name = os.environ.get("NUMBA_CPU_NAME", binding.get_host_cpu_name())
    features = os.environ.get("NUMBA_CPU_FEATURES")
    if features is None:
        features = "" if name.lower() == "generic" else _detected_features(name)
    return Processor(binding.get_process_triple(), name, features)
