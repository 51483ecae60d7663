use std::{env, error::Error, fs, path::PathBuf};

use prost::Message;

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=proto");
    let descriptors = protox::compile(["p4/v1/p4runtime.proto", "gnmi/gnmi.proto"], ["proto"])?;
    let out = PathBuf::from(env::var("OUT_DIR")?);
    fs::write(out.join("descriptors.bin"), descriptors.encode_to_vec())?;
    // An entry has up to 13 parameters, and as `Bytes` they share one allocation.
    tonic_prost_build::configure()
        .btree_map(".")
        .bytes(".p4.v1.Action.Param.value")
        .compile_fds(descriptors)?;
    Ok(())
}
