//! The errors of a batched write (specification, section 12.3).
//!
//! A failed batch is a bare `UNKNOWN`. The reasons are in its binary details, one for each update.

use prost::Message;
use tonic::{Code, Status};

use crate::{google::rpc, v1};

const ERROR_TYPE: &str = "type.googleapis.com/p4.v1.Error";

/// Combines the outcomes of a batch's updates into the status that a server returns.
pub fn combine(outcomes: Vec<Result<(), Status>>) -> Result<(), Status> {
    if outcomes.iter().all(Result::is_ok) {
        return Ok(());
    }
    let detail = |outcome: Result<(), Status>| {
        let error = outcome.err().map_or_else(v1::Error::default, |status| v1::Error {
            canonical_code: status.code().into(),
            message: status.message().into(),
            ..Default::default()
        });
        prost_types::Any { type_url: ERROR_TYPE.into(), value: error.encode_to_vec() }
    };
    let status = rpc::Status {
        code: Code::Unknown.into(),
        message: String::new(),
        details: outcomes.into_iter().map(detail).collect(),
    };
    Err(Status::with_details(Code::Unknown, "", status.encode_to_vec().into()))
}

/// Gives the position and the status of each update that failed. It is empty if the request failed
/// as a whole.
pub fn failures(status: &Status) -> Vec<(usize, Status)> {
    let details = rpc::Status::decode(status.details()).unwrap_or_default().details;
    let failure = |(position, any): (usize, prost_types::Any)| {
        let error = v1::Error::decode(any.value.as_slice()).ok()?;
        let code = Code::from(error.canonical_code);
        (code != Code::Ok).then(|| (position, Status::new(code, error.message)))
    };
    details.into_iter().enumerate().filter_map(failure).collect()
}
