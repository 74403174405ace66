//! What an HTTP connection is waiting for, and since when.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use super::Timeouts;

/// When room is short, a connection that has been quiet for less than this is still spared.
const MIN_EVICTION_AGE: Duration = Duration::from_secs(1);
/// Header names past this much of a head are known in lower case only.
const MAX_KEPT_HEAD_BYTES: usize = 64 * 1024;

pub struct Activity {
    timeouts: Timeouts,
    state: Mutex<State>,
}

struct State {
    phase: Phase,
    /// When the phase began, or the client last took a part of a response.
    since: Instant,
    is_write_blocked: bool,
    /// The bytes of the latest head. hyper does not tell how the client spelled the header names.
    head: Vec<u8>,
}

#[derive(Clone, Copy, PartialEq)]
enum Phase {
    /// The connection is new, or a part of a head has come.
    AwaitingHead,
    Handling,
    /// A response is being written, or has been.
    Idle,
    WebSocket,
}

impl Activity {
    pub fn new(timeouts: Timeouts) -> Self {
        let state = State {
            phase: Phase::AwaitingHead,
            since: Instant::now(),
            is_write_blocked: false,
            head: Vec::new(),
        };
        Self { timeouts, state: Mutex::new(state) }
    }

    pub fn note_read(&self, bytes: &[u8]) {
        let mut state = self.state.lock();
        if state.phase == Phase::Idle {
            (state.phase, state.since) = (Phase::AwaitingHead, Instant::now());
            state.head.clear();
        }
        if state.phase == Phase::AwaitingHead {
            let room = MAX_KEPT_HEAD_BYTES - state.head.len();
            state.head.extend_from_slice(&bytes[..bytes.len().min(room)]);
        }
    }

    pub fn set_write_blocked(&self, is_blocked: bool) {
        let mut state = self.state.lock();
        (state.is_write_blocked, state.since) = (is_blocked, Instant::now());
    }

    pub fn begin_request(&self) {
        self.state.lock().phase = Phase::Handling;
    }

    pub fn end_request(&self, is_upgrade: bool) {
        let mut state = self.state.lock();
        (state.phase, state.since) =
            (if is_upgrade { Phase::WebSocket } else { Phase::Idle }, Instant::now());
        if is_upgrade {
            state.head = Vec::new();
        }
    }

    /// Passes on whatever precedes a colon at the start of a line, which includes every header's name.
    pub fn with_header_names(&self, take: impl FnOnce(&mut dyn Iterator<Item = &str>)) {
        let state = self.state.lock();
        let lines = state.head.split(|byte| *byte == b'\n');
        take(&mut lines.filter_map(|line| str::from_utf8(line.split(|byte| *byte == b':').next()?).ok()));
    }

    /// How long a client may leave what it is sent unread. A subscriber may pause for longer than a caller.
    pub fn write_timeout(&self) -> Duration {
        if self.state.lock().phase == Phase::WebSocket { self.timeouts.idle } else { self.timeouts.client }
    }

    /// When to ask again, or `None` if the client has been silent for too long.
    pub fn next_check(&self) -> Option<Instant> {
        let (state, now) = (self.state.lock(), Instant::now());
        // No phase that begins from now on can time out before this.
        let latest = now + self.timeouts.client;
        let timeout = match state.phase {
            _ if state.is_write_blocked => return Some(latest),
            Phase::Handling | Phase::WebSocket => return Some(latest),
            Phase::AwaitingHead => self.timeouts.client,
            Phase::Idle => self.timeouts.idle,
        };
        Some(latest.min(state.since + timeout)).filter(|at| *at > now)
    }

    pub fn is_evictable(&self) -> bool {
        let state = self.state.lock();
        matches!(state.phase, Phase::AwaitingHead | Phase::Idle)
            && !state.is_write_blocked
            && state.since.elapsed() >= MIN_EVICTION_AGE
    }
}
