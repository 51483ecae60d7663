//! The keys of a policy file. Each mechanism declares its own.

use quench_mechanisms::Configs;
use quench_units::Rate;
use quench_yaml::keys;
use quench_yaml::kinds::{RATE, VERSION};
use quench_yaml::schema::{self, Definitions, Key, Schema, any_of, json, list, named};

keys! {
    /// Named profiles, and the rules that apply them to ports and hosts.
    pub struct PolicyKeys {
        /// The version of the file format.
        version: u32 = VERSION;
        /// The profiles, by name. A profile says what switches and hosts do for some traffic.
        profiles = json!({"type": ["object", "null"], "additionalProperties": named("profile")});
        /// The rules. For each switch, port and DSCP, the last matching rule applies, and earlier
        /// ones add nothing to it.
        apply = list(named("rule"), None);
    }
}

keys! {
    /// A rule applies a profile to what it selects. A selector that is left out matches everything.
    pub struct RuleKeys {
        /// The name of one of the `profiles`.
        profile = named("name"), required "NAME";
        /// Selects one switch or a list of switches, by name.
        switch = named("names");
        /// Selects ports by id, by a range such as `1-48`, or by their names in the fabric.
        ports = named("names");
        /// Selects the ports that have this rate.
        rate: Rate = RATE;
        /// Selects DSCPs by number, by a range such as `24-31`, or by a name such as `ef`, `af31`
        /// or `cs3`.
        dscp = schema::non_empty_list(any_of([named("dscp"), named("dscps")]));
        /// Selects the hosts that get the profile's `sender` and `reaction`.
        hosts = named("names");
    }
}

/// The JSON Schemas of a policy and of its parts.
pub fn schema_definitions() -> Definitions {
    vec![
        ("policy", PolicyKeys::schema()),
        ("profile", profile()),
        ("rule", RuleKeys::schema()),
        ("sender", super::sender::schema()),
        ("reaction", super::Reaction::schema()),
    ]
}

fn profile() -> Schema {
    let mechanism = |(name, schema): (_, Schema)| {
        let description = schema["description"].as_str().unwrap_or_default().to_owned();
        Key::new(name, &description, schema)
    };
    let mut keys = Vec::from_iter(Configs::schemas().into_iter().map(mechanism));
    keys.push(mechanism(("queue", super::queue::QueueKeys::schema())));
    keys.push(Key::new(
        "sender",
        "The hosts' congestion control, for TCP or for RoCE.",
        named("sender"),
    ));
    keys.push(Key::new("reaction", "How hosts react to notifications.", named("reaction")));
    // A profile also takes dotted keys, such as `ecn.k: 20 pkt`.
    let dotted = format!(r"^({})\.", Vec::from_iter(keys.iter().map(|key| key.name)).join("|"));
    let mut profile =
        schema::mapping("An empty profile turns marking and sampling off.", keys, None);
    profile["patternProperties"] = json!({dotted: {"type": ["string", "number", "boolean"]}});
    profile
}
