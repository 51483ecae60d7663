//! Writes priority groups so that the buffer manager of SONiC's traditional model leaves them as they are.
//!
//! At each start, and whenever a port changes, that manager gives the port's priorities that have PFC
//! the profile for its speed and cable length, under one key for each run of priorities. It makes that
//! profile only if it is missing, so a change to the profile itself is the only one that lasts.

use std::collections::BTreeMap;

use quench_units::QueueSet;
use quench_yaml::names;

use super::Wanted;
use crate::sonic::config::number;
use crate::sonic::editor::{Editor, WantedObject};
use crate::sonic::rows::Member;
use crate::sonic::schema::{BUFFER_PG, BUFFER_PROFILE, CABLE_LENGTH, PG_PROFILE};
use crate::sonic::updater::updated_profile;
use crate::sonic::{Config, Entry};

/// Gives each port whose PFC has changed the keys that the manager will write, in place of its old ones.
pub fn set_keys(editor: &mut Editor, wanted: Wanted<'_>, before: &Config<'_>) {
    let after = Config::new(&editor.tables);
    let (mut cleared, mut keys) = (BTreeMap::new(), Vec::new());
    for (port, ..) in wanted.ports() {
        let [old, new] = [before, &after].map(|it| it.enabled_priorities(port));
        let Some(profile) = after.managed_profile(port).filter(|_| old != new) else { continue };
        cleared
            .extend(QueueSet(old.0 | new.0).descending().map(|it| ((port.into(), it.get()), None)));
        let reference = editor.reference_to(BUFFER_PROFILE, &profile);
        let ranges = names::ranges(&Vec::from_iter(new.ascending().map(|it| it.get().into())));
        keys.extend(
            ranges
                .split_terminator(',')
                .map(|range| (format!("{port}|{range}"), reference.clone())),
        );
    }
    editor.set_fields(BUFFER_PG, PG_PROFILE.field, &cleared);
    for (key, reference) in keys {
        editor.set(BUFFER_PG, &key, PG_PROFILE.field, Some(&reference));
    }
}

/// Gives each group its profile. Where the manager chooses the profile, more headroom for one port
/// means more for all that have its speed and cable length.
pub fn set_profiles(
    editor: &mut Editor,
    wanted: Wanted<'_>,
    mut profiles: BTreeMap<Member, WantedObject>,
) -> Result<(), String> {
    let config = Config::new(&editor.tables);
    let xoff = |profile: &Entry| number::<u64>(profile, "xoff");
    let (mut managed, mut raised) = (Vec::new(), BTreeMap::<String, Entry>::new());
    for (member @ (port, group), WantedObject { content, .. }) in &profiles {
        let present = config.object(PG_PROFILE, port, *group);
        let present = present.filter(|it| config.managed_profile(port).as_deref() == Some(it.name));
        let Some((present, content)) = present.zip(content.as_ref()) else { continue };
        managed.push((member.clone(), present.name.to_owned()));
        let highest = raised.get(present.name).unwrap_or(present.entry);
        let is_possible = updated_profile(present.entry, content) == *content;
        if is_possible && content != present.entry && xoff(content) >= xoff(highest) {
            raised.insert(present.name.into(), content.clone());
        }
    }
    let is_exact = |name: &str| wanted.ports().any(|it| it.0 == name && it.1.headroom.is_some());
    for (member, name) in managed.iter().filter(|((port, _), _)| !is_exact(port)) {
        let both =
            profiles.get_mut(member).and_then(|it| it.content.as_mut()).zip(raised.get(name));
        if let Some((content, raised)) = both {
            content.extend(raised.get("xoff").map(|xoff| ("xoff".into(), xoff.clone())));
        }
    }
    for (name, content) in raised {
        editor.tables.set_entry(BUFFER_PROFILE, &name, Some(content));
    }
    editor.set_objects(PG_PROFILE, &profiles);

    let config = Config::new(&editor.tables);
    let has_copy = |((port, group), name): &&(Member, String)| {
        config.object(PG_PROFILE, port, *group).is_none_or(|it| it.name != name)
    };
    let Some(((port, _), name)) = managed.iter().find(has_copy) else { return Ok(()) };
    let shares_headroom = config.ingress_pool().is_some_and(|pool| pool.has_shared_headroom);
    let fix = match shares_headroom {
        true => {
            "give all lossless priorities of those ports a rule, one `headroom` and one `alpha`"
        }
        false => {
            "its `size` cannot be patched, so for more headroom give the port a longer cable length"
        }
    };
    Err(format!(
        "{port} would need a profile of its own, but SONiC gives {BUFFER_PROFILE}|{name} to all ports \
         with its speed and cable length; {fix}, or give it a {CABLE_LENGTH} of 0m"
    ))
}
