//! Migrates a store from format 1, whose revisions have no derived constants.
//!
//! Each revision gets the constants that the releases of that format derived for it. Their rules are
//! frozen here, and must not follow today's defaults.

use std::collections::{BTreeSet, HashMap};

use anyhow::Result;
use quench_congestion::reaction::{Algorithm, Constants, Link};
use quench_policy::{DerivedConstants, Policy};
use quench_units::{Bytes, Fraction, Rate, Time};
use quench_yaml::Source;
use tokio::task::spawn_blocking;

use super::UnusableStore;
use super::history::{
    Blob, FORMAT, FORMAT_KEY, History, Record, chunks, derived_text, pair, record_key,
};

/// The distinct rates of a fabric's ports, and its loop delay.
type Links = (BTreeSet<Rate>, Time);

impl History {
    /// A migration that is cut off is repeated at the next start, because the format is written last.
    pub(super) async fn migrate_from_format_1(&self, newest: u64) -> Result<()> {
        let mut fabrics = HashMap::new();
        for number in 1..=newest {
            match self.add_derived(number, &mut fabrics).await {
                // The damage is reported when something needs that revision.
                Err(error) if error.is::<UnusableStore>() => {}
                other => other?,
            }
        }
        self.0.write(vec![pair(FORMAT_KEY, &FORMAT)]).await?;
        tracing::info!("{} now has format {FORMAT}", self.0.name());
        Ok(())
    }

    /// A revision whose files this release cannot read is left as it is, since nothing can use it.
    async fn add_derived(
        &self,
        number: u64,
        fabrics: &mut HashMap<String, Option<Links>>,
    ) -> Result<()> {
        let record = self.record(number).await?;
        let text = self.source(&record.policy).await?;
        let policy = spawn_blocking(move || Policy::parse(&text)).await?.unwrap_or_default();
        if policy.profiles.values().all(|profile| profile.reaction.is_none()) {
            return Ok(());
        }
        if !fabrics.contains_key(&record.fabric.sha256) {
            let text = self.source(&record.fabric).await?;
            fabrics
                .insert(record.fabric.sha256.clone(), spawn_blocking(move || links(&text)).await?);
        }
        let links = fabrics[&record.fabric.sha256].as_ref();
        let Some(text) = links.and_then(|links| derived_text(&derive(&policy, links))) else {
            return Ok(());
        };
        let record = Record { derived: Some(Blob::of(&text)), ..record };
        self.0.write(chunks(&text).chain([pair(&record_key(number), &record)]).collect()).await
    }
}

fn links(fabric: &Source) -> Option<Links> {
    let fabric = quench_targets::read_fabric(fabric).ok()?;
    Some((fabric.ports().filter_map(|(_, port)| port.rate).collect(), fabric.loop_delay()))
}

fn derive(policy: &Policy, (rates, delay): &Links) -> DerivedConstants {
    let mut derived = DerivedConstants::default();
    for (name, profile) in &policy.profiles {
        let Some(reaction) = profile.reaction else { continue };
        for &rate in rates {
            let link = profile.link(rate, *delay);
            let base = qcn(Link { sampling: None, ..link }).0;
            derived.add(
                (name, profile),
                (rate, *delay),
                &constants(reaction.algorithm, link),
                Some(base),
            );
        }
    }
    derived
}

fn constants(algorithm: Algorithm, link: Link) -> Constants {
    let Link { rate, rtt, .. } = link;
    let interval = Time::from_micros(50).max(Time(4 * rtt.0)).max(rate.time_for(Bytes(250_000)));
    match algorithm.name() {
        "qcn" | "qcn-aimd" => Constants { algorithm, ..qcn(link).1 },
        "dcqcn" => Constants {
            algorithm,
            byte_cycle: Bytes(40 * rate.bytes_in(interval).0),
            timer: interval * Fraction::new(11, 10),
            increase: share(rate, 1000),
            hyper_increase: share(rate, 200),
            g: Fraction::new(1, 256),
            alpha_timer: interval * Fraction::new(11, 10),
            interval,
            ..qcn(Link { sampling: None, ..link }).1
        },
        _ => algorithm.defaults(link),
    }
}

