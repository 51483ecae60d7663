//! What a switch's tables say of its memory: its pools, and each port's headroom and share.

use std::collections::BTreeSet;

use quench_units::{Bytes, Fraction, QueueId};

use super::config::{Object, number};
use super::schema::{self, *};
use super::{Config, Entry};

/// SONiC's buffer manager puts the lossless profiles that it makes in this pool.
pub(super) const LOSSLESS_POOL: &str = "ingress_lossless_pool";
/// The range of `dynamic_th`, which is the binary logarithm of alpha.
pub(super) const EXPONENTS: [i32; 2] = [-8, 7];

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Headroom {
    Given(Bytes),
    /// The switch computes it from the port's speed and cable length.
    Derived,
}

#[derive(Debug, Clone, Copy)]
pub struct Pool<'a> {
    pub name: &'a str,
    /// This is `None` if the switch computes it.
    pub size: Option<Bytes>,
    /// Whether all ports take their headroom from one further pool.
    pub has_shared_headroom: bool,
}

fn alpha_of(exponent: i32) -> Fraction {
    let exponent = exponent.clamp(EXPONENTS[0], EXPONENTS[1]);
    Fraction::new(1 << exponent.max(0), 1 << (-exponent).max(0))
}

pub(super) fn exponent_of(alpha: Fraction) -> i32 {
    (alpha.as_f64().log2().round() as i32).clamp(EXPONENTS[0], EXPONENTS[1])
}

impl<'a> Config<'a> {
    /// A buffer file alone has no metadata, but only the dynamic model has defaults.
    pub(super) fn has_dynamic_model(&self) -> bool {
        let model = self.tables.metadata("buffer_model");
        model.map_or(self.tables.has(LOSSLESS_DEFAULTS), |it| it == "dynamic")
    }

