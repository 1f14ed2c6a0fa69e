fn main() -> std::process::ExitCode {
    forwarder::main()
}
