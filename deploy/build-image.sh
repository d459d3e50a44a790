#!/usr/bin/env bash
set -euo pipefail
here=$(cd "$(dirname "$0")" && pwd)
# shellcheck source=deploy/image-tools.sh
source "$here/image-tools.sh"

if (($# < 2 || $# > 3)); then
    die "usage: sudo deploy/build-image.sh RASPIOS_LITE_ARM64.img[.xz] OUT.img [BUNDLE.tar]"
fi
input=$1 output=$2 bundle=${3:-}
[[ -f $input ]] || die "there is no file $input"
[[ ! -e $output ]] || die "$output exists; remove it or choose another name"
((EUID == 0)) || die "run this as root: it mounts the image"
for tool in sfdisk partx e2fsck resize2fs mcopy xz python3; do
    command -v "$tool" >/dev/null || die "$tool is missing; run: apt install fdisk e2fsprogs mtools xz-utils python3-venv"
done
# Mounts made in a private namespace vanish with it, however this script ends.
[[ -n ${GRIDSNIFF_PRIVATE_MOUNTS:-} ]] || GRIDSNIFF_PRIVATE_MOUNTS=1 exec unshare --mount "$0" "$@"

GROWTH=1536M
work=$(mktemp -d "$output.work.XXXXXX")
image=$work/image root=$work/root loop=''
clean_up() {
    jobs -p | xargs -r kill 2>/dev/null || true
    ! mountpoint -q "$root" || umount --lazy "$root"
    [[ -z $loop ]] || losetup -d "$loop"
    rm -rf --one-file-system "$work"
}
trap clean_up EXIT
trap 'exit 130' INT TERM HUP

echo "Copying and growing the image" >&2
if [[ $input == *.xz ]]; then
    xz --decompress --stdout -- "$input" >"$image" || die "$input is cut or is no xz file; download it again"
else
    cp --sparse=always --no-preserve=mode -- "$input" "$image"
fi
[[ $(partx --noheadings "$image" 2>/dev/null | wc -l) == 2 ]] ||
    die "$input does not have two partitions, boot and root, as Raspberry Pi OS does"
truncate -s "+$GROWTH" "$image"
echo ', +' | sfdisk --quiet --no-reread --no-tell-kernel -N 2 "$image"
read -r offset size < <(partition "$image" 2)
loop=$(losetup --find --show --offset "$offset" --sizelimit "$size" "$image")
e2fsck -f -p "$loop" >/dev/null || (($? == 1)) || die "the root file system of $input is damaged or is not ext4"
resize2fs "$loop" >/dev/null 2>&1 || die "the root file system of $input cannot be grown"
losetup -d "$loop"
loop=''
mkdir "$root"
mount_image "$image" "$root"
[[ -e $root/usr/lib/aarch64-linux-gnu/libc.so.6 ]] ||
    die "$input is not 64-bit ARM, which numba needs; take Raspberry Pi OS Lite (64-bit)"

if [[ -z $bundle ]]; then
    echo "Fetching the wheels" >&2
    bundle=$work/bundle.tar
    "$here/bundle.sh" "$bundle" "$(in_image "$root" python3 -c 'import sys; print("%d.%d" % sys.version_info[:2])')"
fi
echo "Installing; under emulation this takes some minutes" >&2
tar -C "$root/tmp" -xf "$bundle"
in_image "$root" /tmp/gridsniff-bundle/deploy/install.sh --no-start

# Kernels for plain 64-bit ARM run on every Pi, so a card's first boot need not compile them.
echo "Compiling the PRIME and G3 decoders; under emulation this takes much longer" >&2
if in_image "$root" NUMBA_CPU_NAME=generic NUMBA_CACHE_DIR=/var/cache/gridsniff gridsniff compile --signal prime --signal g3; then
    in_image "$root" chown -R gridsniff:gridsniff /var/cache/gridsniff
    for unit in gridsniff gridsniff-kernels; do
        mkdir -p "$root/etc/systemd/system/$unit.service.d"
        printf '[Service]\nEnvironment=NUMBA_CPU_NAME=generic\n' >"$root/etc/systemd/system/$unit.service.d/image.conf"
    done
else
    rm -rf "$root/var/cache/gridsniff"
    echo "That failed, so each card will compile at its first boot" >&2
fi

# Every card written from this image must make its own secrets.
rm -f "$root"/etc/ssh/ssh_host_*_key* "$root/var/lib/systemd/random-seed" "$root/var/lib/systemd/credential.secret" \
    "$root/var/lib/dbus/machine-id" "$root/etc/shadow-"
grep -qsx uninitialized "$root/etc/machine-id" || : >"$root/etc/machine-id"
sed -i -E 's/^([^:]+):(!*\$[^:]*|[^*!:]*):/\1:!:/' "$root/etc/shadow"

# The new-user dialog would give root to whoever brings a keyboard.
ln -sfn /dev/null "$root/etc/systemd/system/userconfig.service"
rm -f "$root/etc/ssh/sshd_config.d/rename_user.conf" "$root/etc/systemd/system/getty@tty1.service.d/autologin.conf"

read -r offset _ < <(partition "$image" 1)
sed 's/$/\r/' "$here/../config/relay.toml" | mcopy -o -i "$image@@$offset" - ::gridsniff.toml
umount --lazy "$root/dev"
umount --recursive "$root"
mv "$image" "$output"
echo "$output is ready. Flash it, then edit gridsniff.toml on the card. For a login, put your SSH public key beside it as authorized_keys." >&2
