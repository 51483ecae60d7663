//! The task that looks after one switch.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use quench_policy::pipeline::Contents;
use quench_service::{Address, Backoff, describe};

use crate::p4runtime::Session;
use crate::state::State;
use crate::{counters, queues, reconcile};

/// How often counters are read, and a write that failed is tried again.
const PERIOD: Duration = Duration::from_secs(1);

struct Manager {
    state: Arc<State>,
    index: usize,
    counters: counters::Reader,
    backoff: Backoff,
}

pub async fn manage(state: Arc<State>, index: usize) -> Result<()> {
    let (counters, backoff) = Default::default();
    let mut manager = Manager { state, index, counters, backoff };
    loop {
        let Err(error) = manager.connect().await;
        manager.state.update(index, |device| {
            (device.connected, device.revision, device.error) = (false, 0, describe(&error));
        });
        manager.backoff.wait().await;
    }
}

impl Manager {
    async fn connect(&mut self) -> Result<Infallible> {
        let (state, index) = (self.state.clone(), self.index);
        let switch = &state.fabric.switches[index];
        let address = Address::Tcp(switch.address.clone());
        let channel = quench_service::channel(&address, switch.netns.as_deref(), false).await?;
        let on_backup = || {
            let waiting = "another controller is the primary; this one waits for it to leave";
            state.update(index, |device| device.error = waiting.into());
        };
        let (mut session, mut election) =
            Session::open(channel.clone(), switch.device_id, on_backup).await?;
        let serve = async {
            queues::configure(switch, channel, state.fabric.packet_size).await?;
            if reconcile::pipeline(&mut session).await? {
                tracing::info!("{} got the pipeline", switch.name);
                self.counters = counters::Reader::default();
            }
            self.backoff = Backoff::default();
            self.follow(&mut session).await
        };
        tokio::select! {
            ended = serve => ended,
            reason = election.lost() => Err(reason),
        }
    }

    async fn follow(&mut self, session: &mut Session) -> Result<Infallible> {
        let (state, index) = (&*self.state, self.index);
        let (switch, packet_size) = (&state.fabric.switches[index], state.fabric.packet_size);
        let telemetry = &state.telemetry[index];
        let mut revisions = state.revision.subscribe();
        let mut held = 0;
        loop {
            let revision = revisions.borrow_and_update().clone();
            if revision.number != held {
                let plan = &revision.plan.switches[index];
                let contents = Contents::new(plan, &state.forwarding[index], packet_size);
                let written = reconcile::contents(session, &contents).await;
                held = if written.is_ok() { revision.number } else { held };
                let error = written.err().map(|error| describe(&error)).unwrap_or_default();
                state.update(index, |d| (d.connected, d.revision, d.error) = (true, held, error));
            }
            let counters = self.counters.read(session, switch, packet_size, || state.now()).await?;
            telemetry.latest.send_replace(Some(counters));
            tokio::select! {
                _ = revisions.changed() => {}
                () = telemetry.wanted.notified() => {}
                () = tokio::time::sleep(PERIOD) => {}
            }
        }
    }
}
