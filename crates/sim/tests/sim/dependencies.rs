//! Keeps the crates' dependencies pointing the right way.

use std::process::Command;

/// Fails if `package` depends on any of `banned`, directly or through other crates.
fn assert_does_not_reach(package: &str, banned: &[&str]) {
    let output = Command::new(env!("CARGO"))
        .args(["tree", "--offline", "--locked", "--package", package])
        .args(["--edges", "normal", "--prefix", "none"])
        .current_dir(env!("CARGO_MANIFEST_DIR"))
        .output()
        .expect("cargo runs");
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let tree = String::from_utf8(output.stdout).unwrap();
    let crates = Vec::from_iter(tree.lines().filter_map(|line| line.split(' ').next()));
    // Only other crates bring this one in, so finding it shows that the whole tree was listed.
    assert!(crates.contains(&"syn"), "{tree}");
    for name in banned {
        assert!(!crates.contains(name), "`cargo tree -p {package} -i {name}` shows the path");
    }
}

#[test]
fn the_simulator_depends_on_no_runtime_rpc_ebpf_or_database_library() {
    assert_does_not_reach("quench-sim", &["tokio", "tonic", "aya", "rusqlite"]);
}

#[test]
fn no_crate_reaches_one_that_is_above_or_beside_it() {
    assert_does_not_reach("quench-doctor", &["quench-lab"]);
    assert_does_not_reach("quench-results", &["quench-analysis"]);
    assert_does_not_reach("quench-describe", &["quench-controller"]);
    assert_does_not_reach("quench-policy", &["quench-targets"]);
    assert_does_not_reach("quench-linux", &["quench-congestion"]);
}
