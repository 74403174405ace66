mod identity;
mod metadata_files;
mod outbound;
mod telemetry;

fn main() {}
