//! Keeps the DCQCN parameters of the interface's ConnectX NICs as the settings have them.

mod device;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use quench_api::v1::{self, NicCounters, NicSettings};
use quench_linux::Netlink;

use self::device::Device;
pub use self::device::{read_number, write_number};
use crate::state::NicLedger;

/// Finds the NICs below one interface. They are looked up each time, as a driver may be reloaded.
#[derive(Clone)]
pub struct Nics {
    pub sysfs: PathBuf,
    pub interface: String,
}

impl Nics {
    fn devices(&self) -> Vec<Device> {
        Device::below(&self.sysfs, &self.interface)
    }

    /// Adds up the counters. The result is `None` if no NIC has them.
    pub fn counters(&self) -> Option<NicCounters> {
        self.devices().iter().flat_map(Device::counters).reduce(|sum, one| NicCounters {
            marked_packets: sum.marked_packets + one.marked_packets,
            cnps_sent: sum.cnps_sent + one.cnps_sent,
            cnps_handled: sum.cnps_handled + one.cnps_handled,
            cnps_ignored: sum.cnps_ignored + one.cnps_ignored,
        })
    }

    /// Reads the PFC and the DSCP trust of the first NIC.
    pub fn dcb(&self) -> Option<v1::Dcb> {
        let dcb = Netlink::open().ok()?.dcb(&self.devices().first()?.interface).ok()??;
        let priorities = dcb.dscp_priorities.into_iter().map(|(dscp, it)| (dscp.into(), it.into()));
        Some(v1::Dcb {
            pfc_priorities: dcb.pfc_priorities.into(),
            dscp_priorities: priorities.collect(),
        })
    }
}

/// Dropping it gives the NICs their old values back.
pub struct NicParameters {
    pub nics: Nics,
    /// This is `None` until the first settings have come.
    wanted: Option<Option<NicSettings>>,
    ledger: Result<NicLedger>,
    /// The values that the last pass left in force.
    applied: BTreeMap<PathBuf, u64>,
    /// How many values another program has changed, and the agent has put right.
    pub repairs: u64,
}

impl NicParameters {
    pub fn new(nics: Nics, state: &Path) -> Self {
        let ledger = NicLedger::open(state, &nics.interface);
        Self { nics, wanted: None, ledger, applied: BTreeMap::new(), repairs: 0 }
    }

    pub fn configure(&mut self, settings: Option<&NicSettings>) {
        self.wanted = Some(settings.cloned());
    }

    /// Writes each value that differs, reads it back, and restores those that are no longer wanted.
    /// It adds what it cannot set to `warnings`.
    pub fn reconcile(&mut self, warnings: &mut Vec<String>) -> Result<()> {
        let Some(settings) = &self.wanted else { return Ok(()) };
        let (mut wanted, mut side_effects) = (BTreeMap::new(), Vec::new());
        if let Some(settings) = settings {
            let devices = self.nics.devices();
            if devices.is_empty() {
                warnings.push(format!(
                    "{} is no ConnectX NIC, so `dcqcn-nic` sets nothing there",
                    self.nics.interface
                ));
            }
            // The members of a bond may be one RDMA device, whose files only the first one has.
            let all = Vec::from_iter(devices.iter().map(|device| device.files(settings)));
            let has_any = all.iter().any(Result::is_ok);
            for files in all {
                if let (Err(error), true) = (&files, has_any) {
                    warnings.push(format!("{error:#}"));
                    continue;
                }
                let files = files?;
                wanted.extend(files.values);
                side_effects.extend(files.side_effects);
                warnings.extend(files.warning);
            }
        }
        let ledger = match &mut self.ledger {
            Ok(ledger) => ledger,
            Err(_) if wanted.is_empty() => return Ok(()),
            Err(error) => anyhow::bail!("the NIC is left as it is: {error:#}"),
        };
        let mut present = BTreeMap::new();
        for path in wanted.keys().chain(&side_effects) {
            present.insert(path.clone(), read_number(path)?);
        }
        ledger
            .record(&present)
            .context("the NIC is left as it is, since its values could not be restored")?;
        let applied = std::mem::take(&mut self.applied);
        let mut outcome = ledger.restore_all_but(|path| present.contains_key(path));
        for (path, value) in wanted {
            if present[&path] != value {
                if applied.get(&path) == Some(&value) {
                    tracing::warn!(
                        "{} was changed from outside, to {}",
                        path.display(),
                        present[&path]
                    );
                    self.repairs += 1;
                }
                if let Err(error) = write_number(&path, value) {
                    outcome = outcome.and(Err(error));
                    continue;
                }
            }
            self.applied.insert(path, value);
        }
        outcome
    }
}

impl Drop for NicParameters {
    fn drop(&mut self) {
        if let Ok(Err(error)) = self.ledger.as_mut().map(|ledger| ledger.restore_all_but(|_| false))
        {
            tracing::warn!("{error:#}");
        }
    }
}
