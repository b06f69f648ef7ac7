PYTHON ?= python3
# For `make dist`: Python 3.10 or 3.11, which the oldest NumPy has wheels for.
OLDEST_PYTHON ?= $(PYTHON)
BIN := .venv/bin
SOURCES := Cargo.toml Cargo.lock pyproject.toml $(shell find src -name '*.rs')

.PHONY: help example test lint verify bench docs gallery dist clean

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z]+:.*## / { printf "make %-8s %s\n", $$1, $$2 }' Makefile

example: .venv/.package ## Install the package and project a million people for 50 years
	$(BIN)/python examples/million.py

test: .venv/.package .venv/.group-test ## Run the Rust and Python tests, the examples and the manual's code
	cargo test --profile quick
	$(BIN)/python -m pytest

lint: .venv/.group-lint ## Check formatting, lints and types
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	cargo fmt --check
	PYO3_PYTHON="$(CURDIR)/$(BIN)/python" cargo clippy --all-targets --all-features -- -D warnings
	$(BIN)/mypy --strict python/ibmpop

verify: .venv/.package .venv/.group-test ## Compare the engines with a plain simulator on 300 random models
	IBMPOP_VERIFY_MODELS=300 $(BIN)/python -m pytest tests/python/test_reference.py tests/python/test_form*.py \
		tests/python/test_read_damaged.py

bench: .venv/.package .venv/.group-test ## Time the workloads and their variations
	$(BIN)/python benches/workloads.py
	$(BIN)/python benches/variations.py
	cargo bench

docs: .venv/.group-docs ## Build the manual into site/
	PATH="$(CURDIR)/$(BIN):$$PATH" mkdocs build --strict

gallery: .venv/.package .venv/.group-test ## Run the examples and renew the manual's pictures
	$(BIN)/python tools/gallery.py

dist: .venv/.group-dist ## Build the wheel and the source archive into dist/, and try each way to install
	$(BIN)/python tools/dist.py --oldest $(OLDEST_PYTHON)

clean: ## Remove the environment and all that was built
	rm -rf .venv target dist site examples/output python/ibmpop/*.so

.venv/pyvenv.cfg:
	$(PYTHON) -m venv .venv

# The install is editable, so only a change to the Rust side needs a new one.
.venv/.package: $(SOURCES) | .venv/pyvenv.cfg
	@echo "Building the optimised package; the first time takes a few minutes."
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable .
	@touch $@

# Dependency groups need pip 25.1.
.venv/.group-%: pyproject.toml | .venv/pyvenv.cfg
	$(BIN)/python -m pip install --quiet --disable-pip-version-check "pip>=25.1"
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --group $*
	@touch $@
