//! Action profiles and action selectors, which hold the actions of indirect tables.
//!
//! An entry of such a table refers to a *member*, which is an action with its arguments, or to a
//! *group*, from whose members a hash of the packet selects one.
//!
//! P4 leaves the selection to the target, and this one selects as bmv2 does behind PI, its
//! P4Runtime server. PI gives a member one handle for each unit of its largest weight, always the
//! lowest handle that is free. bmv2 sorts a group's handles, and indexes them by the hash modulo
//! their number. The selection therefore depends on the order of all earlier writes.

#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;
use std::sync::Arc;

use fixedbitset::FixedBitSet;

use crate::table::{Action, ActionCall};

/// The limit on a profile's members, groups and the weights within those groups, all added up.
pub const MAX_SIZE: u64 = 1 << 20;

/// What the program declares about an action profile.
#[derive(Debug)]
pub struct ProfileSchema {
    pub name: String,
    pub has_selector: bool,
    /// The actions of all tables that use the profile.
    pub actions: Vec<Action>,
}

/// What a table entry refers to, by its id.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Reference {
    Member(u32),
    Group(u32),
    /// A group that belongs to the entry, and that has members of its own. P4Runtime calls this
    /// one-shot programming.
    ActionSet(u32),
}

/// The port that must be up for a member of a group to be selected, as P4Runtime gave it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Watch {
    Port(u32),
    /// The deprecated field `watch`, in which 0 means no port.
    Number(i32),
}

/// One member of a group, which `T` gives by its id or by its action.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Weighted<T> {
    pub member: T,
    /// The weight is at least 1.
    pub weight: u32,
    pub watch: Option<Watch>,
}

/// Why a write was refused. A refused write changes nothing.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ProfileError {
    AlreadyExists,
    NoSuchMember(u32),
    NoSuchGroup(u32),
    /// A group or a table entry refers to what was to be deleted.
    InUse,
    DuplicateMember(u32),
    /// Only an action selector has groups and action sets.
    NoSelector,
    /// A profile has either action sets, or members and groups.
    MixedModes,
    /// The profile would exceed [`MAX_SIZE`].
    Full,
}

type Result<T> = std::result::Result<T, ProfileError>;

#[derive(Default)]
struct Member {
    action: usize,
    arguments: Vec<u64>,
    handles: Vec<u32>,
    /// The number of groups that give the member each weight.
    weights: BTreeMap<u32, usize>,
    /// The number of table entries that refer to the member.
    entries: usize,
}

#[derive(Default)]
pub struct Group {
    pub members: Vec<Weighted<u32>>,
    /// The limit on the sum of the weights that the controller asked for. It is only stored.
    pub max_size: u32,
    /// The member of each handle that can be selected, in the order of the handles.
    active: Vec<u32>,
    entries: usize,
}

/// Hands out the lowest number that is free.
#[derive(Default)]
struct Handles {
    released: BTreeSet<u32>,
    next: u32,
}

/// An action profile with its members and groups.
pub struct ActionProfile {
    schema: Arc<ProfileSchema>,
    members: BTreeMap<u32, Member>,
    groups: BTreeMap<u32, Group>,
    member_handles: Handles,
    action_set_ids: Handles,
    /// Whether the members and groups, if there are any, belong to action sets.
    has_action_sets: bool,
    total_weight: u64,
    ports_up: FixedBitSet,
}

impl Reference {
    /// Encodes the reference for a table's row.
    pub(crate) fn pack(self) -> u64 {
        match self {
            Self::Member(id) => u64::from(id),
            Self::Group(id) => 1 << 32 | u64::from(id),
            Self::ActionSet(id) => 2 << 32 | u64::from(id),
        }
    }

    pub(crate) fn unpack(word: u64) -> Self {
        match word >> 32 {
            0 => Self::Member(word as u32),
            1 => Self::Group(word as u32),
            _ => Self::ActionSet(word as u32),
        }
    }
}

impl Handles {
    fn take(&mut self) -> u32 {
        self.released.pop_first().unwrap_or_else(|| {
            self.next += 1;
            self.next - 1
        })
    }
}

impl Member {
    fn grow_to(&mut self, weight: u32, handles: &mut Handles) {
        let count = self.handles.len().max(weight as usize);
        self.handles.resize_with(count, || handles.take());
    }
}

impl Group {
    fn activate(&mut self, members: &BTreeMap<u32, Member>, ports_up: &FixedBitSet) {
        let is_up = |one: &&Weighted<u32>| match one.watch {
            None | Some(Watch::Number(0)) => true,
            Some(Watch::Number(port)) => ports_up.contains(port as usize),
            Some(Watch::Port(port)) => ports_up.contains(port as usize),
        };
        let handles = self.members.iter().filter(is_up).flat_map(|one| {
            let own = &members[&one.member].handles[..one.weight as usize];
            own.iter().map(|handle| (*handle, one.member))
        });
        self.active = BTreeMap::from_iter(handles).into_values().collect();
    }
}

pub fn total_weight<T>(members: &[Weighted<T>]) -> u64 {
    members.iter().map(|one| u64::from(one.weight)).sum()
}

