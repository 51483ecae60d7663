//! Whether a run's load was limited by the CPU.

use quench_linux::process;
use quench_units::Rate;

use crate::demand::Demand;

/// On a larger machine, the lab does not use most of the processors.
const MAX_PROCESSORS: usize = 8;

/// The processors of a small virtual machine whose host has kept one from it. Others have none.
pub fn shared_processors() -> Vec<usize> {
    let processors = process::processors();
    let is_small = (2..=MAX_PROCESSORS).contains(&processors.len());
    if is_small && CpuTime::now().was_stolen() { processors } else { Vec::new() }
}

/// The machine's processor time so far, in ticks.
#[derive(Debug, Clone, Copy, Default)]
pub struct CpuTime {
    /// With what ran at a low priority, as the lab's vigil does.
    idle: u64,
    stolen: u64,
    total: u64,
}

impl CpuTime {
    pub fn now() -> Self {
        Self::parse(&std::fs::read_to_string("/proc/stat").unwrap_or_default())
    }

    fn parse(stat: &str) -> Self {
        // user, nice, system, idle, iowait, irq, softirq and steal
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

    /// As a part of all the time, or of 200 ticks if that is more: a few ticks say little.
    pub fn stolen_since(&self, earlier: &Self) -> f64 {
        let total = self.total.saturating_sub(earlier.total);
        self.stolen.saturating_sub(earlier.stolen) as f64 / total.max(200) as f64
    }

    pub fn busy_since(&self, earlier: &Self) -> f64 {
        let total = self.total.saturating_sub(earlier.total);
        total.saturating_sub(self.idle.saturating_sub(earlier.idle)) as f64 / total.max(1) as f64
    }
}

#[derive(Debug, Clone, Copy)]
pub struct Load {
    pub demand: Demand,
    /// What hosts received.
    pub delivered: Rate,
    pub ceiling: Rate,
    /// The part of the machine's processor time that was used, by anyone.
    pub busy: f64,
    /// The part of the time in which a processor stood still, and the links were held.
    pub paused: f64,
    /// The frames that were sent to switches, and those that reached a pipeline.
    pub frames: (u64, u64),
}

impl Load {
    /// The sign that the CPU was the limit, if there is one.
    pub fn symptom(&self) -> Option<String> {
        /// So many frames can be on their way as the two counts are read.
        const IN_FLIGHT: u64 = 500;
        let (sent, lost) = (self.frames.0, self.frames.0.saturating_sub(self.frames.1));
        let carried = self.delivered.0 as f64 / self.demand.delivered.0 as f64;
        let falls_short = carried < 0.95;
        let megabits = |rate: Rate| rate.0 / 1_000_000;
        if falls_short && self.demand.switched.0 as f64 > 0.7 * self.ceiling.0 as f64 {
            let (demand, ceiling) = (megabits(self.demand.switched), megabits(self.ceiling));
            Some(format!(
                "the scenario asks for {demand} Mb/s of switching, and this switch carries about {ceiling} Mb/s here"
            ))
        } else if lost > IN_FLIGHT + sent / 100 {
            Some(format!("switches missed {lost} of the {sent} frames that were sent to them"))
        } else if falls_short && self.paused > 0.02 {
            Some(format!(
                "a processor of this virtual machine stood still for {:.0}% of the time",
                100.0 * self.paused
            ))
        } else if falls_short && self.busy > (0.9 * carried).max(0.5) {
            // A loop that backs off each time the CPU runs out leaves it idle between those times.
            let (busy, carried) = (100.0 * self.busy, 100.0 * carried);
            Some(format!("the machine was {busy:.0}% busy with {carried:.0}% of the load"))
        } else {
            None
        }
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

    #[test]
    fn an_idle_link_is_blamed_on_the_cpu_only_with_a_sign() {
        let [low, link, high] = [60, 100, 1000].map(Rate::from_mbps);
        let fine = Load {
            demand: Demand { delivered: link, switched: link },
            delivered: link,
            ceiling: high,
            busy: 0.4,
            paused: 0.01,
            frames: (90_000, 89_900),
        };
        assert_eq!(fine.symptom(), None);
        assert!(
            Load { delivered: low, paused: 0.3, ..fine }
                .symptom()
                .unwrap()
                .contains("still for 30%")
        );
        assert_eq!(Load { delivered: low, ..fine }.symptom(), None);
        assert_eq!(Load { busy: 1.0, ceiling: link, ..fine }.symptom(), None);
        assert!(
            Load { delivered: low, ceiling: link, ..fine }.symptom().unwrap().contains("100 Mb/s")
        );
        assert!(
            Load { delivered: low, busy: 0.97, ..fine }.symptom().unwrap().contains("97% busy")
        );
        // At the full load these would be 95% and 87%. The third is mostly idle.
        assert_eq!(
            Load { delivered: low, busy: 0.57, ..fine }.symptom().unwrap(),
            "the machine was 57% busy with 60% of the load"
        );
        assert_eq!(Load { delivered: low, busy: 0.52, ..fine }.symptom(), None);
        assert_eq!(Load { delivered: Rate(0), ..fine }.symptom(), None);
        assert!(
            Load { frames: (90_000, 70_000), ..fine }.symptom().unwrap().contains("missed 20000")
        );
    }
}
