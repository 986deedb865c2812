"""Builds the guest's disk: Debian, with aqdaq installed by the commands of its manual."""

import lzma
import shutil
import subprocess
import tempfile
from pathlib import Path

from tests.boot.downloads import PROJECT, cached, debootstrap, run, wheels_for
from tests.boot.machine import SERIAL_PORT
from tests.boot.manual import OPERATOR, station_setup

RELEASE_0_1_0 = "367d52b"
#: Where the guest has today's source tree.
GUEST_SOURCE = "/srv/aqdaq"
_GUEST_WHEELS = "/srv/wheels"
_PACKAGES = ["systemd-sysv", "udev", "dbus", "kmod", "python3-venv", "linux-image-amd64", "tiny-initramfs-core"]
_XZ_MAGIC = b"\xfd7zXZ\x00"

_INSTALL_POSTGRES = """
printf '#!/bin/sh\\nexit 101\\n' > /usr/sbin/policy-rc.d
chmod +x /usr/sbin/policy-rc.d
DEBIAN_FRONTEND=noninteractive apt-get install --yes --no-install-recommends postgresql
apt-get clean
"""
_MAKE_INITRD = """
mktirfs -o /boot/initrd -m no -M no \
    --include-modules=virtio_pci,virtio_blk,virtio_console,virtio_rng,crc32c_generic,ext4 "$(ls /lib/modules)"
# Every disk is a copy of this tree, and the guest has no use for these.
rm -rf /lib/modules/*/kernel/{drivers/{gpu,net,media,scsi,infiniband,staging,iio},fs,net,sound} /boot/initrd.img*
rm -rf /usr/share/{doc,man,locale} /var/lib/apt/lists
"""
# Each boot is emulated, so it does little besides starting aqdaq. The trials that need Postgres start it themselves.
_CONFIGURE = f"""
echo station > /etc/hostname
useradd --create-home --shell /bin/bash {OPERATOR}
systemctl disable postgresql
systemctl mask timers.target getty.target e2scrub_reap.service systemd-logind.service dbus.service dbus.socket \\
    modprobe@.service systemd-pstore.service systemd-binfmt.service proc-sys-fs-binfmt_misc.automount \\
    dev-hugepages.mount dev-mqueue.mount sys-kernel-debug.mount sys-kernel-tracing.mount systemd-update-utmp.service
rm /lib/systemd/system-generators/*

cat > /etc/systemd/system/systemd-udev-trigger.service <<END
[Unit]
DefaultDependencies=no
After=systemd-udevd.service
Before=sysinit.target
[Service]
Type=oneshot
RemainAfterExit=yes
ExecStart=udevadm trigger --settle --action=add {SERIAL_PORT}
END

cat > /etc/systemd/system/agent.service <<END
[Service]
ExecStart=/usr/bin/python3 /srv/agent.py
StandardError=journal+console
[Install]
WantedBy=multi-user.target
END
systemctl enable agent
"""


def debian() -> Path:
    """Return the folder of a Debian without aqdaq. Its /boot has `kernel` and `initrd`."""

    def build(root: Path) -> None:
        debootstrap(root, "amd64", _PACKAGES)
        _run_inside(root, _INSTALL_POSTGRES)
        _run_inside(root, _MAKE_INITRD)
        _unpack_kernel(root / "boot")

    return cached("debian-amd64", build)


def release_0_1_0() -> Path:
    """Return the source tree of release 0.1.0."""

    def build(folder: Path) -> None:
        with tempfile.NamedTemporaryFile() as archive:
            run("git", "-C", PROJECT, "archive", "--output", archive.name, RELEASE_0_1_0)
            run("tar", "--extract", "--file", archive.name, "--directory", folder)

    return cached("aqdaq-0.1.0", build)


def build_disk(disk: Path, release: Path) -> None:
    """Make a disk on which the source tree `release` is installed, but not yet started.

    The commands that install it run in a chroot with no network, which is much quicker than in the guest.
    """
    with tempfile.TemporaryDirectory(dir=disk.parent) as scratch:
        root = Path(scratch) / "root"
        run("cp", "--archive", debian(), root)
        for tree in {release, PROJECT}:
            shutil.copytree(wheels_for(tree), f"{root}{_GUEST_WHEELS}", dirs_exist_ok=True)
        (root / "etc/pip.conf").write_text(f"[global]\nno-index = true\nfind-links = {_GUEST_WHEELS}\n")
        _copy_working_tree(Path(f"{root}{GUEST_SOURCE}"))
        source = GUEST_SOURCE
        if release != PROJECT:
            source = f"/srv/{release.name}"
            shutil.copytree(release, f"{root}{source}")
        _run_inside(root, f"cd {source}\n{station_setup(release).install}", "--net")

        shutil.copy(Path(__file__).with_name("agent.py"), root / "srv")
        _run_inside(root, _CONFIGURE)
        disk.unlink(missing_ok=True)
        run("mke2fs", "-t", "ext4", "-E", "lazy_itable_init=0", "-d", root, disk, "4G")


def _unpack_kernel(boot: Path) -> None:
    """Spare the guest from decompressing its kernel at each boot."""
    (packed,) = boot.glob("vmlinuz-*")
    image = packed.read_bytes()
    (boot / "kernel").write_bytes(lzma.LZMADecompressor().decompress(image[image.index(_XZ_MAGIC) :]))


def _copy_working_tree(target: Path) -> None:
    """Copy what a clone would have if all changes were committed."""
    listing = ["git", "-C", str(PROJECT), "ls-files", "--cached", "--others", "--exclude-standard"]
    for name in subprocess.check_output(listing, text=True).splitlines():
        if (PROJECT / name).is_file():
            (target / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(PROJECT / name, target / name)


def _run_inside(root: Path, script: str, *unshare_options: str) -> None:
    """Run a script in a chroot. Its processes and mounts end with it."""
    isolation = ["--pid", "--fork", "--mount-proc", f"--root={root}", *unshare_options]
    environment = ["PATH=/usr/local/bin:/usr/sbin:/usr/bin", "HOME=/root", "LANG=C.UTF-8"]
    run("unshare", *isolation, "env", "--ignore-environment", *environment, "bash", "-ec", script)
