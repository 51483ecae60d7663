//! Reads and writes the members and groups of action profiles, and the actions of the table entries
//! that refer to them.

use std::ops::RangeInclusive;

use p4runtime_proto::bytestring;
use p4runtime_proto::v1::action_profile_action::WatchKind as ActionWatch;
use p4runtime_proto::v1::action_profile_group::Member;
use p4runtime_proto::v1::action_profile_group::member::WatchKind as MemberWatch;
use p4runtime_proto::v1::entity::Entity as Kind;
use p4runtime_proto::v1::table_action::Type as ActionType;
use p4runtime_proto::v1::update::Type;
use p4runtime_proto::v1::{
    self, ActionProfileAction, ActionProfileActionSet, ActionProfileGroup, ActionProfileMember,
};
use quench_dataplane::Pipeline;
use quench_dataplane::action_profile::{
    ActionProfile, MAX_SIZE, ProfileError, Reference, Watch, Weighted, total_weight,
};
use quench_dataplane::table::ActionCall;
use tonic::Status;

use super::actions;
use super::schema::{ProfileIds, Schema, by_id, select_by_id};
use super::values::ReadResults;

fn refusal(error: ProfileError) -> Status {
    match error {
        ProfileError::AlreadyExists => Status::already_exists("the id is in use"),
        ProfileError::NoSuchMember(id) => Status::not_found(format!("there is no member {id}")),
        ProfileError::NoSuchGroup(id) => Status::not_found(format!("there is no group {id}")),
        ProfileError::InUse => {
            Status::failed_precondition("a group or a table entry refers to it; change that first")
        }
        ProfileError::DuplicateMember(id) => {
            Status::invalid_argument(format!("member {id} is listed twice; give it a weight"))
        }
        ProfileError::NoSelector => {
            Status::invalid_argument("the action profile has no selector, so it takes only members")
        }
        ProfileError::MixedModes => Status::invalid_argument(
            "an action profile has either one-shot action sets, or members and groups",
        ),
        ProfileError::Full => Status::resource_exhausted(format!(
            "an action profile's members, groups and weights add up to at most {MAX_SIZE}"
        )),
    }
}

fn require_id(id: u32) -> Result<u32, Status> {
    (id != 0).then_some(id).ok_or_else(|| Status::invalid_argument("the id must not be 0"))
}

/// Returns the ids that a read selects. The id 0 is a wildcard.
fn selected(id: u32) -> RangeInclusive<u32> {
    if id == 0 { 0..=u32::MAX } else { id..=id }
}

fn decode_call(
    profile: &ActionProfile,
    ids: &ProfileIds,
    given: Option<&v1::Action>,
) -> Result<ActionCall, Status> {
    actions::decode(&profile.schema().actions, &ids.actions, given.ok_or_else(actions::missing)?)
}

/// An empty byte string watches no port.
fn watch_port(bytes: &[u8]) -> Result<Option<Watch>, Status> {
    let port = || bytestring::decode(bytes)?.try_into().ok().map(Watch::Port);
    let too_wide = || Status::out_of_range("a watch port has at most 32 bits");
    (!bytes.is_empty()).then(|| port().ok_or_else(too_wide)).transpose()
}

fn weighted<T>(member: T, weight: i32, watch: Option<Watch>) -> Result<Weighted<T>, Status> {
    match weight {
        1.. => Ok(Weighted { member, weight: weight as u32, watch }),
        _ => Err(Status::invalid_argument("a weight must be at least 1")),
    }
}

/// Checks the sum of a group's weights against the group's own limit, or else the P4Info's.
fn check_size<T>(members: &[Weighted<T>], max_size: u32, ids: &ProfileIds) -> Result<(), Status> {
    match [max_size, ids.max_group_size].into_iter().find(|limit| *limit != 0) {
        Some(limit) if total_weight(members) > u64::from(limit) => {
            Err(Status::resource_exhausted(format!("the weights add up to more than {limit}")))
        }
        _ => Ok(()),
    }
}

pub fn write_member(
    pipeline: &mut Pipeline,
    schema: &Schema,
    update_type: Type,
    member: &ActionProfileMember,
) -> Result<(), Status> {
    let (ids, id) =
        (by_id(&schema.profiles, member.action_profile_id)?, require_id(member.member_id)?);
    let profile = pipeline.profile_mut(ids.position);
    let call = decode_call(profile, ids, member.action.as_ref());
    match update_type {
        Type::Insert => profile.insert_member(id, &call?),
        Type::Modify => profile.modify_member(id, &call?),
        _ => profile.delete_member(id),
    }
    .map_err(refusal)
}

