//! Queueing disciplines. The options are laid out as in the kernel's `linux/pkt_sched.h`.

use std::io;

use netlink_packet_core::{DefaultNla, NLM_F_CREATE, NLM_F_ECHO, NLM_F_REPLACE};
use netlink_packet_route::RouteNetlinkMessage;
pub use netlink_packet_route::tc::TcHandle as Handle;
use netlink_packet_route::tc::{TcAttribute, TcMessage, TcOption};
use quench_units::{Bytes, Packets, Rate};

use crate::sys::error_context;
use crate::{Link, Netlink};

const TCA_TBF_PARMS: u16 = 1;
const TCA_TBF_RATE64: u16 = 4;
const TCA_TBF_BURST: u16 = 6;
const TCA_HTB_PARMS: u16 = 1;
const TCA_HTB_INIT: u16 = 2;
const TCA_HTB_RATE64: u16 = 6;
const TCA_HTB_CEIL64: u16 = 7;
const TCA_FQ_PLIMIT: u16 = 1;
const TCA_FQ_FLOW_PLIMIT: u16 = 2;
const TCA_FQ_RATE_ENABLE: u16 = 5;
const TCA_FQ_HORIZON_DROP: u16 = 15;
const HTB_VERSION: u32 = 3;
const LINK_LAYER_ETHERNET: u8 = 1;
const NANOSECONDS_PER_TICK: u64 = 64;

/// The parent of a `clsact` or `ingress` qdisc.
pub const CLSACT_PARENT: Handle = Handle { major: 0xffff, minor: 0xfff1 };
/// The handle of a `clsact` or `ingress` qdisc.
pub const CLSACT_HANDLE: Handle = Handle { major: 0xffff, minor: 0 };

/// A queueing discipline to add.
#[derive(Debug, Clone, Copy)]
pub enum Qdisc {
    /// `fq`, set to release each packet at its departure time and to ignore its socket's pacing
    /// rate.
    Fq { limit: Packets },
    /// `clsact`, which holds filters and queues nothing. Add it with [`CLSACT_PARENT`] and
    /// [`CLSACT_HANDLE`].
    Clsact,
    /// `blackhole`, which discards every packet and tells its sender nothing.
    Blackhole,
    /// `tbf`. It segments any GSO packet that is larger than `burst`.
    TokenBucket { rate: Rate, burst: Bytes, limit: Bytes },
    /// `htb`. A packet whose priority names no class goes to the class with this minor number.
    Htb { default_class: u16 },
}

/// A queueing discipline that an interface has.
#[derive(Debug, Clone, Default)]
pub struct QdiscInfo {
    pub kind: String,
    /// The major number is 0 for a default qdisc, which the kernel added by itself.
    pub handle: Handle,
    pub parent: Handle,
    pub backlog: Bytes,
}

impl From<TcMessage> for QdiscInfo {
    fn from(message: TcMessage) -> Self {
        let mut info = Self {
            handle: message.header.handle,
            parent: message.header.parent,
            ..Self::default()
        };
        for attribute in message.attributes {
            match attribute {
                TcAttribute::Kind(kind) => info.kind = kind,
                TcAttribute::Stats(counts) => info.backlog = Bytes(counts.backlog.into()),
                _ => {}
            }
        }
        info
    }
}

fn saturating_u32(value: u64) -> u32 {
    value.try_into().unwrap_or(u32::MAX)
}

fn encode_u32s(values: &[u32]) -> Vec<u8> {
    values.iter().flat_map(|value| value.to_ne_bytes()).collect()
}

fn option(kind: u16, value: impl Into<Vec<u8>>) -> TcOption {
    TcOption::Other(DefaultNla::new(kind, value.into()))
}

fn bytes_per_second(rate: Rate) -> u64 {
    (rate.0 / 8).max(1)
}

/// Encodes a `tc_ratespec`. Because it names the link layer, the kernel needs no rate table.
fn rate_spec(rate: Rate) -> Vec<u8> {
    [
        &[0, LINK_LAYER_ETHERNET, 0, 0, 0, 0, 0, 0][..],
        &saturating_u32(bytes_per_second(rate)).to_ne_bytes(),
    ]
    .concat()
}

fn message(link: &Link, parent: Handle, handle: Handle, attributes: Vec<TcAttribute>) -> TcMessage {
    let mut message = TcMessage::with_index(link.index as i32);
    message.header.parent = parent;
    message.header.handle = handle;
    message.attributes = attributes;
    message
}

impl Qdisc {
    fn encode(self) -> (&'static str, TcAttribute) {
        match self {
            Self::Fq { limit } => {
                let options = vec![
                    option(TCA_FQ_PLIMIT, encode_u32s(&[saturating_u32(limit.0)])),
                    option(TCA_FQ_FLOW_PLIMIT, encode_u32s(&[saturating_u32(limit.0)])),
                    option(TCA_FQ_RATE_ENABLE, encode_u32s(&[0])),
                    option(TCA_FQ_HORIZON_DROP, [0]),
                ];
                ("fq", TcAttribute::Options(options))
            }
            Self::Blackhole => ("blackhole", TcAttribute::Options(Vec::new())),
            Self::Clsact => ("clsact", TcAttribute::Options(Vec::new())),
            Self::TokenBucket { rate, burst, limit } => {
                let no_peak_rate = vec![0; 12];
                let options = vec![
                    option(
                        TCA_TBF_PARMS,
                        [
                            rate_spec(rate),
                            no_peak_rate,
                            encode_u32s(&[saturating_u32(limit.0), 0, 0]),
                        ]
                        .concat(),
                    ),
                    option(TCA_TBF_RATE64, bytes_per_second(rate).to_ne_bytes()),
                    option(TCA_TBF_BURST, encode_u32s(&[saturating_u32(burst.0)])),
                ];
                ("tbf", TcAttribute::Options(options))
            }
            Self::Htb { default_class } => {
                let init = encode_u32s(&[HTB_VERSION, 10, default_class.into(), 0, 0]);
                ("htb", TcAttribute::Options(vec![option(TCA_HTB_INIT, init)]))
            }
        }
    }
}

