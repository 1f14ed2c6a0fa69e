//! Debian's kernel under QEMU, with a busybox system that runs one script.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;

use tempfile::TempDir;

use crate::{Namespace, Process, within};

/// Emulation on a busy machine is slow.
const PATIENCE: Duration = Duration::from_secs(300);
const FAILED: &str = "VM-SCRIPT-FAILED";

pub struct Vm {
    qemu: Process,
    folder: TempDir,
}

#[derive(Default)]
pub struct Image<'a> {
    /// Beside those of virtio.
    pub modules: &'a [&'a str],
    /// Copied to `/usr/bin` with their libraries. Name them by that path, or busybox wins.
    pub programs: &'a [&'a str],
    pub files: &'a [(&'a str, &'a str)],
    /// Runs under `sh -e`. Its standard input is what [`Vm::say`] writes.
    pub script: &'a str,
}

/// Fills `$1` from the unpacked kernel in `$2`, with the modules `$3` and the programs `$4`.
const ASSEMBLE: &str = r#"
cd "$1"; kernel=$2; PATH=$PATH:/usr/sbin:/sbin
mkdir -p bin usr/bin proc sys dev tmp run modules
install() {
  cp "$1" "$2"
  for library in $(ldd "$1" 2>/dev/null | grep -o '/[^ ]*'); do cp -L --parents "$library" .; done
}
install "$(command -v busybox)" bin/
for program in $4; do install "$(command -v "$program")" usr/bin/; done

tree=$(ls -d "$kernel"/lib/modules/* "$kernel"/usr/lib/modules/* 2>/dev/null | head -1); version=${tree##*/}
base=${tree%/lib/modules/*}
flock "$kernel" sh -c '[ -e "$0/modules.dep" ] || depmod -b "$1" "$2"' "$tree" "$base" "$version"
for module in virtio_pci virtio_net $3; do modprobe -d "$base" -S "$version" --show-depends "$module"; done > needed
for file in $(awk '$1 == "insmod" && !seen[$2]++ { print $2 }' needed); do
  cp "$file" modules/; echo "${file##*/}" >> modules/order
done
find . | cpio --quiet -o -H newc > ../initrd
ln -s "$kernel/boot/vmlinuz-$version" ../kernel
"#;

const INIT: &str = "#!/bin/busybox sh
/bin/busybox --install -s /bin
export PATH=/usr/bin:/bin
mount -t proc proc /proc; mount -t sysfs sys /sys; mount -t devtmpfs dev /dev
for module in $(cat /modules/order); do insmod /modules/$module; done
ip link set lo up
stty -echo
sh -e /script || echo VM-SCRIPT-FAILED
sleep 600; poweroff -f
";

fn kernel_folder() -> PathBuf {
    let folder = crate::profile_dir().with_file_name("vm-kernel");
    assert!(folder.exists(), "{} is missing; `cargo xtask test` unpacks it", folder.display());
    folder
}

fn assemble(folder: &Path, image: &Image<'_>) {
    let root = folder.join("root");
    fs::create_dir(&root).unwrap();
    for (name, text) in [("init", INIT), ("script", image.script)].iter().chain(image.files) {
        fs::write(root.join(name), text).unwrap();
        fs::set_permissions(root.join(name), std::os::unix::fs::PermissionsExt::from_mode(0o755))
            .unwrap();
    }
    let mut shell = Command::new("sh");
    shell
        .args(["-ec", ASSEMBLE, "sh"])
        .args([root, kernel_folder()])
        .args([image.modules.join(" "), image.programs.join(" ")]);
    let output = shell.output().unwrap();
    assert!(
        output.status.success(),
        "cannot assemble the image: {}",
        String::from_utf8_lossy(&output.stderr)
    );
}

impl Vm {
    /// Boots with a virtio NIC on each of `taps`, which QEMU creates in `namespace`.
    pub fn boot(namespace: &Namespace, taps: &[&str], image: &Image<'_>) -> Self {
        let folder = TempDir::with_prefix("vpe-vm-").unwrap();
        assemble(folder.path(), image);
        let mut qemu = namespace.command("qemu-system-x86_64");
        qemu.current_dir(folder.path())
            .args("-accel tcg -m 768 -nodefaults -display none -serial stdio -no-reboot -kernel kernel -initrd initrd".split(' '))
            .args(["-append", "console=ttyS0 quiet panic=-1 mitigations=off no_timer_check cryptomgr.notests"]);
        for (number, tap) in taps.iter().enumerate() {
            qemu.args([
                "-netdev",
                &format!("tap,id=n{number},ifname={tap},script=no,downscript=no,vnet_hdr=on"),
            ]);
            qemu.args([
                "-device",
                &format!("virtio-net-pci,netdev=n{number},mac=52:54:00:00:00:0{number},romfile="),
            ]);
        }
        let console = File::create(folder.path().join("console")).unwrap();
        let qemu = Process::spawn(
            qemu.stdin(Stdio::piped()).stderr(console.try_clone().unwrap()).stdout(console),
        );
        let vm = Self { qemu, folder };
        for tap in taps {
            crate::eventually("QEMU makes its tap", || {
                namespace.try_sh(&format!("ip link set {tap} up")).status.success()
            });
        }
        vm
    }

    pub fn console(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.folder.path().join("console")).unwrap())
            .replace('\r', "")
    }

    /// Waits until the script prints `text`, and returns all that it has printed.
    pub fn expect(&mut self, text: &str) -> String {
        within(PATIENCE, text, || {
            let console = self.console();
            assert!(
                !console.contains(FAILED) && self.qemu.0.try_wait().unwrap().is_none(),
                "the VM failed before {text:?}"
            );
            console.contains(text)
        });
        self.console()
    }

    pub fn say(&mut self, line: &str) {
        writeln!(self.qemu.0.stdin.as_mut().unwrap(), "{line}").unwrap();
    }
}

impl Drop for Vm {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("{}", self.console());
        }
    }
}
