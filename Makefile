PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/.installed
PIP_INSTALL := $(BIN)/pip install --quiet --constraint constraints.txt $(PIP_FLAGS)
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/pytest --numprocesses auto --dist worksteal --benchmark-disable

.PHONY: install demo tools test lint bench bench-service test-full checked-build test-indices test-checked \
	test-aarch64 test-firmware test-mutation test-system

install: $(INSTALLED)

$(BIN)/pip:
	$(PYTHON) -m venv .venv

$(INSTALLED): pyproject.toml constraints.txt | $(BIN)/pip
	$(PIP_INSTALL) --editable '.[all]'
	touch $@ $@-demo

$(INSTALLED)-demo: pyproject.toml constraints.txt | $(BIN)/pip
	$(PIP_INSTALL) --editable '.[report]'
	touch $@

demo: $(INSTALLED)-demo
	mkdir -p out
	$(BIN)/packrank simulate --trace out/wltc.csv
	$(BIN)/packrank report out/wltc.csv --output out/wltc.html

tools:
	tests/firmware/install-tools
	tests/report/install-tools
	tests/monitor/install-tools

test: install tools
	$(PYTEST)

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: install
	$(BIN)/pytest tests/benchmarks

bench-service: install
	$(BIN)/python -m tests.benchmarks.service_memory
	$(BIN)/python -m tests.benchmarks.service_deadlines
	$(BIN)/python -m tests.benchmarks.service_monitor

test-full: install tools
	$(PYTEST) --full -rP

# With every index in the compiled code checked. A C function that cannot raise only reports its error.
CHECKED := PACKRANK_COMPILED=checked $(PYTEST) -W error::pytest.PytestUnraisableExceptionWarning

checked-build: install
	$(BIN)/python -m firmware_bridge.compiled # first, as the two builds share the units that turn no check off
	PACKRANK_COMPILED=checked CC="'$(CURDIR)/tests/compiled/unoptimised-cc'" $(BIN)/python -m firmware_bridge.compiled

test-indices: checked-build
	$(CHECKED) tests/compiled/test_edges.py

test-checked: checked-build
	$(CHECKED) --full tests/compiled/test_edges.py tests/engines tests/mpc tests/control tests/real_packs/test_any_pack.py

test-aarch64: install
	PATH="$(CURDIR)/$(BIN):$$PATH" tests/compiled/replay-on-aarch64

test-mutation: install
	tests/firmware/install-tools
	$(PIP_INSTALL) mutmut
	$(BIN)/python -m tests.mutation node
	$(BIN)/python -m tests.mutation gateway

test-firmware: install
	tests/firmware/install-tools
	$(BIN)/pytest tests/firmware

test-system: install
	tests/system/run
