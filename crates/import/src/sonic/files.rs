//! Decides which files belong to one switch, and what that switch is called.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use quench_targets::sonic::ConfigDb;
use quench_targets::sonic::schema::{PORT, PORT_QOS_MAP};
use quench_yaml::{Problem, Source};

use super::remarks::Remarks;
use super::switch::TABLES;
use super::text;

/// The words of a file's name that say what it holds, and not whose it is.
const GENERIC_WORDS: [&str; 8] =
    ["config", "db", "configdb", "qos", "buffer", "buffers", "running", "json"];

pub struct File {
    db: ConfigDb,
    path: PathBuf,
    /// The path by which the fabric file refers to it.
    reference: String,
}

/// All the files of one switch.
pub struct Group {
    pub name: String,
    pub db: ConfigDb,
    pub references: Vec<String>,
}

impl File {
    /// `reference` is the file's path from the folder that the fabric will be in.
    pub fn parse(source: &Source, reference: String) -> Result<Self, Problem> {
        Ok(Self { db: ConfigDb::parse(source, TABLES)?, path: source.name().into(), reference })
    }

    fn folder(&self) -> &Path {
        self.path.parent().unwrap_or(Path::new(""))
    }

    /// Gives `leaf1` for both `leaf1_config_db.json` and `qos-leaf1.json`.
    fn label(&self) -> String {
        let name = self.path.file_name().unwrap_or_default().to_string_lossy();
        let words =
            name.split(['-', '_', '.']).filter(|it| !GENERIC_WORDS.contains(&&*it.to_lowercase()));
        Vec::from_iter(words).join("-")
    }

    fn hostname(&self) -> Option<&str> {
        self.db.tables.metadata("hostname")
    }

    /// Gives a name that follows from the path.
    fn path_name(&self) -> String {
        let folder = || Some(self.folder().file_name()?.to_string_lossy().into_owned());
        Some(self.label()).filter(|it| !it.is_empty()).or_else(folder).unwrap_or("sonic".into())
    }
}

/// A file with ports or a host name is a switch. Any other is a part of one: of the switch that its
/// name names, or of the only one in its folder, or of the only one of all.
pub fn group(files: Vec<File>, remarks: &mut Remarks) -> Result<Vec<Group>, Problem> {
    let tests: [fn(&File) -> bool; 3] = [
        |file| file.db.tables.has(PORT) || file.hostname().is_some(),
        |file| file.db.tables.has(PORT_QOS_MAP),
        |_| true,
    ];
    let is_switch = tests.into_iter().find(|test| files.iter().any(test)).unwrap_or(tests[2]);
    let (switches, parts): (Vec<_>, Vec<_>) = files.into_iter().partition(is_switch);

    // A part's candidates are the switches with its folder and label, its label, or its folder.
    let mut candidates = HashMap::<(Option<PathBuf>, Option<String>), Vec<usize>>::new();
    let keys = |file: &File, label: String| {
        let (folder, label) = (Some(file.folder().to_owned()), Some(label));
        [(folder.clone(), label.clone()), (None, label), (folder, None), (None, None)]
    };
    for (at, file) in switches.iter().enumerate() {
        let labels =
            [file.label()].into_iter().chain(file.hostname().map(|it| it.replace(['_', '.'], "-")));
        for key in labels.flat_map(|label| keys(file, label)) {
            let all = candidates.entry(key).or_default();
            all.extend((all.last() != Some(&at)).then_some(at));
        }
    }
    let names = names(&switches, remarks)?;
    let new = |(file, name): (File, String)| Group {
        name,
        db: file.db,
        references: vec![file.reference],
    };
    let mut groups = Vec::from_iter(switches.into_iter().zip(names).map(new));
    for part in parts {
        let mut found =
            keys(&part, part.label()).into_iter().filter_map(|key| candidates.get(&key));
        let Some(&[at]) = found.find(|all| all.len() == 1).map(Vec::as_slice) else {
            return Err(part.db.location("", "").problem(
                "it has no ports and no host name, so it could belong to several of the switches",
                "put each switch's files in a folder of their own, or name this one as in `leaf1-qos.json`",
            ));
        };
        groups[at].db = std::mem::take(&mut groups[at].db).merge(part.db)?;
        groups[at].references.push(part.reference);
    }
    Ok(groups)
}

/// A switch has its host name, unless it has none or shares it, as new switches share `sonic`.
fn names(switches: &[File], remarks: &mut Remarks) -> Result<Vec<String>, Problem> {
    let mut counts = HashMap::<_, usize>::new();
    switches.iter().for_each(|file| *counts.entry(file.hostname()).or_default() += 1);
    let (mut names, mut owners, mut macs) = (Vec::new(), HashMap::new(), HashMap::new());
    for file in switches {
        let hostname = file.hostname().filter(|_| counts[&file.hostname()] == 1);
        let name = text::name(&hostname.map_or_else(|| file.path_name(), Into::into));
        if hostname != Some(&name) {
            remarks.assume(&name, "its name follows from its file, as it has no `hostname` of its own that can be used");
        }
        let tables = &file.db.tables;
        let identity = file
            .hostname()
            .zip(tables.metadata("mac"))
            .map(|it| (it, tables.metadata("asic_name")));
        let same_mac = identity.and_then(|identity| macs.insert(identity, &file.path));
        if let Some(other) = same_mac.or(owners.insert(name.clone(), &file.path)) {
            return Err(file.db.location("", "").problem(
                format!("it seems to be the same switch as {}", other.display()),
                "give one config_db.json for each switch, and give each switch its own `hostname`",
            ));
        }
        names.push(name);
    }
    Ok(names)
}