impl ActionProfile {
    pub(crate) fn new(schema: Arc<ProfileSchema>) -> Self {
        let (members, groups, member_handles, action_set_ids, ports_up) = Default::default();
        let (has_action_sets, total_weight) = (false, 0);
        Self {
            schema,
            members,
            groups,
            member_handles,
            action_set_ids,
            has_action_sets,
            total_weight,
            ports_up,
        }
    }

    pub fn schema(&self) -> &Arc<ProfileSchema> {
        &self.schema
    }

    /// Returns the index of the action for a packet, and the words of its arguments. The result is
    /// `None` if a group has no member that can be selected.
    pub(crate) fn select(&self, reference: Reference, hash: u32) -> Option<(usize, &[u64])> {
        let id = match reference {
            Reference::Member(id) => id,
            Reference::Group(id) | Reference::ActionSet(id) => {
                let active = &self.groups.get(&id)?.active;
                active[(hash as usize).checked_rem(active.len())?]
            }
        };
        self.members.get(&id).map(|member| (member.action, &member.arguments[..]))
    }

    pub(crate) fn set_ports_up(&mut self, ports_up: &FixedBitSet) {
        self.ports_up.clone_from(ports_up);
        let watches = |group: &&mut Group| group.members.iter().any(|one| one.watch.is_some());
        let watching = self.groups.values_mut().filter(watches);
        watching.for_each(|group| group.activate(&self.members, ports_up));
    }

    /// Lists the members with an id in `range`, and their actions. It hides those of action sets.
    pub fn members(&self, range: RangeInclusive<u32>) -> impl Iterator<Item = (u32, ActionCall)> {
        let visible = self.members.range(range).take_while(|_| !self.has_action_sets);
        visible.map(|(id, member)| (*id, self.action_call(member)))
    }

    /// Like [`members`](Self::members), for the groups.
    pub fn groups(&self, range: RangeInclusive<u32>) -> impl Iterator<Item = (u32, &Group)> {
        let visible = self.groups.range(range).take_while(|_| !self.has_action_sets);
        visible.map(|(id, group)| (*id, group))
    }

    /// Returns the actions of an action set, in the order in which they were given.
    pub fn action_set(&self, id: u32) -> impl Iterator<Item = Weighted<ActionCall>> {
        self.groups[&id].members.iter().map(|&Weighted { member, weight, watch }| Weighted {
            member: self.action_call(&self.members[&member]),
            weight,
            watch,
        })
    }

    fn action_call(&self, member: &Member) -> ActionCall {
        let arguments = self.schema.actions[member.action].unpack(&member.arguments);
        ActionCall { action: member.action, arguments }
    }

    /// Enters one of the two modes, which only an empty profile can change.
    fn require_mode(&mut self, has_action_sets: bool) -> Result<()> {
        if self.members.is_empty() && self.groups.is_empty() {
            self.has_action_sets = has_action_sets;
        }
        (self.has_action_sets == has_action_sets).then_some(()).ok_or(ProfileError::MixedModes)
    }

    fn require_room(&self, more: u64) -> Result<()> {
        let size = (self.members.len() + self.groups.len()) as u64 + self.total_weight;
        (size + more <= MAX_SIZE).then_some(()).ok_or(ProfileError::Full)
    }

    fn require_selector(&self) -> Result<()> {
        self.schema.has_selector.then_some(()).ok_or(ProfileError::NoSelector)
    }

    fn member_mut(&mut self, id: u32) -> Result<&mut Member> {
        self.members.get_mut(&id).ok_or(ProfileError::NoSuchMember(id))
    }

    fn group_mut(&mut self, id: u32) -> Result<&mut Group> {
        self.groups.get_mut(&id).ok_or(ProfileError::NoSuchGroup(id))
    }

    fn pack(&self, call: &ActionCall) -> (usize, Vec<u64>) {
        let action = &self.schema.actions[call.action];
        let mut words = vec![0; action.words()];
        action.pack(&call.arguments, &mut words);
        (call.action, words)
    }

    /// Makes a member that has the handles for `weight`.
    fn new_member(&mut self, call: &ActionCall, weight: u32) -> Member {
        let (action, arguments) = self.pack(call);
        let mut member = Member { action, arguments, ..Member::default() };
        member.grow_to(weight, &mut self.member_handles);
        member
    }

    fn remove_member(&mut self, id: u32) {
        let handles = self.members.remove(&id).into_iter().flat_map(|member| member.handles);
        self.member_handles.released.extend(handles);
    }

    pub fn insert_member(&mut self, id: u32, call: &ActionCall) -> Result<()> {
        self.require_mode(false)?;
        if self.members.contains_key(&id) {
            return Err(ProfileError::AlreadyExists);
        }
        self.require_room(1)?;
        let member = self.new_member(call, 1);
        self.members.insert(id, member);
        Ok(())
    }

    pub fn modify_member(&mut self, id: u32, call: &ActionCall) -> Result<()> {
        self.require_mode(false)?;
        let packed = self.pack(call);
        self.member_mut(id).map(|member| (member.action, member.arguments) = packed)
    }

