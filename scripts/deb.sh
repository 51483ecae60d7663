#!/bin/bash
# Packs the release build into target/deb/. An argument is the version, in place of the program's.
set -euo pipefail
cd "$(dirname "$0")/.."

quench=${QUENCH:-$PWD/target/release/quench}
version=${1:-$("$quench" --version | cut -d' ' -f2)}
stage=target/deb/quench
rm -rf $stage
mkdir -p $stage/completions

"$quench" export man mininet --out $stage >/dev/null
"$quench" completions bash >$stage/completions/quench
"$quench" completions zsh >$stage/completions/_quench
"$quench" completions fish >$stage/completions/quench.fish
cp "$quench" $stage/quench
cp deploy/mininet/run.py $stage/quench-mininet
cp -r README.md CHANGELOG.md docs deploy/debian $stage
cp -r deploy/config deploy/systemd $stage/deploy
# The agent of a host's further link is an instance of this template, with a config file of its own.
sed 's|/agent.yaml|/agent-%i.yaml|; s|^Description=.*|& on %i|' deploy/systemd/quench-agent.service \
    >$stage/deploy/systemd/quench-agent@.service
python3 scripts/licenses.py >$stage/debian/copyright
cat >$stage/debian/changelog <<END
quench ($version) unstable; urgency=medium

  * Quench $version.

 -- $(sed -n 's/^Maintainer: //p' deploy/debian/control)  $(date --rfc-email)
END

(cd $stage && PATH=/usr/bin:$PATH dpkg-buildpackage --build=binary --no-sign --no-check-builddeps >../log 2>&1) ||
    { cat target/deb/log >&2; exit 1; }
ls target/deb/quench_"$version"_*.deb
