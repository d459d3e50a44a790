#!/usr/bin/env bash
set -euo pipefail
umask 022

usage() {
    cat <<'TEXT'
Installs or upgrades gridsniff on 64-bit Raspberry Pi OS or Debian 12 or 13. It is safe to run again.

usage: sudo deploy/install.sh [--no-start] [--root DIR]
       sudo deploy/install.sh --uninstall [--purge] [--root DIR]

Run from an unpacked bundle (deploy/bundle.sh), it needs no network.
  --no-start   only put the files in place, as when building an image
  --root DIR   put every file below DIR
  --uninstall  remove the program; the configuration, the spool and the user stay
  --purge      with --uninstall: remove those too
TEXT
}

say() { echo "gridsniff: $*" >&2; }
die() { say "$@"; exit 2; }

source_dir=$(cd "$(dirname "$0")/.." && pwd)
root='' start=yes action=install purge=no
while (($#)); do
    case $1 in
        --no-start) start=no ;;
        --root) root=$(realpath -e "${2:?--root needs a folder}"); shift ;;
        --uninstall) action=uninstall ;;
        --purge) purge=yes ;;
        -h | --help) usage; exit ;;
        *) usage >&2; die "unknown option $1" ;;
    esac
    shift
done
[[ $purge == no || $action == uninstall ]] || die "--purge goes with --uninstall"
[[ -n $root || $EUID == 0 ]] || die "run this as root: sudo $0"
[[ -d $root/run/systemd/system ]] || start=no

home=$root/opt/gridsniff
config=$root/etc/gridsniff/gridsniff.toml
enabled=(gridsniff.service gridsniff-provision.service)
declare -A system_files=(
    [systemd/gridsniff.service]=etc/systemd/system/gridsniff.service
    [systemd/gridsniff-kernels.service]=etc/systemd/system/gridsniff-kernels.service
    [systemd/gridsniff-provision.service]=etc/systemd/system/gridsniff-provision.service
    [deploy/60-gridsniff.rules]=etc/udev/rules.d/60-gridsniff.rules
    [deploy/journald.conf]=etc/systemd/journald.conf.d/gridsniff.conf
    [deploy/sysusers.conf]=etc/sysusers.d/gridsniff.conf
)

check_system() {
    # A Pi can run a 64-bit kernel under a 32-bit system, so ask the C library and not uname.
    [[ $(getconf LONG_BIT) == 64 ]] ||
        die "this system is 32-bit, and numba and SciPy exist only for 64-bit ARM. Flash Raspberry Pi OS Lite (64-bit); a Pi 3, Zero 2 or later runs it."
    python3 -c 'import sys; sys.exit(sys.version_info < (3, 11))' ||
        die "Python 3.11 or later is needed, as in Debian 12 and 13"
}

