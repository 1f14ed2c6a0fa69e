#[path = "../forwarder/build/program.rs"]
mod program;
#[path = "../forwarder/build/toolchain.rs"]
mod toolchain;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    program::build("vpe-bench-ebpf", "ebpf", "vpe-bench-bpf", std::env::var("OUT_DIR")?.as_ref())
}
