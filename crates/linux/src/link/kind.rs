//! The kinds of interface. The kind decides which traffic a tc filter on the interface sees.

use netlink_packet_route::link::InfoKind;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum LinkKind {
    Bridge,
    /// A bond or a team.
    Bond,
    /// A veth, a netkit or a tap, which usually leads to a container or a virtual machine.
    Virtual,
    /// An Ethernet tunnel, whose packets leave through another interface.
    Tunnel,
    /// A dummy or an ifb, which leads nowhere.
    Dummy,
    /// A hardware NIC, or an interface such as a VLAN on top of one.
    #[default]
    Other,
}

impl From<&InfoKind> for LinkKind {
    fn from(kind: &InfoKind) -> Self {
        match kind {
            InfoKind::Bridge => Self::Bridge,
            InfoKind::Bond | InfoKind::Team => Self::Bond,
            InfoKind::Veth | InfoKind::Netkit | InfoKind::Tun => Self::Virtual,
            InfoKind::Vxlan | InfoKind::Geneve | InfoKind::GreTap | InfoKind::GreTap6 => {
                Self::Tunnel
            }
            InfoKind::Dummy | InfoKind::Ifb => Self::Dummy,
            _ => Self::Other,
        }
    }
}
