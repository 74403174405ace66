//! One flat JSON object per event. Long fields are cut, because log collectors split long lines
//! and the halves are no longer JSON.

use std::fmt::Debug;
use std::io::Write;
use std::time::SystemTime;

use tracing::field::{Field, Visit};
use tracing::{Event, Subscriber};
use tracing_subscriber::layer::{Context, Layer};

use super::log_queue::LogQueue;
use super::shortened;

const MAX_FIELD_BYTES: usize = 2048;

pub struct JsonLines(LogQueue);

impl JsonLines {
    pub fn new(queue: LogQueue) -> Self {
        Self(queue)
    }
}

impl<S: Subscriber> Layer<S> for JsonLines {
    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        let mut line = Line(Vec::with_capacity(512));
        let (time, level) = (humantime::format_rfc3339_millis(SystemTime::now()), event.metadata().level());
        _ = write!(line.0, r#"{{"timestamp":"{time}","level":"{level}""#);
        event.record(&mut line);
        line.text("target", event.metadata().target());
        line.0.extend_from_slice(b"}\n");
        self.0.push(&line.0);
    }
}

/// Writing to a `Vec` cannot fail, hence the ignored results.
struct Line(Vec<u8>);

impl Line {
    fn field(&mut self, name: &str, value: impl serde::Serialize) {
        self.0.push(b',');
        _ = serde_json::to_writer(&mut self.0, name);
        self.0.push(b':');
        _ = serde_json::to_writer(&mut self.0, &value);
    }

    fn text(&mut self, name: &str, text: &str) {
        if text.len() <= MAX_FIELD_BYTES {
            self.field(name, text);
        } else {
            self.field(name, format!("{}…", shortened(text, MAX_FIELD_BYTES)));
        }
    }
}

impl Visit for Line {
    fn record_str(&mut self, field: &Field, value: &str) {
        self.text(field.name(), value);
    }

    fn record_debug(&mut self, field: &Field, value: &dyn Debug) {
        self.text(field.name(), &format!("{value:?}"));
    }

    fn record_bool(&mut self, field: &Field, value: bool) {
        self.field(field.name(), value);
    }

    fn record_i64(&mut self, field: &Field, value: i64) {
        self.field(field.name(), value);
    }

    fn record_u64(&mut self, field: &Field, value: u64) {
        self.field(field.name(), value);
    }

    fn record_f64(&mut self, field: &Field, value: f64) {
        self.field(field.name(), value);
    }
}
