//! Keeps the libraries of the daemons out of the simulator.

use std::process::Command;

#[test]
fn the_simulator_depends_on_no_runtime_rpc_ebpf_or_database_library() {
    let output = Command::new(env!("CARGO"))
        .args(["tree", "--offline", "--locked", "--package", "quench-sim"])
        .args(["--edges", "normal", "--prefix", "none"])
        .current_dir(env!("CARGO_MANIFEST_DIR"))
        .output()
        .expect("cargo runs");
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let tree = String::from_utf8(output.stdout).unwrap();
    let crates = Vec::from_iter(tree.lines().filter_map(|line| line.split(' ').next()));
    // Only other crates bring this one in, so finding it shows that the whole tree was listed.
    assert!(crates.contains(&"prost"), "{tree}");
    for banned in ["tokio", "tonic", "aya", "rusqlite"] {
        assert!(!crates.contains(&banned), "`cargo tree -p quench-sim -i {banned}` shows the path");
    }
}
