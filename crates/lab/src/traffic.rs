//! A scenario's flows, on ordinary sockets in the hosts' namespaces.

mod tcp;
mod udp;

use std::io;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex, OnceLock, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use quench_agent::Algorithm;
use quench_linux::clock;
use quench_policy::Sender;
use quench_results::Reading;
use quench_scenario::{Flow, Transport};
use quench_units::{Bytes, Time};
use socket2::{Domain, Socket, Type};

use crate::network::{HostNode, Network};
use crate::trace::FiveTuple;

/// How long a thread that is blocked on a socket takes to notice that it should stop.
const POLL: Duration = Duration::from_millis(100);

/// What a flow's receiver has seen.
#[derive(Debug, Default)]
struct Meter {
    bytes: AtomicU64,
    finished: OnceLock<Time>,
}

/// What the two threads of one connection share.
#[derive(Default)]
struct Job {
    /// When the traffic starts, which is known once every flow is prepared.
    origin: Arc<OnceLock<Time>>,
    /// How long after that this flow starts.
    offset: Time,
    size: Option<Bytes>,
    meter: Arc<Meter>,
    /// The kernel's name of the algorithm that the sender's live socket has.
    algorithm: OnceLock<String>,
    /// Set once the policy may have changed the algorithms that this job was prepared for.
    outdated: AtomicBool,
    failure: Mutex<Option<anyhow::Error>>,
    stop: AtomicBool,
}

impl Job {
    /// When the flow starts. It blocks until every flow is prepared.
    fn start(&self) -> Time {
        *self.origin.wait() + self.offset
    }

    /// Repeats a call that times out, until it succeeds. Gives `None` once the job is to stop.
    fn retry<T>(&self, mut call: impl FnMut() -> io::Result<T>) -> io::Result<Option<T>> {
        use io::ErrorKind::{Interrupted, WouldBlock};
        while !self.stop.load(Ordering::Relaxed) {
            match call() {
                Err(error) if matches!(error.kind(), WouldBlock | Interrupted) => {}
                result => return result.map(Some),
            }
        }
        Ok(None)
    }

    /// Only a stop wakes it early. A thousand threads that polled would take a processor.
    fn sleep_until(&self, time: Time) {
        while clock::now() < time && !self.stop.load(Ordering::Relaxed) {
            thread::park_timeout((time - clock::now()).into());
        }
    }

    /// Counts bytes that arrived. Gives true when the flow is complete.
    fn deliver(&self, bytes: usize) -> bool {
        let total = self.meter.bytes.fetch_add(bytes as u64, Ordering::Relaxed) + bytes as u64;
        self.size.is_some_and(|size| total >= size.0)
            && self.meter.finished.set(clock::now()).is_ok()
    }

    /// Does `work` on a thread of its own, from the flow's start.
    fn spawn(
        self: &Arc<Self>,
        work: impl FnOnce(&Self) -> Result<()> + Send + 'static,
    ) -> JoinHandle<()> {
        let job = self.clone();
        thread::spawn(move || {
            job.sleep_until(job.start());
            if let Err(error) = work(&job)
                && !job.stop.load(Ordering::Relaxed)
            {
                job.failure.lock().unwrap_or_else(PoisonError::into_inner).get_or_insert(error);
            }
        })
    }
}

struct Connection {
    job: Arc<Job>,
    threads: Vec<JoinHandle<()>>,
    tuple: FiveTuple,
    /// For TCP, the kernel's name of the algorithm at the sender and at the receiver.
    algorithms: Option<[String; 2]>,
}

impl Connection {
    fn signal_stop(&self) {
        self.job.stop.store(true, Ordering::Relaxed);
        self.threads.iter().for_each(|handle| handle.thread().unpark());
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.signal_stop();
        self.threads.drain(..).for_each(|thread| drop(thread.join()));
    }
}

pub struct Traffic {
    flows: Vec<(Flow, Connection)>,
    /// The senders that flows name for themselves. Each has a socket mark, counted from 1.
    own_senders: Vec<(Sender, Algorithm)>,
    packet_size: Bytes,
    origin: Arc<OnceLock<Time>>,
}

impl Traffic {
    pub fn start(flows: &[Flow], network: &Network, packet_size: Bytes) -> Result<Self> {
        let mut traffic = Self {
            flows: Vec::new(),
            own_senders: Vec::new(),
            packet_size,
            origin: Arc::default(),
        };
        for flow in flows {
            if let Transport::Tcp { sender: Some(sender) } = flow.transport {
                traffic.provide(sender, network)?;
            }
        }
        network.lose_while_held(|host| sends_only_long_udp(host, flows));
        for flow in flows {
            let connection = traffic.connect(flow, network, Arc::default())?;
            traffic.flows.push((flow.clone(), connection));
        }
        // Preparing can take seconds, so the run's clock starts only now. The threads that wait for
        // it get a moment to wake.
        traffic.origin.get_or_init(|| clock::now() + Time::from_millis(flows.len() as u64));
        Ok(traffic)
    }

    /// The time from which the flows' starts and the run's readings count.
    pub fn started(&self) -> Time {
        *self.origin.wait()
    }

    fn provide(&mut self, sender: Sender, network: &Network) -> Result<()> {
        if self.own_senders.iter().all(|(known, _)| *known != sender) {
            let mark = self.own_senders.len() as u32 + 1;
            let owner = (network.switches[0].namespace.id()?, "traffic", mark);
            let algorithm = Algorithm::provide(sender, owner)?;
            network.hosts.iter().try_for_each(|host| host.reserve(mark, algorithm.name()))?;
            self.own_senders.push((sender, algorithm));
        }
        Ok(())
    }