    pub fn cable_length(&self, port: &str) -> Option<&'a str> {
        self.tables
            .entries(CABLE_LENGTH)
            .find_map(|(_, lengths)| lengths.get(port))
            .map(|it| it.trim())
            .filter(|it| *it != "None")
    }

    /// SONiC derives no headroom for a port without a cable length, or with one of 0.
    pub(super) fn has_cable(&self, port: &str) -> bool {
        self.cable_length(port).is_some_and(|it| it != "0m")
    }

    /// Gives the profile that the traditional buffer model keeps on the port's priorities with PFC. It
    /// is missing if the platform has none for that speed and cable length.
    pub(super) fn managed_profile(&self, port: &str) -> Option<String> {
        let (speed, cable) = (self.tables.field(PORT, port, "speed")?, self.cable_length(port)?);
        let name = format!("pg_lossless_{speed}_{cable}_profile");
        let is_managed = self.has_cable(port) && !self.has_dynamic_model();
        self.tables.entry(BUFFER_PROFILE, &name).filter(|_| is_managed).map(|_| name)
    }

    pub fn pool(&self, name: &'a str) -> Option<Pool<'a>> {
        let entry = self.tables.entry(BUFFER_POOL, name)?;
        let size = number(entry, "size").map(Bytes);
        let mut defaults = self.tables.entries(LOSSLESS_DEFAULTS);
        let has_ratio = defaults.any(|(_, it)| number(it, "over_subscribe_ratio") > Some(0u64));
        let has_shared_headroom = number(entry, "xoff") > Some(0u64)
            || name == LOSSLESS_POOL && has_ratio && self.has_dynamic_model();
        Some(Pool { name, size, has_shared_headroom })
    }

    pub(super) fn pool_of(&self, profile: &'a Entry) -> Option<Pool<'a>> {
        self.pool(schema::names(profile.get(PROFILE_POOL.field)?).next()?)
    }

    /// Gives a profile that has headroom and is in use.
    pub(super) fn lossless_profile(&self) -> Option<&'a Entry> {
        let used = self.tables.references(PG_PROFILE);
        let mut used = used.filter_map(|(_, name)| self.tables.entry(BUFFER_PROFILE, name));
        used.find(|profile| number(profile, "xoff") > Some(0u64))
    }

    /// Gives the pool that lossless packets count against, or else the largest at ingress.
    pub fn ingress_pool(&self) -> Option<Pool<'a>> {
        let at_ingress = |(_, it): &(&str, &Entry)| it.get("type").is_some_and(|it| it != "egress");
        let pools = self.tables.entries(BUFFER_POOL).filter(at_ingress);
        let largest = || pools.filter_map(|(name, _)| self.pool(name)).max_by_key(|it| it.size);
        let in_use = self.lossless_profile().and_then(|profile| self.pool_of(profile));
        in_use.or_else(|| self.pool(LOSSLESS_POOL)).or_else(largest)
    }

    /// Gives the traffic classes of a lossless queue that count against a priority group which never
    /// pauses.
    pub(super) fn misplaced_classes(&self, port: &str, queue: QueueId) -> BTreeSet<u8> {
        let (pausing, groups) = (self.pausing_group(port, queue), self.groups_of_classes(port));
        let mut classes = self.classes_in(port, queue);
        classes.retain(|class| Some(groups[usize::from(*class)]) != pausing);
        classes
    }

    /// Gives the traffic classes through which some DSCP reaches `queue`.
    pub(super) fn classes_in(&self, port: &str, queue: QueueId) -> BTreeSet<u8> {
        let queues = self.queues_of_classes(port);
        let classes = self.traffic_classes(port).into_iter();
        classes.filter(|class| queues[usize::from(*class)] == queue.get()).collect()
    }

    pub(super) fn group_profile(&self, port: &str, queue: QueueId) -> Option<Object<'a>> {
        self.object(PG_PROFILE, port, self.pausing_group(port, queue)?)
    }

    /// Gives the headroom of a lossless queue's priority.
    pub fn headroom(&self, port: &str, queue: QueueId) -> Headroom {
        let none = Headroom::Given(Bytes(0));
        let group = self.pausing_group(port, queue);
        let Some(group) = group.filter(|_| self.misplaced_classes(port, queue).is_empty()) else {
            return none;
        };
        if let Some(Object { entry, .. }) = self.object(PG_PROFILE, port, group) {
            return match entry.get("headroom_type").is_some_and(|it| it == "dynamic") {
                true => Headroom::Derived,
                false => Headroom::Given(Bytes(number(entry, "xoff").unwrap_or(0))),
            };
        }
        let has_cable = self.has_cable(port);
        let is_derived = match self.rows(BUFFER_PG).keys(port, group) {
            // The QoS file alone says nothing of buffers.
            _ if !self.tables.has(BUFFER_POOL) => !self.tables.has(PORT),
            [] if self.managed_profile(port).is_some() => true,
            [] => has_cable && !self.has_dynamic_model() && !self.has_lossless_groups,
            _ => {
                let profile = self.field(BUFFER_PG, port, group, PG_PROFILE.field);
                has_cable && profile.is_none_or(|it| schema::names(it).next().is_none())
            }
        };
        if is_derived { Headroom::Derived } else { none }
    }

    /// Gives the memory that all priority groups have for themselves.
    pub(super) fn reserved_by_groups(&self) -> u64 {
        let members = BTreeSet::from_iter(self.rows(BUFFER_PG).members.values().flatten());
        let profiles =
            members.into_iter().filter_map(|(port, at)| self.object(PG_PROFILE, port, *at));
        profiles.filter_map(|it| number(it.entry, "size")).fold(0, u64::saturating_add)
    }

    /// Gives the port's lossless queue that has the least headroom, and that headroom.
    pub fn least_headroom(&self, port: &str) -> Option<(Headroom, QueueId)> {
        self.lossless_queues(port).descending().map(|it| (self.headroom(port, it), it)).min()
    }

    /// A static threshold gives the alpha under which a queue alone would hold as much.
    fn alpha_in(&self, profile: &'a Entry) -> Option<Fraction> {
        let of_static = || {
            let (limit, pool): (u64, _) =
                (number(profile, "static_th")?, self.pool_of(profile)?.size?.0);
            Some(exponent_of(Fraction::new(limit, pool.saturating_sub(limit).max(1))))
        };
        number(profile, "dynamic_th").or_else(of_static).map(alpha_of)
    }

    pub(super) fn group_alpha(&self, port: &str, queue: QueueId) -> Option<Fraction> {
        let default = || {
            let mut defaults = self.tables.entries(LOSSLESS_DEFAULTS);
            defaults.find_map(|(_, it)| number(it, "default_dynamic_th")).map(alpha_of)
        };
        self.group_profile(port, queue).and_then(|it| self.alpha_in(it.entry)).or_else(default)
    }

    /// Gives the lowest alpha of the port's lossless priorities, or without any that of DSCP 0's queue.
    pub fn alpha(&self, port: &str) -> Option<Fraction> {
        let lossless = self.lossless_queues(port);
        if lossless.is_empty() {
            return self
                .alpha_in(self.object(QUEUE_PROFILE, port, self.queues(port)[0]?.get())?.entry);
        }
        lossless.descending().filter_map(|queue| self.group_alpha(port, queue)).min()
    }

    /// Gives the most that `queue` can hold while it has its egress pool to itself.
    pub fn egress_limit(&self, port: &str, queue: QueueId) -> Option<Bytes> {
        let profile = self.object(QUEUE_PROFILE, port, queue.get())?.entry;
        let dynamic = || {
            let (alpha, pool) =
                (alpha_of(number(profile, "dynamic_th")?), self.pool_of(profile)?.size?);
            Some(
                Fraction::new(alpha.numerator(), alpha.numerator() + alpha.denominator())
                    .of(pool.0),
            )
        };
        let shared = dynamic().or_else(|| number(profile, "static_th"))?;
        Some(Bytes(shared.saturating_add(number(profile, "size").unwrap_or(0))))
    }
}
