export PATH := $(PATH):$(HOME)/.cargo/bin:/usr/sbin:/sbin
SUDO := $(if $(filter 0,$(shell id -u)),,sudo --preserve-env=PATH,PYTHONDONTWRITEBYTECODE)
export PYTHONDONTWRITEBYTECODE := 1
PYTEST := $(SUDO) .venv/bin/pytest

.PHONY: build demo test test-full lint p4 bpf set-up set-up-tests

build:
	cargo build --release --locked

demo: set-up
	$(MAKE) build
	$(SUDO) target/release/quench demo

test: lint
	cargo test --workspace --locked
	$(MAKE) build
	$(PYTEST) -m "not full"

test-full: test
	$(PYTEST) -m full -v -s

lint: set-up-tests
	cargo fmt --all --check
	cargo clippy --workspace --all-targets --locked -- -D warnings
	.venv/bin/ruff format --check .
	.venv/bin/ruff check .
	.venv/bin/mypy

set-up:
	scripts/set-up.sh

set-up-tests:
	scripts/set-up.sh tests

# These two rewrite the committed output. They need p4c, and clang with llvm.
p4 bpf:
	python3 scripts/compile.py $@
