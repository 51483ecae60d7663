//! Leads each DSCP to its queue, through a traffic class.

use std::collections::BTreeMap;

use quench_units::QueueId;

use super::Wanted;
use crate::sonic::editor::{Editor, WantedObject};
use crate::sonic::schema::{DSCP_TO_TC, Reference, TC_TO_QUEUE};
use crate::sonic::{Config, Entry};

/// Gives a port's map with some `changes`. The policy decides those, and the `covered` numbers.
pub fn changed_map(
    config: &Config<'_>,
    (reference, port): (Reference, &str),
    changes: &BTreeMap<u8, u8>,
    covered: impl IntoIterator<Item = u8>,
) -> WantedObject {
    let mut content = config.object(reference, port, 0).map(|it| it.entry.clone());
    for (from, to) in changes {
        let map: &mut Entry = content.get_or_insert_default();
        map.retain(|known, _| known.trim().parse() != Ok(*from) || *known == from.to_string());
        map.insert(from.to_string(), to.to_string());
    }
    WantedObject { content, covered: covered.into_iter().map(|it| it.to_string()).collect() }
}

/// A class with no `queue` leaves its DSCPs where the switch has them.
pub fn set_maps(editor: &mut Editor, wanted: Wanted<'_>) -> Result<(), String> {
    let config = Config::new(&editor.tables);
    let (mut dscp_maps, mut queue_maps) = (BTreeMap::new(), BTreeMap::new());
    for (port, _, plan) in wanted.ports() {
        let placed = plan.classes.iter().filter_map(|class| Some((class.dscp, class.queue?.id)));
        let placed =
            Vec::from_iter(placed.flat_map(|(all, queue)| all.iter().map(move |it| (it, queue))));
        if placed.is_empty() {
            continue;
        }
        let (mut classes, mut queues) =
            (config.traffic_classes(port), config.queues_of_classes(port));
        let (mut new_classes, mut new_queues) = (BTreeMap::new(), BTreeMap::new());
        for &(dscp, queue) in &placed {
            if queues[usize::from(classes[usize::from(dscp)])] == queue.get() {
                continue;
            }
            let candidates = || [queue].into_iter().chain(QueueId::all()).map(QueueId::get);
            let is_free =
                |class: &u8| (0..).zip(classes).all(|(other, own)| other == dscp || own != *class);
            let leading_there =
                candidates().find(|class| queues[usize::from(*class)] == queue.get());
            let class = leading_there.or_else(|| candidates().find(is_free)).ok_or_else(|| {
                format!(
                    "no traffic class of {port} leads to queue {queue}, and all eight are in use; \
                     change its {}, or use another queue",
                    TC_TO_QUEUE.target
                )
            })?;
            new_queues.extend(leading_there.is_none().then_some((class, queue.get())));
            new_classes.insert(dscp, class);
            (classes[usize::from(dscp)], queues[usize::from(class)]) = (class, queue.get());
        }
        // A chip's own default is not the same everywhere, so a new map is written out in full.
        if !new_classes.is_empty() && config.object(TC_TO_QUEUE, port, 0).is_none() {
            new_queues = QueueId::all().map(|class| (class.get(), queues[class.index()])).collect();
        }
        let (dscps, member) = (placed.iter().map(|(dscp, _)| *dscp), (port.to_owned(), 0));
        let used = dscps.clone().map(|dscp| classes[usize::from(dscp)]);
        dscp_maps
            .insert(member.clone(), changed_map(&config, (DSCP_TO_TC, port), &new_classes, dscps));
        queue_maps.insert(member, changed_map(&config, (TC_TO_QUEUE, port), &new_queues, used));
    }
    editor.set_objects(DSCP_TO_TC, &dscp_maps);
    editor.set_objects(TC_TO_QUEUE, &queue_maps);
    Ok(())
}
