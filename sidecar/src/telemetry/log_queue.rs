//! Carries log lines to a thread that writes them in batches, so a stuck reader of stderr stalls nobody.

use std::io::Write;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use super::metrics;

/// Lines past this are dropped and counted.
const MAX_QUEUED_BYTES: usize = 4 * 1024 * 1024;
const KEPT_BUFFER_BYTES: usize = 64 * 1024;
/// Under load, lines are collected for this long and written with one system call.
const BATCH_PAUSE: Duration = Duration::from_millis(5);

#[derive(Clone, Default)]
pub struct LogQueue(Arc<Shared>);

#[derive(Default)]
struct Shared {
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    queued: Vec<u8>,
    writing: bool,
}

impl LogQueue {
    pub fn start(output: impl Write + Send + 'static) -> Self {
        let queue = Self::default();
        let writer = queue.clone();
        std::thread::spawn(move || writer.write_forever(output));
        queue
    }

    pub fn push(&self, line: &[u8]) {
        let mut state = self.0.state.lock();
        if state.queued.len() + line.len() > MAX_QUEUED_BYTES {
            return metrics::count_dropped_log_line();
        }
        state.queued.extend_from_slice(line);
        if !std::mem::replace(&mut state.writing, true) {
            self.0.changed.notify_all();
        }
    }

    pub fn flush(&self, timeout: Duration) {
        self.0.changed.wait_while_for(&mut self.0.state.lock(), |state| state.writing, timeout);
    }

    fn write_forever(&self, mut output: impl Write) {
        let mut batch = Vec::new();
        loop {
            let mut state = self.0.state.lock();
            while state.queued.is_empty() {
                state.writing = false;
                self.0.changed.notify_all();
                self.0.changed.wait(&mut state);
            }
            std::mem::swap(&mut state.queued, &mut batch);
            drop(state);
            // There is nowhere left to report that logging failed.
            _ = output.write_all(&batch);
            batch.clear();
            batch.shrink_to(KEPT_BUFFER_BYTES);
            std::thread::sleep(BATCH_PAUSE);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::io::Read;

    use super::*;

    #[test]
    fn a_stuck_reader_blocks_nobody_and_later_gets_whole_lines() {
        let (mut reader, writer) = std::io::pipe().unwrap();
        let queue = LogQueue::start(writer);
        let line = [[b'x'; 1023].as_slice(), b"\n"].concat();
        for _ in 0..4 * MAX_QUEUED_BYTES / line.len() {
            queue.push(&line);
        }
        queue.flush(Duration::from_millis(1));
        assert!(queue.0.state.lock().queued.len() <= MAX_QUEUED_BYTES);

        let mut received = vec![0; MAX_QUEUED_BYTES];
        reader.read_exact(&mut received).unwrap();
        assert!(received.chunks(line.len()).all(|chunk| chunk == line));
    }
}
