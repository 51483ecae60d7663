//! The files that are embedded in the program, under their paths in the source tree.

use std::path::{Path, PathBuf};

use include_dir::{Dir, File, include_dir};

static FOLDERS: [(&str, Dir<'_>); 9] = [
    ("deploy/grafana", include_dir!("$CARGO_MANIFEST_DIR/../../deploy/grafana")),
    ("deploy/mininet", include_dir!("$CARGO_MANIFEST_DIR/../../deploy/mininet")),
    ("deploy/prometheus", include_dir!("$CARGO_MANIFEST_DIR/../../deploy/prometheus")),
    ("deploy/slurm", include_dir!("$CARGO_MANIFEST_DIR/../../deploy/slurm")),
    ("deploy/wireshark", include_dir!("$CARGO_MANIFEST_DIR/../../deploy/wireshark")),
    ("examples", include_dir!("$CARGO_MANIFEST_DIR/../../examples")),
    ("p4", include_dir!("$CARGO_MANIFEST_DIR/../../p4")),
    ("proto/api/proto", include_dir!("$CARGO_MANIFEST_DIR/../../proto/api/proto")),
    ("schemas", include_dir!("$CARGO_MANIFEST_DIR/../../schemas")),
];

/// Returns the path and the contents of every file whose path begins with `start`.
pub fn under(start: impl AsRef<Path>) -> impl Iterator<Item = (PathBuf, &'static [u8])> {
    let all = FOLDERS.iter().flat_map(|(path, folder)| {
        files(folder)
            .into_iter()
            .map(move |file| (Path::new(path).join(file.path()), file.contents()))
    });
    all.filter(move |(path, _)| path.starts_with(&start))
}

fn files(folder: &Dir<'static>) -> Vec<&'static File<'static>> {
    let kept = folder.dirs().filter(|inner| !inner.path().ends_with("__pycache__"));
    folder.files().chain(kept.flat_map(files)).collect()
}
