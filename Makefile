PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/.installed

.PHONY: install demo test lint bench bench-service test-full test-firmware test-system

install: $(INSTALLED)

$(INSTALLED): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[all]'
	touch $@

demo: install
	mkdir -p out
	$(BIN)/packrank simulate --trace out/wltc.csv
	$(BIN)/packrank report out/wltc.csv --output out/wltc.html

test: install
	tests/firmware/install-tools
	tests/report/install-tools
	tests/monitor/install-tools
	$(BIN)/pytest --numprocesses auto --dist worksteal --benchmark-disable

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: install
	$(BIN)/pytest tests/benchmarks/test_step_speed.py tests/benchmarks/test_scaling.py tests/benchmarks/test_codec_speed.py

bench-service: install
	$(BIN)/python -m tests.benchmarks.service_memory
	$(BIN)/python -m tests.benchmarks.service_deadlines
	$(BIN)/python -m tests.benchmarks.service_monitor

test-full: install
	$(BIN)/pytest tests/real_packs --full --numprocesses auto -rP

test-firmware: install
	tests/firmware/install-tools
	$(BIN)/pytest tests/firmware

test-system: install
	tests/system/run
