//! Decides whether the CPU, and not the network, limited a run.

use quench_units::Rate;

use crate::offered_load::OfferedLoad;

#[derive(Debug, Clone, Copy)]
pub struct LoadSummary {
    pub offered: OfferedLoad,
    /// The total rate that hosts received.
    pub delivered: Rate,
    /// The rate that the switch can carry on this machine.
    pub ceiling: Rate,
    /// The fraction of the machine's processor time that any process used.
    pub busy: f64,
    /// The fraction of the time for which the links were paused because a processor stalled.
    pub paused: f64,
    /// The frames that were sent to switches, and those that reached a pipeline.
    pub frames: (u64, u64),
}

impl LoadSummary {
    /// Describes the evidence that the CPU was the limit, if there is any.
    pub fn cpu_limit_reason(&self) -> Option<String> {
        /// This many frames can be on their way while the two counts are read.
        const IN_FLIGHT: u64 = 500;
        let (sent, lost) = (self.frames.0, self.frames.0.saturating_sub(self.frames.1));
        let carried = self.delivered.0 as f64 / self.offered.delivered.0 as f64;
        let falls_short = carried < 0.95;
        let megabits = |rate: Rate| rate.0 / 1_000_000;
        if falls_short && self.offered.switched.0 as f64 > 0.7 * self.ceiling.0 as f64 {
            let (offered, ceiling) = (megabits(self.offered.switched), megabits(self.ceiling));
            Some(format!(
                "the scenario asks for {offered} Mb/s of switching, and this switch carries about {ceiling} Mb/s here"
            ))
        } else if lost > IN_FLIGHT + sent / 100 {
            Some(format!("switches missed {lost} of the {sent} frames that were sent to them"))
        } else if falls_short && self.paused > 0.02 {
            Some(format!(
                "a processor of this virtual machine stood still for {:.0}% of the time",
                100.0 * self.paused
            ))
        } else if falls_short && self.busy > (0.9 * carried).max(0.5) {
            // Senders that back off whenever the CPU runs out leave it idle in between, so it need
            // not be fully busy.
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
    fn an_idle_link_is_blamed_on_the_cpu_only_with_a_sign() {
        let [low, link, high] = [60, 100, 1000].map(Rate::from_mbps);
        let fine = LoadSummary {
            offered: OfferedLoad { delivered: link, switched: link },
            delivered: link,
            ceiling: high,
            busy: 0.4,
            paused: 0.01,
            frames: (90_000, 89_900),
        };
        assert_eq!(fine.cpu_limit_reason(), None);
        assert!(
            LoadSummary { delivered: low, paused: 0.3, ..fine }
                .cpu_limit_reason()
                .unwrap()
                .contains("still for 30%")
        );
        assert_eq!(LoadSummary { delivered: low, ..fine }.cpu_limit_reason(), None);
        assert_eq!(LoadSummary { busy: 1.0, ceiling: link, ..fine }.cpu_limit_reason(), None);
        assert!(
            LoadSummary { delivered: low, ceiling: link, ..fine }
                .cpu_limit_reason()
                .unwrap()
                .contains("100 Mb/s")
        );
        assert!(
            LoadSummary { delivered: low, busy: 0.97, ..fine }
                .cpu_limit_reason()
                .unwrap()
                .contains("97% busy")
        );
        // At the full load these would be 95% and 87%. The third is mostly idle.
        assert_eq!(
            LoadSummary { delivered: low, busy: 0.57, ..fine }.cpu_limit_reason().unwrap(),
            "the machine was 57% busy with 60% of the load"
        );
        assert_eq!(LoadSummary { delivered: low, busy: 0.52, ..fine }.cpu_limit_reason(), None);
        assert_eq!(LoadSummary { delivered: Rate(0), ..fine }.cpu_limit_reason(), None);
        assert!(
            LoadSummary { frames: (90_000, 70_000), ..fine }
                .cpu_limit_reason()
                .unwrap()
                .contains("missed 20000")
        );
    }
}
