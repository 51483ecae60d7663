//! Writes an experiment's policy: a lossless queue for each priority, the marking of each link rate,
//! and the hosts' congestion control. A key that the config lacks has those simulators' default.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Write;

use quench_units::{Bytes, QueueId, QueueSet, Rate, Time};
use quench_yaml::Problem;

use super::config::Config;
use super::{ACK_DSCP, Control, Experiment, dscp};

impl Experiment<'_> {
    /// The queues that the policy uses. Traffic in no class has queue 0.
    pub fn queues(&self) -> QueueSet {
        self.priorities.iter().copied().chain([QueueId::DEFAULT]).chain(self.ack_queue()).collect()
    }

    fn ack_queue(&self) -> Option<QueueId> {
        QueueId::all().rfind(|queue| self.has_urgent_acks && !self.priorities.contains(queue))
    }
}

pub fn write(experiment: &Experiment<'_>, deepest: Bytes) -> Result<String, Problem> {
    let Experiment { config, topology, control, .. } = *experiment;
    let hosts = host_keys(experiment)?;
    let marks =
        matches!(control, Control::Dcqcn | Control::Dctcp) && config.flag("ENABLE_QCN", true)?;
    let rates = BTreeSet::from_iter(
        topology.switches().flat_map(|(_, it)| &it.links).map(|link| link.rate),
    );
    let markings = match marks {
        true => rates
            .into_iter()
            .map(|it| Ok(Some((it, marking(config, it, deepest)?))))
            .collect::<Result<_, _>>()?,
        false => vec![None],
    };
    let (mut profiles, mut rules) = (String::new(), String::new());
    for &priority in &experiment.priorities {
        for marking in &markings {
            let (mut name, mut selector, mut ecn) =
                (format!("priority-{priority}"), String::new(), String::new());
            if let Some((rate, curve)) = marking {
                name += &format!("-at-{}", rate.to_string().replace([' ', '/'], ""));
                (selector, ecn) = (format!(", rate: {rate}"), format!("    ecn: {curve}\n"));
            }
            let lossless = experiment.is_lossless;
            let _ = write!(
                profiles,
                "  {name}:\n    queue: {{id: {priority}, lossless: {lossless}}}\n{ecn}"
            );
            profiles += if marks || control != Control::Dcqcn { &hosts } else { "" };
            let _ = writeln!(rules, "  - {{profile: {name}, dscp: {}{selector}}}", dscp(priority));
        }
    }
    if let Some(queue) = experiment.ack_queue() {
        let _ = writeln!(profiles, "  acks:\n    queue: {{id: {queue}, strict: true}}");
        let _ = writeln!(rules, "  - {{profile: acks, dscp: {ACK_DSCP}}}");
    }
    Ok(format!("version: 1\nprofiles:\n{profiles}apply:\n{rules}"))
}

/// Gives the `reaction` or the `sender` of a profile.
fn host_keys(experiment: &Experiment<'_>) -> Result<String, Problem> {
    let config = experiment.config;
    let rate = |key, mbps| {
        config
            .value(key, Rate::from_mbps(mbps), |row| row.rate(1))
            .map(|it| format!("{it}  # {key}"))
    };
    let time = |key, micros| {
        config
            .value(key, Time::from_micros(micros), |row| row.time(1, Time::from_micros(1)))
            .map(|it| format!("{it}  # {key}"))
    };
    let number = |key, default| config.number(key, default).map(|it| format!("{it}  # {key}"));
    let flag =
        |key, default| config.flag(key, default).map(|it| format!("{}  # {key}", u8::from(it)));
    let (key, algorithm, values) = match experiment.control {
        Control::Dcqcn => {
            let fastest = experiment
                .topology
                .hosts()
                .flat_map(|(_, it)| &it.links)
                .map(|link| link.rate)
                .max();
            let values = vec![
                ("dce_tcp_g", kept_part_of_alpha(config)?.to_string()),
                ("dce_tcp_rtt", time("ALPHA_RESUME_INTERVAL", 55)?),
                ("rate_to_set_on_first_cnp", fastest.unwrap_or_default().to_string()),
                ("rate_reduce_monitor_period", time("RATE_DECREASE_INTERVAL", 4)?),
                ("rpg_min_rate", rate("MIN_RATE", 100)?),
                ("clamp_tgt_rate", flag("CLAMP_TARGET_RATE", false)?),
                ("clamp_tgt_rate_after_time_inc", flag("CLAMP_TARGET_RATE_AFTER_TIMER", true)?),
                ("rpg_time_reset", time("RP_TIMER", 1500)?),
                ("rpg_byte_reset", "0 B".into()),
                ("rpg_threshold", number("FAST_RECOVERY_TIMES", 5.0)?),
                ("rpg_ai_rate", rate("RATE_AI", 5)?),
                ("rpg_hai_rate", rate("RATE_HAI", 50)?),
                ("min_time_between_cnps", time("CNP_INTERVAL", 0)?),
            ];
            ("reaction", "dcqcn-nic", values)
        }
        Control::Hpcc => {
            let values = vec![
                ("eta", number("U_TARGET", 0.95)?),
                ("max_stage", number("MI_THRESH", 5.0)?),
                ("increase", rate("RATE_AI", 5)?),
                ("min_rate", rate("MIN_RATE", 100)?),
            ];
            ("sender", "hpcc", values)
        }
        Control::Timely => {
            let values = vec![
                ("increase", rate("RATE_AI", 5)?),
                ("hyper_increase", rate("RATE_HAI", 50)?),
                ("min_rate", rate("MIN_RATE", 100)?),
            ];
            ("sender", "timely", values)
        }
        Control::Dctcp => ("sender", "dctcp", vec![("g", number("EWMA_GAIN", 0.0625)?)]),
    };
    let lines = values.into_iter().map(|(key, value)| format!("      {key}: {value}\n"));
    Ok(format!("    {key}:\n      algorithm: {algorithm}\n{}", String::from_iter(lines)))
}

