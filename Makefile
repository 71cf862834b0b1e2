PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo live test bench install libiio test-tools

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

test: .venv/installed-dev test-tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	bash .ci/check-wheel $(BIN)/python
	$(BIN)/pytest --numprocesses auto --maxprocesses 8 --dist worksteal

bench: .venv/installed-bench libiio
	@sh .ci/install-packages nec2c
	$(BIN)/python -m benchmarks $(ONLY)
