//! Live TCP connections, and the algorithms that the kernel offers them.

use std::collections::HashSet;
use std::net::SocketAddr;
use std::{fs, io};

use netlink_packet_sock_diag::inet::nlas::Nla;
use netlink_packet_sock_diag::inet::{ExtensionFlags, InetRequest, SocketId, StateFlags};
use netlink_packet_sock_diag::{AF_INET, AF_INET6, IPPROTO_TCP, SockDiagMessage};
use netlink_sys::protocols::NETLINK_SOCK_DIAG;
use socket2::{Domain, Socket, Type};

use crate::Netlink;

#[derive(Debug, Clone)]
pub struct Connection {
    pub local: SocketAddr,
    pub remote: SocketAddr,
    pub algorithm: String,
}

/// The inodes of this process's sockets.
fn own_sockets() -> io::Result<HashSet<u32>> {
    let inode = |file: fs::DirEntry| {
        let target = fs::read_link(file.path()).ok()?;
        target.to_str()?.strip_prefix("socket:[")?.strip_suffix(']')?.parse().ok()
    };
    Ok(fs::read_dir("/proc/self/fd")?.flatten().filter_map(inode).collect())
}

/// The established connections of other processes, in the calling thread's namespace.
pub fn connections() -> io::Result<Vec<Connection>> {
    let mut netlink = Netlink::with_protocol(NETLINK_SOCK_DIAG)?;
    let (own, mut connections) = (own_sockets()?, Vec::new());
    for (family, socket_id) in [(AF_INET, SocketId::new_v4()), (AF_INET6, SocketId::new_v6())] {
        let (extensions, states) = (ExtensionFlags::CONG, StateFlags::ESTABLISHED);
        let request = InetRequest { family, protocol: IPPROTO_TCP, extensions, states, socket_id };
        for answer in netlink.dump(SockDiagMessage::InetRequest(request))? {
            let SockDiagMessage::InetResponse(found) = answer else { continue };
            if own.contains(&found.header.inode) {
                continue;
            }
            let id = &found.header.socket_id;
            connections.extend(found.nlas.iter().filter_map(|attribute| match attribute {
                Nla::Congestion(algorithm) => Some(Connection {
                    local: (id.source_address.to_canonical(), id.source_port).into(),
                    remote: (id.destination_address.to_canonical(), id.destination_port).into(),
                    algorithm: algorithm.clone(),
                }),
                _ => None,
            }));
        }
    }
    Ok(connections)
}

/// Whether the kernel has `algorithm`, built in or as a module that it can load.
pub fn kernel_has(algorithm: &str) -> bool {
    let chosen = Socket::new(Domain::IPV4, Type::STREAM, None)
        .and_then(|s| s.set_tcp_congestion(algorithm.as_bytes()));
    // Only an algorithm that exists can be forbidden.
    chosen.is_ok() || chosen.is_err_and(|error| error.kind() == io::ErrorKind::PermissionDenied)
}

/// Makes a read wait until so many bytes have arrived, or until it times out.
pub fn wake_reader_after(socket: &Socket, bytes: i32) -> io::Result<()> {
    crate::set_option(socket, libc::SOL_SOCKET, libc::SO_RCVLOWAT, bytes)
}
