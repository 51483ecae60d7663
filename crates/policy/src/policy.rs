//! The policy file: named profiles, and rules that bind them to ports.

mod derived;
mod dscp;
mod keys;
mod parameters;
mod profile;
mod queue;
mod reaction;
mod selectors;
mod sender;

use std::collections::{BTreeMap, HashSet};

pub use derived::DerivedConstants;
pub use dscp::DscpSet;
pub use keys::schema_definitions;
use keys::{PolicyKeys, RuleKeys};
pub use parameters::segments;
pub use profile::Profile;
use quench_congestion::reaction::{Algorithm, RunsIn};
pub use quench_congestion::sender::Sender;
use quench_fabric::{Fabric, PortName};
use quench_units::Rate;
use quench_yaml::document::{self, Item};
use quench_yaml::suggest::Suggester;
use quench_yaml::{FORMAT_VERSION, Located, Problem, Problems, Source, SourceLocation};
pub use queue::Queue;
pub use reaction::Reaction;
use selectors::Selectors;
pub use sender::read_sender;
use serde::Serialize;

const MAX_PROFILES: usize = 100_000;

/// A policy, with the defaults that need no fabric filled in.
///
/// It serializes to a policy file, and files that mean the same serialize alike.
#[derive(Debug, Clone, Serialize)]
pub struct Policy {
    pub version: u32,
    pub profiles: BTreeMap<String, Profile>,
    /// For each switch, port and DSCP, the last matching rule applies, and earlier ones add nothing
    /// to it.
    #[serde(rename = "apply")]
    pub rules: Vec<Rule>,
}

/// A rule applies a profile to what it selects. A selector that is `None` matches everything.
#[derive(Debug, Clone, Serialize)]
pub struct Rule {
    pub profile: String,
    #[serde(rename = "switch", skip_serializing_if = "Option::is_none")]
    pub switches: Option<Vec<Located<String>>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ports: Option<Vec<Located<PortName>>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rate: Option<Rate>,
    #[serde(skip_serializing_if = "DscpSet::is_all")]
    pub dscp: DscpSet,
    /// The hosts that get the profile's `sender` and `reaction`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub hosts: Option<Vec<Located<String>>>,
    #[serde(skip)]
    pub location: SourceLocation,
    /// Whether a selector could not be read, and was replaced by one that matches everything.
    #[serde(skip)]
    pub(crate) has_invalid_selector: bool,
}

/// The default policy has no profiles and no rules, so every port gets tail drop.
impl Default for Policy {
    fn default() -> Self {
        Self { version: FORMAT_VERSION, profiles: BTreeMap::new(), rules: Vec::new() }
    }
}

impl Policy {
    pub fn parse(source: &Source) -> Result<Self, Problems> {
        document::read(source, |root| Self::read(root, true, None))
    }

    /// Reads a policy. `version` is required only in a `whole_file`. With a `fabric`, a name in it
    /// such as `1-2` is not mistaken for a list or a range.
    pub fn read(item: Item<'_>, whole_file: bool, fabric: Option<&Fabric>) -> Option<Self> {
        let keys = PolicyKeys::open(item)?;
        let version = if whole_file { keys.version().required("1") } else { keys.version() };
        version.read();
        let mut policy = Self::default();
        let profiles = keys.profiles().read_with(Vec::new(), |item| match item.entries()? {
            entries if entries.len() <= MAX_PROFILES => Some(entries),
            _ => item.refuse(
                format!("there are more than {MAX_PROFILES} profiles"),
                "let rules share them",
            ),
        });
        let all_known = profiles.is_some() && !keys.may_be_misspelled("profiles");
        for (name, profile) in profiles.unwrap_or_default() {
            let mut profile = Profile::read(profile).unwrap_or_default();
            profile.name_location = name.location();
            policy.profiles.extend(name.name().map(|name| (name, profile)));
        }
        let suggester = Suggester::default();
        let read_profile = |item: Item<'_>| {
            let name = item.name()?;
            if all_known && !policy.profiles.contains_key(&name) {
                let fix = suggester.suggest(&name, policy.profiles.keys().map(String::as_str));
                item.report(format!("there is no profile `{name}`"), fix);
            }
            Some(name)
        };
        if let Some(rules) = keys.apply().item() {
            let selectors = Selectors::new(fabric);
            policy.rules = rules.each(|rule| Rule::read(rule, read_profile, &selectors));
        }
        Some(policy)
    }

    /// Gives each sender that the policy assigns to hosts, with its location.
    pub fn senders(&self) -> impl Iterator<Item = (Sender, &SourceLocation)> {
        self.bindings().filter_map(|(_, profile)| profile.sender.zip(profile.location("sender")))
    }

    /// Finds each sender and each reaction that only the simulator has. It gives the profile's key,
    /// the algorithm's name, and where that is written.
    pub fn simulator_only(
        &self,
    ) -> impl Iterator<Item = (&'static str, &'static str, &SourceLocation)> {
        self.bindings().flat_map(|(_, profile)| {
            let sender = profile.sender.filter(|it| !it.runs_on_linux() && !it.is_for_roce());
            let reaction = profile.reaction.map(|it| it.algorithm);
            let reaction = reaction.filter(|it| it.runs_in() == RunsIn::Simulator);
            let names = [sender.map(Sender::algorithm), reaction.map(Algorithm::name)];
            let both = ["sender", "reaction"].into_iter().zip(names);
            both.filter_map(|(key, name)| Some((key, name?, profile.location(key)?)))
        })
    }

    /// Gives a warning for each profile that no rule uses.
    pub fn unused_profiles(&self) -> impl Iterator<Item = Problem> {
        let used: HashSet<_> = self.rules.iter().map(|rule| &rule.profile).collect();
        let effect = match self.rules.is_empty() {
            true => "and with no rules every port gets tail drop",
            false => "so it has no effect",
        };
        let unused = self.profiles.iter().filter(move |(name, _)| !used.contains(name));
        unused.map(move |(name, profile)| {
            let cause = format!("no rule uses the profile `{name}`, {effect}");
            let fix = format!("add `- {{profile: {name}}}` under `apply`, or remove the profile");
            profile.name_location.problem(cause, fix)
        })
    }

    /// Gives each rule with its profile, in order.
    pub fn bindings(&self) -> impl DoubleEndedIterator<Item = (&Rule, &Profile)> {
        self.rules.iter().filter_map(|rule| Some((rule, self.profiles.get(&rule.profile)?)))
    }
}

impl Rule {
    fn read(
        item: Item<'_>,
        read_profile: impl Fn(Item<'_>) -> Option<String>,
        selectors: &Selectors<'_>,
    ) -> Option<Self> {
        let (keys, keys_known) = item.checked(|| RuleKeys::open(item));
        let keys = keys?;
        let profile = keys.profile().item().and_then(read_profile);
        let (rule, selectors_read) = item.checked(|| Self {
            switches: keys.switch().item().and_then(|list| selectors.names(list)),
            ports: keys.ports().item().and_then(|list| selectors.ports(list)),
            rate: keys.rate().read(),
            dscp: keys.dscp().item().and_then(DscpSet::read).unwrap_or(DscpSet::ALL),
            hosts: keys.hosts().item().and_then(|list| selectors.names(list)),
            location: item.location(),
            profile: profile.unwrap_or_default(),
            has_invalid_selector: false,
        });
        Some(Self { has_invalid_selector: !(keys_known && selectors_read), ..rule })
    }
}
