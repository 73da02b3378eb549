"""What users may call things."""

import re
from typing import Any

from gpumap.errors import InputError, quoted
from gpumap.formula.functions import RESERVED
from gpumap.formula.tokens import SUPERSCRIPTS, normal_name
from gpumap.settings import values

_RESERVED = ("t", "pi", *RESERVED)


def checked_name(value: Any) -> str:
    written = values.text(value).strip()
    name = normal_name(written)
    if not re.fullmatch(r"[^\W\d]\w{0,63}", name) or set(written) & set(SUPERSCRIPTS):
        raise InputError(f"{quoted(written)} is no name: use letters, digits and _, a letter first")
    if name in _RESERVED:
        raise InputError(f"'{name}' has a fixed meaning in formulas; choose another name")
    return name
