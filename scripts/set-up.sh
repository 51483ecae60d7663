#!/bin/bash
# Installs what is missing to build Quench on Debian. With `tests`, also what its tests need, and
# with `full`, what the long ones need beyond that. With `deb`, what packs it.
set -euo pipefail
cd "$(dirname "$0")/.."

packages=()
need() { command -v "$1" >/dev/null || packages+=("$2"); }

least=$(sed -n 's/^rust-version = "\(.*\)"/\1/p' Cargo.toml)
found=$(cargo --version 2>/dev/null | cut -d' ' -f2 || true)
own_rust=true
if ! printf '%s\n' "$least" "${found:-0}" | sort --version-sort --check=quiet; then
    if command -v rustup >/dev/null; then
        echo "Quench needs Rust $least or newer; run: rustup update stable" >&2
        exit 1
    fi
    own_rust=false
    packages+=(rustc-web cargo-web ca-certificates)
fi
need gcc gcc
[ -e /usr/include/stdio.h ] || packages+=(libc6-dev)

if [ "${1:-}" = tests ]; then
    if ! $own_rust || ! cargo clippy --version >/dev/null 2>&1 || ! cargo fmt --version >/dev/null 2>&1; then
        if command -v rustup >/dev/null; then
            rustup component add clippy rustfmt
        else
            packages+=(rust-web-clippy rustfmt-web)
        fi
    fi
    need ip iproute2
    need ethtool ethtool
    need nft nftables
    need iperf3 iperf3
    need ping iputils-ping
    need mnexec mininet
    need openssl openssl
    need tshark tshark
    need etcd etcd-server
    need etcdctl etcd-client
    need prometheus prometheus
    /usr/bin/python3 -c 'import ensurepip' 2>/dev/null || packages+=(python3-venv)
fi

if [ "${1:-}" = full ]; then
    need qemu-system-x86_64 qemu-system-x86
    need chromium chromium
    need debootstrap debootstrap
    need jq jq
    need yanglint libyang2-tools
    need curl curl
    need g++ g++
    need slurmctld slurmctld
    need slurmd slurmd
    need sbatch slurm-client
    [ -e /usr/bin/time ] || packages+=(time)
    [ -e /usr/include/ns3 ] || packages+=(libns3-dev)
fi

if [ "${1:-}" = deb ]; then
    need dh debhelper
    need dh_python3 dh-python
fi

if [ ${#packages[@]} -gt 0 ]; then
    as_root=(env DEBIAN_FRONTEND=noninteractive)
    [ "$(id -u)" = 0 ] || as_root=(sudo --preserve-env=http_proxy,https_proxy "${as_root[@]}")
    "${as_root[@]}" apt-get update -qq
    "${as_root[@]}" apt-get install -y -qq --no-install-recommends "${packages[@]}"
    # Debian starts a server that it installs. The tests run their own.
    for package in "${packages[@]}"; do
        if [[ -d /run/systemd/system && $package =~ ^(etcd|prometheus|slurmctld|slurmd)(-server)?$ ]]; then
            "${as_root[@]}" systemctl disable --now "${BASH_REMATCH[1]}"
        fi
    done
fi

# Debian's Mininet is a package of Debian's Python, so the environment is built on that one.
if [ "${1:-}" = tests ] && ! cmp -s bmv2-tests/requirements.txt .venv/requirements.txt; then
    /usr/bin/python3 -m venv --system-site-packages .venv
    .venv/bin/pip install --quiet --requirement bmv2-tests/requirements.txt
    cp bmv2-tests/requirements.txt .venv/
fi

# Debian has no grpcurl. Without it, one test says that it was skipped.
if [ "${1:-}" = tests ] && ! command -v grpcurl >/dev/null && [ ! -e .venv/conda/bin/grpcurl ] &&
    command -v micromamba >/dev/null; then
    micromamba create --quiet --yes --prefix "$PWD/.venv/conda" --channel conda-forge grpcurl
fi

# Each of these clients wants its own versions of gRPC and protobuf.
for client in finsy==0.30.0 p4runtime-shell==0.0.6; do
    folder=.venv/${client%==*}
    if [ "${1:-}" = full ] && [ ! -e "$folder/$client" ]; then
        /usr/bin/python3 -m venv "$folder"
        "$folder/bin/pip" install --quiet "$client"
        touch "$folder/$client"
    fi
done
