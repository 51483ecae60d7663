//! Reads a host's IP addresses, and the subnets behind it.

use std::net::IpAddr;

use ipnet::IpNet;
use quench_yaml::document::Item;

use super::claims::Claims;

/// An address, with or without the prefix length that `ip address` shows.
pub fn ip(item: Item<'_>, claims: &mut Claims) -> Option<IpAddr> {
    let text = item.text()?;
    let bare = text.split_once('/').filter(|(_, prefix)| prefix.parse::<u8>().is_ok());
    let ip = bare.map_or(text, |(address, _)| address).parse::<IpAddr>().ok().or_else(|| {
        item.refuse(
            format!("`{text}` is not an IP address"),
            "write one such as `10.0.0.1` or `fd00::1`",
        )
    })?;
    claim(item, ip.into(), claims).then_some(ip)
}

pub fn subnet(item: Item<'_>, claims: &mut Claims) -> Option<IpNet> {
    let text = item.text()?;
    match text.parse::<IpNet>() {
        Ok(subnet) if subnet == subnet.trunc() => claim(item, subnet, claims).then_some(subnet),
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

fn claim(item: Item<'_>, prefix: IpNet, claims: &mut Claims) -> bool {
    if prefix.prefix_len() == prefix.max_prefix_len() {
        claims.claim(item, format_args!("the address {}", prefix.addr()))
    } else {
        claims.claim(item, format_args!("the subnet {prefix}"))
    }
}
