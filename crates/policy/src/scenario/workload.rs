//! Many TCP flows with sizes, which are drawn at random or read from a file.

use std::collections::HashMap;

use quench_congestion::units::{Fraction, Time};
use serde::{Serialize, Serializer};

use super::topology::Cast;
use super::{Loader, Paths, Sizes, Trace, read_file, traffic};
use crate::document::{Fields, Item};
use crate::policy::{DscpSet, Sender};
use crate::suggest::Suggester;
use crate::{Fabric, Problem, Source};

const MAX_WORKLOADS: usize = 64;

#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct Workload {
    #[serde(flatten)]
    pub arrivals: Arrivals,
    /// Takes the place of the hosts' sender.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub sender: Option<Sender>,
    pub dscp: u8,
    /// Flows begin between these times.
    pub start: Time,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub stop: Option<Time>,
}

#[derive(Debug, Clone, Serialize)]
#[serde(untagged)]
pub enum Arrivals {
    /// Each source begins flows at random times, each to one of the other sinks.
    Poisson {
        sizes: Attached<Sizes>,
        /// The payload that a source offers, as a part of its link's rate.
        load: Fraction,
        from: Vec<String>,
        to: Vec<String>,
    },
    Trace {
        trace: Attached<Trace>,
    },
}

/// What a file says. A scenario that is written out has a copy of the file beside it.
#[derive(Debug, Clone)]
pub struct Attached<T> {
    pub value: T,
    name: String,
    text: String,
}

impl<T> Serialize for Attached<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&self.name)
    }
}

impl Workload {
    /// The name and the text of its copy.
    pub(super) fn file(&self) -> (String, String) {
        let (Arrivals::Poisson { sizes: Attached { name, text, .. }, .. }
        | Arrivals::Trace { trace: Attached { name, text, .. } }) = &self.arrivals;
        (name.clone(), text.clone())
    }

    pub(super) fn warning(&self) -> Option<String> {
        let Arrivals::Trace { trace } = &self.arrivals else { return None };
        trace.value.warning.clone()
    }
}

/// What workloads are read against. A part that could not be read is `None`.
pub(super) struct Reader<'a> {
    pub load: Loader<'a>,
    pub cast: Option<&'a Cast>,
    pub fabric: Option<&'a Fabric>,
    pub duration: Option<Time>,
}

impl Reader<'_> {
    pub fn read(&self, list: Item<'_>) -> Option<Vec<Workload>> {
        if list.items().len() > MAX_WORKLOADS {
            return list
                .refuse(format!("there are more than {MAX_WORKLOADS} workloads"), "merge some");
        }
        let mut numbers = 1..;
        Some(
            list.each(|item| {
                self.workload(item, format!("scenario.workload{}.txt", numbers.next()?))
            }),
        )
    }

    fn workload(&self, item: Item<'_>, name: String) -> Option<Workload> {
        let keys = ["sizes", "load", "from", "to", "trace", "sender", "dscp", "start", "stop"];
        let fields = item.fields(&keys)?;
        let sender = fields.read("sender", crate::policy::read_sender);
        let dscp = fields.read("dscp", DscpSet::read_one).unwrap_or(0);
        let (start, stop) = traffic::span(&fields, self.duration);
        let arrivals = match fields.get("trace") {
            Some(path) => {
                fields.forbid(&keys[..4], "cannot stand beside `trace`");
                let fabric = self.fabric?;
                Arrivals::Trace {
                    trace: self.attach(path, name, |file| Trace::parse(file, fabric))?,
                }
            }
            None => self.poisson(item, &fields, name)?,
        };
        Some(Workload { arrivals, sender, dscp, start, stop })
    }

    fn poisson(&self, item: Item<'_>, fields: &Fields<'_>, name: String) -> Option<Arrivals> {
        if ["sizes", "load", "from", "to"].iter().all(|key| fields.get(key).is_none()) {
            fields.require("trace", "flows.txt")?;
        }
        let sizes = fields.require("sizes", "web-search.txt");
        let sizes = sizes.and_then(|path| self.attach(path, name, Sizes::parse));
        let loads = Fraction::new(1, 1_000_000)..=Fraction::ONE;
        let load = fields.require("load", "50%").and_then(|item| item.within(loads));
        let suggester = Suggester::default();
        let [from, to] = ["from", "to"].map(|key| match fields.get(key) {
            Some(list) => traffic::hosts(list, self.cast?, &suggester),
            None => Some(self.cast?.hosts.iter().map(String::as_str).collect()),
        });
        let (fabric, mut from, to) = (self.fabric?, from?, to?);
        from.retain(|source| to != [*source]);
        if from.is_empty() {
            return item.refuse("this entry sends from a host to itself", "change `from` or `to`");
        }
        let names = fabric.hosts.iter().map(|host| &*host.name);
        let islands: HashMap<_, _> = names.zip(Paths::new(fabric).islands(fabric)).collect();
        let is_apart =
            |host: &&&str| islands[**host].is_none() || islands[**host] != islands[from[0]];
        if let Some(apart) = from.iter().chain(&to).find(is_apart) {
            let cause = format!("no path leads between {apart} and the other hosts");
            return item.refuse(cause, "link them, or leave it out of `from` and `to`");
        }
        let rates = fabric.link_rates();
        if let Some(host) = from.iter().find(|host| !rates.contains_key(**host)) {
            return item
                .refuse(format!("the link of {host} has no `rate` to load"), "give its port one");
        }
        let [from, to] = [from, to].map(|names| names.into_iter().map(String::from).collect());
        Some(Arrivals::Poisson { sizes: sizes?, load: load?, from, to })
    }

    fn attach<T>(
        &self,
        path: Item<'_>,
        name: String,
        parse: impl FnOnce(&Source) -> Result<T, Problem>,
    ) -> Option<Attached<T>> {
        read_file(path, self.load, |file| {
            Ok(Attached { value: parse(file)?, name, text: file.text.clone() })
        })
    }
}
