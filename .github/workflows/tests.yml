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
          pytest -n auto tests/test_formula.py tests/test_indicators.py tests/test_integrators.py
          tests/test_reference.py tests/test_released.py tests/test_result.py tests/test_tables.py
          tests/test_verdict.py tests/test_planets.py tests/test_frequencies.py
