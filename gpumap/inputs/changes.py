"""The same run, changed: other axes, values, energy or parameters, and all else as it was."""

import re
from dataclasses import dataclass
from typing import Any

from gpumap.errors import InputError, located, quoted
from gpumap.settings import values

_FLAGS = {
    "axes": "--axis",
    "shape": "--shape",
    "fixed": "--fix",
    "energy": "--energy",
    "parameters": "--parameter",
    "seed": "--seed",
}


@dataclass(frozen=True)
class Changes:
    """Each is as the user gave it, or None."""

    axes: Any = None
    shape: Any = None
    fixed: Any = None
    energy: Any = None
    parameters: Any = None
    seed: Any = None
    are_flags: bool = False

    @property
    def given(self) -> list[str]:
        return [name for name in _FLAGS if getattr(self, name) is not None]

    def __bool__(self) -> bool:
        return bool(self.given)

    def place(self, name: str) -> str:
        """Return what the user calls this argument."""
        return _FLAGS[name] if self.are_flags else name

    def table(self, name: str) -> dict[str, Any]:
        with located(self.place(name)):
            return {} if (given := getattr(self, name)) is None else values.table(given)


def _count_of(axis: Any) -> Any:
    if not hasattr(axis, "keys"):
        is_array = hasattr(axis, "__array__") or isinstance(axis, range)
        return len(axis) if is_array and len(axis) != 3 else values.listed(axis)[-1]
    return (
        len(values.listed(axis["values"]))
        if "values" in axis
        else axis.get("allowed", axis.get("count"))
    )


def _with_count(name: str, axis: Any, count: Any) -> Any:
    if hasattr(axis, "keys") and "values" not in axis:
        return {**axis, "allowed" if "allowed" in axis else "count": count}
    if isinstance(axis, list | tuple):
        return [*axis[:2], count]
    if values.number(count) != values.number(_count_of(axis)):
        raise InputError(f"the axis {quoted(name)} lists its values; give their number")
    return axis


def _is_two_ends(axis: Any) -> bool:
    return isinstance(axis, list | tuple) and len(axis) == 2


def _new_axis(name: str, axis: Any, old: Any) -> Any:
    """Two ends alone keep the old axis's count and scale."""
    if not _is_two_ends(axis):
        return axis
    if old is None:
        raise InputError(f"{quoted(name)} is a new axis; give its first, last and count")
    scale = {"scale": old["scale"]} if hasattr(old, "keys") and "scale" in old else {}
    return {"first": axis[0], "last": axis[1], "count": _count_of(old), **scale}


def _reshaped(axes: dict[str, Any], shape: Any, given: dict[str, Any]) -> dict[str, Any]:
    is_text = isinstance(shape, str)
    is_one = not is_text and not hasattr(shape, "__iter__")
    counts = re.split(r"[x×,]", shape.lower()) if is_text else [shape] if is_one else list(shape)
    if len(counts) != len(axes):
        raise InputError(f"the grid has {len(axes)} axes, and {quoted(shape)} has {len(counts)}")
    for name, count in zip(axes, counts):
        has_own = name in given and not _is_two_ends(given[name])
        if has_own and values.number(_count_of(given[name])) != values.number(count):
            raise InputError(f"the axis {quoted(name)} is given another count; give only its ends")
    return {
        name: _with_count(name, axis, count) for (name, axis), count in zip(axes.items(), counts)
    }


def changed_grid(table: dict[str, Any], changes: Changes) -> dict[str, Any]:
    """Return the changed [grid] table. A name may move between the axes and the fixed values."""
    if not changes:
        return table
    new_axes, new_fixed, parameters = map(changes.table, ("axes", "fixed", "parameters"))
    table = table | ({} if changes.seed is None else {"seed": changes.seed})
    with located("grid"):
        axes, fixed = (values.table(table.pop(key, {})) for key in ("axes", "fixed"))
    if new_axes and ({"states", "file"} & table.keys()):
        raise InputError(f"{changes.place('axes')}: this grid is a table, which has no axes")
    held = new_fixed | ({} if changes.energy is None else {"energy": changes.energy})
    for name in (*new_axes, *held):
        if (name in new_axes) + (name in held) + (name in parameters) > 1:
            raise InputError(f"{quoted(name)} is changed twice; give it once")
    for name, value in parameters.items():
        if name in axes:
            raise InputError(
                f"{changes.place('parameters')}: the grid sets {quoted(name)} along an axis; "
                f"hold it with {changes.place('fixed')}"
            )
        if name in fixed:
            fixed[name] = value
    with located(changes.place("axes")):
        axes |= {name: _new_axis(name, x, axes.get(name)) for name, x in new_axes.items()}
    fixed = {name: x for name, x in fixed.items() if name not in new_axes} | new_fixed
    if changes.energy is not None:
        table["energy"] = changes.energy
    elif "energy" in new_axes:
        table.pop("energy", None)
    if axes and axes.keys() <= held.keys():  # A grid needs an axis, if only of one point.
        name = next(iter(axes))
        (fixed if name in new_fixed else table).pop(name)
        axes = {name: {"values": [held[name]]}}
    else:
        axes = {name: x for name, x in axes.items() if name not in held}
    if changes.shape is not None:
        with located(changes.place("shape")):
            axes = _reshaped(axes, changes.shape, new_axes)
    return {key: x for key, x in (("axes", axes), ("fixed", fixed)) if x} | table
