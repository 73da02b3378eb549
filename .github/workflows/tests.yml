name: tests

on: [push, pull_request]

permissions:
  contents: read

jobs:
  linux:
    runs-on: ubuntu-latest
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: .ci/run

  # The other tests need POSIX signals, /proc, or NVRTC and g++.
  others:
    strategy:
      fail-fast: false
      matrix:
        os: [macos-latest, windows-latest]
    runs-on: ${{ matrix.os }}
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.12"
      - run: python -m pip install -e ".[test]"
      - run: gpumap selftest
      - run: >
          pytest -n auto
          tests/formula/test_formula.py
          tests/inputs/test_tables.py
          tests/integrators/test_integrators.py
          tests/observers/test_frequencies.py
          tests/observers/test_indicators.py
          tests/observers/test_scales.py
          tests/observers/test_stages.py
          tests/observers/test_verdict.py
          tests/planets/test_planets.py
          tests/product/test_reference.py
          tests/results/test_released.py
          tests/results/test_result.py
          tests/running/test_check.py::test_the_command_tells_good_runs_from_bad