    pub fn delete_member(&mut self, id: u32) -> Result<()> {
        self.require_mode(false)?;
        let member = self.member_mut(id)?;
        if member.entries != 0 || !member.weights.is_empty() {
            return Err(ProfileError::InUse);
        }
        self.remove_member(id);
        Ok(())
    }

    pub fn insert_group(
        &mut self,
        id: u32,
        members: Vec<Weighted<u32>>,
        max_size: u32,
    ) -> Result<()> {
        self.require_selector()?;
        self.require_mode(false)?;
        if self.groups.contains_key(&id) {
            return Err(ProfileError::AlreadyExists);
        }
        self.check_members(&members)?;
        self.require_room(1 + total_weight(&members))?;
        self.groups.insert(id, Group { max_size, ..Group::default() });
        self.replace_members(id, members);
        Ok(())
    }

    pub fn modify_group(&mut self, id: u32, members: Vec<Weighted<u32>>) -> Result<()> {
        self.require_mode(false)?;
        let old_weight = total_weight(&self.group_mut(id)?.members);
        self.check_members(&members)?;
        self.require_room(total_weight(&members).saturating_sub(old_weight))?;
        self.replace_members(id, members);
        Ok(())
    }

    pub fn delete_group(&mut self, id: u32) -> Result<()> {
        self.require_mode(false)?;
        if self.group_mut(id)?.entries != 0 {
            return Err(ProfileError::InUse);
        }
        self.replace_members(id, Vec::new());
        self.groups.remove(&id);
        Ok(())
    }

    fn check_members(&self, members: &[Weighted<u32>]) -> Result<()> {
        let mut seen = BTreeSet::new();
        members.iter().try_for_each(|&Weighted { member, .. }| match seen.insert(member) {
            false => Err(ProfileError::DuplicateMember(member)),
            true if self.members.contains_key(&member) => Ok(()),
            true => Err(ProfileError::NoSuchMember(member)),
        })
    }

    /// Gives a group other members, which must exist, and returns the old ones. Like PI, it takes
    /// the new handles in order of the members' ids, and only then releases those that are spare.
    fn replace_members(&mut self, id: u32, new: Vec<Weighted<u32>>) -> Vec<Weighted<u32>> {
        let Self { members, groups, member_handles: handles, .. } = self;
        for (id, weight) in BTreeMap::from_iter(new.iter().map(|one| (one.member, one.weight))) {
            members.entry(id).and_modify(|member| {
                member.grow_to(weight, handles);
                *member.weights.entry(weight).or_default() += 1;
            });
        }
        let group = groups.entry(id).or_default();
        let old = std::mem::replace(&mut group.members, new);
        for one in &old {
            members.entry(one.member).and_modify(|member| {
                member.weights.entry(one.weight).and_modify(|groups| *groups -= 1);
                member.weights.retain(|_, groups| *groups != 0);
                let needed = member.weights.last_key_value().map_or(1, |(weight, _)| *weight);
                handles.released.extend(member.handles.drain(needed as usize..));
            });
        }
        group.activate(members, &self.ports_up);
        self.total_weight = self.total_weight + total_weight(&group.members) - total_weight(&old);
        old
    }

    /// Records that a table entry refers to a member, which then cannot be deleted until the entry
    /// [`release`](Self::release)s it.
    pub fn refer_to_member(&mut self, id: u32) -> Result<Reference> {
        self.require_mode(false)?;
        self.member_mut(id)?.entries += 1;
        Ok(Reference::Member(id))
    }

    /// Like [`refer_to_member`](Self::refer_to_member), for a group.
    pub fn refer_to_group(&mut self, id: u32) -> Result<Reference> {
        self.require_mode(false)?;
        self.group_mut(id)?.entries += 1;
        Ok(Reference::Group(id))
    }

    /// Makes an action set, which lasts until its table entry [`release`](Self::release)s it.
    pub fn insert_action_set(&mut self, actions: &[Weighted<ActionCall>]) -> Result<Reference> {
        self.require_selector()?;
        self.require_mode(true)?;
        self.require_room(1 + actions.len() as u64 + total_weight(actions))?;
        let add = |one: &Weighted<ActionCall>| {
            let member = self.new_member(&one.member, one.weight);
            let id = member.handles[0];
            self.members.insert(id, member);
            Weighted { member: id, weight: one.weight, watch: one.watch }
        };
        let members = actions.iter().map(add).collect();
        let id = self.action_set_ids.take();
        self.replace_members(id, members);
        Ok(Reference::ActionSet(id))
    }

    /// Records that a table entry has given up its reference.
    pub fn release(&mut self, reference: Reference) {
        match reference {
            Reference::Member(id) => _ = self.member_mut(id).map(|member| member.entries -= 1),
            Reference::Group(id) => _ = self.group_mut(id).map(|group| group.entries -= 1),
            Reference::ActionSet(id) => {
                let members = self.replace_members(id, Vec::new());
                members.iter().for_each(|one| self.remove_member(one.member));
                self.groups.remove(&id);
                self.action_set_ids.released.insert(id);
            }
        }
    }
}
