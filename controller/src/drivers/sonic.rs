//! The driver of a SONiC switch. It reads the QoS tables of CONFIG_DB over gNMI, and writes their
//! difference from the plan in one Set, which the switch validates, applies and saves.

mod client;
mod counters;

use std::collections::BTreeSet;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use quench_fabric::Switch;
use quench_targets::sonic::{
    self, ALLOW_PORT_FLAPS, Ledger, Operation, Reconciliation, Tables, Wanted, patch,
};
use tokio::time::Instant;

pub use self::client::WRITE_TIMEOUT;
use self::client::{Client, Failure};
use self::counters::Counters;
use super::{
    Connected, Connection, DriverContext, ReconcileReport, ReconcileRequest, SwitchDriver,
};
use crate::counters::Reading;
use crate::desired::Assignment;
use crate::desired::links::Unwatched;

/// Each Set makes the switch check its whole configuration, so one that was refused is repeated after
/// pauses that double from the first of these to the second.
const RETRY_PAUSES: [Duration; 2] = [Duration::from_secs(1), Duration::from_secs(60)];

pub fn driver(context: DriverContext) -> Box<dyn SwitchDriver> {
    Box::new(SonicDriver { context, counters: Counters::default(), unconfirmed: None })
}

struct SonicDriver {
    context: DriverContext,
    counters: Counters,
    unconfirmed: Option<UnconfirmedSet>,
}

/// A Set that failed, or got no answer. It may have been applied without being saved.
struct UnconfirmedSet {
    operations: Vec<Operation>,
    result: Tables,
    refusal: String,
    pause: Duration,
    retry_at: Instant,
}

struct SonicConnection<'a> {
    driver: &'a mut SonicDriver,
    client: Client,
    /// The switch's own MAC address, once it has been read, and its ledger as the store has it.
    mac: Option<String>,
    ledger: Ledger,
    /// The warning of the last pass.
    warning: Option<String>,
}

#[tonic::async_trait]
impl SwitchDriver for SonicDriver {
    async fn connect<'a>(&'a mut self, switch: &Switch) -> Result<Connected<'a>> {
        let client = Client::connect(&self.context, switch).await?;
        let (mac, ledger, warning) = Default::default();
        let connection = Box::new(SonicConnection { driver: self, client, mac, ledger, warning });
        Ok(Connected {
            connection,
            lost: Box::pin(std::future::pending()),
            prober: None,
            ports: None,
        })
    }

    fn unwatched(&self) -> Option<Unwatched> {
        Some(Unwatched::CarrierOnly)
    }
}

fn wanted(of: &Assignment) -> Wanted<'_> {
    Wanted::new(&of.revision.policy, &of.layout().fabric, &of.revision.plan, of.index)
}

fn count_entries(operations: &[Operation]) -> u64 {
    BTreeSet::from_iter(operations.iter().map(|it| &it.path[..it.path.len().min(2)])).len() as u64
}

