PYTHON ?= python3
FREE_THREADED ?= python3.14t
SECONDS ?= 600
PREFIX ?= /usr/local
BIN := .venv/bin
# The commit of each release, oldest first: 0.1, 0.2 and 0.3.
RELEASES := 349a087 64784ef 217f5f2
REVISION ?= $(RELEASES)

# Modules are compiled at their first import, and not again in each daemon that the tests start.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test prepare-tests test-quick lint bench fuzz avx512 install wheel constraints \
	check-compatibility check-container check-free-threaded check-gateways check-lowest \
	check-proofs check-reading check-service venv-with-uv

## Two real daemons on a sample graph, or on your own: make demo FILES="a.csv b.csv"
demo: .venv/has-base
	$(BIN)/pplpd demo $(FILES)

test: .venv/has-dev
	$(MAKE) --no-print-directory --jobs=2 --output-sync lint prepare-tests
	$(BIN)/pytest -q -n 4 --dist worksteal

# Collecting the tests compiles their libraries, which each of the four workers would do at once.
prepare-tests: .venv/has-dev
	tests/helpers/programs.sh .venv
	$(BIN)/pytest --collect-only -q | tail -n 1

## The tests that start no daemon and no PostgreSQL.
test-quick: .venv/has-dev
	$(BIN)/pytest -q -n auto -m "not slow"

lint: .venv/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

## make bench [GRAPH=edges.txt], which is the graph of the job on real degrees. Needs cc and git.
bench: .venv/has-bench avx512
	$(BIN)/python -m benchmarks.speed

## Coverage-guided fuzzing: make fuzz [SECONDS=600, for each target]. -j runs several at once.
fuzz: $(patsubst tests/fuzz/corpus/%.txt,fuzz-%,$(wildcard tests/fuzz/corpus/*.txt))

fuzz-%: .venv/has-fuzz
	$(BIN)/python -m tests.fuzz.run $* -max_total_time=$(SECONDS)

## A daemon of each release, or of REVISION, and one from this tree answer each other.
check-compatibility: .venv/has-dev
	$(BIN)/python -m tests.system.compatibility $(REVISION)

## The tests, on a free-threaded Python. Needs libpq.
check-free-threaded: .venv/has-dev
	$(BIN)/python -m tests.system.free_threaded $(FREE_THREADED)

## The recipes of docs/gateways.md. Needs root, nginx with its stream module, and OpenSSH.
check-gateways: .venv/has-dev
	$(BIN)/python -m tests.system.gateways

## Build the image on a base of our own, and run it as Docker and Kubernetes would.
## Needs root, debootstrap and buildah.
check-container: .venv/has-dev
	$(BIN)/python -m tests.system.container

## The tests, on the lowest versions that pyproject.toml allows. Use Python 3.11.
check-lowest: .venv/has-dev
	$(BIN)/python -m tests.system.lowest

## The lemmas of docs/proofs.md, in larger groups and with three entries.
check-proofs: .venv/has-dev
	PPLPD_THOROUGH=1 $(BIN)/pytest -q -n auto --timeout=0 tests/proofs

## Each release, or REVISION, and this tree read the same generated tables.
check-reading: .venv/has-dev
	$(BIN)/python -m tests.system.reading $(REVISION)

## Install and use the service in a virtual machine, and upgrade it from the oldest release.
## Needs root, debootstrap and QEMU.
check-service: .venv/has-dev
	$(BIN)/python -m tests.system.service $(firstword $(REVISION))

## The vector path. It brings Intel's compiler runtime, whose licence is proprietary.
avx512: .venv/has-avx512

## The service: make install [PREFIX=/usr/local] [DESTDIR=staging] [EXTRAS=avx512]
install:
	PREFIX="$(PREFIX)" DESTDIR="$(DESTDIR)" EXTRAS="$(EXTRAS)" systemd/install.sh

## A wheel in dist/. Its bytes depend only on the source.
wheel: | $(BIN)/pip
	$(BIN)/pip download --quiet --require-hashes --requirement constraints-build.txt --dest build/tools
	$(BIN)/pip wheel --quiet --no-deps --no-index --find-links build/tools --wheel-dir dist .

## Pin the newest version of everything that `make install` can bring, for every supported Python.
PIN = $(BIN)/uv pip compile --quiet --upgrade --universal --python-version 3.11 --no-annotate \
	--generate-hashes --custom-compile-command "make constraints" --output-file
REQUIRED_BY = $(BIN)/python -c 'import sys, tomllib; table = tomllib.load(open("pyproject.toml", "rb")); \
	lists = table["project"]["optional-dependencies"] | {"build": table["build-system"]["requires"]}; \
	print(*lists[sys.argv[1]], sep="\n")'
constraints: | $(BIN)/pip
	$(BIN)/pip install --quiet uv
	$(PIN) constraints.txt pyproject.toml
	for part in avx512 build plot postgres; do \
		$(REQUIRED_BY) $$part | $(PIN) constraints-$$part.txt --constraint constraints.txt - || exit; \
	done

# This installs what `avx512` and `test` need in a third of pip's time. It is not the default,
# because uv does not read pip's settings, such as a mirror.
venv-with-uv: | $(BIN)/pip
	$(BIN)/pip install --quiet --no-compile uv
	$(BIN)/uv pip install --quiet --no-cache --python $(BIN)/python --editable '.[dev,avx512]'
	@touch .venv/has-dev .venv/has-avx512

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || \
		{ echo "pplpd needs Python 3.11 or later: make PYTHON=python3.12 ..." >&2; exit 1; }
	$(PYTHON) -m venv .venv

.venv/has-base: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --no-compile --editable .
	@touch $@

.PRECIOUS: .venv/has-%
.venv/has-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --no-compile --editable '.[$*]'
	@touch $@
