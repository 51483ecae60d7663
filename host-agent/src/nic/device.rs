//! The files of one ConnectX NIC, under NVIDIA's driver or under the one in mainline Linux.

use std::collections::BTreeMap;
use std::fs;
use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use quench_api::v1::{NicCounters, NicSettings};
use quench_congestion::connectx;
use quench_units::QueueSet;

/// Linux stacks interfaces at most this deep.
const MAX_DEPTH: usize = 8;
/// The mainline driver clears this file whenever `np_cnp_prio` is written.
const PRIORITY_MODE: &str = "np_cnp_prio_mode";

pub struct Device {
    pub interface: String,
    sysfs: PathBuf,
}

/// The files that a NIC's settings come to.
#[derive(Default)]
pub struct Files {
    pub values: BTreeMap<PathBuf, u64>,
    /// The files that change when the others are written.
    pub side_effects: Vec<PathBuf>,
    pub warning: Option<String>,
}

pub fn read_number(path: &Path) -> Result<u64> {
    // The mainline driver prints its 32 bits with a sign.
    let read = || anyhow::Ok(fs::read_to_string(path)?.trim().parse::<i64>()?);
    let number = read().with_context(|| format!("cannot read {}", path.display()))?;
    Ok(u64::try_from(number).unwrap_or((number as u32).into()))
}

/// Writes a number, and checks that the NIC has taken it.
pub fn write_number(path: &Path, value: u64) -> Result<()> {
    let file = fs::OpenOptions::new().write(true).truncate(true).open(path);
    let written = file.and_then(|mut file| file.write_all(format!("{value}\n").as_bytes()));
    written.with_context(|| format!("cannot write {value} to {}", path.display()))?;
    let held = read_number(path)?;
    ensure!(
        held == value,
        "{} has {held} after {value} was written; choose a value that this NIC takes",
        path.display()
    );
    Ok(())
}

fn children(folder: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    let mut all =
        Vec::from_iter(fs::read_dir(folder).into_iter().flatten().flatten().map(|it| it.path()));
    all.sort();
    all.into_iter()
}

impl Device {
    /// Gives the interface if it is such a NIC, or else those below it, as with a bond or a VLAN.
    pub fn below(sysfs: &Path, interface: &str) -> Vec<Self> {
        let (mut found, mut names) = (Vec::new(), vec![interface.to_owned()]);
        for _ in 0..MAX_DEPTH {
            let devices = names.drain(..).map(|interface| Self { interface, sysfs: sysfs.into() });
            let (nics, others): (Vec<_>, Vec<_>) = devices.partition(Self::is_connectx);
            found.extend(nics);
            let lower = |path: PathBuf| {
                Some(path.file_name()?.to_str()?.strip_prefix("lower_")?.to_owned())
            };
            names.extend(others.iter().flat_map(|it| children(&it.folder())).filter_map(lower));
        }
        found
    }

    fn folder(&self) -> PathBuf {
        self.sysfs.join("class/net").join(&self.interface)
    }

    fn is_connectx(&self) -> bool {
        let driver = fs::read_link(self.folder().join("device/driver"));
        self.folder().join("ecn/roce_rp").is_dir()
            || self.debugfs().is_some_and(|it| it.is_dir())
            || driver.is_ok_and(|driver| driver.ends_with("mlx5_core"))
    }

    fn debugfs(&self) -> Option<PathBuf> {
        let pci = self.folder().join("device").canonicalize().ok()?;
        Some(self.sysfs.join("kernel/debug/mlx5").join(pci.file_name()?).join("cc_params"))
    }

    pub fn files(&self, settings: &NicSettings) -> Result<Files> {
        let (mut files, ecn) = (Files::default(), self.folder().join("ecn"));
        let (folder, file_of): (_, fn(&str) -> String) = if ecn.join("roce_rp").is_dir() {
            let priorities = QueueSet(settings.priorities as u8).descending();
            let enabling =
                priorities.flat_map(|it| connectx::enabling_files(it.get())).map(|it| ecn.join(it));
            files.values.extend(enabling.filter(|path| path.exists()).map(|path| (path, 1)));
            (ecn, connectx::sysfs_file)
        } else {
            let folder = self.debugfs().filter(|it| it.is_dir()).with_context(|| {
                format!(
                    "the NIC of {} shows no DCQCN parameters; load mlx5_ib and mount debugfs, and use \
                     a physical function",
                    self.interface
                )
            })?;
            files
                .side_effects
                .extend(Some(folder.join(PRIORITY_MODE)).filter(|path| path.exists()));
            (folder, connectx::debugfs_file)
        };
        // Only the keys that this release knows become paths.
        let mut missing = Vec::new();
        for (key, default) in connectx::defaults() {
            let Some(&value) = settings.parameters.get(key) else { continue };
            match folder.join(file_of(key)) {
                path if path.exists() => _ = files.values.insert(path, value),
                _ => missing.extend((value != default).then_some(key)),
            }
        }
        files.warning = (!missing.is_empty()).then(|| {
            format!(
                "the driver of {} has no `{}`, so that is not set",
                self.interface,
                missing.join("` and `")
            )
        });
        Ok(files)
    }

    /// Gives the counters of each RDMA port. Their names are those of `counters.c` in the driver.
    pub fn counters(&self) -> impl Iterator<Item = NicCounters> + use<> {
        let ports = children(&self.folder().join("device/infiniband"))
            .flat_map(|it| children(&it.join("ports")));
        ports.filter_map(|port| {
            let count = |name| {
                fs::read_to_string(port.join("hw_counters").join(name)).ok()?.trim().parse().ok()
            };
            Some(NicCounters {
                marked_packets: count("np_ecn_marked_roce_packets")?,
                cnps_sent: count("np_cnp_sent")?,
                cnps_handled: count("rp_cnp_handled")?,
                cnps_ignored: count("rp_cnp_ignored")?,
            })
        })
    }
}
