//! Reads a host's IP addresses, and the subnets behind it.

use std::net::IpAddr;

use ipnet::IpNet;
use quench_yaml::document::Item;

use super::unique::UniqueValues;

/// Reads an address, with or without the prefix length that `ip address` shows.
pub fn ip(item: Item<'_>, unique: &mut UniqueValues) -> Option<IpAddr> {
    let text = item.text()?;
    let bare = text.split_once('/').filter(|(_, prefix)| prefix.parse::<u8>().is_ok());
    let ip = bare.map_or(text, |(address, _)| address).parse::<IpAddr>().ok().or_else(|| {
        item.refuse(
            format!("`{text}` is not an IP address"),
            "write one such as `10.0.0.1` or `fd00::1`",
        )
    })?;
    check_unique(item, ip.into(), unique).then_some(ip)
}

pub fn subnet(item: Item<'_>, unique: &mut UniqueValues) -> Option<IpNet> {
    let text = item.text()?;
    match text.parse::<IpNet>() {
        Ok(subnet) if subnet == subnet.trunc() => {
            check_unique(item, subnet, unique).then_some(subnet)
        }
        Ok(subnet) => item.refuse(
            format!("`{text}` has bits set beyond its prefix"),
            format!("write `{}`", subnet.trunc()),
        ),
        Err(_) => item.refuse(
            format!("`{text}` is not a subnet"),
            "write one such as `10.1.0.0/16` or `fd00:1::/64`",
        ),
    }
}

fn check_unique(item: Item<'_>, prefix: IpNet, unique: &mut UniqueValues) -> bool {
    if prefix.prefix_len() == prefix.max_prefix_len() {
        unique.insert(item, format_args!("the address {}", prefix.addr()))
    } else {
        unique.insert(item, format_args!("the subnet {prefix}"))
    }
}
