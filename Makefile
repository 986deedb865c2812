PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

# Compiling the sources again in every process that a test starts would double its time.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-quick soak boot-test arm64-demo bench lint lock

demo: $(VENV)/.station
	$(BIN)/aqdaq demo $(ARGS)

test: $(VENV)/.dev
	$(BIN)/pytest --quiet --workers 6 $(ARGS)

# A sample of every package's tests. tests/support/quick.py has the rule.
test-quick: $(VENV)/.dev
	$(BIN)/pytest --quiet --workers 4 --quick $(ARGS)

# The endurance tests at their full length. `make test` runs them short.
soak: $(VENV)/.dev
	AQDAQ_SOAK=1 $(BIN)/pytest tests/endurance --timeout 0 --workers 2 -rP $(ARGS)

# aqdaq under systemd in QEMU, with power cuts. Needs root, debootstrap and qemu-system-x86. Its cache is .boot/.
boot-test: $(VENV)/.dev
	$(BIN)/python -m tests.boot $(ARGS)

# The demo on emulated arm64. Needs root, debootstrap and qemu-user.
arm64-demo: $(VENV)/.dev
	$(BIN)/python -m tests.boot.arm64

# About 35 minutes, on a machine that does nothing else. The peers go into environments of their own.
bench: $(VENV)/.dev .venv-peers/.ready .venv-gateway/.ready
	$(BIN)/python benchmarks/bench.py $(ARGS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Needs uv. Versions already in the lock file stay unless ARGS=--upgrade.
lock:
	uv pip compile --quiet --universal --python-version 3.11 --all-extras --group dev --no-annotate \
		--custom-compile-command "make lock" pyproject.toml -o requirements.lock $(ARGS)

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "aqdaq needs Python 3.11 or later: run make with PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.station: requirements.lock pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --constraint requirements.lock --editable .
	touch $@

$(VENV)/.dev: requirements.lock pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --no-deps --requirement requirements.lock --editable .
	touch $@ $(VENV)/.station

.venv-peers/.ready: requirements.lock
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install --quiet --constraint requirements.lock gtc pandas pymodbus
	touch $@

# With the libraries that its Modbus connector would otherwise install for itself as it runs.
.venv-gateway/.ready:
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install --quiet thingsboard-gateway==3.8.5 pymodbus==3.9.2 pyserial pyserial-asyncio
	touch $@
