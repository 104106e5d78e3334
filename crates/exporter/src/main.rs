use std::process::ExitCode;

fn main() -> ExitCode {
    tidemark_runtime::main(tidemark_exporter::build)
}
