use std::process::ExitCode;

fn main() -> ExitCode {
    tidemark_generator::main()
}
