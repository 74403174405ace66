//! The sidecar. A request flows one way: transport, identity, plan, transaction, response.

mod background;
mod caller;
mod commands;
mod commits;
mod endpoint;
mod generation;
mod hooks;
mod identity;
mod inputs;
mod live;
mod outbound;
mod postgres;
mod shutdown;
mod store;
mod telemetry;
mod transaction;
mod transport;

use std::process::ExitCode;

use clap::Parser;

fn main() -> ExitCode {
    let command = commands::Command::parse();
    let mut builder = tokio::runtime::Builder::new_multi_thread();
    if std::env::var_os("TOKIO_WORKER_THREADS").is_none() {
        // Two at least, so that planning a huge document never holds up a probe or a deadline.
        builder
            .worker_threads(std::thread::available_parallelism().map_or(2, |cores| cores.get().clamp(2, 4)));
    }
    let result = (builder.enable_all().build()).map_err(|error| error.to_string()).and_then(|runtime| {
        let result = runtime.block_on(command.run());
        runtime.shutdown_background();
        result
    });
    match result {
        Ok(()) => ExitCode::SUCCESS,
        Err(message) => {
            eprintln!("error: {message}");
            ExitCode::FAILURE
        }
    }
}
