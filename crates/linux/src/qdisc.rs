//! Queueing disciplines. The options are laid out as in the kernel's `linux/pkt_sched.h`.

use std::io;

use netlink_packet_core::{DefaultNla, NLM_F_CREATE, NLM_F_ECHO, NLM_F_REPLACE};
use netlink_packet_route::RouteNetlinkMessage;
pub use netlink_packet_route::tc::TcHandle as Handle;
use netlink_packet_route::tc::{TcAttribute, TcMessage, TcOption};
use quench_units::{Bytes, Packets, Rate};

use crate::{Link, Netlink, explain};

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

/// The parent and the handle of a `clsact` or `ingress` qdisc.
pub const HOOKS: [Handle; 2] =
    [Handle { major: 0xffff, minor: 0xfff1 }, Handle { major: 0xffff, minor: 0 }];

/// A queueing discipline to add.
#[derive(Debug, Clone, Copy)]
pub enum Qdisc {
    /// `fq`, which goes by each packet's departure time and ignores its socket's pacing rate.
    Timed { limit: Packets },
    /// `clsact`, which holds filters and queues nothing. It goes at [`HOOKS`].
    Hooks,
    /// It splits any GSO packet that is larger than `burst`.
    TokenBucket { rate: Rate, burst: Bytes, limit: Bytes },
    /// A packet whose priority names no class goes to the one with this minor number.
    Htb { default_class: u16 },
}

/// A queueing discipline that an interface has.
#[derive(Debug, Clone, Default)]
pub struct Attached {
    pub kind: String,
    /// The kernel's own default has the major number 0.
    pub handle: Handle,
    pub parent: Handle,
    pub backlog: Bytes,
}

impl From<TcMessage> for Attached {
    fn from(message: TcMessage) -> Self {
        let mut attached = Self {
            handle: message.header.handle,
            parent: message.header.parent,
            ..Self::default()
        };
        for attribute in message.attributes {
            match attribute {
                TcAttribute::Kind(kind) => attached.kind = kind,
                TcAttribute::Stats(counts) => attached.backlog = Bytes(counts.backlog.into()),
                _ => {}
            }
        }
        attached
    }
}

fn narrow(value: u64) -> u32 {
    value.try_into().unwrap_or(u32::MAX)
}

fn words(values: &[u32]) -> Vec<u8> {
    values.iter().flat_map(|value| value.to_ne_bytes()).collect()
}

fn option(kind: u16, value: impl Into<Vec<u8>>) -> TcOption {
    TcOption::Other(DefaultNla::new(kind, value.into()))
}

fn bytes_per_second(rate: Rate) -> u64 {
    (rate.0 / 8).max(1)
}

/// A `tc_ratespec`. Naming the link layer spares the kernel a rate table.
fn rate_spec(rate: Rate) -> Vec<u8> {
    [&[0, LINK_LAYER_ETHERNET, 0, 0, 0, 0, 0, 0][..], &narrow(bytes_per_second(rate)).to_ne_bytes()]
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
            Self::Timed { limit } => {
                let options = vec![
                    option(TCA_FQ_PLIMIT, words(&[narrow(limit.0)])),
                    option(TCA_FQ_FLOW_PLIMIT, words(&[narrow(limit.0)])),
                    option(TCA_FQ_RATE_ENABLE, words(&[0])),
                    option(TCA_FQ_HORIZON_DROP, [0]),
                ];
                ("fq", TcAttribute::Options(options))
            }
            Self::Hooks => ("clsact", TcAttribute::Options(Vec::new())),
            Self::TokenBucket { rate, burst, limit } => {
                let no_peak_rate = vec![0; 12];
                let options = vec![
                    option(
                        TCA_TBF_PARMS,
                        [rate_spec(rate), no_peak_rate, words(&[narrow(limit.0), 0, 0])].concat(),
                    ),
                    option(TCA_TBF_RATE64, bytes_per_second(rate).to_ne_bytes()),
                    option(TCA_TBF_BURST, words(&[narrow(burst.0)])),
                ];
                ("tbf", TcAttribute::Options(options))
            }
            Self::Htb { default_class } => {
                let init = words(&[HTB_VERSION, 10, default_class.into(), 0, 0]);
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
        .map_err(explain(format_args!(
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
            .map_err(explain(format_args!("change the qdisc {handle} of {}", link.name)))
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
        deleted.map(drop).map_err(explain(format_args!("remove a qdisc from {}", link.name)))
    }

    /// Adds or changes an HTB class. A change keeps the class's tokens, so it grants no burst.
    pub fn set_htb_class(
        &mut self,
        link: &Link,
        class: Handle,
        rate: Rate,
        burst: Bytes,
    ) -> io::Result<()> {
        let ticks = narrow(rate.time_for(burst).0.div_ceil(NANOSECONDS_PER_TICK));
        let quantum = narrow(link.mtu.0);
        let options = vec![
            option(
                TCA_HTB_PARMS,
                [rate_spec(rate), rate_spec(rate), words(&[ticks, ticks, quantum, 0, 0])].concat(),
            ),
            option(TCA_HTB_RATE64, bytes_per_second(rate).to_ne_bytes()),
            option(TCA_HTB_CEIL64, bytes_per_second(rate).to_ne_bytes()),
        ];
        let attributes = vec![TcAttribute::Kind("htb".into()), TcAttribute::Options(options)];
        let message = message(link, Handle { minor: 0, ..class }, class, attributes);
        let set = self.request(RouteNetlinkMessage::NewTrafficClass(message), NLM_F_CREATE);
        set.map(drop).map_err(explain(format_args!("set the rate of {} to {rate}", link.name)))
    }

    pub fn qdisc(&mut self, link: &Link, handle: Handle) -> io::Result<Attached> {
        let message = message(link, Handle::UNSPEC, handle, Vec::new());
        let answers = self.request(RouteNetlinkMessage::GetQueueDiscipline(message), NLM_F_ECHO);
        let found = answers.and_then(|answers| {
            attached(answers, link).pop().ok_or(io::ErrorKind::NotFound.into())
        });
        found.map_err(explain(format_args!("read the qdisc {handle} of {}", link.name)))
    }

    /// The handles of the filters on both sides of a `clsact` qdisc.
    pub fn filters(&mut self, link: &Link) -> io::Result<Vec<Handle>> {
        let mut handles = Vec::new();
        for minor in [Handle::MIN_INGRESS, Handle::MIN_EGRESS] {
            let side = message(link, Handle { minor, ..HOOKS[0] }, Handle::UNSPEC, Vec::new());
            for answer in self.dump(RouteNetlinkMessage::GetTrafficFilter(side))? {
                if let RouteNetlinkMessage::NewTrafficFilter(filter) = answer {
                    handles.push(filter.header.handle);
                }
            }
        }
        Ok(handles)
    }

    pub fn qdiscs(&mut self, link: &Link) -> io::Result<Vec<Attached>> {
        Ok(attached(
            self.dump(RouteNetlinkMessage::GetQueueDiscipline(TcMessage::default()))?,
            link,
        ))
    }
}

fn attached(answers: Vec<RouteNetlinkMessage>, link: &Link) -> Vec<Attached> {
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
