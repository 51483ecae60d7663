//! Runs a scenario's flows on ordinary sockets in the hosts' namespaces.

mod connection;
mod tcp;
mod udp;

use std::net::SocketAddr;
use std::sync::atomic::Ordering;
use std::sync::{Arc, OnceLock, PoisonError};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use connection::{Connection, FlowState, ReceiveCounter};
use quench_agent::Algorithm;
use quench_fabric::Fabric;
use quench_linux::clock;
use quench_policy::Sender;
use quench_results::FlowReading;
use quench_scenario::{Flow, Transport};
use quench_units::ethernet::frame_size;
use quench_units::{Bytes, Time};
use socket2::{Domain, Socket, Type};

use crate::network::{HostNode, Network};
use crate::path_trace::FiveTuple;

/// The timeout of each socket call, after which its thread checks whether it should stop.
const STOP_POLL_INTERVAL: Duration = Duration::from_millis(100);
/// Waiting longer than Linux's first timeout would cost more than a lost SYN does.
const MAX_DRAIN_TIME: Time = Time::from_secs(1);

const NO_ROCE: &str = "the lab has no RoCE; use `quench sim`";

/// The running flows of a lab. Dropping it stops them.
pub struct Traffic {
    flows: Vec<(Flow, Connection)>,
    /// The congestion controls that flows name for themselves. Each is selected by a socket mark,
    /// which is its index plus 1.
    own_senders: Vec<(Sender, Algorithm)>,
    packet_size: Bytes,
    /// How long the slowest port takes to send a full buffer.
    drain_time: Time,
    traffic_start: Arc<OnceLock<Time>>,
}

impl Traffic {
    pub fn start(flows: &[Flow], network: &Network, fabric: &Fabric) -> Result<Self> {
        let packet_size = fabric.packet_size;
        let drain_times = fabric.ports().filter_map(|(_, port)| {
            Some(port.rate?.time_for(Bytes(port.buffer.0 * frame_size(packet_size).0)))
        });
        let mut traffic = Self {
            flows: Vec::new(),
            own_senders: Vec::new(),
            packet_size,
            drain_time: drain_times.max().unwrap_or_default().min(MAX_DRAIN_TIME),
            traffic_start: Arc::default(),
        };
        for flow in flows {
            match flow.transport {
                Transport::Tcp { sender: Some(sender) } => traffic.load_sender(sender, network)?,
                Transport::Tcp { sender: None } | Transport::Udp { .. } => {}
                Transport::Roce { .. } => bail!(NO_ROCE),
            }
        }
        network.drop_while_paused(|host| sends_only_long_udp(host, flows));
        for flow in flows {
            let connection = traffic.connect(flow, flow.start, network, Arc::default())?;
            traffic.flows.push((flow.clone(), connection));
        }
        // Setting up the flows can take seconds, so the run's clock starts only here. Their threads
        // get a millisecond each to wake.
        traffic.traffic_start.get_or_init(|| clock::now() + Time::from_millis(flows.len() as u64));
        Ok(traffic)
    }

    /// Returns the time from which the flows' starts and the run's snapshots count.
    pub fn started(&self) -> Time {
        *self.traffic_start.wait()
    }

    fn load_sender(&mut self, sender: Sender, network: &Network) -> Result<()> {
        if self.own_senders.iter().all(|(known, _)| *known != sender) {
            let mark = self.own_senders.len() as u32 + 1;
            let owner = (network.switches[0].namespace.id()?, "traffic", mark);
            let algorithm = Algorithm::provide(sender, owner)?;
            network
                .hosts
                .iter()
                .try_for_each(|host| host.route_marked_sockets(mark, algorithm.name()))?;
            self.own_senders.push((sender, algorithm));
        }
        Ok(())
    }

