//! Sends and receives raw Ethernet frames. They arrive in a ring that the kernel fills
//! (`TPACKET_V2`).
#![allow(unsafe_code)]

use std::io;
use std::num::NonZeroUsize;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::ptr::NonNull;
use std::sync::atomic::{AtomicU32, Ordering};

use libc::{c_int, tpacket2_hdr};
use nix::sys::mman::{MapFlags, ProtFlags, mmap, munmap};
use quench_units::Time;
use socket2::{Domain, Socket, Type};

use crate::sys::{self, check_result, error_context};
use crate::{Link, clock};

const SLOTS: usize = 1024;
const BLOCK_BYTES: usize = 128 << 10;
/// Room in a slot for the kernel's header, the Ethernet header and two tags.
const SLOT_OVERHEAD: usize = 128;
const ADDRESS_BYTES: usize = 12;

/// Selects the incoming frames that a socket receives. It never receives outgoing ones.
#[derive(Debug, Clone, Copy)]
pub enum FrameFilter {
    /// Every frame on the wire, in promiscuous mode, as on a switch port.
    All,
    /// The frames with this EtherType.
    OfType(u16),
}

/// A nonblocking packet socket. Wait for it with [`wait_for_input`](crate::wait_for_input), and
/// then call [`Self::receive`] until that returns false.
pub struct PacketSocket {
    socket: Socket,
    ring: NonNull<u8>,
    slot_bytes: usize,
    next: usize,
}

// SAFETY: the ring belongs to this value alone, and is tied to no thread.
unsafe impl Send for PacketSocket {}

fn set_option<T>(socket: &Socket, name: c_int, value: T) -> io::Result<()> {
    sys::set_option(socket, libc::SOL_PACKET, name, value)
}

fn bind(socket: &Socket, link: &Link, ethertype: u16) -> io::Result<()> {
    let address = libc::sockaddr_ll {
        sll_family: libc::AF_PACKET as u16,
        sll_protocol: ethertype.to_be(),
        sll_ifindex: link.index as c_int,
        sll_hatype: 0,
        sll_pkttype: 0,
        sll_halen: 0,
        sll_addr: [0; 8],
    };
    // SAFETY: the kernel only reads the bytes of `address`.
    check_result(unsafe {
        libc::bind(socket.as_raw_fd(), (&raw const address).cast(), size_of_val(&address) as u32)
    })
}

/// A socket that only sends. Its frames go straight to the driver, ahead of the host's queues.
pub struct FrameSender(Socket);

impl FrameSender {
    pub fn open(link: &Link) -> io::Result<Self> {
        let open = || {
            let socket = Socket::new(Domain::PACKET, Type::RAW.nonblocking(), None)?;
            set_option(&socket, libc::PACKET_QDISC_BYPASS, 1 as c_int)?;
            bind(&socket, link, 0).map(|()| Self(socket))
        };
        open().map_err(error_context(format_args!("open a packet socket on {}", link.name)))
    }

    pub fn send(&self, frame: &[u8]) -> io::Result<()> {
        self.0.send(frame).map(drop)
    }
}

impl PacketSocket {
    pub fn open(link: &Link, frames: FrameFilter) -> io::Result<Self> {
        Self::try_open(link, frames)
            .map_err(error_context(format_args!("open a packet socket on {}", link.name)))
    }

