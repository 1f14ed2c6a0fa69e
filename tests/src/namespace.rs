use std::ffi::OsStr;
use std::fs::File;
use std::os::fd::AsRawFd;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, ExitStatus, Output, Stdio};
use std::sync::Arc;

use nix::sched::{CloneFlags, setns, unshare};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

/// A network namespace that lasts as long as any clone of this, or anything in it.
#[derive(Clone)]
pub struct Namespace(Arc<File>);

impl Namespace {
    #[expect(clippy::new_without_default, reason = "making a namespace is no default")]
    pub fn new() -> Self {
        let create = || {
            unshare(CloneFlags::CLONE_NEWNET).expect("this needs root; use `cargo xtask`");
            // Duplicate address detection would delay every test by a second.
            std::fs::write("/proc/sys/net/ipv6/conf/default/accept_dad", "0").unwrap();
            // Addresses and routes are the test's to give, and an advertised MTU would hide ours.
            std::fs::write("/proc/sys/net/ipv6/conf/default/accept_ra", "0").unwrap();
            File::open("/proc/thread-self/ns/net").unwrap()
        };
        let namespace = Self(Arc::new(std::thread::spawn(create).join().unwrap()));
        namespace.sh("ip link set lo up");
        namespace
    }

    /// One that `ip netns` has made.
    pub fn named(name: &str) -> Self {
        Self(Arc::new(File::open(format!("/run/netns/{name}")).unwrap()))
    }

    /// What `ip` takes after `netns`.
    pub fn path(&self) -> String {
        format!("/proc/{}/fd/{}", std::process::id(), self.0.as_raw_fd())
    }

    /// Runs `work` on a thread inside the namespace. Sockets that it opens stay there.
    pub fn enter<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        let inside = || {
            setns(&self.0, CloneFlags::CLONE_NEWNET).unwrap();
            work()
        };
        std::thread::scope(|scope| scope.spawn(inside).join())
            .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }

    /// A command that runs inside, and dies with the thread that starts it.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let (mut command, file) = (Command::new(program), Arc::clone(&self.0));
        let prepare = move || {
            Ok(setns(&file, CloneFlags::CLONE_NEWNET)
                .and_then(|()| nix::sys::prctl::set_pdeathsig(Signal::SIGKILL))?)
        };
        // SAFETY: the closure only makes system calls.
        unsafe { command.pre_exec(prepare) }.stdin(Stdio::null());
        command
    }

    pub fn try_sh(&self, script: &str) -> Output {
        self.command("sh").args(["-ec", script]).output().unwrap()
    }

    /// Runs a script that must succeed, and returns what it prints.
    #[track_caller]
    pub fn sh(&self, script: &str) -> String {
        let output = self.try_sh(script);
        let [out, errors] = [&output.stdout, &output.stderr]
            .map(|bytes| String::from_utf8_lossy(bytes).into_owned());
        assert!(output.status.success(), "`{script}` failed:\n{out}{errors}");
        out
    }

    /// Joins two namespaces with a veth pair that is up.
    pub fn connect(&self, name: &str, other: &Self, other_name: &str) {
        self.sh(&format!(
            "ip link add name {name} up type veth peer name {other_name} netns {}",
            other.path()
        ));
        other.sh(&format!("ip link set dev {other_name} up"));
    }

    pub fn index_of(&self, interface: &str) -> u32 {
        self.enter(|| nix::net::if_::if_nametoindex(interface)).unwrap()
    }
}

/// A child that is killed when this is dropped.
pub struct Process(pub Child);

impl Process {
    pub fn spawn(command: &mut Command) -> Self {
        Self(command.spawn().unwrap_or_else(|error| panic!("cannot run {command:?}: {error}")))
    }

    pub fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.0.id() as i32), signal).unwrap();
    }

    pub fn stop(&mut self, signal: Signal) -> ExitStatus {
        self.signal(signal);
        self.0.wait().unwrap()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}
