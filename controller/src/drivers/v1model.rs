//! What bmv2 and the embedded switch share. They run the same v1model program, or a user's own, and
//! the embedded switch's P4Runtime server behaves as bmv2's does.

mod external_pipeline;
mod own_pipeline;
mod samples;
mod telemetry;

use std::sync::LazyLock;
use std::time::Duration;

use p4runtime_proto::config::P4Info;
use quench_fabric::{Pipeline, Switch};
use quench_targets::entries::TRUSTED;
use quench_targets::v1model::{CLONE_SESSIONS, CONTROLS, FLOW_SAMPLING, P4INFO, TABLES};

use self::external_pipeline::ExternalPipeline;
use self::own_pipeline::OwnPipeline;
use self::telemetry::V1modelTelemetry;
use super::p4runtime::entities::Value;
use super::p4runtime::program::Program;
use super::p4runtime::{self, PipelineManager, QueueApi};
use super::{DriverContext, SwitchDriver};

pub static PROGRAM: LazyLock<Program> = LazyLock::new(|| Program {
    info: P4Info::from_text(P4INFO).expect("p4c wrote this P4Info"),
    tables: &TABLES,
    policy_tables: CONTROLS
        .iter()
        .map(|it| it.table)
        .filter(|&table| table != TRUSTED)
        .chain([FLOW_SAMPLING])
        .collect(),
    clone_sessions: CLONE_SESSIONS,
    // bmv2 refuses a clone session that truncates its copies.
    clone_session_to: |port, queue| {
        Some(Value::Replicas { replicas: vec![(port.into(), 1)], length: 0, queue })
    },
    server_caches_entries: true,
    // bmv2 waits until its queues are empty.
    push_timeout: Duration::from_secs(30),
});

pub fn driver(
    context: DriverContext,
    switch: &Switch,
    queues: &'static dyn QueueApi,
) -> Box<dyn SwitchDriver> {
    let pipeline: Box<dyn PipelineManager> = match switch.pipeline {
        Pipeline::Quench => Box::<OwnPipeline>::default(),
        Pipeline::External => Box::<ExternalPipeline>::default(),
    };
    p4runtime::driver(context, pipeline, Box::<V1modelTelemetry>::default(), Some(queues))
}