    /// Returns the flow's socket mark and, for TCP, the algorithms that a new connection would get
    /// at its two ends.
    fn mark_and_algorithms(
        &self,
        flow: &Flow,
        network: &Network,
    ) -> Result<(u32, Option<[String; 2]>)> {
        let sender = match flow.transport {
            Transport::Tcp { sender } => sender,
            Transport::Udp { .. } => return Ok((0, None)),
            Transport::Roce { .. } => bail!(NO_ROCE),
        };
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

    /// Sets up a connection that opens `offset` after the start of the traffic.
    fn connect(
        &self,
        flow: &Flow,
        offset: Time,
        network: &Network,
        received: Arc<ReceiveCounter>,
    ) -> Result<Connection> {
        let (mark, algorithms) = self.mark_and_algorithms(flow, network)?;
        let kind = match flow.transport {
            Transport::Tcp { .. } => Type::STREAM,
            Transport::Udp { .. } => Type::DGRAM,
            Transport::Roce { .. } => bail!(NO_ROCE),
        };
        let (from, to) = (network.host(&flow.from)?, network.host(&flow.to)?);
        let [near, far] =
            quench_scenario::flow_addresses(&from.host, &to.host).context("no family is shared")?;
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
            socket.set_read_timeout(Some(STOP_POLL_INTERVAL))?;
            socket.set_write_timeout(Some(STOP_POLL_INTERVAL))?;
            let bound = socket.local_addr()?.as_socket().context("a socket has no IP address")?;
            anyhow::Ok((socket, bound))
        };
        let ((source, near), (sink, far)) = (open(from, near)?, open(to, far)?);
        let tuple = FiveTuple { is_tcp: kind == Type::STREAM, source: near, destination: far };
        let state = Arc::new(FlowState {
            traffic_start: self.traffic_start.clone(),
            offset,
            size: flow.size,
            received,
            ..FlowState::default()
        });
        let threads = match flow.transport {
            Transport::Tcp { .. } => {
                tcp::start(&state, source, sink, algorithms.clone().unwrap_or_default())
            }
            Transport::Udp { rate } => udp::start(&state, source, sink, rate, self.packet_size),
            Transport::Roce { .. } => bail!(NO_ROCE),
        }?;
        Ok(Connection { state, threads: threads.into(), tuple, algorithms })
    }

    pub fn five_tuples(&self) -> impl Iterator<Item = (&Flow, FiveTuple)> {
        self.flows.iter().map(|(flow, connection)| (flow, connection.tuple))
    }

    /// Call this before applying a new policy. A connection that is being opened at that moment may
    /// get either the old sender or the new one, and neither is an error.
    pub fn expect_new_senders(&self) {
        self.flows.iter().for_each(|(_, c)| c.state.policy_changed.store(true, Ordering::Relaxed));
    }

    /// Returns whether every flow that starts at time 0 has delivered something.
    pub fn is_flowing(&self) -> bool {
        let delivers = |c: &Connection| c.state.received.bytes.load(Ordering::Relaxed) != 0;
        self.flows.iter().all(|(flow, connection)| flow.start.0 != 0 || delivers(connection))
    }

    /// Reconnects the long flows whose sender a new policy has changed, because a connection keeps
    /// the sender that it began with. Flows that have yet to start are also set up again.
    ///
    /// The new connections open once the old ones' packets have left the queues. A SYN that a full
    /// queue drops costs a second, and Linux sends it again without asking for ECN.
    pub fn update_senders(&mut self, network: &Network) -> Result<()> {
        let mut changed = Vec::new();
        for (index, (flow, connection)) in self.flows.iter().enumerate() {
            let can_restart = flow.size.is_none() || clock::now() < connection.state.start();
            if can_restart && self.mark_and_algorithms(flow, network)?.1 != connection.algorithms {
                connection.signal_stop();
                changed.push(index);
            }
        }
        changed.iter().for_each(|&index| self.flows[index].1.join());
        let drained = clock::now() - self.started() + self.drain_time;
        for index in changed {
            let (flow, old) = &self.flows[index];
            let (offset, received) = (flow.start.max(drained), old.state.received.clone());
            self.flows[index].1 = self.connect(flow, offset, network, received)?;
        }
        Ok(())
    }

    /// Returns what each flow has delivered. If a flow has failed, it returns that error, once.
    pub fn read(&self) -> Result<Vec<FlowReading>> {
        let read = |(flow, connection): &(Flow, Connection)| {
            let received = &connection.state.received;
            if let Some(failure) =
                connection.state.failure.lock().unwrap_or_else(PoisonError::into_inner).take()
            {
                bail!("the flow from {} to {} failed: {failure:#}", flow.from, flow.to);
            }
            Ok(FlowReading {
                started: None,
                bytes: Bytes(received.bytes.load(Ordering::Relaxed)),
                finished: received.finished.get().map(|time| *time - self.started()),
                sender: connection.state.algorithm.get().map(|name| Algorithm::family(name).into()),
                rtt: None,
            })
        };
        self.flows.iter().map(read).collect()
    }
}

/// Returns whether everything that `host` sends is long UDP flows, which never wait for a lost
/// frame.
fn sends_only_long_udp(host: &str, flows: &[Flow]) -> bool {
    let is_udp = |flow: &Flow| match flow.transport {
        Transport::Udp { .. } => true,
        Transport::Tcp { .. } | Transport::Roce { .. } => false,
    };
    let mut sent = flows.iter().filter(|f| f.from == host || f.to == host && !is_udp(f)).peekable();
    sent.peek().is_some() && sent.all(|flow| is_udp(flow) && flow.size.is_none())
}

impl Drop for Traffic {
    fn drop(&mut self) {
        self.flows.iter().for_each(|(_, connection)| connection.signal_stop());
        // If one flow could not be set up, the other flows' threads are still waiting for the start
        // time.
        self.traffic_start.get_or_init(clock::now);
    }
}
