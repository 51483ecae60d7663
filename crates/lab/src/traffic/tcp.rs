//! A bulk TCP transfer.

use std::io::{self, Read};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::thread::JoinHandle;
use std::time::Duration;

use anyhow::{Result, ensure};
use nix::errno::Errno;
use socket2::{SockAddr, Socket};

use super::Job;

const CHUNK: usize = 64 << 10;

pub(super) fn start(
    job: &Arc<Job>,
    source: Socket,
    sink: Socket,
    algorithms: [String; 2],
) -> Result<[JoinHandle<()>; 2]> {
    sink.listen(1)?;
    let (address, [sending, receiving]) = (sink.local_addr()?, algorithms);
    Ok([
        job.spawn(move |job| send(job, &source, &address, &sending)),
        job.spawn(move |job| receive(job, &sink, &receiving)),
    ])
}

/// A connection that did not negotiate ECN quietly runs another algorithm, so each end asks its live socket.
fn confirm(job: &Job, socket: &Socket, expected: &str, end: &str) -> Result<String> {
    let actual = socket.tcp_congestion()?;
    let actual = String::from_utf8_lossy(&actual);
    let actual = actual.trim_end_matches('\0');
    ensure!(
        actual == expected || job.outdated.load(Ordering::Relaxed),
        "the {end} runs {actual} and not {expected}; give both hosts the same `sender`"
    );
    Ok(actual.into())
}

fn send(job: &Job, socket: &Socket, address: &SockAddr, algorithm: &str) -> Result<()> {
    let connect = || {
        socket.connect(address).or_else(|error| match error.raw_os_error().map(Errno::from_raw) {
            Some(Errno::EISCONN) => Ok(()),
            Some(Errno::EINPROGRESS | Errno::EALREADY) => Err(io::ErrorKind::WouldBlock.into()),
            _ => Err(error),
        })
    };
    if job.retry(connect)?.is_none() {
        return Ok(());
    }
    let _ = job.algorithm.set(confirm(job, socket, algorithm, "sender")?);
    let (zeros, mut left) = (vec![0; CHUNK], job.size.map_or(u64::MAX, |size| size.0));
    while left > 0 {
        let chunk = &zeros[..left.min(CHUNK as u64) as usize];
        let Some(sent) = job.retry(|| socket.send(chunk))? else {
            // What is unsent is dropped, so that the socket does not outlive the lab.
            return Ok(socket.set_linger(Some(Duration::ZERO))?);
        };
        left -= sent as u64;
    }
    Ok(())
}

fn receive(job: &Job, listener: &Socket, algorithm: &str) -> Result<()> {
    let Some((mut socket, _)) = job.retry(|| listener.accept())? else { return Ok(()) };
    confirm(job, &socket, algorithm, "receiver")?;
    socket.set_linger(Some(Duration::ZERO))?;
    if job.size.is_none() {
        // Waking for each segment would take more processor time than the switch does.
        quench_linux::tcp::wake_reader_after(&socket, CHUNK as i32 / 4)?;
    }
    let mut buffer = vec![0; CHUNK];
    while let Some(bytes) = job.retry(|| socket.read(&mut buffer))? {
        ensure!(bytes != 0, "the connection closed early");
        if job.deliver(bytes) {
            break;
        }
    }
    Ok(())
}
