PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo live test lint wheel bench install libiio test-tools

install: .venv/installed

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	touch $@ .venv/installed

demo: .venv/installed
	$(BIN)/hil demo

live: .venv/installed-view
	$(BIN)/hil demo --live

libiio:
	@sh .ci/install-packages libiio0 libiio-utils

test-tools:
	@sh .ci/install-packages libiio0 libiio-utils gcc libc6-dev gcc-avr avr-libc arduino-core-avr \
		libsimavr-dev libelf-dev chromium libhamlib-utils nec2c

test:
	@$(MAKE) --no-print-directory -j3 --output-sync lint wheel test-tools
	$(BIN)/python -m compileall -q hil drivers calibration
	@# One worker more than the cores, since many tests wait on an emulator.
	$(BIN)/pytest --numprocesses $$($(BIN)/python -c 'import os; print(min(8, os.cpu_count() + 1))') --dist worksteal

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

wheel:
	bash .ci/check-wheel $(PYTHON)

bench: .venv/installed-bench libiio
	@sh .ci/install-packages nec2c
	$(BIN)/python -m benchmarks $(ONLY)