/// Gives the base sampling probability, and the reaction's constants.
fn qcn(Link { rate, rtt, sampling, .. }: Link) -> (Fraction, Constants) {
    let least = rate.min(Rate::from_mbps(10_000)).bytes_in(Time::from_micros(200));
    let in_flight = rate.bytes_in(rtt).max(least).0;
    let suits = |most, percent| in_flight <= most && sampling.is_none_or(|p| p.of(100) >= percent);
    let (percent, byte_cycle, timer, [increase, hyper_increase, min_rate]) = match () {
        () if suits(60_000, 3) => (3, 25_000, 350_000, [1250, 625, 80]),
        () if suits(125_000, 2) => (2, 50_000, 625_000, [1250, 625, 200]),
        () => (1, 150_000, 18_750_000, [2000, 200, 2000]),
    };
    let slowdown = in_flight.div_ceil(250_000).max(1);
    let slower = Fraction::new(slowdown, 1);
    let constants = Constants {
        gd: Fraction::new(1, slower.of(128)),
        byte_cycle: Bytes(byte_cycle) * slower,
        timer: rate.time_for(Bytes(timer) * slower),
        increase: share(rate, increase),
        hyper_increase: share(rate, hyper_increase),
        min_rate: share(rate, min_rate),
        ..Constants::standard()
    };
    (Fraction::new(percent, slower.of(100)), constants)
}

fn share(rate: Rate, divisor: u64) -> Rate {
    Rate((rate.0 / divisor).max(1))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn link(gbps: u64, micros: u64) -> Link {
        Link::new(Rate::from_mbps(1000 * gbps), Time::from_micros(micros))
    }

    /// The values are the examples in the manual of release 0.1.0.
    #[test]
    fn old_revisions_get_the_constants_of_their_release() {
        let (base, c) = qcn(link(40, 100));
        assert_eq!(
            (base, c.gd, c.byte_cycle),
            (Fraction::new(1, 200), Fraction::new(1, 256), Bytes(300_000))
        );
        let (base, c) = qcn(Link::new(Rate::from_mbps(100), Time::from_millis(2)));
        assert_eq!(
            (base, c.timer, c.increase),
            (Fraction::new(3, 100), Time::from_millis(28), Rate(80_000))
        );
        let c = constants(Algorithm::Dcqcn, link(40, 10));
        assert_eq!([c.interval, c.timer, c.alpha_timer], [50, 55, 55].map(Time::from_micros));
        assert_eq!((c.byte_cycle, c.increase), (Bytes(10_000_000), Rate::from_mbps(40)));
    }

    #[test]
    fn a_migrated_policy_resolves_to_them_on_its_fabric_alone() {
        let fabric = |rtt| {
            let ports = "[{id: 1, rate: 40 Gb/s, buffer: 1 MB}]";
            let switch = format!("{{name: s1, address: 'a:1', target: embedded, ports: {ports}}}");
            Source::new("f.yaml", &format!("{{version: 1, rtt: {rtt}, switches: [{switch}]}}"))
        };
        let text = "{version: 1, profiles: {p: {qcn: {qeq: 22 pkt}, reaction: {timer: 1 ms}}}, apply: [{profile: p}]}";
        let source = Source::new("p.yaml", text);
        let kept = derive(&Policy::parse(&source).unwrap(), &links(&fabric("100 us")).unwrap());
        let kept = serde_json::from_str(derived_text(&kept).unwrap().text()).unwrap();
        let resolved = |rtt| {
            let fabric = quench_targets::read_fabric(&fabric(rtt)).unwrap();
            let (_, plan) =
                quench_policy::Plan::read(&source, &kept, &fabric, &quench_targets::AllTargets)
                    .unwrap();
            let base = plan.switches[0].ports[0].classes[0].mechanisms.qcn.unwrap().sampling;
            let Constants { gd, timer, .. } = plan.reactions[0].constants;
            (base.denominator(), gd.denominator(), timer)
        };
        assert_eq!(resolved("100 us"), (200, 256, Time::from_millis(1)));
        // 750 KB are in flight, which today's rule divides by 7,500 B and by 1,050 B.
        assert_eq!(resolved("150 us"), (100, 710, Time::from_millis(1)));
    }
}
