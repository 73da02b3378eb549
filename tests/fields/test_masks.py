"""What gpumap reads is what netCDF4 reads."""

import warnings
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray

from gpumap import InputError
from tests.fields.products import EAST, NORTH, data_of, warnings_of, write
from tests.support import seeds

CALENDARS = ["standard", "gregorian", "proleptic_gregorian", "julian", "noleap", "365_day",
             "all_leap", "360_day", "NOLEAP", "THIRTY_DAY_MONTHS"]  # fmt: skip
STEPS = {"days": 86400, "hours": 3600, "DAYS": 86400, "minutes": 60, "seconds": 1, "day": 86400}
REFERENCES = ["1950-01-01", "1-1-1 00:00:0.0", "2000-01-01T00:00:00Z", "1900-01-01 00:00:00.0"]
PLANE = {"lat": (np.arange(4.0), NORTH), "lon": (np.arange(5.0), EAST)}


def random_variable(random, shape, kinds):
    """Return the stored numbers, their attributes, and where a mark is that netCDF4 declines."""
    kind, attributes = np.dtype(random.choice(kinds)), {}
    is_whole = kind.kind != "f"
    is_unsigned = kind.kind == "i" and kind.itemsize < 4 and random.random() < 0.25
    meant = np.dtype(f"u{kind.itemsize}") if is_unsigned else kind
    top = min(np.iinfo(meant).max - 9, 10**6) if is_whole else 50
    low = 5 if meant.kind == "u" else -top
    numbers = random.uniform(low, top, shape).astype(meant).view(kind)

    def scatter(mark):
        where = random.random(shape) < 0.08
        numbers[where] = mark
        return where

    if is_unsigned:
        attributes["_Unsigned"] = "true"
    precision = random.choice([np.float32, np.float64])
    if random.random() < (0.7 if is_whole else 0.15):
        attributes["scale_factor"] = precision(random.choice([-1, 1, 1]) * random.uniform(0.01, 2))
    if random.random() < (0.4 if is_whole else 0.1):
        attributes["add_offset"] = precision(random.uniform(-30, 300))
    if random.random() < 0.6:
        attributes["_FillValue"] = kind.type(1 if is_whole else random.choice([1e20, np.nan, -999]))
        scatter(attributes["_FillValue"])
    if random.random() < 0.5 and ("_FillValue" not in attributes or is_whole):
        scatter(netCDF4.default_fillvals[kind.str[1:]])
    if random.random() < 0.5:
        limits = np.array([low + 0.1 * (top - low), 0.9 * top]).astype(meant).view(kind)
        choices = {"valid_range": limits}, {"valid_min": limits[0]}, {"valid_max": limits[1]}
        attributes |= choices[random.integers(3)]
    declined = np.zeros(shape, bool)
    if random.random() < 0.6:
        mark = 3 if is_whole else -9.99e33
        forms = [kind.type(mark), np.float64(mark), str(mark), np.array([mark, 2], kind)]
        attributes["missing_value"] = forms[random.integers(4)]
        scatter(mark)
        declined = numbers == kind.type(mark)
    return numbers, attributes, declined


