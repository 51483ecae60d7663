use std::error::Error;

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=proto");
    let files =
        ["controller", "agents", "queues", "ports"].map(|name| format!("quench/v1/{name}.proto"));
    tonic_prost_build::configure()
        .extern_path(".quench.v1", "::quench_messages::v1")
        .compile_fds(protox::compile(files, ["proto"])?)?;
    Ok(())
}
