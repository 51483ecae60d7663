//! Serves `/targets`, which lists the agents' metrics endpoints for Prometheus's HTTP service
//! discovery.

use std::net::{IpAddr, SocketAddr};

use axum::http::Uri;
use axum::routing::get;
use axum::{Json, Router};
use serde_json::{Value, json};
use tokio::sync::watch;

use crate::desired::devices::ScrapeTarget;
use crate::leadership::Role;

/// Makes a target from the URL that an agent reports. An unspecified address, such as 0.0.0.0,
/// stands for the address that the agent calls from.
pub fn scrape_target(url: &str, caller: Option<IpAddr>) -> Option<ScrapeTarget> {
    let url: Uri = url.parse().ok()?;
    let scheme = ["http", "https"].into_iter().find(|known| url.scheme_str() == Some(known))?;
    let (host, port) = (url.host().filter(|host| host.len() < 256)?, url.port_u16()?);
    let address = match host.trim_matches(['[', ']']).parse::<IpAddr>() {
        Ok(ip) if ip.is_unspecified() => SocketAddr::new(caller?, port).to_string(),
        _ => format!("{host}:{port}"),
    };
    Some(ScrapeTarget { scheme, address })
}

/// Lists the targets. An agent that has disconnected stays listed, so that Prometheus sees it as
/// down. A follower lists none.
fn targets(role: &Role) -> Vec<Value> {
    let Ok(state) = role.leading() else { return Vec::new() };
    let desired = state.desired();
    let hosts = desired.layout().fabric.hosts.iter().zip(&desired.layout().hosts);
    let listed = hosts.filter_map(|(host, handle)| {
        let ScrapeTarget { scheme, address } = handle.stream.borrow().metrics.clone()?;
        Some(json!({"targets": [address], "labels": {"host": host.name, "__scheme__": scheme}}))
    });
    listed.collect()
}

pub fn route(role: watch::Receiver<Role>) -> Router {
    Router::new().route("/targets", get(async move || Json(targets(&role.borrow().clone()))))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_unspecified_address_stands_for_the_caller() {
        let address = |url, caller: &str| Some(scrape_target(url, caller.parse().ok())?.address);
        assert_eq!(address("http://0.0.0.0:9562/metrics", "10.0.0.7").unwrap(), "10.0.0.7:9562");
        assert_eq!(address("https://[::]:1/metrics", "fd00::7").unwrap(), "[fd00::7]:1");
        assert_eq!(address("http://h7.example:80", "10.0.0.7").unwrap(), "h7.example:80");
        for unusable in ["", "unix:/run/a", "ftp://h7:21", "http://h7", "http://0.0.0.0:1"] {
            assert_eq!(address(unusable, ""), None);
        }
    }
}
