//! Generates the messages from the `.proto` files, without the services.

use std::{env, error::Error, fs, path::PathBuf};

use prost::Message;

const PROTO: &str = "../api/proto";

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed={PROTO}");
    let files =
        ["controller", "agents", "queues", "ports"].map(|name| format!("quench/v1/{name}.proto"));
    let descriptors = protox::compile(files, [PROTO])?;
    let out = PathBuf::from(env::var("OUT_DIR")?);
    fs::write(out.join("descriptors.bin"), descriptors.encode_to_vec())?;
    prost_build::Config::new()
        .btree_map(["."])
        .boxed(".quench.v1.PortCounters.pfc")
        .message_attribute(".", "#[derive(serde::Serialize)]")
        .field_attribute("Device.kind", r#"#[serde(serialize_with = "crate::kind_as_name")]"#)
        .field_attribute("Rollout.state", r#"#[serde(serialize_with = "crate::state_as_name")]"#)
        .compile_fds(descriptors)?;
    Ok(())
}
