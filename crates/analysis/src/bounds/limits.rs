//! Computes the upper and the lower bound on the mean rate of a flow.

use super::{Bounds, Group};
use crate::Utility;
use crate::numerics::solve;

impl Bounds {
    /// Returns the upper bound M of equation (7).
    pub(super) fn upper(&self) -> f64 {
        let increase = self.mean(|group| group.increase);
        let own_rise =
            self.groups.iter().map(|group| group.increase * group.rtt).fold(0.0, f64::max);
        let rise = increase * self.longest();
        let excess = |m: f64| {
            let marks = self.marking.at((m - rise).max(0.0)) * (m - own_rise).max(0.0);
            self.beta * self.utility.per_mark(m) * marks - increase
        };
        let doubling =
            (0..).map(|times| self.share * 2f64.powi(times)).take_while(|m| m.is_finite());
        match excess(self.share) < 0.0 {
            true => solve::first_root(1e-15, doubling, excess).unwrap_or(f64::MAX),
            false => self.share,
        }
    }

    /// Returns the lower bound.
    ///
    /// The paper derives it, as (12), only for proportionally fair flows with one delay. Its
    /// argument carries over if the flows of each round-trip time move together. At a minimum of
    /// the mean rate, some flow is not increasing, so the router must have seen at least a certain
    /// rate within the longest round trip. Since then, the mean has fallen no faster than the marks
    /// at the upper bound can make it fall.
    pub(super) fn lower(&self) -> f64 {
        let (upper, longest, shortest) = (self.upper(), self.longest(), self.shortest());
        let increase = self.mean(|group| group.increase);
        // A rate grows by at most its increase, which bounds a mean of rates taken at different
        // times.
        let rise = |time: &dyn Fn(f64) -> f64| self.mean(|group| group.increase * time(group.rtt));
        let max_marking = self.marking.at(upper + rise(&|rtt| (longest - rtt) / 2.0));
        // This bounds what the flows sent one round trip ago: on average, or in any one group.
        let smallest = self.groups.iter().map(|group| group.weight).fold(1.0, f64::min);
        let sent = match self.utility {
            Utility::ProportionallyFair => upper + rise(&|rtt| longest - rtt),
            Utility::TcpLike => upper / smallest,
        };
        let seen = match self.groups.len() == 1 {
            true => self.share,
            false => {
                let min_marking = increase / (self.beta * sent * self.utility.per_mark(upper));
                self.marking.inverse(min_marking) - rise(&|rtt| longest - (shortest + rtt) / 2.0)
            }
        };
        let fall = self.beta * max_marking * sent;
        let lower = match self.utility {
            Utility::ProportionallyFair => seen - longest * (fall - increase),
            Utility::TcpLike => {
                increase / fall + (seen - increase / fall) * (-fall * longest).exp()
            }
        };
        lower.min(seen).max(0.0)
    }

    fn mean(&self, of: impl Fn(&Group) -> f64) -> f64 {
        self.groups.iter().map(|group| group.weight * of(group)).sum()
    }
}
