//! The keys of `dcqcn-nic` as a ConnectX NIC takes them: whole numbers, in the driver's own units.

use quench_units::{Bytes, Fraction, Rate, Time};

use crate::reaction::{Algorithm, Constants};
use crate::spec::Value;

const MEGABIT: u64 = 1_000_000;
const MICROSECOND: u64 = 1000;
/// The unit of `rpg_byte_reset`.
const BYTE_UNIT: u64 = 64;
/// The keys that belong to the receiver, which is the notification point.
const RECEIVER_KEYS: [&str; 3] = ["min_time_between_cnps", "cnp_dscp", "cnp_802p_prio"];

/// Gives the number that the driver takes for `value`, and the value that this number stands for.
/// Nothing is rounded to 0, which has a meaning of its own.
fn in_driver_units(value: Value) -> (u64, Value) {
    let count = |n: u64, unit: u64| ((n + unit / 2) / unit).max((n != 0).into());
    match value {
        Value::Rate(Rate(n)) => (count(n, MEGABIT), Rate(count(n, MEGABIT) * MEGABIT).into()),
        Value::Time(Time(n)) => {
            (count(n, MICROSECOND), Time::from_micros(count(n, MICROSECOND)).into())
        }
        Value::Bytes(Bytes(n)) => {
            (count(n, BYTE_UNIT), Bytes(count(n, BYTE_UNIT) * BYTE_UNIT).into())
        }
        Value::Fraction(part) => {
            let percent = count(part.of(1_000_000), 10_000);
            (percent, Fraction::new(percent, 100).into())
        }
        Value::Count(n) => (n.into(), value),
        Value::Segments(n) => (n.0, value),
    }
}

/// Gives each key of a `dcqcn-nic` reaction, with the number that the driver takes.
pub fn parameters(constants: &Constants) -> impl Iterator<Item = (&'static str, u64)> + use<> {
    constants.used().map(|(key, value)| (key, in_driver_units(value).0))
}

/// Gives each key with the number that a new NIC has.
pub fn defaults() -> impl Iterator<Item = (&'static str, u64)> {
    Algorithm::DcqcnNic.spec().parameters.iter().map(|it| (it.key, in_driver_units(it.default).0))
}

/// Gives each key that the NIC cannot hold exactly, with its value and the one that the NIC gets.
pub fn roundings(
    constants: &Constants,
) -> impl Iterator<Item = (&'static str, Value, Value)> + use<> {
    let all = constants.used().map(|(key, value)| (key, value, in_driver_units(value).1));
    all.filter(|(_, given, held)| given != held)
}

/// Gives each key whose value a NIC on a `link` refuses, with that value and the range that it takes.
pub fn out_of_range(constants: &Constants, link: Rate) -> Vec<(&'static str, Value, [Value; 2])> {
    let refused = |(key, value)| {
        let [low, high] = constants.algorithm.spec().parameter(key)?.range.ends();
        match value {
            Value::Rate(rate) if rate > link => Some((key, value, [low, link.into()])),
            Value::Count(0) if key == "rpg_threshold" => {
                Some((key, value, [Value::Count(1), high]))
            }
            _ => None,
        }
    };
    constants.used().filter_map(refused).collect()
}

/// Gives the key's file in NVIDIA's driver, below `/sys/class/net/IF/ecn`.
pub fn sysfs_file(key: &str) -> String {
    format!("{}/{key}", if RECEIVER_KEYS.contains(&key) { "roce_np" } else { "roce_rp" })
}

/// Gives the key's file in the mainline driver, below `/sys/kernel/debug/mlx5/PCI/cc_params`. The
/// names are those of `drivers/infiniband/hw/mlx5/cong.c` in Linux.
pub fn debugfs_file(key: &str) -> String {
    match key {
        "clamp_tgt_rate_after_time_inc" => "rp_clamp_tgt_rate_ati".into(),
        "cnp_802p_prio" => "np_cnp_prio".into(),
        _ if RECEIVER_KEYS.contains(&key) => format!("np_{key}"),
        _ => format!("rp_{}", key.strip_prefix("rpg_").unwrap_or(key)),
    }
}

/// Gives the two files of NVIDIA's driver that turn DCQCN on for a priority.
pub fn enabling_files(priority: u8) -> [String; 2] {
    ["roce_rp", "roce_np"].map(|side| format!("{side}/enable/{priority}"))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::reaction::Link;

    fn constants(key: &str, value: Value) -> Constants {
        let link = Link::new(Rate::from_mbps(100_000), Time::from_micros(10));
        Algorithm::DcqcnNic.defaults(link).with(|own| (own == key).then_some(value))
    }

    /// The numbers are those of NVIDIA's page "DCQCN Parameters".
    #[test]
    fn the_defaults_are_the_numbers_of_a_new_nic() {
        let defaults = constants("", Value::Count(0));
        let numbers = Vec::from_iter(parameters(&defaults).map(|(_, number)| number));
        assert_eq!(
            numbers,
            [1019, 1, 1023, 0, 4, 11, 50, 1, 0, 0, 1, 300, 32767, 1, 5, 50, 4, 48, 6]
        );
        assert_eq!(roundings(&defaults).count(), 0);
    }

    #[test]
    fn a_value_is_rounded_to_the_drivers_unit_but_never_to_0() {
        let held = |key, value| roundings(&constants(key, value)).next().unwrap().2.to_string();
        assert_eq!(held("rpg_ai_rate", Rate(2_600_000).into()), "3 Mb/s");
        assert_eq!(held("rpg_max_rate", Rate(1000).into()), "1 Mb/s");
        assert_eq!(held("rpg_time_reset", Time(55_400).into()), "55 us");
        assert_eq!(held("rpg_byte_reset", Bytes(150).into()), "128 B");
    }
}