    fn try_open(link: &Link, frames: FrameFilter) -> io::Result<Self> {
        let socket = Socket::new(Domain::PACKET, Type::RAW.nonblocking(), None)?;
        let slot_bytes =
            (link.mtu.0 as usize + SLOT_OVERHEAD).next_power_of_two().clamp(2048, BLOCK_BYTES);
        set_option(&socket, libc::PACKET_VERSION, libc::tpacket_versions::TPACKET_V2 as c_int)?;
        set_option(&socket, libc::PACKET_IGNORE_OUTGOING, 1 as c_int)?;
        let layout = libc::tpacket_req {
            tp_block_size: BLOCK_BYTES as u32,
            tp_block_nr: (SLOTS * slot_bytes / BLOCK_BYTES) as u32,
            tp_frame_size: slot_bytes as u32,
            tp_frame_nr: SLOTS as u32,
        };
        set_option(&socket, libc::PACKET_RX_RING, layout)?;
        let ethertype = match frames {
            FrameFilter::OfType(ethertype) => ethertype,
            FrameFilter::All => {
                let (mr_ifindex, mr_type) = (link.index as c_int, libc::PACKET_MR_PROMISC as u16);
                let promiscuous =
                    libc::packet_mreq { mr_ifindex, mr_type, mr_alen: 0, mr_address: [0; 8] };
                set_option(&socket, libc::PACKET_ADD_MEMBERSHIP, promiscuous)?;
                libc::ETH_P_ALL as u16
            }
        };
        bind(&socket, link, ethertype)?;

        let length = NonZeroUsize::new(SLOTS * slot_bytes).expect("a slot is never empty");
        let access = ProtFlags::PROT_READ | ProtFlags::PROT_WRITE;
        // SAFETY: the kernel picks the address, so the mapping overlaps nothing.
        let ring = unsafe { mmap(None, length, access, MapFlags::MAP_SHARED, &socket, 0) }?.cast();
        Ok(Self { socket, ring, slot_bytes, next: 0 })
    }

    fn slot(&self) -> *mut u8 {
        self.ring.as_ptr().wrapping_add(self.next * self.slot_bytes)
    }

    /// The next slot's status word, through which the kernel and this socket pass the slot to each
    /// other.
    fn status(&self) -> &AtomicU32 {
        // SAFETY: a slot is aligned, starts with this word, and is mapped for as long as `self` lives.
        unsafe { AtomicU32::from_ptr(self.slot().cast()) }
    }

    fn peek(&self) -> Option<(tpacket2_hdr, &[u8])> {
        if self.status().load(Ordering::Acquire) & libc::TP_STATUS_USER == 0 {
            return None;
        }
        // SAFETY: the kernel leaves a slot alone from when it sets TP_STATUS_USER until we clear
        // that, which takes `&mut self`.
        let (header, slot) = unsafe {
            (
                self.slot().cast::<tpacket2_hdr>().read(),
                std::slice::from_raw_parts(self.slot(), self.slot_bytes),
            )
        };
        Some((header, &slot[header.tp_mac.into()..][..header.tp_snaplen as usize]))
    }

    /// Returns the position of the socket whose next frame arrived first, and that frame's arrival
    /// time by [`clock::now`].
    pub fn earliest<'a>(sockets: impl IntoIterator<Item = &'a Self>) -> Option<(usize, Time)> {
        let stamp = |(index, socket): (usize, &Self)| {
            let (header, _) = socket.peek()?;
            Some((index, Time::from_secs(header.tp_sec.into()) + Time(header.tp_nsec.into())))
        };
        let (index, wall) =
            sockets.into_iter().enumerate().filter_map(stamp).min_by_key(|(_, wall)| *wall)?;
        Some((index, wall - clock::wall_offset()))
    }

    /// Copies the next frame into `frame`, and restores the VLAN tag that the kernel stripped.
    /// `frame` is left empty if the frame was too long for its slot. Returns false if no frame is
    /// waiting.
    pub fn receive(&mut self, frame: &mut Vec<u8>) -> bool {
        let Some((header, bytes)) = self.peek() else { return false };
        frame.clear();
        if header.tp_snaplen == header.tp_len {
            let (addresses, rest) = bytes.split_at(ADDRESS_BYTES.min(bytes.len()));
            frame.extend_from_slice(addresses);
            if header.tp_status & libc::TP_STATUS_VLAN_VALID != 0 {
                frame.extend(
                    [header.tp_vlan_tpid, header.tp_vlan_tci]
                        .iter()
                        .flat_map(|word| word.to_be_bytes()),
                );
            }
            frame.extend_from_slice(rest);
        }
        self.status().store(libc::TP_STATUS_KERNEL, Ordering::Release);
        self.next = (self.next + 1) % SLOTS;
        true
    }

    pub fn send(&self, frame: &[u8]) -> io::Result<()> {
        self.socket.send(frame).map(drop)
    }
}

impl AsFd for PacketSocket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

impl Drop for PacketSocket {
    fn drop(&mut self) {
        // SAFETY: this is the whole mapping, and no borrow of it outlives `self`.
        let _ = unsafe { munmap(self.ring.cast(), SLOTS * self.slot_bytes) };
    }
}
