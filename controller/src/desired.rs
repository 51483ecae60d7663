//! The desired state: which revision each device should hold, and what it is known to hold.

pub mod agent_settings;
mod assignment;
pub mod devices;
pub mod layout;
pub mod links;
pub mod revision;
pub mod rounds;

use std::sync::Arc;
use std::time::Duration;

use quench_api::v1::Device;
use quench_yaml::names;

pub use self::assignment::Assignment;
use self::devices::{DeviceHandle, has_revision};
use self::layout::Layout;
use self::revision::Revision;
use crate::store::progress::RolloutProgress;

/// The revision that each device should hold. A value never changes: each commit publishes a new
/// one, and the tasks of the switches and the agents watch for that.
pub struct DesiredState {
    pub current: Arc<Revision>,
    /// The rollout that runs, or else the last one.
    pub rollout: Option<RolloutProgress>,
    /// During a rollout, the revision that the devices of later stages keep. It has the same layout
    /// as `current`.
    pub previous: Option<Arc<Revision>>,
    /// For each switch, whether the rollout has reached it.
    reached: Vec<bool>,
}

impl DesiredState {
    pub fn new(
        current: Arc<Revision>,
        rollout: Option<RolloutProgress>,
        previous: Option<Arc<Revision>>,
    ) -> Self {
        let running = rollout.as_ref().filter(|rollout| rollout.is_running());
        let mut reached = vec![false; current.layout.switches.len()];
        for name in running.iter().flat_map(|rollout| rollout.reached()) {
            current.layout.switch_index.get(name).into_iter().for_each(|&at| reached[at] = true);
        }
        Self { previous: previous.filter(|_| running.is_some()), current, rollout, reached }
    }

    /// Gives the same revisions with their rollout at another point.
    pub fn with_progress(&self, progress: RolloutProgress) -> Self {
        Self::new(self.current.clone(), Some(progress), self.previous.clone())
    }

    pub fn layout(&self) -> &Arc<Layout> {
        &self.current.layout
    }

    /// Gives the rollout that runs. A held rollout counts as running, because it has not ended.
    pub fn running(&self) -> Option<&RolloutProgress> {
        self.rollout.as_ref().filter(|rollout| rollout.is_running())
    }

    /// Gives the warning for operators while some devices have no policy from this controller.
    pub fn no_policy_warning(&self) -> Option<String> {
        if self.previous.as_ref().is_some_and(|previous| previous.no_policy.is_some()) {
            return Some(format!(
                "the controller had no policy before this rollout, so it cannot bring one back: if \
                 the rollout is undone, the devices that it has reached get {}",
                self.layout().without_policy()
            ));
        }
        let cleared = &self.current.no_policy.as_ref()?.cleared;
        let exception = match cleared.is_empty() {
            true => String::new(),
            false => format!(
                ", but for {}, which an undone rollout left with {}",
                names::list(cleared),
                self.layout().without_policy()
            ),
        };
        Some(format!(
            "the controller has no policy, so it leaves the congestion settings of switches and \
             agents as it finds them{exception}; give it one with `quench policy apply`, or check \
             its --state"
        ))
    }

    fn choose(&self, is_reached: bool) -> &Arc<Revision> {
        self.previous.as_ref().filter(|_| !is_reached).unwrap_or(&self.current)
    }

    pub fn for_switch(&self, switch: usize) -> &Arc<Revision> {
        self.choose(self.reached[switch])
    }

    /// Gives what the switch `name` should hold now, or `None` if it is not in the fabric.
    pub fn assignment(&self, name: &str) -> Option<Assignment> {
        let index = *self.layout().switch_index.get(name)?;
        let (revision, routes) = (self.for_switch(index).clone(), self.layout().routes());
        Some(Assignment { revision, index, routes })
    }

    /// A host changes revision together with its switch, or in the last stage if it has no switch.
    pub fn for_host(&self, host: usize) -> &Arc<Revision> {
        match self.layout().host_switches[host] {
            Some(switch) => self.for_switch(switch),
            None => self.choose(self.running().is_some_and(RolloutProgress::is_at_last_stage)),
        }
    }

    /// Gives the switches and then the hosts, each with the number of the revision that it should
    /// hold.
    fn handles(&self) -> impl Iterator<Item = (&DeviceHandle, u64)> + Send {
        let Layout { switches, hosts, .. } = &**self.layout();
        let switch = |at: usize| (&switches[at].device, self.for_switch(at).number);
        let host = |at: usize| (&hosts[at].device, self.for_host(at).number);
        (0..switches.len()).map(switch).chain((0..hosts.len()).map(host))
    }

    pub fn devices(&self) -> impl Iterator<Item = Device> {
        self.handles().map(|(handle, wanted_revision)| Device {
            wanted_revision,
            ..handle.0.borrow().clone()
        })
    }

    /// Waits up to `timeout` for the devices, and gives those that do not hold their revision by
    /// then.
    pub async fn unconfirmed(&self, timeout: Duration) -> Vec<Device> {
        let all = async {
            for (handle, wanted) in self.handles() {
                handle.confirmed(wanted).await;
            }
        };
        let _ = tokio::time::timeout(timeout, all).await;
        self.devices().filter(|device| !has_revision(device, device.wanted_revision)).collect()
    }
}
