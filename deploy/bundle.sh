#!/usr/bin/env bash
# Packs the installer with every wheel that a 64-bit Pi needs, for a site with no network.
# usage: deploy/bundle.sh OUT.tar [PYTHON_VERSION...]    (3.11 is Debian 12, 3.13 is Debian 13; both by default)
set -euo pipefail

out=$(realpath -m "${1:?usage: deploy/bundle.sh OUT.tar [PYTHON_VERSION...]}")
shift
(($#)) || set -- 3.11 3.13
cd "$(dirname "$0")/.."
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

bundle=$work/gridsniff-bundle
mkdir -p "$bundle" "$work/source"
cp -r dsp hw daemon pyproject.toml setup.py README.md LICENSE "$work/source"
cp -r deploy systemd config LICENSE "$bundle"
python3 -m venv "$work/tools"
pip=("$work/tools/bin/pip" --quiet)
"${pip[@]}" wheel --no-deps --wheel-dir "$bundle/wheels" "$work/source"
own=("$bundle"/wheels/gridsniff-*.whl)
platforms=(--platform manylinux2014_aarch64)
for glibc in {17..36}; do
    platforms+=(--platform "manylinux_2_${glibc}_aarch64")
done
for version in "$@"; do
    "${pip[@]}" download --dest "$bundle/wheels" --only-binary :all: "${platforms[@]}" --python-version "$version" \
        "${own[0]}[images,plot,pluto]" pip
done
tar --owner 0 --group 0 -C "$work" -cf "$out" gridsniff-bundle
echo "On the Pi: tar xf $(basename "$out") && sudo gridsniff-bundle/deploy/install.sh" >&2
