PYTHON ?= python3
BIN := .venv/bin
# Without cached bytecode, every start compiles every library again.
export PYTHONDONTWRITEBYTECODE :=
export PATH := $(CURDIR)/$(BIN):$(PATH)

.PHONY: demo test test-all soak fuzz alert-days packages helm emitters lint lint-python lint-page generate bench bench-year install

demo: .venv/.installed  ## Start the gateway with simulated traffic
	@echo "For the commands below, first run: source .venv/bin/activate"
	@$(BIN)/bardo-gateway demo $(ARGS)

install: .venv/.installed  ## Install into .venv

test: .venv/.installed-dev  ## Run the tests, and say what skipped and why
	$(BIN)/pytest -n 3 -rfE $(ARGS)

test-all: .venv/.installed-dev  ## The same, with every case of the slow tests
	ALL_TESTS=1 $(BIN)/pytest -n 3 -rfE $(ARGS)

soak: .venv/.installed-dev  ## Kill the gateway 1,000 times amid merges, voids and repricing
	SOAK_KILLS=$${SOAK_KILLS:-1000} $(BIN)/pytest -sx tests/soak $(ARGS)

alert-days: .venv/.installed-dev  ## Play a whole day of each kind of healthy traffic through the alert rules
	PLAY_MINUTES=1440 $(BIN)/pytest --timeout 900 tests/system/test_alert_days.py tests/system/test_culprits.py $(ARGS)

fuzz: .fuzz/.installed  ## Fuzz each parser and the HTTP API for 40 seconds
	PYTHONPATH=$(CURDIR)/.fuzz/tools $(BIN)/python -m tests.fuzz $(ARGS)

packages: .venv/.installed-dev  ## Install both distributions in each form, and the client beside other packages
	ALL_PACKAGES=1 $(BIN)/pytest -n 2 -m "" tests/system/test_packages.py tests/system/test_client_package.py $(ARGS)

helm: .venv/.installed-dev  ## Install the chart into a real API server. Needs helm, kubectl, kube-apiserver and etcd
	$(BIN)/pytest -m helm tests/system/test_helm.py $(ARGS)

emitters: .venv/.installed-dev  ## Run real frameworks against a mock provider, and compare totals
	$(BIN)/python -m tests.emitters $(ARGS)

lint: lint-python lint-page  ## Check style, types, import rules, the proto, generated files and the page

lint-page: .venv/.installed-dev
	$(BIN)/python -m tests.harness.node
	.venv/node/node_modules/.bin/tsc --project gateway/server/page/jsconfig.json

lint-python: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/buf lint proto
	$(BIN)/python scripts/generate.py --check

generate: .venv/.installed-dev  ## Write the generated files again
	$(BIN)/python scripts/generate.py

bench: .venv/.installed-dev  ## Measure speed, as ratios from one run
	$(BIN)/python -m benchmarks $(ARGS)

bench-year: .venv/.installed-dev  ## Compare a year of a hundred million calls with one of ten million
	$(BIN)/python -m benchmarks year

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or newer is needed: make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install --quiet --no-compile --constraint constraints.txt --editable .
	@touch $@

.venv/.installed-dev: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install --quiet --no-compile --constraint constraints.txt --editable '.[dev]'
	@touch $@ .venv/.installed

.fuzz/.installed: tests/fuzz/requirements.txt | .venv/.installed-dev
	$(BIN)/pip install --quiet --no-deps --upgrade --target .fuzz/tools --requirement $<
	@touch $@
