//! Finds the user who owns a socket, through the kernel's `sock_diag`.
//!
//! Only the sockets of the calling thread's network namespace are found. User ids are those of the
//! caller's user namespace, whichever one the socket was created in.

use std::io;
use std::net::SocketAddr;
use std::os::fd::AsFd;

use netlink_packet_core::Nla as _;
use netlink_packet_sock_diag::constants::{AF_INET, AF_INET6, IPPROTO_TCP, TCP_ESTABLISHED};
use netlink_packet_sock_diag::unix::nlas::{Nla, UnixDiagName};
use netlink_packet_sock_diag::{SockDiagMessage, inet, unix};
use netlink_sys::protocols::NETLINK_SOCK_DIAG;
use nix::unistd::Uid;
use socket2::{SockAddr, SockRef};

use crate::Netlink;
use crate::sys::error_context;

/// These three constants are from `linux/inet_diag.h` and `linux/unix_diag.h`.
const NO_COOKIE: [u8; 8] = [0xff; 8];
const UDIAG_SHOW_UID: u32 = 0x40;
const UNIX_DIAG_UID: u16 = 7;

/// Returns the user at the other end of a TCP connection. It is `None` if no local process holds
/// that end open, because it is on another machine, has been closed, or has not been accepted yet.
pub fn of_tcp_peer(stream: &impl AsFd) -> io::Result<Option<Uid>> {
    let socket = SockRef::from(stream);
    let canonical = |address: io::Result<SockAddr>| {
        let address = address.ok()?.as_socket()?;
        Some(SocketAddr::new(address.ip().to_canonical(), address.port()))
    };
    let Some((peer, own)) = canonical(socket.peer_addr()).zip(canonical(socket.local_addr()))
    else {
        return Ok(None);
    };
    let owner = of_tcp_socket(peer, own).map_err(error_context("ask the kernel over netlink"))?;
    // After a reset, another user's connection may have taken the same two addresses.
    Ok(owner.filter(|_| socket.peer_addr().is_ok()))
}

fn of_tcp_socket(source: SocketAddr, destination: SocketAddr) -> io::Result<Option<Uid>> {
    let request = SockDiagMessage::InetRequest(inet::InetRequest {
        family: if source.is_ipv4() { AF_INET } else { AF_INET6 },
        protocol: IPPROTO_TCP,
        extensions: inet::ExtensionFlags::empty(),
        states: inet::StateFlags::ESTABLISHED,
        socket_id: inet::SocketId {
            source_address: source.ip(),
            source_port: source.port(),
            destination_address: destination.ip(),
            destination_port: destination.port(),
            interface_id: 0,
            cookie: NO_COOKIE,
        },
    });
    let answers = match Netlink::connect(NETLINK_SOCK_DIAG)?.request(request, 0) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        answers => answers?,
    };
    let Some(SockDiagMessage::InetResponse(answer)) = answers.first() else { return Ok(None) };
    // A request for one socket ignores `states`, and falls back on a listener with that port. A
    // socket that no process holds has no inode, and the kernel may give its user as root.
    let is_held = answer.header.state == TCP_ESTABLISHED && answer.header.inode != 0;
    Ok(is_held.then(|| answer.header.uid.into()))
}

/// The name and the user of each Unix socket that listens on an abstract name in UTF-8.
pub fn of_abstract_listeners() -> io::Result<Vec<(String, Uid)>> {
    let request = SockDiagMessage::UnixRequest(unix::UnixRequest {
        state_flags: unix::StateFlags::LISTEN,
        inode: 0,
        show_flags: unix::ShowFlags::NAME | unix::ShowFlags::from_bits_retain(UDIAG_SHOW_UID),
        cookie: NO_COOKIE,
    });
    let answers = Netlink::connect(NETLINK_SOCK_DIAG).and_then(|mut it| it.dump(request));
    let listener = |answer| {
        let SockDiagMessage::UnixResponse(answer) = answer else { return None };
        let UnixDiagName::Abstract(name) = answer.name()? else { return None };
        let is_uid = |it: &&Nla| it.kind() == UNIX_DIAG_UID && it.value_len() == size_of::<u32>();
        let mut uid = [0; size_of::<u32>()];
        answer.nlas.iter().find(is_uid)?.emit_value(&mut uid);
        Some((String::from_utf8(name.clone()).ok()?, u32::from_ne_bytes(uid).into()))
    };
    let answers =
        answers.map_err(error_context("list the Unix sockets (the kernel needs unix_diag)"))?;
    Ok(answers.into_iter().filter_map(listener).collect())
}

#[cfg(test)]
mod tests {
    use std::net::{TcpListener, TcpStream};
    use std::os::linux::net::SocketAddrExt;
    use std::os::unix::net::{self, UnixListener};
    use std::time::Duration;

    use nix::unistd::geteuid;
    use socket2::{Domain, Socket, Type};

    use super::*;

    /// Binds a socket whose address a later socket may reuse.
    fn bound(address: SocketAddr) -> Socket {
        let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
        socket.set_reuse_address(true).unwrap();
        socket.bind(&address.into()).unwrap();
        socket
    }

    /// Returns a listener, a client, and the server's end of the client's connection.
    fn connection() -> (TcpListener, Socket, TcpStream) {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let client = bound("127.0.0.1:0".parse().unwrap());
        client.connect(&listener.local_addr().unwrap().into()).unwrap();
        let accepted = listener.accept().unwrap().0;
        (listener, client, accepted)
    }

    #[test]
    fn a_server_has_a_user_once_it_accepts() {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let client = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
        assert_eq!(of_tcp_peer(&client).unwrap(), None);
        let accepted = listener.accept().unwrap().0;
        assert_eq!(of_tcp_peer(&client).unwrap(), Some(geteuid()));
        assert_eq!(of_tcp_peer(&accepted).unwrap(), Some(geteuid()));
    }

    #[test]
    fn a_client_that_has_closed_has_no_user() {
        let (_listener, client, accepted) = connection();
        drop(client);
        assert_eq!(of_tcp_peer(&accepted).unwrap(), None);
    }

    #[test]
    fn what_takes_the_address_of_a_client_that_was_reset_is_not_that_client() {
        let (listener, client, accepted) = connection();
        let (own, server) = (accepted.peer_addr().unwrap(), listener.local_addr().unwrap());
        client.set_linger(Some(Duration::ZERO)).unwrap();
        drop(client);

        let successor = bound(own);
        successor.listen(1).unwrap();
        assert_eq!(of_tcp_socket(own, server).unwrap(), None);
        drop(successor);

        let successor = bound(own);
        successor.connect(&server.into()).unwrap();
        assert_eq!(of_tcp_socket(own, server).unwrap(), Some(geteuid()));
        assert_eq!(of_tcp_peer(&accepted).unwrap(), None);
    }

    #[test]
    fn an_abstract_listener_is_listed_while_it_lives() {
        let name = format!("socket-owner-test/{}", std::process::id());
        let address = net::SocketAddr::from_abstract_name(&name).unwrap();
        let (listener, listed) = (UnixListener::bind_addr(&address).unwrap(), (name, geteuid()));
        assert!(of_abstract_listeners().unwrap().contains(&listed));
        drop(listener);
        assert!(!of_abstract_listeners().unwrap().contains(&listed));
    }
}