@pytest.mark.parametrize("seed", seeds(150, 3000))
def test_any_layout_reads_as_netcdf4_reads_it(seed):
    random = np.random.default_rng(seed)
    kind = random.choice(["NETCDF4", "NETCDF4_CLASSIC", "NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA"])
    step = random.choice(list(STEPS))
    since = f"{step} {'SINCE' if step.isupper() else 'since'} {random.choice(REFERENCES)}"
    counts = np.cumsum(random.integers(1, 4, 4)) + random.integers(0, 20000)
    time = {"units": since, "calendar": str(random.choice(CALENDARS))}
    axes = {
        "time": (counts.astype(random.choice(["i4", "f4", "f8"])), time),
        "depth": (np.array([0.5, 10, 50], "f4"), {"units": "m"}),
        "lat": (np.linspace(-10, 10, 5), NORTH),
        "lon": (np.arange(6, dtype="f4") + random.integers(-170, 170), EAST),
    }
    stored = list(map(str, random.permutation(list(axes))))
    directions = {name: random.choice([1, -1]) for name in stored}
    axes = {name: (axes[name][0][:: directions[name]], axes[name][1]) for name in stored}
    kinds = ["i1", "i2", "i2", "i4", "f4", "f4", "f8"] + ["u1", "u2", "i8"] * (kind == "NETCDF4")
    shape = [len(points) for points, _ in axes.values()]
    numbers, attributes, declined = random_variable(random, shape, kinds)
    write("sea.nc", axes, {"u": (numbers, attributes)}, str(kind), stored[0] if seed % 2 else None)

    with netCDF4.Dataset("sea.nc") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        expected = np.where(declined, np.nan, file["u"][:].astype(float).filled(np.nan))
    expected = expected[tuple(slice(None, None, directions[name]) for name in stored)]
    names = list(map(str, random.permutation(["time", "lat", "lon"])))
    expected = expected.transpose([stored.index(x) for x in ("depth", *names)])[1]
    entry = {"file": "sea.nc", "variable": "u", "axes": names, "select": {"depth": 9}}
    data = data_of(entry)
    np.testing.assert_array_equal(data.held, expected)
    seconds = data.coordinates[names.index("time")].points
    np.testing.assert_array_equal(seconds, (counts - counts[0]) * STEPS[step])

    if "_Unsigned" not in attributes and np.ndim(attributes.get("missing_value")) == 0:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            array = xarray.load_dataset("sea.nc", decode_times=False).u
        found = data_of({"values": array, "axes": names, "select": {"depth": 9}}).held
        np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-4)


def plane(numbers, **attributes):
    file = write("sea.nc", PLANE, {"u": (numbers, attributes)})
    return {"file": file, "variable": "u", "axes": ["lat", "lon"]}


def test_unsigned_bytes_have_an_unsigned_range():
    numbers = np.array([0, 100, 200, 250, 251], "u1").view("i1")
    entry = plane(numbers, _Unsigned="true", valid_range=np.int8([0, -6]))
    for own in entry, xarray.load_dataset("sea.nc").u:
        np.testing.assert_array_equal(data_of(own).held[0], [0, 100, 200, 250, np.nan])


def test_nceps_range_in_unpacked_units_does_not_mask_all():
    packing = {"scale_factor": np.float32(0.01), "add_offset": np.float32(202.66)}
    numbers = np.int16([-20266, -19266, 32766, -21266, 0])
    entry = plane(
        numbers, valid_range=np.float32([-125, 160]), missing_value=np.int16(32766), **packing
    )
    for own in entry, xarray.load_dataset("sea.nc").u:
        expected = [0, 10, np.nan, -10, np.nan]
        np.testing.assert_allclose(data_of(own).held[0], expected, atol=1e-4)


def test_a_range_that_netcdf4_declines_is_warned_of():
    entry = plane(np.float32([0, 1, 2, 77, 1]), valid_range=np.float64([-2.1, 2.1]))
    assert data_of(entry).held.max() == 77
    assert "-2.1 to 2.1, are TAKEN as data" in warnings_of(entry)


def test_a_range_that_arithmetic_has_outdated_masks_nothing():
    plane(np.linspace(0, 1, 20).reshape(4, 5), valid_range=[-3.0, 3.0])
    with xarray.set_options(keep_attrs=True):
        by_hand = xarray.load_dataset("sea.nc").u * 100
    assert not np.isnan(data_of(by_hand).held).any()
    assert "are TAKEN as data" in warnings_of(by_hand)


@pytest.mark.parametrize("kind", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA"])
@pytest.mark.parametrize("unlimited", [None, "lat"])
def test_a_netcdf3_file_is_damaged_exactly_if_it_has_lost_data(kind, unlimited):
    write("sea.nc", PLANE, {"u": (np.int16([1, 2, 3, 4, 257]), {})}, kind, unlimited)
    whole, entry = Path("sea.nc").read_bytes(), {"variable": "u", "axes": ["lat", "lon"]}
    end = whole.rindex(b"\x01\x01") + 2
    Path("cut.nc").write_bytes(whole[:end])
    assert data_of(entry | {"file": "cut.nc"}).held[-1, -1] == 257
    for length in (end - 1, 40):
        Path("cut.nc").write_bytes(whole[:length])
        with pytest.raises(InputError, match="its end is missing"):
            data_of(entry | {"file": "cut.nc"})
