# shellcheck shell=bash disable=SC2154
# The private kernel's first process. scripts/test-hosts puts its settings before this.
set -euo pipefail
export PATH=/usr/sbin:/usr/bin:/sbin:/bin

# The host's files, with every change kept on the kernel's own disk.
mount -t proc proc /proc
mount -t tmpfs tmpfs /sys
mkdir -p /sys/{disk,root,lib}
ln -s /usr/lib/uml/modules /sys/lib/modules
modprobe --dirname /sys --all overlay nfsd nfsv4
mount /dev/ubda /sys/disk
mkdir /sys/disk/{changes,work,tests}
mount -t overlay -o lowerdir=/,upperdir=/sys/disk/changes,workdir=/sys/disk/work overlay /sys/root
mkdir -p /sys/root/private/{disk,host,units,debug}
mount --bind /sys/disk/tests /sys/root/private/disk
cd /sys/root
pivot_root . private/host
mount -t proc proc /proc
mount -t devtmpfs devtmpfs /dev
mount -t tmpfs tmpfs /run
ip link set lo up
# What would make systemd take this for a container, or the unit take the host's settings.
rm -rf /.dockerenv /etc/warmcache /var/lib/warmcache /var/lib/private

install "$binary" /private/debug/warmcache
ln -sf /private/debug/warmcache /usr/local/bin/warmcache

cat >/private/run-cases <<END
echo cases begin
cd ${checkout@Q}
PATH=$PATH CARGO_TARGET_DIR=/private IN_PRIVATE_KERNEL=1 target/tools/bin/pytest ${arguments[*]@Q} \
  --verbosity 1 --no-header --color no --tb short --timeout 300 --basetemp /private/disk/tmp
echo cases end with \$?
systemctl poweroff --force --force
END

# systemd sees only these units, so it starts none of the host's services.
cd /private/units
for target in sysinit basic shutdown; do
  printf '[Unit]\nDefaultDependencies=no\n' >$target.target
done
cat >cases.service <<END
[Service]
ExecStart=/bin/bash /private/run-cases
StandardOutput=file:/dev/console
LimitNOFILE=65536
OOMPolicy=continue
END
export SYSTEMD_UNIT_PATH=$PWD SYSTEMD_GENERATOR_PATH=/nonexistent
exec /lib/systemd/systemd --unit cases.service --log-target kmsg --show-status=no