impl SonicConnection<'_> {
    async fn load(&mut self, assignment: &Assignment, present: &Tables) -> Result<(), Failure> {
        let mac = present.metadata("mac").unwrap_or_default().to_lowercase();
        if self.mac.as_ref() != Some(&mac) {
            let (history, fabric) = (&self.driver.context.history, &assignment.layout().fabric);
            let stored = history.ledger(&mac, assignment.switch(), fabric).await;
            let stored = stored.context("cannot read what the switch held before");
            (self.ledger, self.mac) = (stored.map_err(Failure::Refused)?, Some(mac));
        }
        Ok(())
    }

    async fn store(&mut self, switch: &Switch, ledger: Ledger) -> Result<(), Failure> {
        if ledger != self.ledger {
            let mac = self.mac.as_deref().unwrap_or_default();
            let stored = self.driver.context.history.set_ledger(mac, switch, &ledger).await;
            stored.context("cannot store what the switch held before").map_err(Failure::Refused)?;
            self.ledger = ledger;
        }
        Ok(())
    }

    /// Brings the switch from `present` to `result`, and gives how many operations that took.
    async fn write(&mut self, present: &Tables, result: Tables) -> Result<u64, Failure> {
        let earlier = self.driver.unconfirmed.as_ref().filter(|it| it.result == result);
        let operations = match earlier.filter(|_| *present == result) {
            // Only a Set saves the configuration, and the same one does no harm.
            Some(unsaved) => unsaved.operations.clone(),
            None => patch(present, &result),
        };
        if operations.is_empty() {
            self.driver.unconfirmed = None;
            return Ok(0);
        } else if let Some(refused) = earlier.filter(|it| Instant::now() < it.retry_at) {
            return Err(Failure::Refused(anyhow!(refused.refusal.clone())));
        }
        let pause = earlier.map_or(RETRY_PAUSES[0], |it| (2 * it.pause).min(RETRY_PAUSES[1]));
        self.driver.context.lease.check().map_err(|error| Failure::Lost(error.into()))?;
        let (refusal, retry_at) = (String::new(), Instant::now());
        let set = self.driver.unconfirmed.insert(UnconfirmedSet {
            operations,
            result,
            refusal,
            pause,
            retry_at,
        });
        let (outcome, count) =
            (self.client.set(&set.operations).await, set.operations.len() as u64);
        match &outcome {
            Ok(()) => self.driver.unconfirmed = None,
            Err(Failure::Refused(error)) => {
                (set.refusal, set.retry_at) = (format!("{error:#}"), Instant::now() + pause)
            }
            Err(Failure::Lost(_)) => {}
        }
        outcome.map(|()| count)
    }

    async fn pass(
        &mut self,
        request: ReconcileRequest<'_>,
        report: &mut ReconcileReport,
    ) -> Result<(), Failure> {
        let (assignment, switch) = (request.wanted, request.wanted.switch());
        self.client.log_in(&self.driver.context, switch).await.map_err(Failure::Refused)?;
        let mut present = self.client.config(counters::FLEX_COUNTER_TABLE).await?;
        let mut warnings = Vec::from_iter(self.driver.counters.configure(&mut present));
        report.warning = warnings.first().cloned();
        if !assignment.has_policy() {
            return Ok(());
        }
        self.load(assignment, &present).await?;
        let reconcile = |of| {
            self.ledger
                .reconcile(wanted(of), &present)
                .map_err(|cause| Failure::Refused(anyhow!(cause)))
        };
        let Reconciliation { tables, before_writing, after_writing, warnings: more } =
            reconcile(assignment)?;
        report.drift = match request.applied.as_ref() {
            None => 0,
            Some(applied) if applied.revision.number == assignment.revision.number => {
                count_entries(&patch(&present, &tables))
            }
            Some(applied) => {
                reconcile(applied).map_or(0, |it| count_entries(&patch(&present, &it.tables)))
            }
        };
        warnings.extend(more.into_iter().chain(sonic::pool_warning(&present, &tables)));
        report.warning = (!warnings.is_empty()).then(|| warnings.join("; "));
        request.applied.take();
        let may_flap = switch.target.is_true(ALLOW_PORT_FLAPS);
        if let Some(flaps) = sonic::port_flaps(&present, &tables).filter(|_| !may_flap) {
            return Err(Failure::Refused(anyhow!(
                "{flaps}; move their traffic away, and give the switch `{ALLOW_PORT_FLAPS}: true`"
            )));
        }
        self.store(switch, before_writing).await?;
        report.writes = self.write(&present, tables).await?;
        self.store(switch, after_writing).await
    }
}

#[tonic::async_trait]
impl Connection for SonicConnection<'_> {
    async fn reconcile(&mut self, request: ReconcileRequest<'_>) -> Result<ReconcileReport> {
        let mut report = ReconcileReport::without_writes(Ok(()));
        // A change of routes asks nothing of this switch.
        let revision = request.wanted.revision.number;
        if request.is_sweep
            || request.applied.as_ref().is_none_or(|it| it.revision.number != revision)
        {
            report.settings = Failure::split(self.pass(request, &mut report).await)?;
            self.warning = report.warning;
        }
        Ok(ReconcileReport { warning: self.warning.clone(), ..report })
    }

    async fn read_counters(&mut self, assignment: &Assignment) -> Result<Option<Reading>> {
        let SonicDriver { context, counters, .. } = &mut *self.driver;
        let reading = Failure::split(counters.read(&self.client, assignment, context.now()).await)?;
        counters.set_error(reading.as_ref().err());
        Ok(reading.ok())
    }

    async fn needs_sweep(&mut self) -> bool {
        self.driver.counters.has_new_error()
    }
}
