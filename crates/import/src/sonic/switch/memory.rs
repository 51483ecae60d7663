//! Reads a switch's `shared_buffer`, and each port's `headroom`, `alpha` and `buffer`.

use std::collections::BTreeMap;

use quench_fabric::MAX_BUFFER;
use quench_targets::sonic::{Config, Headroom};
use quench_units::{Bytes, Fraction};

use super::{Port, TRAFFIC_PATTERN};
use crate::sonic::remarks::Remarks;

const ASSUMED_SIZE: Bytes = Bytes(32 << 20);
/// Broadcom's chips have cells of 208 to 256 B.
const ASSUMED_CELL: u64 = 256;
/// SONiC's default for `small_packet_percentage`.
const DEFAULT_SMALL_PERCENT: u64 = 50;
/// The cell of NVIDIA's switches, by how the model's name begins, as `asic_table.j2` in SONiC has it.
const NVIDIA_CELLS: [(&str, u64); 5] =
    [("sn2", 96), ("sn3", 144), ("sn4", 144), ("sn5", 192), ("sn6", 256)];

pub struct Memory {
    pub size: Bytes,
    /// The pool's name, if `size` is that of the pool alone.
    pub pool: Option<String>,
    pub alpha: Fraction,
    /// This is `None` for a buffer so large that a run must count it in larger cells.
    pub cell: Option<Bytes>,
    pub small_percent: u64,
}

fn most_common<T: Ord>(values: impl Iterator<Item = T>) -> Option<T> {
    let mut counts = BTreeMap::<_, usize>::new();
    values.for_each(|value| *counts.entry(value).or_default() += 1);
    counts.into_iter().max_by_key(|(_, count)| *count).map(|(value, _)| value)
}

impl Memory {
    /// Also sets the keys of the `ports`.
    pub fn read(
        switch: &str,
        config: &Config<'_>,
        ports: &mut [Port],
        remarks: &mut Remarks,
    ) -> Self {
        let pool = config.ingress_pool();
        if pool.is_some_and(|it| it.has_shared_headroom) {
            remarks.leave_out(
                switch,
                "the pool of shared headroom, so each port can use its whole `xoff` at once",
            );
        }
        let size = pool.and_then(|it| it.size).unwrap_or_else(|| {
            // Where the switch computes its pools, this one has the size of the whole memory.
            let whole =
                config.pool("egress_lossless_pool").and_then(|it| it.size).unwrap_or(ASSUMED_SIZE);
            remarks.assume(
                switch,
                format!("the whole buffer has {whole}, as no ingress pool has a `size`"),
            );
            whole
        });
        ports.iter_mut().for_each(|port| port.alpha = config.alpha(&port.name));
        let usual = most_common(ports.iter().filter_map(|port| port.alpha));
        for port in ports.iter_mut() {
            if port.alpha.is_none() && port.is_lossless() {
                let which =
                    if usual.is_some() { "the usual `dynamic_th`" } else { "a `dynamic_th` of 0" };
                remarks.assume(switch, format!("a lossless priority with no profile has {which}"));
                port.alpha = usual.or(Some(Fraction::ONE));
            }
            match config.least_headroom(&port.name) {
                Some((Headroom::Given(size), _)) => port.headroom = Some(size),
                Some(_) => remarks.assume(switch, "where the files give no headroom, the switch derives enough from speed and cable length"),
                None => {}
            }
            let marking =
                port.classes.iter().filter(|(it, _)| it.marking.is_some() && !it.is_lossless);
            let limit =
                marking.filter_map(|(it, _)| config.egress_limit(&port.name, it.queue)).min();
            port.buffer = limit.filter(|limit| *limit < size).map(|limit| limit.max(port.mtu));
        }
        let alpha = most_common(ports.iter().map(|port| port.alpha)).flatten();
        let alpha = alpha.unwrap_or(Fraction::ONE);
        for port in ports {
            port.alpha = port.alpha.filter(|own| *own != alpha);
        }
        let mut patterns = config.tables.entries(TRAFFIC_PATTERN);
        let small_percent =
            patterns.find_map(|(_, it)| it.get("small_packet_percentage")?.parse().ok());
        Self {
            size,
            pool: pool.filter(|it| it.size.is_some()).map(|it| it.name.into()),
            alpha,
            cell: Some(cell(switch, config, remarks))
                .filter(|cell| size.0 / cell.0 <= MAX_BUFFER.0),
            small_percent: small_percent.unwrap_or(DEFAULT_SMALL_PERCENT).min(100),
        }
    }
}

fn cell(switch: &str, config: &Config<'_>, remarks: &mut Remarks) -> Bytes {
    let names = ["platform", "hwsku"].into_iter().filter_map(|it| config.tables.metadata(it));
    let model = Vec::from_iter(names).join(" ").to_lowercase();
    let is_nvidia = ["mlnx", "nvidia", "mellanox", "msn"].iter().any(|it| model.contains(it));
    let known = NVIDIA_CELLS.iter().find(|(start, _)| is_nvidia && model.contains(start));
    Bytes(known.map(|(_, cell)| *cell).unwrap_or_else(|| {
        remarks.assume(switch, format!("the chip's cells have {ASSUMED_CELL} B"));
        ASSUMED_CELL
    }))
}
