PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/.installed

# Passed on by run, benchmark and accuracy, as in `make run ARGS="problem=merton seed=1"`.
ARGS ?=
# For the reproductions. Empty means all that the paper has; lists are written 1,5.
METHOD ?= generator
SEEDS ?=
DIMS ?=
AGENTS ?=
STEPS ?=
JOBS ?=
OVERRIDES ?=

.PHONY: install run test lint benchmark accuracy reproduce-table2 reproduce-table3 reproduce-figures

run: install
	$(BIN)/python -m src.train $(ARGS)

install: $(INSTALLED)

$(INSTALLED): pyproject.toml constraints.txt
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable ".[dev]"
	touch $@

test: install
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest --quiet --numprocesses 2 --dist loadfile

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

benchmark: install
	$(BIN)/python -m benchmarks.compare $(ARGS)

accuracy: install
	$(BIN)/python -m benchmarks.accuracy $(ARGS)

reproduce-table2 reproduce-table3 reproduce-figures: reproduce-%: install
	$(BIN)/python -m benchmarks.reproduce $* --method "$(METHOD)" --seeds "$(SEEDS)" --dims "$(DIMS)" \
		--agents "$(AGENTS)" --steps "$(STEPS)" --jobs "$(JOBS)" $(OVERRIDES)
