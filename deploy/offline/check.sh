#!/bin/sh
# Make both bundles, install from each alone, and control the simulated plant from each install.
set -eu
here=$(cd "$(dirname "$0")" && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"

sh "$here/bundle.sh" complete-bundle
sh "$here/bundle.sh" --agent agent-bundle
for kind in complete agent; do
    sh "$kind-bundle/install.sh" "$scratch/$kind"
    mkdir "$kind-run"
    (cd "$kind-run" && ../complete/bin/python -I "$here/../check_installed.py" "../$kind/bin/selfopt")
done
complete/bin/pip --isolated check

megabytes=$(du -s --apparent-size --block-size=1MB --exclude=__pycache__ agent | cut -f1)
echo "The agent alone takes $megabytes MB, with pip and without bytecode."
[ "$megabytes" -le 160 ]
agent/bin/selfopt design agent-run/example/study.toml --out unused 2>&1 | grep 'is not installed'
