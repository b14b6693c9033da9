PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/.installed

.PHONY: install demo test lint bench test-firmware test-system

install: $(INSTALLED)

$(INSTALLED): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[all]'
	touch $@

demo: install
	$(BIN)/packrank simulate

test: install
	tests/firmware/install-tools
	$(BIN)/pytest --numprocesses auto --dist worksteal --benchmark-disable

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: install
	$(BIN)/pytest tests/benchmarks/test_step_speed.py

test-firmware: install
	tests/firmware/install-tools
	$(BIN)/pytest tests/firmware

test-system: install
	$(BIN)/pytest tests/system
