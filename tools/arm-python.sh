#!/usr/bin/env bash
# Unpacks Debian's arm64 Python into the folder $1, and writes $1/python, which runs it under
# qemu-user. apt keeps its lists in that folder too, so this needs no root and changes no system file.
set -euo pipefail

mkdir -p "$1"/apt/{lists,archives}/partial "$1/root"
folder=$(realpath "$1")
touch "$folder/apt/status"
apt=(apt-get -qq -o APT::Architecture=arm64 -o APT::Architectures=arm64 -o Debug::NoLocking=true
    -o "Dir::State=$folder/apt" -o "Dir::State::status=$folder/apt/status" -o "Dir::Cache=$folder/apt")

"${apt[@]}" update
"${apt[@]}" install --yes --download-only --no-install-recommends python3 libpython3-dev libstdc++6
for package in "$folder"/apt/archives/*.deb; do
    dpkg-deb --extract "$package" "$folder/root"
done

# With -0, sys.executable is this script, so that tests can start further interpreters.
cat >"$folder/python" <<SCRIPT
#!/bin/sh
export PYTHONHOME="$folder/root/usr" PYTHONPATH="$folder/packages"
exec qemu-aarch64 -L "$folder/root" -0 "$folder/python" "$folder/root/usr/bin/python3" "\$@"
SCRIPT
chmod +x "$folder/python"