pub fn write_group(
    pipeline: &mut Pipeline,
    schema: &Schema,
    update_type: Type,
    group: &ActionProfileGroup,
) -> Result<(), Status> {
    let (ids, id) =
        (by_id(&schema.profiles, group.action_profile_id)?, require_id(group.group_id)?);
    let profile = pipeline.profile_mut(ids.position);
    if update_type == Type::Delete {
        return profile.delete_group(id).map_err(refusal);
    }
    let decode = |member: &Member| {
        let watch = match &member.watch_kind {
            Some(MemberWatch::Watch(port)) => Some(Watch::Number(*port)),
            Some(MemberWatch::WatchPort(bytes)) => watch_port(bytes)?,
            None => None,
        };
        weighted(member.member_id, member.weight, watch)
    };
    let members: Vec<_> = group.members.iter().map(decode).collect::<Result<_, _>>()?;
    let is_allowed = |size: &u32| ids.max_group_size == 0 || *size <= ids.max_group_size;
    let max_size = u32::try_from(group.max_size).ok().filter(is_allowed).ok_or_else(|| {
        Status::invalid_argument("max_size is negative, or above the profile's max_group_size")
    })?;
    if update_type == Type::Insert {
        check_size(&members, max_size, ids)?;
        return profile.insert_group(id, members, max_size).map_err(refusal);
    }
    // Like PI, this takes a `max_size` of 0 to mean that the limit stays.
    let held = profile.groups(id..=id).next().map_or(max_size, |(_, group)| group.max_size);
    if ![0, held].contains(&max_size) {
        return Err(Status::invalid_argument("a group's max_size cannot change"));
    }
    check_size(&members, held, ids)?;
    profile.modify_group(id, members).map_err(refusal)
}

pub fn read_members(
    pipeline: &Pipeline,
    schema: &Schema,
    requested: &ActionProfileMember,
    found: &mut ReadResults,
) -> Result<(), Status> {
    for (action_profile_id, ids) in select_by_id(&schema.profiles, requested.action_profile_id)? {
        for (member_id, call) in
            pipeline.profile(ids.position).members(selected(requested.member_id))
        {
            let action = Some(actions::encode(&ids.actions, &call));
            let member = ActionProfileMember { action_profile_id, member_id, action };
            found.push(Kind::ActionProfileMember(member))?;
        }
    }
    Ok(())
}

pub fn read_groups(
    pipeline: &Pipeline,
    schema: &Schema,
    requested: &ActionProfileGroup,
    found: &mut ReadResults,
) -> Result<(), Status> {
    let encode = |one: &Weighted<u32>| Member {
        member_id: one.member,
        weight: one.weight as i32,
        watch_kind: one.watch.map(|watch| match watch {
            Watch::Number(port) => MemberWatch::Watch(port),
            Watch::Port(port) => MemberWatch::WatchPort(bytestring::encode(port.into())),
        }),
    };
    for (action_profile_id, ids) in select_by_id(&schema.profiles, requested.action_profile_id)? {
        for (group_id, group) in pipeline.profile(ids.position).groups(selected(requested.group_id))
        {
            let (members, max_size) =
                (group.members.iter().map(encode).collect(), group.max_size as i32);
            let group = ActionProfileGroup { action_profile_id, group_id, members, max_size };
            found.push(Kind::ActionProfileGroup(group))?;
        }
    }
    Ok(())
}

/// Decodes the action of an indirect table's entry. The caller must give the reference to an
/// entry, and release it when that entry changes.
pub fn acquire(
    profile: &mut ActionProfile,
    ids: &ProfileIds,
    action: &ActionType,
) -> Result<Reference, Status> {
    let reference = match action {
        ActionType::Action(_) => {
            return Err(Status::invalid_argument(
                "the table has an action profile; give a member, a group or an action set",
            ));
        }
        ActionType::ActionProfileMemberId(id) => profile.refer_to_member(*id),
        ActionType::ActionProfileGroupId(id) => profile.refer_to_group(*id),
        ActionType::ActionProfileActionSet(set) => {
            let decode = |one: &ActionProfileAction| {
                let watch = match &one.watch_kind {
                    Some(ActionWatch::Watch(port)) => Some(Watch::Number(*port)),
                    Some(ActionWatch::WatchPort(bytes)) => watch_port(bytes)?,
                    None => None,
                };
                weighted(decode_call(profile, ids, one.action.as_ref())?, one.weight, watch)
            };
            let calls: Vec<_> =
                set.action_profile_actions.iter().map(decode).collect::<Result<_, _>>()?;
            check_size(&calls, 0, ids)?;
            profile.insert_action_set(&calls)
        }
    };
    reference.map_err(refusal)
}

pub fn encode(profile: &ActionProfile, ids: &ProfileIds, reference: Reference) -> ActionType {
    let encode = |one: Weighted<ActionCall>| ActionProfileAction {
        action: Some(actions::encode(&ids.actions, &one.member)),
        weight: one.weight as i32,
        watch_kind: one.watch.map(|watch| match watch {
            Watch::Number(port) => ActionWatch::Watch(port),
            Watch::Port(port) => ActionWatch::WatchPort(bytestring::encode(port.into())),
        }),
    };
    match reference {
        Reference::Member(id) => ActionType::ActionProfileMemberId(id),
        Reference::Group(id) => ActionType::ActionProfileGroupId(id),
        Reference::ActionSet(id) => ActionType::ActionProfileActionSet(ActionProfileActionSet {
            action_profile_actions: profile.action_set(id).map(encode).collect(),
        }),
    }
}
