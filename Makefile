# build        compiles what has changed in the core
# install      builds this machine's Debian package into dist/, and installs it
# demo         a minute's run with a private broker and simulated sensors
# test         the test suite
# quick        the tests that need no process and no simulation, in under a minute
# lint         ruff, cython-lint and mypy
# test-checked the core's tests and the fuzzers, under AddressSanitizer and UBSan
# test-install the demo from a wheel and from a git URL, outside the checkout
# test-brokers the commands against RabbitMQ, NATS and aedes, and the recipes for other tools
# test-databases receivers against PostgreSQL, InfluxDB and VictoriaMetrics
# test-releases earlier releases, built from git, against this one
# deb          wheels and Debian packages for arm64, armhf and amd64, in dist/
# test-boards  those packages under qemu and under a real systemd
# bench        cut and speed against FREIGHT, and the daemon against a bare relay
# paper        the paper's experiments
# soak         kills, broker restarts, ten million records, disk writes, receivers, a fleet

VENV ?= .venv
BIN := $(VENV)/bin
SOURCES := setup.py $(wildcard core/*/*/*.pyx core/*/*/*.pxd core/*/*/*.h)
ARCHITECTURES ?= arm64 armhf amd64
BENCH := PYTHONPATH=tests OPENBLAS_NUM_THREADS=1 $(BIN)/python -m bench

.PHONY: build install demo test quick lint test-checked test-install test-brokers test-databases test-releases \
	deb test-boards bench paper soak clean test-packages cross-packages

demo: $(VENV)/.has-demo
	$(BIN)/hyperweir demo

build: $(VENV)/.has-dev

install:
	@package=$$(scripts/build-package) && scripts/install-package "$$package"

test: $(VENV)/.has-dev
	$(BIN)/pytest -q -n 3 --ignore tests/boards --ignore tests/install --ignore tests/brokers \
		--ignore tests/releases --ignore tests/databases

quick: $(VENV)/.has-dev
	$(BIN)/pytest -q -n 2 -m quick --ignore tests/boards --ignore tests/install \
		--ignore tests/brokers --ignore tests/releases --ignore tests/databases

lint: $(VENV)/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	PATH="$(BIN):$$PATH" $(BIN)/cython-lint core
	$(BIN)/mypy --strict

test-checked: $(VENV)/.has-dev
	HYPERWEIR_CHECKED=1 $(BIN)/python setup.py -q build \
		--build-lib build/checked --build-temp build/checked-objects
	HYPERWEIR_CHECKED=1 HYPERWEIR_FUZZ=$${HYPERWEIR_FUZZ:-3} PYTHONPATH=build/checked \
		PYTHONMALLOC=malloc ASAN_OPTIONS=detect_leaks=0 \
		LD_PRELOAD="$$($(CC) -print-file-name=libasan.so) $$($(CC) -print-file-name=libstdc++.so.6)" \
		$(BIN)/pytest -q -n 2 --capture=sys tests/core tests/gateway/intake/test_selector.py \
		--ignore tests/core/algorithms/test_reference.py

test-install: $(VENV)/.has-dev
	$(BIN)/pytest -q -n 2 tests/install

test-brokers: $(VENV)/.has-dev
	@scripts/need-packages rabbitmq-server nats-server
	@scripts/need-npm aedes@1.2 node-red@4
	$(BIN)/pytest -q tests/brokers

test-databases: $(VENV)/.has-dev
	@scripts/need-packages postgresql pgbouncer influxdb victoria-metrics
	$(BIN)/pytest -q -n 2 tests/databases

test-releases: $(VENV)/.has-dev
	$(BIN)/pytest -q tests/releases

deb: $(VENV)/.has-dev cross-packages
	for architecture in $(ARCHITECTURES); do \
		PYTHON=$(BIN)/python cross/build $$architecture || exit; done

test-boards: $(VENV)/.has-dev
	@if reason=$$(cross/can-build); then $(MAKE) deb && $(BIN)/pytest -q -n 2 tests/boards; \
	else echo "test-boards is skipped: $$reason"; fi

bench: $(VENV)/.has-bench
	@scripts/need-packages postgresql influxdb victoria-metrics
	@scripts/need-npm node-red@4
	$(BENCH) $@

paper: $(VENV)/.has-bench
	$(BENCH) $@

soak: $(VENV)/.has-dev
	$(BENCH) $@

$(VENV)/.demo-installed: pyproject.toml
	@scripts/install-in-venv $(VENV) demo
	@touch $@

$(VENV)/.dev-installed: pyproject.toml | test-packages
	@scripts/install-in-venv $(VENV) dev
	@touch $@ $(VENV)/.demo-installed

# After an edit, this compiles only the modules that depend on it.
$(VENV)/.has-demo $(VENV)/.has-dev: $(VENV)/.has-%: $(VENV)/.%-installed $(SOURCES)
	@scripts/install-in-venv $(VENV)
	@touch $@

$(VENV)/.has-bench: pyproject.toml | $(VENV)/.has-dev
	@scripts/install-in-venv $(VENV) bench || \
		echo "FREIGHT cannot be installed here, and is left out."
	@touch $@

test-packages:
	@scripts/need-packages mosquitto mosquitto-clients logrotate libsystemd-dev pkg-config gcc libc6-dev \
		openssl libpq5

cross-packages:
	@cross/can-build
	@scripts/need-packages iproute2 lintian mmdebstrap qemu-user gcc-aarch64-linux-gnu gcc-arm-linux-gnueabihf \
		libc6-dev-arm64-cross libc6-dev-armhf-cross

clean:
	rm -rf build dist core/*/*/*.so $(VENV)