install_packages() {
    local package missing=()
    [[ -z $root && ! -d $source_dir/wheels ]] || return 0
    for package in python3-venv python3-systemd libusb-1.0-0 alsa-utils; do
        dpkg-query -W -f '${Status}' "$package" 2>/dev/null | grep -q 'ok installed' || missing+=("$package")
    done
    ((${#missing[@]} == 0)) || { apt-get update -qq && DEBIAN_FRONTEND=noninteractive apt-get install -y -qq "${missing[@]}"; }
}

# The same files give the same name, which makes a second run a no-op.
release_name() {
    cd "$source_dir"
    {
        python3 -c 'import sys; print(sys.version_info[:2])'
        for part in wheels dsp hw daemon pyproject.toml systemd deploy config; do
            [[ ! -e $part ]] || find "$part" -type f -not -path '*/__pycache__/*' -print0
        done | LC_ALL=C sort -z | xargs -0 sha256sum
    } | sha256sum | cut -c1-12
}

build_release() {
    local wanted='[images,plot,pluto]' pips
    say "installing into $release"
    rm -rf "$release"
    if [[ -d $source_dir/wheels ]]; then
        # The bundle's own pip runs from its wheel, so python3-venv is not needed.
        pips=("$source_dir"/wheels/pip-*.whl)
        python3 -m venv --without-pip "$release"
        "$release/bin/python" "${pips[0]}/pip" --isolated install --quiet --no-cache-dir --no-index \
            --find-links "$source_dir/wheels" "gridsniff$wanted"
    else
        python3 -m venv "$release"
        mkdir "$release/source" # building writes beside the source, which may not be ours
        cp -r "$source_dir"/{dsp,hw,daemon,pyproject.toml,setup.py,README.md,LICENSE} "$release/source"
        "$release/bin/pip" install --quiet --no-cache-dir "$release/source$wanted"
        rm -r "$release/source"
    fi
    if [[ -d /usr/lib/python3/dist-packages/systemd ]]; then
        ln -s /usr/lib/python3/dist-packages/systemd "$release"/lib/python3*/site-packages/
    fi
    mkdir -p "$release/share"
    cp -r "$source_dir"/{systemd,deploy,config} "$release/share"
    "$release/bin/gridsniff" --version >/dev/null
    sync -f "$release"
    touch "$release/complete"
}

activate() {
    local file
    for file in "${!system_files[@]}"; do
        install -D -m 644 "$home/releases/$1/share/$file" "$root/${system_files[$file]}"
    done
    ln -sfn "releases/$1" "$home/current.new"
    mv -T "$home/current.new" "$home/current"
}

set_up_system() {
    local group
    systemd-sysusers ${root:+"--root=$root"} gridsniff.conf >/dev/null 2>&1
    group=$(awk -F: '$1 == "gridsniff" { print $3 }' "$root/etc/group")
    [[ -d $root/etc/gridsniff ]] || {
        install -d -m 2750 "$root/etc/gridsniff" # files made here inherit the group
        ((EUID)) || chgrp "$group" "$root/etc/gridsniff"
    }
    mkdir -p "$root/usr/local/bin"
    ln -sfn ../../../opt/gridsniff/current/bin/gridsniff "$root/usr/local/bin/gridsniff"
    systemctl --quiet --root="${root:-/}" enable "${enabled[@]}"
}

# Every fresh Pi is called raspberrypi, and nodes of one name throw each other off the broker.
name_node() {
    local id
    [[ $(cat "$root/etc/hostname" 2>/dev/null) =~ ^(raspberrypi|localhost)$ && ! -f $root/etc/gridsniff/node-name ]] || return 0
    if [[ -n $1 && -f $config ]]; then # an upgrade renames nothing
        grep -qE '^\s*node\s*=' "$config" || say "this sniffer has the stock host name; set node in /etc/gridsniff/gridsniff.toml"
    elif [[ $start == yes || -n $root ]]; then # an image's cards name themselves at their first boot
        id=$(od -An -N4 -tx1 /dev/urandom | tr -d ' ')
        echo "gridsniff-$id" >"$root/etc/gridsniff/node-name"
        say "this sniffer is gridsniff-$id, unless the configuration sets node"
    fi
}

# The old service goes on sniffing while the new kernels are compiled and tried.
starts() {
    rm -rf "$root/var/cache/gridsniff"
    systemctl daemon-reload && systemctl start gridsniff-kernels.service || return 1
    [[ -f $config ]] || return 0
    systemctl restart gridsniff.service && sleep 5 && systemctl --quiet is-active gridsniff.service
}

install_gridsniff() {
    local name previous old
    check_system
    install_packages
    mkdir -p "$home/releases"
    exec 9>"$home/lock"
    flock -n 9 || die "another installation is running"
    name=$(release_name)
    release=$home/releases/$name
    previous=$(basename "$(readlink "$home/current" || true)")
    if [[ ! -f $release/complete ]]; then
        trap 'rm -rf "$release"; say "the installation failed; what ran before still runs"' EXIT
        build_release
        trap - EXIT
    fi
    activate "$name"
    set_up_system
    name_node "$previous"
    if [[ $start == yes && $name != "$previous" ]]; then
        { udevadm control --reload && udevadm trigger -s usb -s usb-serial -s tty; } || say "replug the scopes, or reboot"
        systemctl try-restart systemd-journald.service systemd-journal-flush.service
        if ! starts; then
            [[ -n $previous ]] || die "the service does not start; see: journalctl -u gridsniff -u gridsniff-kernels"
            activate "$previous"
            rm -rf "$release"
            starts || say "the previous version does not start either"
            say "the new version does not start, so the previous one is back; see: journalctl -u gridsniff -u gridsniff-kernels"
            exit 1
        fi
    fi
    for old in "$home"/releases/*; do
        [[ $name == "$previous" || $old == "$release" || $old == */"$previous" ]] || rm -rf "$old"
    done
    say "$("$release/bin/gridsniff" --version) is installed"
    [[ -f $config ]] || say "next: copy /opt/gridsniff/current/share/config/relay.toml to /etc/gridsniff/gridsniff.toml," \
        "edit it, and run: sudo gridsniff doctor && sudo systemctl start gridsniff"
}

uninstall_gridsniff() {
    local file
    [[ $start == no ]] || systemctl stop gridsniff.service || true
    systemctl --quiet --root="${root:-/}" disable "${enabled[@]}" 2>/dev/null || true
    for file in "${system_files[@]}" usr/local/bin/gridsniff opt/gridsniff var/cache/gridsniff; do
        rm -rf "$root/${file:?}"
    done
    [[ $start == no ]] || systemctl daemon-reload
    if [[ $purge == yes ]]; then
        rm -rf "$root/etc/gridsniff" "$root/var/lib/gridsniff"
        ! grep -qs '^gridsniff:' "$root/etc/passwd" || userdel ${root:+--prefix "$root"} gridsniff || say "the user gridsniff stays"
        say "removed, with its configuration and spool"
    else
        say "removed; /etc/gridsniff and /var/lib/gridsniff stay, unless you add --purge"
    fi
}

"${action}_gridsniff"
