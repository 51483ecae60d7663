//! Reads the keys that shape a run's results.

use quench_units::{Bytes, Time};
use quench_yaml::document::Item;
use quench_yaml::kinds::TIME;
use serde::Serialize;

pub const MAX_SIZE_BINS: usize = 50;

/// A member of the family of simulators that descend from HPCC's.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Dialect {
    Hpcc,
    Conweave,
}

quench_yaml::mapping! {
    /// Makes `quench sim --out` also write `fct.txt` and `pfc.txt`, as HPCC's simulator does.
    #[derive(Debug, Clone, Copy, PartialEq, Eq)]
    pub struct HpccOutput {
        /// `fct.txt` names hosts by address for `hpcc` (the default), and by number for `conweave`.
        dialect: Dialect = [("hpcc", Dialect::Hpcc), ("conweave", Dialect::Conweave)], default Dialect::Hpcc;
        /// This is added to every time in the two files. The default is 0 s.
        time_offset: Time = TIME, default Time(0);
    }
}

/// Reads the largest size of each bin, and sorts them.
pub(super) fn size_bins(list: Item<'_>) -> Option<Vec<Bytes>> {
    let items = Vec::from_iter(list.items().into_iter().flat_map(Item::split_at_commas));
    if !(1..=MAX_SIZE_BINS).contains(&items.len()) {
        let cause = format!("there are {} sizes", items.len());
        return list.refuse(cause, format!("give 1 to {MAX_SIZE_BINS}, such as `[10 KB, 1 MB]`"));
    }
    let sizes = Vec::from_iter(items.into_iter().map(|it| it.within(Bytes(1)..=Bytes(u64::MAX))));
    let mut sizes = sizes.into_iter().collect::<Option<Vec<_>>>()?;
    sizes.sort_unstable();
    sizes.dedup();
    Some(sizes)
}
