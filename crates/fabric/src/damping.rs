//! Whether a link may carry traffic, given what its probes have shown. A link that flaps is held
//! down for longer each time, so that routes do not flap with it.

use quench_units::Time;

/// How long a link must work again after its first failure.
const MIN_HOLD: Time = Time::from_secs(1);
const MAX_HOLD: Time = Time::from_secs(30);
/// A link that has been up for this long has its earlier failures forgotten.
const STABLE_AFTER: Time = Time::from_secs(60);

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum LinkState {
    /// No probe has shown anything yet, and the link is used.
    #[default]
    Unknown,
    Up,
    Down,
    /// The link works again, but has not yet done so for its hold time.
    Recovering,
}

impl LinkState {
    /// Whether traffic should avoid the link.
    pub fn is_failed(self) -> bool {
        match self {
            Self::Unknown | Self::Up => false,
            Self::Down | Self::Recovering => true,
        }
    }
}

#[derive(Debug, Clone, Copy, Default)]
pub struct LinkHealth {
    state: LinkState,
    since: Time,
    /// It is 0 until the link has failed after being up, so a switch that starts late is used at once.
    hold: Time,
}

impl LinkHealth {
    pub fn state(&self) -> LinkState {
        self.state
    }

    /// When the link entered its state.
    pub fn since(&self) -> Time {
        self.since
    }

    /// How long the link must work before it is up again.
    pub fn hold(&self) -> Time {
        self.hold
    }

    /// Records that one end of the link receives nothing.
    pub fn on_silence(&mut self, now: Time) {
        match self.state {
            LinkState::Down => return,
            LinkState::Up if now - self.since >= STABLE_AFTER => self.hold = MIN_HOLD,
            LinkState::Up => self.hold = (self.hold + self.hold).clamp(MIN_HOLD, MAX_HOLD),
            LinkState::Unknown | LinkState::Recovering => {}
        }
        (self.state, self.since) = (LinkState::Down, now);
    }

    /// Records that a probe has crossed the link in both directions.
    pub fn on_echo(&mut self, now: Time) {
        match self.state {
            LinkState::Up => return,
            LinkState::Unknown | LinkState::Down => {
                (self.state, self.since) = (LinkState::Recovering, now);
            }
            LinkState::Recovering => {}
        }
        if now - self.since >= self.hold {
            (self.state, self.since) = (LinkState::Up, now);
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    /// Fails the link at `second`, and gives the whole seconds of echoes that bring it up again.
    fn seconds_to_return(link: &mut LinkHealth, second: &mut u64) -> u64 {
        link.on_silence(Time::from_secs(*second));
        let is_up = |later: &u64| {
            link.on_echo(Time::from_secs(*second + later));
            link.state() == LinkState::Up
        };
        let waited = (0..100).find(is_up).unwrap();
        *second += waited;
        waited
    }

    #[test]
    fn the_hold_doubles_up_to_30_s_and_a_stable_minute_resets_it() {
        let (mut link, mut second) = (LinkHealth::default(), 0);
        let holds = [(); 8].map(|()| seconds_to_return(&mut link, &mut second));
        assert_eq!(holds, [0, 1, 2, 4, 8, 16, 30, 30]);
        second += 59;
        assert_eq!(seconds_to_return(&mut link, &mut second), 30);
        second += 60;
        assert_eq!(seconds_to_return(&mut link, &mut second), 1);
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: RngSeed::Fixed(1),
            failure_persistence: None,
            ..ProptestConfig::default()
        })]

        /// The link works and fails in turn, for spans in tenths of a second.
        #[test]
        fn a_link_fails_at_once_and_returns_ever_more_slowly(
            spans in prop::collection::vec(prop_oneof![1..30u64, 1..400u64], 1..60),
        ) {
            let (mut link, mut now, mut returns) = (LinkHealth::default(), Time(0), Vec::new());
            link.on_echo(now);
            for (span, works) in spans.into_iter().zip([false, true].into_iter().cycle()) {
                let began = now;
                for _ in 0..span {
                    let was = link.state();
                    if works { link.on_echo(now) } else { link.on_silence(now) }
                    prop_assert_eq!(link.state() == LinkState::Down, !works);
                    if link.state() == LinkState::Up && was != LinkState::Up {
                        returns.push(now - began);
                    }
                    prop_assert!(!works || now - began < MAX_HOLD || link.state() == LinkState::Up);
                    now = now + Time::from_millis(100);
                }
            }
            // No span lasts a minute, so no failure is forgotten.
            let expected = (0..returns.len()).map(|at| Time::from_secs((1 << at).min(30)));
            prop_assert_eq!(&returns, &Vec::from_iter(expected));
        }
    }
}
