//! A bulk TCP transfer.

use std::io::{self, Read};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::thread::JoinHandle;
use std::time::Duration;

use anyhow::{Result, ensure};
use nix::errno::Errno;
use socket2::{SockAddr, Socket};

use super::connection::FlowState;

const CHUNK_BYTES: usize = 64 << 10;

pub(super) fn start(
    state: &Arc<FlowState>,
    source: Socket,
    sink: Socket,
    algorithms: [String; 2],
) -> Result<[JoinHandle<()>; 2]> {
    sink.listen(1)?;
    let (address, [sending, receiving]) = (sink.local_addr()?, algorithms);
    Ok([
        state.spawn(move |state| send(state, &source, &address, &sending)),
        state.spawn(move |state| receive(state, &sink, &receiving)),
    ])
}

/// Returns the congestion control of a live socket, and fails if it is not the `expected` one. A
/// connection that did not negotiate ECN silently falls back to another algorithm.
fn check_algorithm(
    state: &FlowState,
    socket: &Socket,
    expected: &str,
    end: &str,
) -> Result<String> {
    let actual = socket.tcp_congestion()?;
    let actual = String::from_utf8_lossy(&actual);
    let actual = actual.trim_end_matches('\0');
    ensure!(
        actual == expected || state.policy_changed.load(Ordering::Relaxed),
        "the {end} runs {actual} and not {expected}; give both hosts the same `sender`"
    );
    Ok(actual.into())
}

fn send(state: &FlowState, socket: &Socket, address: &SockAddr, algorithm: &str) -> Result<()> {
    let connect = || {
        socket.connect(address).or_else(|error| match error.raw_os_error().map(Errno::from_raw) {
            Some(Errno::EISCONN) => Ok(()),
            Some(Errno::EINPROGRESS | Errno::EALREADY) => Err(io::ErrorKind::WouldBlock.into()),
            _ => Err(error),
        })
    };
    if state.retry(connect)?.is_none() {
        return Ok(());
    }
    let _ = state.algorithm.set(check_algorithm(state, socket, algorithm, "sender")?);
    let (zeros, mut left) = (vec![0; CHUNK_BYTES], state.size.map_or(u64::MAX, |size| size.0));
    while left > 0 {
        let chunk = &zeros[..left.min(CHUNK_BYTES as u64) as usize];
        let Some(sent) = state.retry(|| socket.send(chunk))? else {
            // A linger of zero discards unsent data, so that the socket does not outlive the lab.
            return Ok(socket.set_linger(Some(Duration::ZERO))?);
        };
        left -= sent as u64;
    }
    Ok(())
}

fn receive(state: &FlowState, listener: &Socket, algorithm: &str) -> Result<()> {
    let Some((mut socket, _)) = state.retry(|| listener.accept())? else { return Ok(()) };
    check_algorithm(state, &socket, algorithm, "receiver")?;
    socket.set_linger(Some(Duration::ZERO))?;
    if state.size.is_none() {
        // Waking for each segment would take more processor time than the switch does.
        quench_linux::tcp::set_receive_low_watermark(&socket, CHUNK_BYTES as i32 / 4)?;
    }
    let mut buffer = vec![0; CHUNK_BYTES];
    while let Some(bytes) = state.retry(|| socket.read(&mut buffer))? {
        ensure!(bytes != 0, "the connection closed early");
        if state.count_received(bytes) {
            break;
        }
    }
    Ok(())
}
