//! The order in which the switches' tables change when the paths do.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use quench_units::ethernet::frame_size;
use quench_units::{Bytes, Rate, Time};

use crate::bridging::BridgedChange;
use crate::graph::Hops;
use crate::routing::RoutedChange;
use crate::{Fabric, FabricView, Forwarding, Mode, Pipeline};

/// A change from one set of paths to another, during which no packet loops or is sent to a switch
/// that is not ready for it.
///
/// The change goes in rounds, and each round changes the routes that are one hop further from their
/// home. A packet that reaches a changed route therefore meets only changed routes from there on. A
/// round begins when the switches of the previous one have finished it.
#[derive(Debug, Clone)]
pub struct Transition {
    pub rounds: Vec<Round>,
    /// The switches whose paths should change too, but whose pipelines are external.
    pub unmoved: Vec<usize>,
    /// Each switch's state at the end.
    last: Vec<Forwarding>,
}

#[derive(Debug, Clone)]
pub struct Round {
    /// The switches whose paths change in this round.
    pub switches: BTreeSet<usize>,
    /// Whether the next round should wait for the packets that are still on the old paths. A switch
    /// drops a packet that its new route would send back.
    pub needs_flush: bool,
    /// The state of each switch that changes again in a later round.
    interim: BTreeMap<usize, Forwarding>,
}

/// What one round changes. The rounds are in the order of their steps.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Step {
    /// The routes to the homes at this distance change. A switch that has lost all paths to a home
    /// keeps its old route until no other switch uses it.
    Reach(Hops),
    /// Links leave the spanning tree. They do so before any joins it, so that floods never loop.
    Prune,
    /// Links join the spanning tree.
    Graft,
}

/// The difference between two sets of paths.
pub(crate) trait Change {
    /// Gives the steps in which `switch` changes.
    fn steps(&self, switch: usize) -> BTreeSet<Step>;

    /// Adds to the `segment` of `switch` the paths that it has after `step`.
    fn after(&self, step: Step, switch: usize, segment: &mut Forwarding);
}

impl Transition {
    /// Gives the state of `switch` in a round. Any number past the last round gives the final state.
    pub fn forwarding(&self, round: usize, switch: usize) -> &Forwarding {
        self.interim(round, switch).unwrap_or(&self.last[switch])
    }

    /// Whether `switch` has its final state in this round.
    pub fn is_final(&self, round: usize, switch: usize) -> bool {
        self.interim(round, switch).is_none()
    }

    fn interim(&self, round: usize, switch: usize) -> Option<&Forwarding> {
        self.rounds.get(round)?.interim.get(&switch)
    }
}

impl FabricView<'_> {
    /// Plans the change from `earlier`. It has no rounds if the earlier paths are not known.
    pub fn transition_from(self, earlier: Option<FabricView<'_>>) -> Transition {
        let earlier = earlier.filter(|earlier| earlier.fabric.forwarding == self.fabric.forwarding);
        let planned = earlier.map(|earlier| match self.fabric.forwarding {
            Mode::Bridged => rounds(self.fabric, &BridgedChange::new(earlier, self)),
            Mode::Routed => rounds(self.fabric, &RoutedChange::new(earlier, self)),
        });
        let (rounds, unmoved) = planned.unwrap_or_default();
        Transition { rounds, unmoved, last: self.forwarding() }
    }

    /// Gives the position in `other` of each of this fabric's switches.
    pub(crate) fn positions_in(self, other: FabricView<'_>) -> Vec<Option<usize>> {
        let names: HashMap<_, _> = other.fabric.switches.iter().map(|s| &s.name).zip(0..).collect();
        self.fabric.switches.iter().map(|switch| names.get(&switch.name).copied()).collect()
    }
}

/// Gives the rounds, and the external switches that they leave out.
fn rounds(fabric: &Fabric, change: &impl Change) -> (Vec<Round>, Vec<usize>) {
    let (switches, segments) = (0..fabric.switches.len(), fabric.segments());
    let mut steps = Vec::from_iter(switches.clone().map(|switch| change.steps(switch)));
    let is_unmoved =
        |&at: &usize| fabric.switches[at].pipeline == Pipeline::External && !steps[at].is_empty();
    let unmoved = Vec::from_iter(switches.clone().filter(is_unmoved));
    unmoved.iter().for_each(|&switch| steps[switch].clear());
    let round = |step: Step| {
        let interim = |switch: usize| {
            let mut forwarding = segments[switch].clone();
            change.after(step, switch, &mut forwarding);
            (switch, forwarding)
        };
        let changes_later = |&switch: &usize| steps[switch].last() > Some(&step);
        Round {
            switches: switches.clone().filter(|&switch| steps[switch].contains(&step)).collect(),
            // Floods are lost while the tree is in pieces.
            needs_flush: step != Step::Prune,
            interim: switches.clone().filter(changes_later).map(interim).collect(),
        }
    };
    let in_order = BTreeSet::from_iter(steps.iter().flatten().copied());
    (in_order.into_iter().map(round).collect(), unmoved)
}

impl Fabric {
    /// Gives the longest time that a packet can take from one switch to the next, behind a full
    /// queue. `slowest` gives the rate of a port's slowest queue, by the positions of its switch and
    /// of the port, if that is not the port's own rate.
    pub fn flush_time(&self, slowest: impl Fn(usize, usize) -> Option<Rate>) -> Time {
        let times = self.switches.iter().enumerate().flat_map(|(at, switch)| {
            let (slowest, ports) = (&slowest, switch.ports.iter().enumerate());
            ports.filter(|(_, port)| port.is_trunk()).map(move |(position, port)| {
                let backlog = Bytes(frame_size(self.packet_size).0 * port.buffer.0);
                let rate = slowest(at, position).or(port.rate);
                rate.map_or(Time(0), |rate| rate.time_for(backlog)) + port.delay.unwrap_or_default()
            })
        });
        times.max().unwrap_or_default()
    }
}
