#!/usr/bin/env bash
# Makes a two-partition arm64 Debian 13 image, runs the image builder on it, and tries the result under qemu.
# Needs root, the network, and: mmdebstrap qemu-user-static dosfstools mtools fdisk xz-utils
set -euo pipefail
cd "$(dirname "$0")/../.."
# shellcheck source=deploy/image-tools.sh
source deploy/image-tools.sh
[[ -n ${GRIDSNIFF_PRIVATE_MOUNTS:-} ]] || GRIDSNIFF_PRIVATE_MOUNTS=1 exec unshare --mount "$0" "$@"
work=${1:-$PWD/build/image-test}
base=$work/base.img.xz built=$work/built.img root=$work/root
mkdir -p "$work"
check() { local claim=$1; shift; "$@" || die "FAILED: $claim"; echo "ok: $claim"; }

make_base() {
    local tree=$work/tree image=$work/base.img
    rm -rf "$tree" "$image"
    mmdebstrap --quiet --variant=extract --architectures=arm64 --skip=check/qemu \
        --include='?essential' --include=mawk,passwd,python3,systemd,libstdc++6 trixie "$tree" ${MIRROR:+"$MIRROR"}
    # Nothing was configured, so do by hand the little that the packages' scripts would have.
    cp "$tree/usr/share/base-passwd/passwd.master" "$tree/etc/passwd"
    cp "$tree/usr/share/base-passwd/group.master" "$tree/etc/group"
    ln -s mawk "$tree/usr/bin/awk"
    mkdir -p "$tree"/{boot/firmware,dev,etc/ssh,proc,tmp}
    # What a careless base image might hold.
    echo "pi:$(openssl passwd -6 raspberry):19000:0:99999:7:::" >"$tree/etc/shadow"
    echo 'shared key' >"$tree/etc/ssh/ssh_host_ed25519_key"
    echo 0123456789abcdef0123456789abcdef >"$tree/etc/machine-id"
    echo raspberrypi >"$tree/etc/hostname"
    truncate -s 500M "$image"
    printf '%s\n' '8192,131072,c' '139264,,83' | sfdisk --quiet "$image"
    mkfs.vfat --offset 8192 "$image" 65536 >/dev/null 2>&1
    mkfs.ext4 -q -d "$tree" -E offset=$((139264 * 512)) "$image" 432M
    xz -0 -T0 "$image"
    rm -rf "$tree"
}

[[ -f $base ]] || make_base
before=$(sha256sum "$base")
rm -f "$built"
loops=$(losetup -a | wc -l)
echo broken >"$work/broken.tar"
! deploy/build-image.sh "$base" "$built" "$work/broken.tar" 2>/dev/null || die "FAILED: a broken bundle was accepted"
check "a failed build leaves nothing" test -z "$(compgen -G "$built*")" -a "$(losetup -a | wc -l)" = "$loops"
deploy/build-image.sh "$base" "$built"
check "the input is unchanged" test "$before" = "$(sha256sum "$base")"

mkdir -p "$root"
mount_image "$built" "$root"
check "no password, host key or machine id" \
    test -z "$(grep -F '$' "$root/etc/shadow")$(compgen -G "$root/etc/ssh/*key")$(cat "$root/etc/machine-id")"
check "no new-user dialog" test "$(readlink "$root/etc/systemd/system/userconfig.service")" = /dev/null
check "the service is enabled" test -L "$root/etc/systemd/system/multi-user.target.wants/gridsniff.service"

# The first boot, step by step, with the boot partition's files copied in: FAT cannot be mounted everywhere.
read -r offset _ < <(partition "$built" 1)
mcopy -i "$built@@$offset" ::gridsniff.toml "$root/boot/firmware/"
sed -i 's/broker.example/127.0.0.1/; s/^#username/username/; s/^#password_file/password_file/' "$root/boot/firmware/gridsniff.toml"
echo hunter2 >"$root/boot/firmware/mqtt-password"
echo fedcba9876543210fedcba9876543210 >"$root/etc/machine-id"
in_image "$root" gridsniff provision
as_service=(setpriv --reuid gridsniff --regid gridsniff --clear-groups env NUMBA_CACHE_DIR=/tmp/cache)
check "the secret has moved" test ! -e "$root/boot/firmware/mqtt-password" -a -f "$root/etc/gridsniff/mqtt-password"
check "the service's user can read its configuration" in_image "$root" "${as_service[@]}" gridsniff run --check

pdus() { grep -oE '"mpdu": ?"[0-9a-f]+' "$1" | cut -d'"' -f4; }
decodes() {
    .venv/bin/gridsniff generate --out "$root/tmp/line.wav" --truth "$work/truth.jsonl" "$@" &&
        chmod a+r "$root/tmp/line.wav" &&
        in_image "$root" "${as_service[@]}" PYTHONWARNINGS=error::RuntimeWarning \
            gridsniff decode /tmp/line.wav --json >"$work/decoded.jsonl" &&
        [[ $(pdus "$work/decoded.jsonl") == "$(pdus "$work/truth.jsonl")" ]]
}
check "arm64 decodes 24 frames of every scheme" decodes --frames 24 --snr 24 --ppm 50
check "and 6 that need the coherent detector" decodes --frames 6 --scheme d8psk_cc --length 100 --snr 8
gives_the_same_stream() {
    .venv/bin/gridsniff generate --signal isdbt --seconds 1.5 --snr 15 --rate 1M --out "$root/tmp/tv.cf32" &&
        chmod a+r "$root/tmp/tv.cf32" &&
        .venv/bin/gridsniff decode "$root/tmp/tv.cf32" --signal isdbt --rate 1M --out - >"$work/tv.ts" &&
        in_image "$root" "${as_service[@]}" gridsniff decode /tmp/tv.cf32 --signal isdbt --rate 1M --out - | cmp - "$work/tv.ts"
}
check "and one-seg to the same stream as this machine" gives_the_same_stream
cp tests/benchmarks/simd.py "$root/tmp/"
check "the kernels use NEON on a Pi 3's processor" \
    in_image "$root" env NUMBA_CPU_NAME=cortex-a53 NUMBA_CPU_FEATURES=+neon /opt/gridsniff/current/bin/python /tmp/simd.py
rm "$built"