impl Netlink {
    /// Puts `qdisc` under `parent`, in place of whatever is there.
    pub fn set_qdisc(
        &mut self,
        link: &Link,
        parent: Handle,
        handle: Handle,
        qdisc: Qdisc,
    ) -> io::Result<()> {
        self.write_qdisc(
            message(link, parent, handle, Vec::new()),
            qdisc,
            NLM_F_CREATE | NLM_F_REPLACE,
        )
        .map_err(error_context(format_args!(
            "add a {} qdisc to {}",
            qdisc.encode().0,
            link.name
        )))
    }

    /// Changes the settings of a qdisc, and fails if another has taken its place.
    pub fn change_qdisc(
        &mut self,
        link: &Link,
        parent: Handle,
        handle: Handle,
        qdisc: Qdisc,
    ) -> io::Result<()> {
        self.write_qdisc(message(link, parent, handle, Vec::new()), qdisc, 0)
            .map_err(error_context(format_args!("change the qdisc {handle} of {}", link.name)))
    }

    fn write_qdisc(&mut self, mut message: TcMessage, qdisc: Qdisc, flags: u16) -> io::Result<()> {
        let (kind, options) = qdisc.encode();
        message.attributes = vec![TcAttribute::Kind(kind.into()), options];
        self.request(RouteNetlinkMessage::NewQueueDiscipline(message), flags).map(drop)
    }

    pub fn delete_qdisc(&mut self, link: &Link, parent: Handle, handle: Handle) -> io::Result<()> {
        let deleted = self.request(
            RouteNetlinkMessage::DelQueueDiscipline(message(link, parent, handle, Vec::new())),
            0,
        );
        deleted.map(drop).map_err(error_context(format_args!("remove a qdisc from {}", link.name)))
    }

    /// Adds or changes an HTB class. A change keeps the class's tokens, so it grants no burst.
    pub fn set_htb_class(
        &mut self,
        link: &Link,
        class: Handle,
        rate: Rate,
        burst: Bytes,
    ) -> io::Result<()> {
        let ticks = saturating_u32(rate.time_for(burst).0.div_ceil(NANOSECONDS_PER_TICK));
        let quantum = saturating_u32(link.mtu.0);
        let options = vec![
            option(
                TCA_HTB_PARMS,
                [rate_spec(rate), rate_spec(rate), encode_u32s(&[ticks, ticks, quantum, 0, 0])]
                    .concat(),
            ),
            option(TCA_HTB_RATE64, bytes_per_second(rate).to_ne_bytes()),
            option(TCA_HTB_CEIL64, bytes_per_second(rate).to_ne_bytes()),
        ];
        let attributes = vec![TcAttribute::Kind("htb".into()), TcAttribute::Options(options)];
        let message = message(link, Handle { minor: 0, ..class }, class, attributes);
        let set = self.request(RouteNetlinkMessage::NewTrafficClass(message), NLM_F_CREATE);
        set.map(drop)
            .map_err(error_context(format_args!("set the rate of {} to {rate}", link.name)))
    }

    pub fn qdisc(&mut self, link: &Link, handle: Handle) -> io::Result<QdiscInfo> {
        let message = message(link, Handle::UNSPEC, handle, Vec::new());
        let answers = self.request(RouteNetlinkMessage::GetQueueDiscipline(message), NLM_F_ECHO);
        let found = answers.and_then(|answers| {
            qdiscs_of(answers, link).pop().ok_or(io::ErrorKind::NotFound.into())
        });
        found.map_err(error_context(format_args!("read the qdisc {handle} of {}", link.name)))
    }

    /// The handles of the filters on both sides of a `clsact` qdisc.
    pub fn filters(&mut self, link: &Link) -> io::Result<Vec<Handle>> {
        let mut handles = Vec::new();
        for minor in [Handle::MIN_INGRESS, Handle::MIN_EGRESS] {
            let side = message(link, Handle { minor, ..CLSACT_PARENT }, Handle::UNSPEC, Vec::new());
            for answer in self.dump(RouteNetlinkMessage::GetTrafficFilter(side))? {
                if let RouteNetlinkMessage::NewTrafficFilter(filter) = answer {
                    handles.push(filter.header.handle);
                }
            }
        }
        Ok(handles)
    }

    pub fn qdiscs(&mut self, link: &Link) -> io::Result<Vec<QdiscInfo>> {
        Ok(qdiscs_of(
            self.dump(RouteNetlinkMessage::GetQueueDiscipline(TcMessage::default()))?,
            link,
        ))
    }
}

fn qdiscs_of(answers: Vec<RouteNetlinkMessage>, link: &Link) -> Vec<QdiscInfo> {
    let of_link = |answer| match answer {
        RouteNetlinkMessage::NewQueueDiscipline(found)
            if found.header.index == link.index as i32 =>
        {
            Some(found.into())
        }
        _ => None,
    };
    answers.into_iter().filter_map(of_link).collect()
}
