//! The load generator: one thread, and clients that each start a job as soon as their last has ended.

use std::io::Write;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use fastrand::Rng;
use graphql_tx_testkit::PATIENCE;
use mio::net::TcpStream;
use mio::{Events, Interest, Poll, Registry, Token};

use crate::wire::Exchange;

pub const CLIENTS: usize = 8;

/// Makes the exchanges of one job. The number is different for each job of a run.
pub type Job = fn(&mut Rng, u32) -> Vec<Exchange>;

#[derive(Clone, Copy, PartialEq)]
pub enum Transport {
    Http,
    KeptSocket,
    SocketPerJob,
}

pub struct Run {
    pub jobs: usize,
    pub per_second: f64,
    pub latencies: Vec<Duration>,
}

struct Client {
    stream: TcpStream,
    received: Vec<u8>,
    /// Last first. The last one has been sent.
    exchanges: Vec<Exchange>,
    started: Instant,
}

struct Generator {
    address: SocketAddr,
    transport: Transport,
    job: Job,
    random: Rng,
    jobs_started: u32,
}

pub fn run(address: SocketAddr, transport: Transport, job: Job, duration: Duration, seed: u64) -> Run {
    let mut poll = Poll::new().expect("epoll");
    let mut generator = Generator { address, transport, job, random: Rng::with_seed(seed), jobs_started: 0 };
    let started = Instant::now();
    let mut clients: Vec<_> =
        (0..CLIENTS).map(|at| Some(generator.start(None, poll.registry(), at))).collect();
    let (mut events, mut scratch, mut latencies) =
        (Events::with_capacity(CLIENTS), vec![0; 1 << 16], Vec::new());

    while clients.iter().any(Option::is_some) {
        poll.poll(&mut events, Some(PATIENCE)).expect("epoll");
        assert!(!events.is_empty(), "the server has stopped answering");
        for Token(at) in events.iter().map(mio::event::Event::token) {
            let Some(done) = clients[at].take_if(|client| client.advance(&mut scratch)) else { continue };
            latencies.push(done.started.elapsed());
            if started.elapsed() < duration {
                clients[at] = Some(generator.start(Some(done), poll.registry(), at));
            }
        }
    }
    let jobs = latencies.len();
    Run { jobs, per_second: jobs as f64 / started.elapsed().as_secs_f64(), latencies }
}

impl Generator {
    fn start(&mut self, previous: Option<Client>, registry: &Registry, at: usize) -> Client {
        let started = Instant::now();
        self.jobs_started += 1;
        let mut exchanges = (self.job)(&mut self.random, self.jobs_started);
        exchanges.reverse();
        let mut client = match previous.filter(|_| self.transport != Transport::SocketPerJob) {
            Some(previous) => Client { exchanges, started, ..previous },
            None => {
                exchanges.extend((self.transport != Transport::Http).then(Exchange::upgrade));
                let stream = std::net::TcpStream::connect(self.address).expect("the server listens");
                stream.set_nodelay(true).and_then(|()| stream.set_nonblocking(true)).expect("a TCP socket");
                let mut stream = TcpStream::from_std(stream);
                registry.register(&mut stream, Token(at), Interest::READABLE).expect("epoll");
                Client { stream, received: Vec::new(), exchanges, started }
            }
        };
        client.send();
        client
    }
}

impl Client {
    /// Takes what has arrived, and says whether that ends the job.
    fn advance(&mut self, scratch: &mut [u8]) -> bool {
        let answered =
            |exchange: &mut Exchange| exchange.receive(&mut self.stream, &mut self.received, scratch);
        if self.exchanges.pop_if(answered).is_some() {
            self.send();
        }
        self.exchanges.is_empty()
    }

    fn send(&mut self) {
        if let Some(exchange) = self.exchanges.last() {
            self.stream.write_all(&exchange.bytes).expect("a request fits the socket's buffer");
        }
    }
}
