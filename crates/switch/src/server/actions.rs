//! Decodes and encodes an action with its arguments, for a table entry or a profile's member.

use num_bigint::BigUint;
use p4runtime_proto::v1;
use quench_dataplane::table::{Action, ActionCall};
use tonic::Status;

use super::schema::ActionIds;
use super::values;

pub fn missing() -> Status {
    Status::invalid_argument("the action is missing")
}

/// Decodes a call of one of `actions`, which have the P4Info's `ids`.
pub fn decode(
    actions: &[Action],
    ids: &[ActionIds],
    given: &v1::Action,
) -> Result<ActionCall, Status> {
    let action = ids.iter().position(|action| action.id == given.action_id);
    let action = action.ok_or_else(|| Status::invalid_argument("the table has no such action"))?;
    let given = Vec::from_iter(given.params.iter().map(|param| (param.param_id, &param.value[..])));
    let wanted = actions[action].parameters.iter().zip(&ids[action].parameters);
    let arguments = values::numbers(wanted.map(|(one, id)| (*id, &*one.name, one.bits)), &given)?;
    Ok(ActionCall { action, arguments })
}

pub fn encode(ids: &[ActionIds], call: &ActionCall) -> v1::Action {
    let param = |(&param_id, value): (&u32, &BigUint)| v1::action::Param {
        param_id,
        value: value.to_bytes_be().into(),
    };
    let action = &ids[call.action];
    let params = action.parameters.iter().zip(&call.arguments).map(param).collect();
    v1::Action { action_id: action.id, params }
}
