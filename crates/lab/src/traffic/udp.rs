//! A UDP flow at a constant rate. The sender blocks while the host's queue is full, so it loses
//! nothing there.

use std::io::Read;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use anyhow::Result;
use nix::sys::socket::{setsockopt, sockopt};
use quench_linux::clock;
use quench_units::ethernet::frame_size;
use quench_units::{Bytes, Rate, Time};
use socket2::Socket;

use super::connection::FlowState;

/// The size of the IP and UDP headers together.
const IPV4_HEADERS: Bytes = Bytes(28);
const IPV6_HEADERS: Bytes = Bytes(48);
/// A sender that was blocked catches up on at most this much lost time.
const MAX_LAG: Time = Time::from_millis(20);
const RECEIVE_POLL_INTERVAL: Duration = Duration::from_millis(4);
const RECEIVE_BUFFER: usize = 8 << 20;

pub(super) fn start(
    state: &Arc<FlowState>,
    source: Socket,
    sink: Socket,
    rate: Rate,
    packet_size: Bytes,
) -> Result<[JoinHandle<()>; 2]> {
    setsockopt(&sink, sockopt::RcvBufForce, &RECEIVE_BUFFER)
        .or_else(|_| sink.set_recv_buffer_size(RECEIVE_BUFFER))?;
    source.connect(&sink.local_addr()?)?;
    Ok([
        state.spawn(move |state| send(state, &source, rate, packet_size)),
        state.spawn(move |state| receive(state, sink, packet_size)),
    ])
}

fn send(state: &FlowState, socket: &Socket, rate: Rate, packet_size: Bytes) -> Result<()> {
    let headers = if socket.local_addr()?.is_ipv4() { IPV4_HEADERS } else { IPV6_HEADERS };
    let (payload, interval) = ((packet_size - headers).0, rate.time_for(frame_size(packet_size)));
    let (zeros, mut left) = (vec![0; payload as usize], state.size.map_or(u64::MAX, |size| size.0));
    let mut due = state.start();
    while left > 0 {
        state.sleep_until(due);
        let Some(sent) = state.retry(|| socket.send(&zeros[..left.min(payload) as usize]))? else {
            break;
        };
        left -= sent as u64;
        due = (due + interval).max(clock::now() - MAX_LAG);
    }
    Ok(())
}

fn receive(state: &FlowState, mut socket: Socket, packet_size: Bytes) -> Result<()> {
    let mut buffer = vec![0; packet_size.0 as usize];
    // Only a flow with a size needs to wake for each packet, to know when it ended.
    socket.set_nonblocking(state.size.is_none())?;
    let mut read =
        || socket.read(&mut buffer).inspect_err(|_| thread::sleep(RECEIVE_POLL_INTERVAL));
    while let Some(bytes) = state.retry(&mut read)? {
        if state.count_received(bytes) {
            break;
        }
    }
    Ok(())
}
