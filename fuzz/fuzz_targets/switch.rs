//! The P4Runtime handlers and the packet path: a push, and then writes, reads and frames.

#![no_main]

use std::sync::LazyLock;

use libfuzzer_sys::arbitrary::{Result, Unstructured};
use p4runtime_proto::config::P4Info;
use p4runtime_proto::v1::{Entity, ForwardingPipelineConfig, Update};
use quench_dataplane::Switch;
use quench_fuzz::entities::{damaged, entity};
use quench_fuzz::switch::{FRAME, drain};
use quench_switch::handlers::{ReadResults, Schema, read, verify, write};
use quench_units::Time;

macro_rules! config {
    ($($stem:literal),*) => {
        [$(ForwardingPipelineConfig {
            p4info: P4Info::from_text(include_str!(concat!("../../", $stem, ".p4info.txtpb"))).ok(),
            p4_device_config: include_bytes!(concat!("../../", $stem, ".json")).into(),
            cookie: None,
        }),*]
    };
}

static CONFIGS: LazyLock<[ForwardingPipelineConfig; 6]> = LazyLock::new(|| {
    config!(
        "bmv2-tests/programs/compiled/acl",
        "bmv2-tests/programs/compiled/indirect",
        "bmv2-tests/programs/compiled/punt",
        "bmv2-tests/programs/compiled/router",
        "bmv2-tests/programs/compiled/sketch",
        "p4/compiled/quench"
    )
});

fn found(switch: &Switch, schema: &Schema, asked: &Entity) -> Option<Vec<Entity>> {
    let mut found = ReadResults::default();
    read(switch, schema, asked.clone(), Time(0), &mut found).ok().map(|()| found.0)
}

fn exercise(input: &mut Unstructured) -> Result<()> {
    let mut config = input.choose(&*CONFIGS)?.clone();
    let info = config.p4info.take().unwrap();
    config.p4info = Some(damaged(info.clone(), input)?);
    let Ok((schema, mut switch)) = verify(&config, &Default::default()) else { return Ok(()) };
    let (mut received, mut last) = (0, entity(&info, input)?);
    while !input.is_empty() {
        match input.int_in_range(0..=5)? {
            0 | 1 => last = damaged(entity(&info, input)?, input)?,
            2 | 3 => {
                let before = found(&switch, &schema, &last);
                let update =
                    Update { r#type: input.int_in_range(0..=4)?, entity: Some(last.clone()) };
                if write(&mut switch, &schema, update, Time(0)).is_err() {
                    assert!(
                        found(&switch, &schema, &last) == before,
                        "a refused write has changed {last:?}"
                    );
                }
            }
            _ => {
                let mut frame = FRAME.to_vec();
                for _ in 0..input.int_in_range(0..=6)? {
                    *frame.get_mut(input.choose_index(FRAME.len())?).unwrap() =
                        input.arbitrary()?;
                }
                frame.resize(input.int_in_range(0..=200)?, input.arbitrary()?);
                received += 1;
                switch.receive(input.int_in_range(0..=255)?, &frame, Time::from_millis(received));
                drain(&mut switch, received);
            }
        }
    }
    Ok(())
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let _ = exercise(&mut Unstructured::new(bytes));
});
