//! Gives each queue its scheduler and its WRED profile.

use std::collections::BTreeMap;
use std::num::NonZeroU8;

use quench_policy::plan::{Class, PortPlan};
use quench_units::{Bytes, QueueId, QueueSize, Rate, Scheduling};

use super::{Wanted, classes_of};
use crate::sonic::config::MAX_WEIGHT;
use crate::sonic::editor::{Editor, WantedObject};
use crate::sonic::schema::{QUEUE_SCHEDULER, QUEUE_WRED};
use crate::sonic::{Config, Entry, Ramp};

const MARKING_FIELDS: [&str; 5] = [
    "ecn",
    "wred_green_enable",
    "green_min_threshold",
    "green_max_threshold",
    "green_drop_probability",
];

/// Gives the scheduling of each queue that a class names. If a weight is higher than SONiC takes,
/// all shrink by one factor.
pub fn scaled_scheduling(port: &PortPlan) -> BTreeMap<QueueId, Scheduling> {
    let queues = || port.classes.iter().filter_map(|class| class.queue);
    let highest = queues().filter_map(|it| it.scheduling.weight()).fold(MAX_WEIGHT, u32::max);
    let scaled = |weight: u32| {
        let weight = NonZeroU8::new(((weight * MAX_WEIGHT + highest / 2) / highest) as u8);
        Scheduling::Weighted(weight.unwrap_or(NonZeroU8::MIN))
    };
    queues().map(|it| (it.id, it.scheduling.weight().map_or(Scheduling::Strict, scaled))).collect()
}

pub fn set_schedulers(editor: &mut Editor, wanted: Wanted<'_>) {
    let (config, mut schedulers) = (Config::new(&editor.tables), BTreeMap::new());
    for (port, _, plan) in wanted.ports() {
        let all = scaled_scheduling(plan);
        // A queue with no scheduler has a weight of 1, but that is written out once any other changes.
        let is_unchanged =
            all.iter().all(|(id, it)| config.scheduling(port, *id).unwrap_or_default() == *it);
        for (queue, scheduling) in all {
            let present = config.scheduling(port, queue);
            let mut content =
                config.object(QUEUE_SCHEDULER, port, queue.get()).map(|it| it.entry.clone());
            if !is_unchanged && present != Some(scheduling) {
                let scheduler = content.get_or_insert_default();
                let weight = scheduling.weight();
                scheduler.extend(weight.map(|weight| ("weight".into(), weight.to_string())));
                if weight.is_none() || present.and_then(Scheduling::weight).is_none() {
                    scheduler.insert(
                        "type".into(),
                        if weight.is_some() { "DWRR" } else { "STRICT" }.into(),
                    );
                }
            }
            let covered = vec!["type".into(), "weight".into()];
            schedulers.insert((port.into(), queue.get()), WantedObject { content, covered });
        }
    }
    editor.set_objects(QUEUE_SCHEDULER, &schedulers);
}

/// Gives a threshold in bytes. It is at least 1, because 0 stands for the whole buffer.
pub fn threshold(size: QueueSize, packet_size: Bytes, rate: Rate) -> Bytes {
    let bytes = match size {
        QueueSize::Bytes(bytes) => bytes,
        QueueSize::Packets(packets) => Bytes(packets.0.saturating_mul(packet_size.0)),
        QueueSize::Time(time) => rate.bytes_in(time),
    };
    bytes.max(Bytes(1))
}

fn ramp(wanted: Wanted<'_>, port: &PortPlan, class: &Class) -> Option<Ramp> {
    let (ecn, rate) = (wanted.policy.profiles[&class.profile].mechanisms.ecn.as_ref()?, port.rate?);
    let [min, max] = [*ecn.min, *ecn.max].map(|size| threshold(size, wanted.packet_size, rate));
    Some(Ramp::new(min.min(max), max, class.mechanisms.ecn?.probability.of(100)))
}

/// A new profile treats all colors alike, as SONiC's own do. In any other, only green changes.
fn with_ramp(present: Option<&Entry>, Ramp { min, max, percent }: Ramp) -> Entry {
    let mut profile = present.cloned().unwrap_or_default();
    let colors = if present.is_some() { &["green"][..] } else { &["green", "yellow", "red"] };
    if Ramp::of(&profile).is_none() {
        let mode = match present.map(|it| it.get("ecn").map_or("", String::as_str)) {
            None | Some("ecn_all" | "ecn_yellow_red") => "ecn_all",
            Some("ecn_yellow" | "ecn_green_yellow") => "ecn_green_yellow",
            Some("ecn_red" | "ecn_green_red") => "ecn_green_red",
            Some(_) => "ecn_green",
        };
        profile.insert("ecn".into(), mode.into());
        profile.extend(colors.iter().map(|color| (format!("wred_{color}_enable"), "true".into())));
    }
    for color in colors {
        let values =
            [("min_threshold", min.0), ("max_threshold", max.0), ("drop_probability", percent)];
        profile
            .extend(values.map(|(field, value)| (format!("{color}_{field}"), value.to_string())));
    }
    profile
}

/// A class with no `queue` marks in the queues that its DSCPs reach, unless another class names one.
pub fn set_marking(editor: &mut Editor, wanted: Wanted<'_>) {
    let (config, mut profiles) = (Config::new(&editor.tables), BTreeMap::new());
    for (port, _, plan) in wanted.ports() {
        let (queues, mut ramps) = (config.queues(port), BTreeMap::new());
        let (named, others): (Vec<_>, Vec<_>) = classes_of(plan).partition(|it| it.queue.is_some());
        for class in others.into_iter().chain(named) {
            let ramp = ramp(wanted, plan, class);
            ramps.extend(
                class.dscp.iter().filter_map(|dscp| Some((queues[usize::from(dscp)]?, ramp))),
            );
        }
        for (queue, ramp) in ramps {
            let present = config.object(QUEUE_WRED, port, queue.get()).map(|it| it.entry);
            let content = match config.marking(port, queue) == ramp {
                true => present.cloned(),
                false => ramp.map(|ramp| with_ramp(present, ramp)),
            };
            let covered = MARKING_FIELDS.map(String::from).into();
            profiles.insert((port.into(), queue.get()), WantedObject { content, covered });
        }
    }
    editor.set_objects(QUEUE_WRED, &profiles);
}
