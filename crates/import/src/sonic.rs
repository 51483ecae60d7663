//! Turns the config_db.json of SONiC switches into a fabric, a policy and an incast to simulate.
//!
//! `files` decides which files are one switch's, `switch` reads each switch, and `links` joins them.
//! `fabric`, `policy` and `scenario` write the three files.

mod fabric;
mod files;
mod links;
mod policy;
mod remarks;
mod scenario;
mod switch;
mod text;
mod values;

use quench_fabric::{DEFAULT_PACKET_SIZE, PACKET_SIZES};
use quench_scenario::ROCE_HEADERS;
use quench_units::Bytes;
use quench_yaml::{Problem, Problems, Source};

pub use self::files::File;
use self::remarks::Remarks;
use self::switch::Switch;
use crate::{Imported, PREFIX, counted};

/// The DSCP that NVIDIA's guides give RoCE.
const DEFAULT_ROCE_DSCP: u8 = 26;
const MAX_ROCE_PAYLOAD: Bytes = Bytes(4096);

/// What a switch's configuration does not say about its hosts.
#[derive(Clone, Copy, Default)]
pub struct Options {
    pub roce_dscp: Option<u8>,
    pub cnp_dscp: Option<u8>,
}

pub fn import(files: Vec<File>, options: Options) -> Result<Imported, Problems> {
    let (mut remarks, mut switches) = (Remarks::default(), Vec::new());
    for group in files::group(files, &mut remarks)? {
        switches.push(Switch::read(&group, &mut remarks)?);
    }
    let hosts = links::connect(&mut switches, &mut remarks);
    let ports = || switches.iter().flat_map(|switch| &switch.ports);

    let has_pfc = ports().any(|port| port.classes.iter().any(|(profile, _)| profile.is_lossless));
    let roce_dscp = options.roce_dscp.or(has_pfc.then_some(DEFAULT_ROCE_DSCP));
    if has_pfc && options.roce_dscp.is_none() {
        remarks.assume_everywhere(format!(
            "RoCE has DSCP {DEFAULT_ROCE_DSCP}; give another with --roce-dscp"
        ));
    }
    let mtu = ports().map(|port| port.mtu).min().unwrap_or(DEFAULT_PACKET_SIZE);
    let largest = roce_dscp.map_or(*PACKET_SIZES.end(), |_| MAX_ROCE_PAYLOAD + ROCE_HEADERS);
    let packet_size = mtu.clamp(*PACKET_SIZES.start(), largest);
    if ports().any(|port| port.mtu != packet_size) {
        remarks.assume_everywhere(format!(
            "a full packet is {packet_size}, the most that all MTUs and RoCE allow"
        ));
    }

    let policy = policy::write(&switches, Options { roce_dscp, ..options }, &mut remarks);
    let fabric = fabric::write(&switches, &hosts, packet_size, &mut remarks);
    let mut warnings = std::mem::take(&mut remarks.warnings);
    if let Err(problems) = read_back(&fabric, &policy) {
        let shown = problems.iter().take(10).map(Problem::in_one_line);
        warnings.extend(shown.map(|problem| format!("this must be edited before use: {problem}")));
    }
    let counts = [
        counted(switches.len(), "switch", "switches"),
        counted(ports().count(), "port", "ports"),
        counted(hosts.len(), "host", "hosts"),
    ];
    let mut files = vec![("fabric.yaml".into(), fabric), ("policy.yaml".into(), policy)];
    files.extend(
        scenario::write(&switches, &hosts, roce_dscp).map(|text| ("scenario.yaml".into(), text)),
    );
    Ok(Imported {
        files,
        summary: format!("Imported {}, {} and {}.", counts[0], counts[1], counts[2]),
        warnings,
        notes: remarks.lines(),
    })
}

fn read_back(fabric: &str, policy: &str) -> Result<(), Problems> {
    let source = |name, text| Source::new(&format!("{PREFIX}{name}"), text);
    let fabric = quench_targets::read_fabric(&source("fabric.yaml", fabric))?;
    quench_targets::read_policy(&source("policy.yaml", policy), &fabric).map(drop)
}
