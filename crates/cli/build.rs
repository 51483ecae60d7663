//! Tells cargo which folders `include_dir!` embeds, because that macro does not.

fn main() {
    let folders = "deploy/grafana deploy/mininet deploy/prometheus deploy/slurm deploy/wireshark \
                   examples p4 proto/api/proto schemas";
    folders.split(' ').for_each(|folder| println!("cargo::rerun-if-changed=../../{folder}"));
}
