PYTHON ?= python3
PREFIX ?= /usr/local
BIN := .venv/bin
# The last release.
REVISION ?= 349a087

# Modules are compiled at their first import, and not again in each daemon that the tests start.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint bench avx512 install check-compatibility check-service

## Two real daemons on a sample graph, or on your own: make demo FILES="a.csv b.csv"
demo: .venv/has-base
	$(BIN)/pplpd demo $(FILES)

test: lint
	tests/programs.sh .venv
	$(BIN)/pytest -q -n 4 --dist worksteal

lint: .venv/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

bench: .venv/has-bench avx512
	$(BIN)/python -m benchmarks.speed

## A daemon from REVISION and one from this tree answer each other.
check-compatibility: .venv/has-dev
	$(BIN)/python -m checks.compatibility $(REVISION)

## Install, use and upgrade the service in a virtual machine. Needs root, debootstrap and QEMU.
check-service: .venv/has-dev
	$(BIN)/python -m checks.service $(REVISION)

## The vector path. It brings Intel's compiler runtime, whose licence is proprietary.
avx512: .venv/has-avx512

## The service: make install [PREFIX=/usr/local] [DESTDIR=staging] [EXTRAS=avx512]
install:
	PREFIX="$(PREFIX)" DESTDIR="$(DESTDIR)" EXTRAS="$(EXTRAS)" systemd/install.sh

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || \
		{ echo "pplpd needs Python 3.11 or later: make PYTHON=python3.12 ..." >&2; exit 1; }
	$(PYTHON) -m venv .venv

.venv/has-base: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --no-compile --editable .
	@touch $@

.venv/has-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --no-compile --editable '.[$*]'
	@touch $@
