//! The `KEY VALUE` lines of a config. It remembers which keys were read, to list the others.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};

use quench_units::Bytes;
use quench_yaml::{Problem, Source, SourceLocation, printable};

use crate::row::{Row, rows};

/// The keys for which Quench behaves as if they had this value.
const FIXED: [(&str, f64); 17] = [
    ("USE_DYNAMIC_PFC_THRESHOLD", 1.0),
    ("ERROR_RATE_PER_LINK", 0.0),
    ("L2_ACK_INTERVAL", 1.0),
    ("L2_BACK_TO_ZERO", 0.0),
    ("L2_WAIT_FOR_ACK", 0.0),
    ("GLOBAL_T", 1.0),
    ("RATE_BOUND", 1.0),
    ("LB_MODE", 0.0),
    ("ENABLE_IRN", 0.0),
    ("PACKET_LEVEL_ECMP", 0.0),
    ("FLOW_LEVEL_ECMP", 1.0),
    ("SEND_IN_CHUNKS", 0.0),
    ("NP_SAMPLING_INTERVAL", 0.0),
    ("RANDOM_SEED", 1.0),
    ("FAST_REACT", 1.0),
    ("MULTI_RATE", 0.0),
    ("SAMPLE_FEEDBACK", 0.0),
];
/// The last of those, which only HPCC reads.
const OF_HPCC: usize = 3;
/// The keys that only shape the other simulator's output, or that serve a mode which is not chosen.
const IDLE: [&str; 21] = [
    "ALPHA_RESUME_INTERVAL",
    "CLAMP_TARGET_RATE",
    "DCTCP_RATE_AI",
    "ENABLE_QCN",
    "ENABLE_TRACE",
    "EWMA_GAIN",
    "FAST_RECOVERY_TIMES",
    "FLOWGEN_START_TIME",
    "INT_MULTI",
    "KMAX_MAP",
    "KMIN_MAP",
    "L2_CHUNK_SIZE",
    "LOAD",
    "MI_THRESH",
    "MIN_RATE",
    "PMAX_MAP",
    "RATE_AI",
    "RATE_DECREASE_INTERVAL",
    "RATE_HAI",
    "RP_TIMER",
    "U_TARGET",
];
const IDLE_PARTS: [&str; 6] =
    ["_OUTPUT_FILE", "_INPUT_FILE", "_MON", "TRACE_FILE", "PINT_", "CONWEAVE_"];

pub struct Config {
    /// A key that is written twice has its last value, as in those simulators.
    rows: BTreeMap<String, Row>,
    whole: SourceLocation,
    read: RefCell<BTreeSet<String>>,
    warnings: RefCell<Vec<String>>,
}

impl Config {
    pub fn parse(source: &Source) -> Result<Self, Problem> {
        let keyed = |row: Result<Row, Problem>| match row? {
            row if row.words.len() > 1 => Ok((row.words[0].to_ascii_uppercase(), row)),
            row => Err(row.location.problem(
                format!("`{}` has no value", printable(&row.words[0], 40)),
                "write a key and its value on each line, as in `CC_MODE 1`",
            )),
        };
        let rows = rows(source).map(keyed).collect::<Result<_, _>>()?;
        Ok(Self {
            rows,
            whole: source.whole(),
            read: RefCell::default(),
            warnings: RefCell::default(),
        })
    }

    pub fn has(&self, key: &str) -> bool {
        self.rows.contains_key(key)
    }

    /// Gives a key's line, which has at least two words, and counts the key as modelled.
    pub fn get(&self, key: &str) -> Option<&Row> {
        self.read.borrow_mut().insert(key.into());
        self.rows.get(key)
    }

    pub fn location(&self, key: &str) -> &SourceLocation {
        self.rows.get(key).map_or(&self.whole, |row| &row.location)
    }

    pub fn value<T>(
        &self,
        key: &str,
        default: T,
        read: impl Fn(&Row) -> Result<T, Problem>,
    ) -> Result<T, Problem> {
        let Some(row) = self.get(key) else { return Ok(default) };
        // Those simulators would ignore a unit that stands apart.
        if row.words.get(2).is_some_and(|word| word.starts_with(char::is_alphanumeric)) {
            let cause = format!("{key} has more than one word for its value");
            return Err(row.location.problem(cause, "join the number to its unit, as in `50Mb/s`"));
        }
        read(row)
    }

    pub fn number(&self, key: &str, default: f64) -> Result<f64, Problem> {
        self.value(key, default, |row| row.number(1, &format!("the value of {key}")))
    }

    pub fn flag(&self, key: &str, default: bool) -> Result<bool, Problem> {
        Ok(self.number(key, u8::from(default).into())? != 0.0)
    }

    /// RoCE pads a payload to a multiple of 4 B.
    pub fn payload(&self) -> Result<Bytes, Problem> {
        const KEY: &str = "PACKET_PAYLOAD_SIZE";
        let given = self.number(KEY, 1000.0)? as u64;
        if !(4..=9128).contains(&given) {
            return Err(self
                .location(KEY)
                .problem(format!("a payload cannot be {given} B"), "write 4 to 9128"));
        }
        if !given.is_multiple_of(4) {
            self.warn(KEY, "it is rounded down to a multiple of 4 B");
        }
        Ok(Bytes(given / 4 * 4))
    }

    /// Says how Quench departs from a key.
    pub fn warn(&self, key: &str, text: &str) {
        self.warn_at(self.location(key), &format!("{key}: {text}"));
    }

    pub fn warn_at(&self, location: &SourceLocation, text: &str) {
        self.warnings.borrow_mut().push(format!("{location}: {text}"));
    }

    /// Gives the warnings, with one for each key that is not modelled, and a note of the keys that
    /// cannot change the result.
    pub fn leftovers(&self) -> (Vec<String>, Vec<String>) {
        let is_hpcc = self.rows.get("CC_MODE").is_some_and(|row| row.words[1] == "3");
        let mut idle = Vec::new();
        for (key, row) in self.rows.iter().filter(|(key, _)| !self.read.borrow().contains(*key)) {
            let line = printable(&row.words.join(" "), 80);
            match FIXED.iter().position(|(fixed, _)| fixed == key) {
                Some(at) if at >= FIXED.len() - OF_HPCC && !is_hpcc => idle.push(&**key),
                Some(at) if row.words[1].parse() == Ok(FIXED[at].1) => {}
                Some(at) => self.warn_at(
                    &row.location,
                    &format!(
                        "`{line}` is not modelled, so the run is as with `{key} {}`",
                        FIXED[at].1
                    ),
                ),
                None if IDLE.contains(&&**key)
                    || IDLE_PARTS.iter().any(|part| key.contains(part)) =>
                {
                    idle.push(key)
                }
                None => self.warn_at(&row.location, &format!("`{line}` is not modelled")),
            }
        }
        let note = format!(
            "these keys are not modelled, as they shape only the other simulator's output or a mode that is off: {}",
            printable(&idle.join(", "), 2000)
        );
        (self.warnings.take(), Vec::from_iter((!idle.is_empty()).then_some(note)))
    }
}
