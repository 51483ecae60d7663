export PATH := $(PATH):$(HOME)/.cargo/bin:/usr/sbin:/sbin
SUDO := $(if $(filter 0,$(shell id -u)),,sudo --preserve-env=PATH,PYTHONDONTWRITEBYTECODE,HTSIM,UET_HTSIM,NS3_DATACENTER,TUTORIALS,FINSY,SONIC_BUILDIMAGE)
export PYTHONDONTWRITEBYTECODE := 1
PYTEST := $(SUDO) .venv/bin/pytest

.PHONY: build deb demo reference test test-full papers soak bench benchmark conformance corpus fuzz lint p4 tofino bpf
.PHONY: set-up set-up-tests set-up-full debian-kernels debian-system
.PHONY: test-full-rust test-full-debug test-full-release test-full-slow-rust test-full-papers
# Live tests need the processors to themselves, and each set-up must end before what follows it.
.NOTPARALLEL:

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

test: test-full-rust test-full-debug

# Each part also runs alone, as `make test-full-PART`, and takes under 30 minutes on two cores.
# bmv2-tests/parts.py names the parts of the long black-box tests.
FULL_PARTS = rust debug release slow-rust papers $(shell /usr/bin/python3 bmv2-tests/parts.py)

test-full: set-up-tests
	@failed=; \
	for part in $(FULL_PARTS); do $(MAKE) test-full-$$part || failed="$$failed $$part"; done; \
	if [ -n "$$failed" ]; then echo "These parts failed:$$failed" >&2; exit 1; fi; \
	echo "Every part passed."

test-full-rust: lint
	cargo test --workspace --locked

# This uses the development build that `cargo test` makes, so that `make test` compiles only once.
test-full-debug: set-up-tests
	cargo test --workspace --locked --no-run
	$(call short-tests,debug)

test-full-release: set-up-tests build
	$(call short-tests,release)

test-full-slow-rust: set-up
	cargo test --workspace --locked --no-fail-fast -- --ignored --nocapture

test-full-papers: set-up papers

test-full-%: set-up-full build
	$(PYTEST) --part=$* -v -s

test-full-kernel-6.1 test-full-kernel-6.12: debian-kernels
test-full-package: debian-system deb

debian-kernels: set-up-full
	cd bmv2-tests && ../.venv/bin/python -m harness.qemu --fetch

debian-system: debian-kernels
	cd bmv2-tests && $(SUDO) ../.venv/bin/python -m harness.debian

# This rewrites the JSON Schemas and the generated pages of docs/reference/, and adds what is new to compat/.
reference: set-up-tests
	WRITE_SCHEMAS=1 cargo test --workspace --locked --test files schemas
	cargo build --workspace --locked
	$(SUDO) env RECORD=1 QUENCH="$(CURDIR)/target/debug/quench" .venv/bin/pytest bmv2-tests/manual/test_compat.py

# docs/reference/figures.md has the figures that `soak` and `bench` print. Both use the tests' harness.
MEASURE := $(SUDO) env PYTHONPATH=bmv2-tests .venv/bin/python

soak: set-up-tests build
	$(MEASURE) benchmarks/soak.py

# PARTS picks some of the benchmarks that benchmarks/bench.py lists.
bench benchmark: set-up-full build
	.venv/bin/pip install --quiet scipy
	cargo build --release --locked --example agents --example cycle --example load --example pipeline
	$(MEASURE) benchmarks/bench.py $(PARTS)

# CORPUS is p4c's testdata/p4_16_samples. The run needs p4c-bm2-ss.
conformance:
	$(if $(CORPUS),,$(error name the folder of the tests: make conformance CORPUS=DIR))
	cargo run --release --locked --example conformance -- "$(CORPUS)" target/conformance

# CORPUS is a folder with compiled bmv2 programs at any depth. The run needs bmv2.
corpus: set-up-tests
	$(if $(CORPUS),,$(error name the folder of the programs: make corpus CORPUS=DIR))
	$(MAKE) build
	$(SUDO) env "CORPUS=$(CORPUS)" .venv/bin/pytest --capture=no bmv2-tests/switch/test_corpus.py

# Fuzzing needs cargo-fuzz.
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

set-up-full: set-up-tests
	scripts/set-up.sh full

# These rewrite the committed output. They need p4c, p4c with its Tofino back end (or TOFINO_P4C, the
# name of another driver), and clang with llvm.
p4 tofino bpf:
	python3 scripts/compile.py $@
