use std::fs::{DirEntry, File};
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::Arc;

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::{PATIENCE, Socket, eventually};

/// How to start `graphql-tx serve`. It can be started any number of times.
#[derive(Clone)]
pub struct Launch {
    binary: PathBuf,
    arguments: Vec<String>,
    variables: Vec<(String, String)>,
    folder: Arc<TempDir>,
}

impl Launch {
    /// In a test of the sidecar's own package, the binary is `env!("CARGO_BIN_EXE_graphql-tx")`.
    pub fn new(binary: impl Into<PathBuf>, database_url: &str) -> Self {
        Self::without_database(binary).arguments(&["--database-url", database_url])
    }

    pub fn without_database(binary: impl Into<PathBuf>) -> Self {
        let folder = Arc::new(tempfile::tempdir().expect("a folder"));
        Self { binary: binary.into(), arguments: Vec::new(), variables: Vec::new(), folder }
    }

    pub fn arguments(mut self, arguments: &[&str]) -> Self {
        self.arguments.extend(arguments.iter().map(ToString::to_string));
        self
    }

    pub fn variable(mut self, name: &str, value: &str) -> Self {
        self.variables.push((name.to_owned(), value.to_owned()));
        self
    }

    /// Writes a file named after `flag`, such as `admin-secret-file`, and passes it with that flag.
    pub fn file(self, flag: &str, content: impl ToString) -> Self {
        let path = self.write(flag, content);
        self.arguments(&[&format!("--{flag}"), &path.to_string_lossy()])
    }

    pub fn config(self, settings: Value) -> Self {
        self.file("config", settings)
    }

    pub fn metadata(self, export: Value) -> Self {
        self.file("metadata", export)
    }

    /// Replaces the file of a flag in one step, also under a running sidecar.
    pub fn write(&self, flag: &str, content: impl ToString) -> PathBuf {
        let (draft, path) = (self.folder.path().join("draft"), self.folder.path().join(flag));
        std::fs::write(&draft, content.to_string())
            .and_then(|()| std::fs::rename(draft, &path))
            .expect("it is writable");
        path
    }

    /// Starts it and waits until it is ready.
    pub async fn start(&self) -> Sidecar {
        let sidecar = self.spawn().await;
        sidecar.wait_until_ready().await;
        sidecar
    }

    /// Starts it and waits only until it listens.
    pub async fn spawn(&self) -> Sidecar {
        let mut sidecar = self.process();
        eventually("the sidecar listens", async || {
            assert!(sidecar.is_running(), "the sidecar exited: {}", sidecar.logs());
            let listening = sidecar.logged("listening");
            let mut addresses = listening.iter().filter_map(|line| line["address"].as_str());
            let mut next = || addresses.next().map(|address| address.replace("0.0.0.0", "127.0.0.1"));
            let found = next().zip(next());
            found.map(|found| (sidecar.address, sidecar.ops_address) = found).is_some()
        })
        .await;
        sidecar
    }

    /// For flags that must be refused: what it printed before it failed.
    pub async fn refusal(&self) -> String {
        let mut sidecar = self.process();
        assert!(!sidecar.exit_status().await.success());
        sidecar.logs()
    }

    fn process(&self) -> Sidecar {
        let log = tempfile::NamedTempFile::new_in(self.folder.path()).expect("a log file");
        let mut command = Command::new(&self.binary);
        command.arg("serve").args(&self.arguments);
        command.env("GRAPHQL_TX_LISTEN", "127.0.0.1:0").env("GRAPHQL_TX_OPS_LISTEN", "127.0.0.1:0");
        command.envs(self.variables.iter().cloned()).stdin(Stdio::null());
        let output = || File::options().append(true).open(log.path()).expect("the log is writable");
        let process = command.stdout(output()).stderr(output()).spawn().expect("the sidecar starts");
        Sidecar {
            address: String::new(),
            ops_address: String::new(),
            launch: self.clone(),
            process,
            log,
            http: http_client(),
        }
    }
}

/// A running `graphql-tx serve`. Dropping it is a kill -9.
pub struct Sidecar {
    pub address: String,
    pub ops_address: String,
    pub launch: Launch,
    pub http: reqwest::Client,
    process: Child,
    log: tempfile::NamedTempFile,
}

impl Sidecar {
    pub fn url(&self, path: &str) -> String {
        format!("http://{}{path}", self.address)
    }

    /// POSTs a document, and returns the whole response.
    pub async fn query(&self, document: &str) -> Value {
        self.request(&[], json!({"query": document})).await
    }

    pub async fn request(&self, headers: &[(&str, &str)], body: Value) -> Value {
        self.post("/v1/graphql", headers, body).await
    }

