//! Turns a setting's worst corners into scenarios. Each is a star whose one congested port has the setting.

use quench_analysis::review::{Corner, Review, Setting};
use quench_fabric::Fabric;
use quench_policy::{Policy, Sender};
use quench_scenario::{ROCE_HEADERS, Scenario};
use quench_units::ethernet::frame_size;
use quench_units::{Bytes, Packets, Time};
use quench_yaml::{Problems, Source};
use serde_json::{Value, json};

/// A star has at most this many senders.
const MAX_FLOWS: u64 = 4095;
/// A run of more frames than this would take minutes.
const MAX_FRAMES: u64 = 200_000_000;
/// A lossless class gets this DSCP and this queue.
const LOSSLESS: (u8, u8) = (26, 3);

/// Whether QCN in a lossy queue is run under RoCE too, which few fabrics send there.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Coverage {
    LikelyTransports,
    EveryTransport,
}

/// One run that is still to be made.
pub struct Case {
    pub setting: usize,
    pub flows: u64,
    pub rtt: Time,
    pub traffic: &'static str,
    pub sender: Option<Sender>,
    pub predicted: Option<Corner>,
}

/// Lists the runs of the setting at this index: the flow counts that the models have judged at the
/// longest RTT, and the most flows at the shortest, under each kind of traffic that the setting slows.
pub fn cases(review: &Review, index: usize, coverage: Coverage) -> Vec<Case> {
    let (setting, conditions) = (&review.settings[index], &review.conditions);
    let mut counts = Vec::from_iter(setting.corners.iter().map(|corner| corner.flows.max(2)));
    if counts.is_empty() {
        counts = conditions.starting_flow_counts();
    }
    counts.sort_unstable();
    counts.dedup();
    let mut corners = Vec::from_iter(counts.iter().map(|flows| (*flows, conditions.rtt.max)));
    corners.extend(
        (conditions.rtt.min < conditions.rtt.max)
            .then(|| (conditions.flows.max.max(2), conditions.rtt.min)),
    );
    let mut cases = Vec::new();
    for (traffic, sender) in traffic(setting, coverage) {
        cases.extend(corners.iter().map(|&(flows, rtt)| {
            let mut known = setting.corners.iter().filter(|_| rtt == conditions.rtt.max);
            let predicted = known.find(|corner| corner.flows == flows).copied();
            Case { setting: index, flows, rtt, traffic, sender, predicted }
        }));
    }
    cases
}

fn traffic(setting: &Setting, coverage: Coverage) -> Vec<(&'static str, Option<Sender>)> {
    let of_sender =
        |sender: &Sender| (if sender.is_for_roce() { "roce" } else { "tcp" }, Some(*sender));
    let mut senders = Vec::from_iter(setting.senders.iter().map(of_sender));
    if senders.is_empty() {
        senders.push(("tcp", None));
    }
    match setting.rate_loop {
        Some(it) if setting.is_lossless || it.is_for_nics() => vec![("roce", None)],
        Some(it) if it.qeq().is_some() => {
            let roce = (coverage == Coverage::EveryTransport).then_some(("roce", None));
            senders.into_iter().chain([("udp", None)]).chain(roce).collect()
        }
        Some(_) => vec![("udp", None), ("roce", None)],
        None => senders,
    }
}

impl Case {
    /// Says why the run is too large to make, if it is.
    pub fn too_large(&self, review: &Review, fabric: &Fabric) -> Option<String> {
        let setting = &review.settings[self.setting];
        let settling = review.conditions.settling_time(setting.rate);
        let carried =
            setting.rate.bytes_in(settling + settling).0 / frame_size(fabric.packet_size).0;
        let start =
            self.predicted.and_then(|corner| corner.start).filter(|_| self.traffic != "tcp");
        let frames = carried + start.map_or(0, |start| start.early_drops);
        if self.flows > MAX_FLOWS {
            return Some(format!("a run has at most {MAX_FLOWS} flows"));
        }
        (frames > MAX_FRAMES)
            .then(|| format!("it would take {frames} frames, and a run has at most {MAX_FRAMES}"))
    }

    pub fn scenario(
        &self,
        review: &Review,
        policy: &Policy,
        fabric: &Fabric,
    ) -> Result<Scenario, Problems> {
        let (setting, conditions) = (&review.settings[self.setting], &review.conditions);
        let (dscp, rule) = match setting.is_lossless {
            true => (LOSSLESS.0, json!({"profile": "judged", "dscp": LOSSLESS.0})),
            false => (0, json!({"profile": "judged"})),
        };
        // A lossless queue holds what all the senders' ports let in.
        let sharing = if setting.is_lossless { self.flows } else { 1 };
        let settling = conditions.settling_time(setting.rate);
        let mut scenario = json!({
            "version": 1,
            "topology": {
                "kind": "star",
                "senders": self.flows,
                "rate": setting.rate,
                "rtt": self.rtt,
                "reaction_delay": conditions.reaction_delay,
                "packet_size": fabric.packet_size,
                "buffer": Packets(setting.buffer.0.div_ceil(sharing).max(2)),
            },
            "policy": {"profiles": {"judged": self.profile(setting, policy)}, "apply": [rule]},
            "traffic": {"kind": self.traffic, "from": "senders", "to": "receiver", "dscp": dscp},
            "tcp": {"min_rto": Time::from_millis(1)},
            "warmup": settling,
            "duration": settling + settling,
        });
        if !setting.counts_frames {
            // The star counts frames, so they must be full for its thresholds to hold as many bytes.
            scenario["roce"] = json!({"mtu": Bytes((fabric.packet_size - ROCE_HEADERS).0 / 4 * 4)});
        }
        let source = Source::new("the simulated port", &scenario.to_string());
        Scenario::parse(&source, &|_| unreachable!("it names no file"))
    }

    /// The star's RTT may differ from the fabric's, so the derived constants are written out.
    fn profile(&self, setting: &Setting, policy: &Policy) -> Value {
        let mut profile = json!(policy.profiles[&setting.profile]);
        crate::set_keys(&mut profile, setting.rate_loop.map_or(Vec::new(), |it| it.keys()));
        let queue = setting.is_lossless.then(|| json!({"id": LOSSLESS.1, "lossless": true}));
        let keys = profile.as_object_mut().expect("a profile is a mapping");
        for (key, value) in [("queue", queue), ("sender", self.sender.map(|it| json!(it)))] {
            keys.remove(key);
            keys.extend(value.map(|value| (key.into(), value)));
        }
        profile
    }
}
