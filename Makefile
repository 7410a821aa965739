PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint docs bench

demo: .venv/has-all
	$(BIN)/jjswitch demo

test: .venv/has-dev
	$(BIN)/pytest -n 4 --dist worksteal

lint: .venv/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	.ci/check-package $(BIN)

docs: .venv/has-docs
	$(BIN)/python -m sphinx --fail-on-warning --quiet --fresh-env docs build/manual

bench: .venv/has-dev
	$(BIN)/python -m benchmarks

.venv/has-%: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[$*]"
	touch $@