    /// The flow's socket mark, and the algorithms that a new connection would get.
    fn route(&self, flow: &Flow, network: &Network) -> Result<(u32, Option<[String; 2]>)> {
        let Transport::Tcp { sender } = flow.transport else { return Ok((0, None)) };
        Ok(match self.own_senders.iter().zip(1..).find(|((own, _), _)| Some(*own) == sender) {
            Some(((_, algorithm), mark)) => (mark, Some([(); 2].map(|()| algorithm.name().into()))),
            None => (
                0,
                Some([
                    network.host(&flow.from)?.algorithm.clone(),
                    network.host(&flow.to)?.algorithm.clone(),
                ]),
            ),
        })
    }

    fn connect(&self, flow: &Flow, network: &Network, meter: Arc<Meter>) -> Result<Connection> {
        let (mark, algorithms) = self.route(flow, network)?;
        let kind = if algorithms.is_some() { Type::STREAM } else { Type::DGRAM };
        let (from, to) = (network.host(&flow.from)?, network.host(&flow.to)?);
        let [near, far] =
            quench_scenario::ends(&from.host, &to.host).context("no family is shared")?;
        from.add_neighbor(far, &to.host)?;
        to.add_neighbor(near, &from.host)?;
        let open = |host: &HostNode, ip| {
            let address = SocketAddr::new(ip, 0);
            let domain = Domain::for_address(address);
            let socket = host.node.namespace.run(|| Socket::new(domain, kind, None))?;
            socket.bind(&address.into())?;
            socket.set_mark(mark)?;
            let set_class =
                if address.is_ipv4() { Socket::set_tos_v4 } else { Socket::set_tclass_v6 };
            set_class(&socket, u32::from(flow.dscp) << 2)?;
            socket.set_read_timeout(Some(POLL))?;
            socket.set_write_timeout(Some(POLL))?;
            let bound = socket.local_addr()?.as_socket().context("a socket has no IP address")?;
            anyhow::Ok((socket, bound))
        };
        let ((source, near), (sink, far)) = (open(from, near)?, open(to, far)?);
        let tuple = FiveTuple { is_tcp: algorithms.is_some(), source: near, destination: far };
        let (origin, offset) = (self.origin.clone(), flow.start);
        let job = Arc::new(Job { origin, offset, size: flow.size, meter, ..Job::default() });
        let threads = match flow.transport {
            Transport::Tcp { .. } => {
                tcp::start(&job, source, sink, algorithms.clone().unwrap_or_default())
            }
            Transport::Udp { rate } => udp::start(&job, source, sink, rate, self.packet_size),
        }?;
        Ok(Connection { job, threads: threads.into(), tuple, algorithms })
    }

    pub fn five_tuples(&self) -> impl Iterator<Item = (&Flow, FiveTuple)> {
        self.flows.iter().map(|(flow, connection)| (flow, connection.tuple))
    }

    /// Call it before a new policy, which a connection that is just being made may get or miss.
    pub fn expect_new_senders(&self) {
        self.flows.iter().for_each(|(_, c)| c.job.outdated.store(true, Ordering::Relaxed));
    }

    /// Whether each flow that starts at once has delivered something.
    pub fn is_flowing(&self) -> bool {
        let delivers = |c: &Connection| c.job.meter.bytes.load(Ordering::Relaxed) != 0;
        self.flows.iter().all(|(flow, connection)| flow.start.0 != 0 || delivers(connection))
    }

    /// A connection keeps the sender that it began with. So after a new policy, the long flows
    /// whose sender changed connect again, and the flows yet to start are prepared again.
    pub fn follow_senders(&mut self, network: &Network) -> Result<()> {
        let mut old = Vec::new();
        for index in 0..self.flows.len() {
            let (flow, connection) = &self.flows[index];
            let can_restart = flow.size.is_none() || clock::now() < connection.job.start();
            if can_restart && self.route(flow, network)?.1 != connection.algorithms {
                connection.signal_stop();
                let fresh = self.connect(flow, network, connection.job.meter.clone())?;
                old.push(std::mem::replace(&mut self.flows[index].1, fresh));
            }
        }
        Ok(())
    }

    /// Fails if a flow has, once for each.
    pub fn read(&self) -> Result<Vec<Reading>> {
        let read = |(flow, connection): &(Flow, Connection)| {
            let meter = &connection.job.meter;
            if let Some(failure) =
                connection.job.failure.lock().unwrap_or_else(PoisonError::into_inner).take()
            {
                bail!("the flow from {} to {} failed: {failure:#}", flow.from, flow.to);
            }
            Ok(Reading {
                bytes: Bytes(meter.bytes.load(Ordering::Relaxed)),
                finished: meter.finished.get().map(|time| *time - self.started()),
                sender: connection.job.algorithm.get().map(|name| Algorithm::family(name).into()),
                rtt: None,
            })
        };
        self.flows.iter().map(read).collect()
    }
}

/// No flow of such a host waits for a frame that it has lost.
fn sends_only_long_udp(host: &str, flows: &[Flow]) -> bool {
    let is_udp = |flow: &Flow| matches!(flow.transport, Transport::Udp { .. });
    let mut sent = flows.iter().filter(|f| f.from == host || f.to == host && !is_udp(f)).peekable();
    sent.peek().is_some() && sent.all(|flow| is_udp(flow) && flow.size.is_none())
}

impl Drop for Traffic {
    fn drop(&mut self) {
        self.flows.iter().for_each(|(_, connection)| connection.signal_stop());
        // If a flow could not be prepared, the others still wait for this.
        self.origin.get_or_init(clock::now);
    }
}