/// A NIC counts the gain in 1024ths, and takes the part that is kept.
fn kept_part_of_alpha(config: &Config) -> Result<u32, Problem> {
    let key = if config.has("DCTCP_GAIN") { "DCTCP_GAIN" } else { "EWMA_GAIN" };
    let exact = 1024.0 * config.number(key, 0.0625)?;
    let gain = exact.round().clamp(1.0, 1024.0);
    if gain != exact {
        config.warn(key, &format!("it is rounded to {gain}/1024, as in a NIC"));
    }
    Ok(1024 - gain as u32)
}

/// Gives the `ecn` of the ports that have this `rate`.
fn marking(config: &Config, rate: Rate, deepest: Bytes) -> Result<String, Problem> {
    let value = |key: &str, is_size: bool| {
        let map_key = format!("{key}_MAP");
        let Some(row) = config.get(&map_key) else {
            let cause = format!("the config has no {map_key}");
            let missing = || {
                config
                    .location(key)
                    .problem(cause, "add it, or turn marking off with `ENABLE_QCN 0`")
            };
            return config.get(key).ok_or_else(missing)?.number(1, "a number");
        };
        let pair = |at: usize| Ok((row.rate(2 + 2 * at)?, row.number(3 + 2 * at, "a threshold")?));
        let map = (0..row.whole(1, "the number of rates")?)
            .map(pair)
            .collect::<Result<BTreeMap<_, _>, Problem>>()?;
        let nearest = map
            .into_iter()
            .filter(|(known, _)| known.0 != 0)
            .min_by_key(|(known, _)| known.0.abs_diff(rate.0));
        let (known, value) = nearest.ok_or_else(|| {
            row.location.problem("this lists no rate", "give each link rate a value")
        })?;
        if known != rate {
            let how = if is_size { "scaled from" } else { "taken from" };
            config.warn(
                &map_key,
                &format!("it has no value for {rate}, so one is {how} that of {known}"),
            );
        }
        Ok(if is_size { value * rate.0 as f64 / known.0 as f64 } else { value })
    };
    let (min, max, probability) =
        (value("KMIN", true)?, value("KMAX", true)?, value("PMAX", false)?);
    // A ramp that ends beyond the buffer is cut short there, and keeps its slope.
    let limit = (deepest.0 / 1000) as f64;
    let probability =
        if max > limit { probability * (limit - min).max(0.0) / (max - min) } else { probability };
    if max > limit {
        config.warn(
            "KMAX_MAP",
            &format!("at {rate} it is beyond the buffer, so the ramp ends at {limit} KB"),
        );
    }
    let [min, max] = [min, max].map(|size| Bytes((1000.0 * size.min(limit)) as u64));
    let probability = ((probability * 1e6).round() / 1e6).max(1e-6);
    Ok(format!("{{min: {min}, max: {max}, probability: {probability}, at: dequeue}}  # KMIN_MAP"))
}
