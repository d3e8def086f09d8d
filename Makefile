PYTHON ?= python3
BIN := .venv/bin

.PHONY: tools demo test lint docs bench lowest

demo: .venv/.installed
	mkdir -p demo
	$(BIN)/kermack analyze measles --report demo/measles.html
	$(BIN)/kermack fit seir --forecast 21 --report demo/fit.html
	$(BIN)/kermack impact school_closure --until 2026-03-01 --every 7 --plot demo/impact.png

# Many tests start a process, each of which would else compile the source anew.
test: lint
	$(BIN)/python -m compileall -q -j 0 src
	$(BIN)/pytest -q -n auto --dist worksteal

lint: .venv/.installed-test .venv/.installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/.installed-docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

# The tests on the oldest versions that pyproject.toml allows.
lowest:
	$(PYTHON) -m venv .venv-lowest
	$(PYTHON) .ci/lowest.py > .venv-lowest/pins.txt
	.venv-lowest/bin/python -m pip install -q -e ".[test]" -c .venv-lowest/pins.txt
	.venv-lowest/bin/pytest -q -n auto $(ONLY)

tools: | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[test,lint,docs]"
	touch .venv/.installed-test .venv/.installed-lint .venv/.installed-docs

bench: .venv/.installed-bench
	$(BIN)/python -m compileall -q src
	$(BIN)/python benchmarks/run.py $(ONLY)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

.venv/.installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[$*]"
	touch $@