    pub async fn post(&self, path: &str, headers: &[(&str, &str)], body: Value) -> Value {
        let request = self.http.post(self.url(path)).json(&body);
        let request =
            headers.iter().fold(request, |request, (name, value)| request.header(*name, value.as_bytes()));
        request.send().await.expect("the sidecar answers").json().await.expect("the answer is JSON")
    }

    pub async fn upgrade(&self, path: &str, subprotocol: &str, headers: &[(&str, &str)]) -> Socket {
        Socket::connect(&self.address, path, subprotocol, headers).await.expect("the upgrade is accepted")
    }

    /// A graphql-tx socket that has sent nothing yet.
    pub async fn socket(&self) -> Socket {
        self.upgrade("/v1/graphql", "graphql-tx", &[]).await
    }

    /// A graphql-tx socket with an open transaction. `init` is the payload of its init.
    pub async fn begin(&self, init: Value) -> Socket {
        let mut socket = self.socket().await;
        assert_eq!(socket.init(init).await, json!({"type": "initialised"}));
        socket
    }

    /// The status and the body of a path on the ops port.
    pub async fn ops(&self, path: &str) -> (u16, String) {
        let response =
            self.http.get(format!("http://{}{path}", self.ops_address)).send().await.expect("it answers");
        (response.status().as_u16(), response.text().await.expect("the answer is text"))
    }

    pub async fn status(&self) -> Value {
        serde_json::from_str(&self.ops("/status").await.1).expect("the status is JSON")
    }

    /// The value of one series, such as `graphql_tx_errors_total{code="not-found"}`.
    pub async fn metric(&self, series: &str) -> Option<f64> {
        let text = self.ops("/metrics").await.1;
        text.lines().find_map(|line| line.strip_prefix(series)?.strip_prefix(' ')?.parse().ok())
    }

    pub async fn wait_for_metric(&self, series: &str, value: u32) {
        eventually(&format!("{series} is {value}"), async || self.metric(series).await == Some(value.into()))
            .await;
    }

    pub async fn wait_until_ready(&self) {
        eventually("the sidecar is ready", async || self.ops("/readyz").await.0 == 200).await;
    }

    pub fn logs(&self) -> String {
        std::fs::read_to_string(self.log.path()).unwrap_or_default()
    }

    /// The log's lines with this message. All of its lines must be JSON.
    pub fn logged(&self, message: &str) -> Vec<Value> {
        let logs = self.logs();
        // The last line may be half written.
        let whole = logs.split_inclusive('\n').filter(|line| line.ends_with('\n'));
        let lines = whole.map(|line| line.parse::<Value>().unwrap_or_else(|_| panic!("not JSON: {line}")));
        lines.filter(|line| line["message"] == message).collect()
    }

    pub fn pid(&self) -> u32 {
        self.process.id()
    }

    /// Sends a signal by its name, such as TERM or STOP.
    pub fn signal(&self, name: &str) {
        let sent = Command::new("sh").args(["-c", &format!("kill -{name} {}", self.pid())]).status();
        assert!(sent.is_ok_and(|status| status.success()), "the signal was not sent");
    }

    /// SIGSTOP takes effect only once a thread gets to run, and on a busy machine the others work on till then.
    pub async fn freeze(&self) {
        self.signal("STOP");
        let is_stopped = |thread: DirEntry| {
            std::fs::read_to_string(thread.path().join("status")).is_ok_and(|it| it.contains("(stopped)"))
        };
        let threads = || std::fs::read_dir(format!("/proc/{}/task", self.pid())).expect("it is running");
        eventually("every thread has stopped", async || threads().flatten().all(is_stopped)).await;
    }

    /// Sends SIGTERM, and waits for a clean exit.
    pub async fn terminate(&mut self) {
        self.signal("TERM");
        assert_eq!(self.exit_status().await.code(), Some(0));
    }

    pub fn is_running(&mut self) -> bool {
        self.process.try_wait().expect("it is our child").is_none()
    }

    pub async fn exit_status(&mut self) -> ExitStatus {
        eventually("the sidecar exits", async || !self.is_running()).await;
        self.process.wait().expect("it is our child")
    }
}

impl Drop for Sidecar {
    fn drop(&mut self) {
        _ = self.process.kill();
        _ = self.process.wait();
        if std::thread::panicking() {
            let logs = self.logs();
            eprintln!(
                "the sidecar's last log lines:\n{}",
                &logs[logs.floor_char_boundary(logs.len().saturating_sub(3000))..]
            );
        }
    }
}

/// A client for loopback: no proxy, and no root certificates to load.
pub fn http_client() -> reqwest::Client {
    #[expect(deprecated, reason = "ring is the provider that sqlx links")]
    let provider = rustls::crypto::ring::default_provider();
    _ = provider.install_default();
    reqwest::Client::builder().no_proxy().tls_certs_only([]).timeout(PATIENCE).build().expect("a client")
}
