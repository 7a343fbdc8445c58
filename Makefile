PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable
EXECUTED ?= docs/notebook.ipynb

.PHONY: demo test lint notebook bench studies schema pins

demo: .venv/.core
	$(BIN)/opcap capital configs/bank.yaml

test: .venv/.test
	$(BIN)/python -m pytest -n auto --dist worksteal

lint: .venv/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

notebook: .venv/.notebook
	PATH="$(CURDIR)/$(BIN):$$PATH" jupyter-execute docs/notebook.ipynb --output "$(abspath $(EXECUTED))"

bench: .venv/.bench
	$(BIN)/python -m benchmarks

studies: .venv/.core
	$(BIN)/python -m benchmarks random_models truth hierarchy sources false_alarms coverage ranges development estimation calibration dependence figures

schema: .venv/.core
	$(BIN)/python -m opcap.config.schema > opcap/config/schema.json

# The newest versions that pyproject.toml allows, from an environment that has nothing else in it.
pins:
	$(PYTHON) -m venv --clear .venv-pins
	.venv-pins/bin/python -m pip install --quiet '.[lint,notebook]'
	.venv-pins/bin/python -m pip list --format freeze --exclude opcap --exclude pip --exclude setuptools > constraints.txt
	rm -rf .venv-pins

$(BIN)/python:
	$(PYTHON) -m venv .venv

# A stamp for each set of dependencies, so that pip runs only when they may have changed.
.venv/.core: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) .
	$(BIN)/python -m compileall -q opcap
	touch $@

.venv/.test .venv/.lint .venv/.notebook .venv/.bench: .venv/.%: .venv/.core
	$(INSTALL) '.[$*]'
	touch $@
