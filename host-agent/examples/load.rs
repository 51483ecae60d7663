//! Generates the traffic of `benchmarks/agent.py`, which Python cannot send fast or evenly enough.
//!
//! The frames to send come on standard input, each after its length in two bytes.

use std::io::Read;
use std::net::{SocketAddr, UdpSocket};
use std::thread::sleep;

use anyhow::{Result, bail};
use nix::sys::socket::{setsockopt, sockopt};
use quench_linux::{FrameSender, Netlink, clock, process};
use quench_units::Time;

fn frames() -> Result<Vec<Vec<u8>>> {
    let (mut input, mut frames) = (Vec::new(), Vec::new());
    std::io::stdin().read_to_end(&mut input)?;
    let mut rest = &input[..];
    while let Some((length, after)) = rest.split_first_chunk() {
        let frame;
        (frame, rest) = after.split_at(u16::from_be_bytes(*length).into());
        frames.push(frame.to_vec());
    }
    Ok(frames)
}

/// Calls `send` with each number below `count`, evenly spaced at `per_second` calls a second.
fn send_at_rate(
    per_second: u64,
    count: usize,
    mut send: impl FnMut(usize) -> Result<()>,
) -> Result<()> {
    let mut due = clock::now();
    for number in 0..count {
        // After a stall, catch up by at most 10 ms.
        due =
            due.max(clock::now() - Time::from_millis(10)) + Time(Time::from_secs(1).0 / per_second);
        sleep((due - clock::now()).into());
        send(number)?;
    }
    Ok(())
}

fn main() -> Result<()> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let open = |name| anyhow::Ok(FrameSender::open(&Netlink::open()?.link(name)?)?);
    let mut buffer = [0; 1472];
    match Vec::from_iter(arguments.iter().map(String::as_str))[..] {
        ["echo", address] => {
            let socket = UdpSocket::bind(address)?;
            // The agent's thread has this priority too.
            process::prioritize_thread();
            println!("ready");
            loop {
                let (length, peer) = socket.recv_from(&mut buffer)?;
                socket.send_to(&buffer[..length], peer)?;
            }
        }
        // Alternates between a frame and an echo request. It prints when each frame was sent, and
        // how long each echo took.
        ["probe", interface, echo] => {
            let (raw, frames, socket) =
                (open(interface)?, frames()?, UdpSocket::bind("0.0.0.0:0")?);
            socket.connect(echo)?;
            let mut times = Vec::new();
            send_at_rate(1000, 2 * frames.len(), |turn| {
                let began = clock::now();
                times.push(if turn % 2 == 0 {
                    raw.send(&frames[turn / 2]).map(|()| began)?
                } else {
                    socket.send(&buffer[..60])?;
                    socket.recv(&mut buffer).map(|_| clock::now() - began)?
                });
                Ok(())
            })?;
            times.chunks(2).for_each(|pair| println!("{} {}", pair[0].0, pair[1].0));
            Ok(())
        }
        ["notify", interface, per_second, count] => {
            let (raw, frames) = (open(interface)?, frames()?);
            send_at_rate(per_second.parse()?, count.parse()?, |n| {
                Ok(raw.send(&frames[n % frames.len()])?)
            })
        }
        // Sends one flow to each of `flows` consecutive ports, starting at that of `first`.
        ["send", from, first, flows, per_second] => {
            let (socket, first, flows) =
                (UdpSocket::bind(from)?, first.parse::<SocketAddr>()?, flows.parse::<usize>()?);
            setsockopt(&socket, sockopt::SndBufForce, &(1 << 30))?;
            send_at_rate(per_second.parse()?, usize::MAX, |n| {
                Ok(socket
                    .send_to(&buffer, (first.ip(), first.port() + (n % flows) as u16))
                    .map(drop)?)
            })
        }
        _ => bail!("run benchmarks/agent.py"),
    }
}
