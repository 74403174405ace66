//! The commands of `graphql-tx` that end by themselves.

use std::process::Stdio;

use tokio::io::AsyncWriteExt;
use tokio::process::Command;

use crate::{Database, in_time};

#[derive(Debug)]
pub struct Ran {
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Ran {
    /// What a command that must succeed has printed.
    #[track_caller]
    pub fn output(self) -> String {
        assert_eq!(self.code, Some(0), "{self:?}");
        self.stdout
    }

    /// The exit code, and all that it printed to either stream.
    pub fn whole(self) -> (Option<i32>, String) {
        (self.code, self.stdout + &self.stderr)
    }

    #[track_caller]
    pub fn fails_with(&self, cause: &str) {
        assert!(self.code == Some(1) && self.stderr.contains(cause), "{cause:?} is expected of {self:?}");
    }
}

pub async fn run(binary: &str, arguments: &[&str], variables: &[(&str, &str)], input: &[u8]) -> Ran {
    let mut command = Command::new(binary);
    command.args(arguments).envs(variables.iter().copied()).kill_on_drop(true);
    let process = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn();
    let mut process = process.expect("the binary starts");
    // A command that fails early does not read its input.
    _ = process.stdin.take().expect("it is piped").write_all(input).await;
    let output = in_time("the command ends", process.wait_with_output()).await.expect("it is our child");
    let text = |bytes| String::from_utf8(bytes).expect("the output is UTF-8");
    Ran { code: output.status.code(), stdout: text(output.stdout), stderr: text(output.stderr) }
}

/// Runs a command that talks to Postgres.
pub async fn run_on(binary: &str, database: &Database, arguments: &[&str]) -> Ran {
    run(binary, arguments, &[("GRAPHQL_TX_DATABASE_URL", &database.url())], b"").await
}
