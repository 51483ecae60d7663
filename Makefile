export PATH := $(PATH):$(HOME)/.cargo/bin:/usr/sbin:/sbin
SUDO := $(if $(filter 0,$(shell id -u)),,sudo --preserve-env=PATH,PYTHONDONTWRITEBYTECODE,HTSIM,TUTORIALS)
export PYTHONDONTWRITEBYTECODE := 1
PYTEST := $(SUDO) .venv/bin/pytest

.PHONY: build deb demo reference test test-full papers soak bench benchmark conformance fuzz lint p4 tofino bpf set-up set-up-tests

build:
	cargo build --release --locked

demo: set-up
	$(MAKE) build
	$(SUDO) target/release/quench demo

deb:
	scripts/set-up.sh deb
	$(MAKE) build
	scripts/deb.sh

papers: build
	target/release/quench papers --out target/papers

define short-tests
	$(SUDO) env QUENCH="$(CURDIR)/target/$(1)/quench" .venv/bin/pytest -m "quiet and not full" -n 3
	$(SUDO) env QUENCH="$(CURDIR)/target/$(1)/quench" .venv/bin/pytest -m "not quiet and not full"
endef

# This tests the development build, which `cargo test` leaves, and so compiles only once.
test: lint
	cargo test --workspace --locked
	$(call short-tests,debug)

test-full: test build
	$(call short-tests,release)
	cargo test --workspace --locked -- --ignored --nocapture
	$(MAKE) papers
	scripts/set-up.sh full
	$(MAKE) deb
	cd bmv2-tests && ../.venv/bin/python -m harness.qemu --fetch
	cd bmv2-tests && $(SUDO) ../.venv/bin/python -m harness.debian
	$(PYTEST) -m full -v -s

# This rewrites docs/reference/, and adds what is new to compat/.
reference: set-up-tests
	cargo build --workspace --locked
	$(SUDO) env RECORD=1 QUENCH="$(CURDIR)/target/debug/quench" .venv/bin/pytest bmv2-tests/manual/test_compat.py

# docs/reference/figures.md has what these two print. They share the tests' harness.
MEASURE := $(SUDO) env PYTHONPATH=bmv2-tests .venv/bin/python

soak: set-up-tests build
	$(MEASURE) benchmarks/soak.py

# PARTS picks some of those in benchmarks/bench.py.
bench benchmark: set-up-tests build
	scripts/set-up.sh full
	.venv/bin/pip install --quiet scipy
	cargo build --release --locked --example agents --example cycle --example load --example pipeline
	$(MEASURE) benchmarks/bench.py $(PARTS)

# CORPUS is p4c's testdata/p4_16_samples. It needs p4c-bm2-ss.
conformance:
	$(if $(CORPUS),,$(error name the folder of the tests: make conformance CORPUS=DIR))
	cargo run --release --locked --example conformance -- "$(CORPUS)" target/conformance

# It needs cargo-fuzz.
fuzz:
	fuzz/run 60

lint: set-up-tests
	cargo fmt --all --check
	cargo clippy --workspace --all-targets --locked -- -D warnings
	.venv/bin/python scripts/licenses.py > /dev/null
	.venv/bin/ruff format --check .
	.venv/bin/ruff check .
	.venv/bin/mypy

set-up:
	scripts/set-up.sh

set-up-tests:
	scripts/set-up.sh tests

# These rewrite the committed output. They need p4c, p4c with its Tofino back end (or TOFINO_P4C, the
# name of another driver), and clang with llvm.
p4 tofino bpf:
	python3 scripts/compile.py $@
