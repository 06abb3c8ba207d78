# Each target sets up what it needs in $(VENV), from Python 3.11 or later.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt -e
QUIX := $(VENV)-quix
OLDEST := $(VENV)-oldest
SEED ?= 1
MINUTES ?= 30
JOBS ?= 3

.PHONY: demo install test test-oldest lint chaos soak accuracy bench generate

demo: install  ## Watch the worker find and explain faults in a simulated plant
	@$(BIN)/swcpd demo

install: $(VENV)/.installed  ## Put the swcpd command in .venv/bin

test: $(VENV)/.installed-test  ## Run the tests, in JOBS processes. ARGS goes to pytest
	$(BIN)/python -m pytest -n $(JOBS) --dist worksteal $(ARGS)

test-oldest: $(OLDEST)/.installed  ## Run them with the lowest library versions that are declared
	$(OLDEST)/bin/python -m pytest -n $(JOBS) --dist worksteal $(ARGS)

lint: $(VENV)/.installed-lint $(VENV)/.installed-test  ## Check style, types and imports
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

chaos: $(VENV)/.installed-test  ## Crash workers and brokers at length, from SEED. Needs Java and Maven
	CHAOS_SEED=$(SEED) $(BIN)/python -m pytest -s tests/kafka/test_chaos.py tests/kafka/test_peers.py $(ARGS)

soak: $(VENV)/.installed-test  ## Keep a worker under churn for MINUTES, and see that nothing grows
	$(BIN)/python -m tests.kafka.soak $(MINUTES) $(SEED)

accuracy: $(VENV)/.installed-bench  ## Measure false alarms, and score the recordings in DATA
	$(BIN)/python -m benchmarks.accuracy $(DATA) $(ARGS)

bench: $(VENV)/.installed-bench $(VENV)/.installed-test $(QUIX)/.installed  ## Measure speed
	QUIX_PYTHON=$(QUIX)/bin/python $(BIN)/python -m benchmarks.speed $(ARGS)

generate: $(VENV)/.installed-test  ## Rewrite the schemas, reference pages and dashboards
	$(BIN)/python -m grpc_tools.protoc -Iswcpd_stream/readings/formats \
		-oswcpd_stream/readings/formats/sparkplug.desc sparkplug.proto
	$(BIN)/python -m scripts.schemas
	$(BIN)/python -m scripts.settings_page
	$(BIN)/python -m scripts.metrics_page
	$(BIN)/python -m deploy.grafana.generate

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed; try: make PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) .
	@touch $@

$(VENV)/.installed-%: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) '.[$*]'
	@touch $@

$(OLDEST)/.installed: pyproject.toml
	$(PYTHON) -m venv $(OLDEST)
	$(OLDEST)/bin/python scripts/oldest.py > $(OLDEST)/constraints.txt
	$(OLDEST)/bin/python -m pip install --quiet --disable-pip-version-check --no-compile -c $(OLDEST)/constraints.txt -e '.[test]'
	@touch $@

# Quix Streams pins an older Kafka client, so it cannot share the environment.
$(QUIX)/.installed:
	$(PYTHON) -m venv $(QUIX)
	$(QUIX)/bin/python -m pip install --quiet --disable-pip-version-check quixstreams==3.28.1 river==0.27.0
	@touch $@
