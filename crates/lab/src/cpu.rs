//! The machine's processor time, and how much of it a hypervisor has stolen.

use quench_linux::process;

/// A lab leaves most processors of a larger machine unused, so their stalls do not matter.
const MAX_PROCESSORS: usize = 8;

/// Returns the processors of a small virtual machine from which the hypervisor has stolen time. On
/// any other machine the list is empty.
pub fn shared_processors() -> Vec<usize> {
    let processors = process::processors();
    let is_small = (2..=MAX_PROCESSORS).contains(&processors.len());
    if is_small && CpuTime::now().was_stolen() { processors } else { Vec::new() }
}

/// The machine's processor time so far, in ticks.
#[derive(Debug, Clone, Copy, Default)]
pub struct CpuTime {
    /// Idle time includes what ran at a low priority, such as the lab's `IdleSpinner`.
    idle: u64,
    stolen: u64,
    total: u64,
}

impl CpuTime {
    pub fn now() -> Self {
        Self::parse(&std::fs::read_to_string("/proc/stat").unwrap_or_default())
    }

    fn parse(stat: &str) -> Self {
        // The columns are user, nice, system, idle, iowait, irq, softirq and steal.
        let ticks = || stat.split_whitespace().skip(1).take(8).flat_map(str::parse::<u64>);
        Self {
            idle: ticks().skip(3).take(2).chain(ticks().nth(1)).sum(),
            stolen: ticks().skip(7).sum(),
            total: ticks().sum(),
        }
    }

    fn was_stolen(&self) -> bool {
        self.stolen != 0
    }

    /// Returns the stolen time as a fraction of all time. It divides by at least 200 ticks, because
    /// a few ticks prove little.
    pub fn stolen_since(&self, earlier: &Self) -> f64 {
        let total = self.total.saturating_sub(earlier.total);
        self.stolen.saturating_sub(earlier.stolen) as f64 / total.max(200) as f64
    }

    pub fn busy_since(&self, earlier: &Self) -> f64 {
        let total = self.total.saturating_sub(earlier.total);
        total.saturating_sub(self.idle.saturating_sub(earlier.idle)) as f64 / total.max(1) as f64
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn processor_time_is_read_from_proc_stat() {
        let earlier = CpuTime::parse("cpu  10 0 0 10 0 0 0 0 7 7\ncpu0 1 1 1 1 1 1 1 1");
        let now = CpuTime::parse("cpu  80 8 0 22 5 0 0 5 9 9\ncpu0 2 2 2 2 2 2 2 2");
        assert_eq!(now.busy_since(&earlier), 0.75);
        assert_eq!(now.stolen_since(&earlier), 0.025);
        assert_eq!((earlier.was_stolen(), now.was_stolen()), (false, true));
    }
}
