//! Drains a switch or a link, and ends a drain. Each is stored before the routes change.

use std::sync::Arc;

use jiff::Timestamp;
use quench_fabric::{Fabric, LinkSet, Pipeline, Port, Switch};
use quench_yaml::{names, printable};
use tonic::Status;

use super::LeaderState;
use super::changes::{ChangeRequest, caller_name};
use super::errors::store_error;
use crate::desired::layout::Layout;
use crate::desired::links::{LinkTable, drained_links};
use crate::store::links::{Drain, DrainTarget};

fn find<'a>(fabric: &'a Fabric, text: &str) -> Result<(&'a Switch, Option<&'a Port>), Status> {
    let unknown = |(cause, fix)| Status::not_found(printable(&format!("{cause}; {fix}"), 600));
    fabric.find(text).map_err(unknown)
}

fn target_of(switch: &Switch, port: Option<&Port>) -> DrainTarget {
    DrainTarget { switch: switch.name.clone(), port: port.map(|port| port.id) }
}

/// Says why traffic cannot leave a switch or a port, if the fabric alone shows that.
fn obstacle(fabric: &Fabric, switch: &Switch, port: Option<&Port>) -> Option<String> {
    let Some(port) = port else {
        let edges = Vec::from_iter(switch.edge_ports(fabric.forwarding));
        let hosts = Vec::from_iter(edges.iter().filter_map(|port| port.host()).map(String::from));
        let ids = Vec::from_iter(edges.iter().map(|port| u32::from(port.id)));
        return match (&hosts[..], &ids[..]) {
            (_, []) => None,
            ([], _) => Some(format!(
                "it would cut off any hosts on {}, for which the fabric gives no `peer`; drain its \
                 links one by one, or take those ports out of the fabric",
                names::ports(&ids)
            )),
            _ => Some(format!(
                "it would cut off {}; drain one of its links, as SWITCH:PORT",
                names::list(&hosts)
            )),
        };
    };
    match (port.host(), &port.peer) {
        (Some(host), _) => {
            Some(format!("it would cut off {host}, whose addresses have no other link"))
        }
        (None, None) => Some("it leads to no switch of the fabric; name a port that does".into()),
        (None, Some(_)) => None,
    }
}

/// Says why the links of `target` cannot go out of use, beside those that `table` avoids.
fn conflict(layout: &Layout, table: &LinkTable, target: &DrainTarget) -> Option<String> {
    let (fabric, added) = (&layout.fabric, drained_links(&layout.fabric, [target]));
    let before = table.drained(fabric);
    let is_external = |switch: &Switch| switch.pipeline == Pipeline::External;
    let unmoved = fabric.switches.iter().any(is_external).then(|| {
        let [from, to] = [&before, &(&before | &added)].map(|it| table.avoided_with(fabric, it));
        fabric.without(&to).transition_from(Some(fabric.without(&from))).unmoved
    });
    let ends =
        added.iter().flat_map(|link| link.ends()).map(|end| layout.switch_index[&end.switch]);
    let switches = ends.chain(unmoved.unwrap_or_default()).map(|at| &fabric.switches[at]);
    // The switch that is drained whole gets no traffic, so its own tables do not matter.
    let mut must_move = switches.filter(|it| target.port.is_some() || it.name != target.switch);
    if let Some(Switch { name, target, .. }) = must_move.find(|switch| is_external(switch)) {
        if target.is_fixed_function {
            return Some(format!(
                "{name} does its own routing, which Quench never changes; move its traffic there"
            ));
        }
        return Some(format!(
            "{name} has `pipeline: external`, so Quench cannot move its traffic; do that with the \
             controller of its program"
        ));
    }
    let needed = |drained: LinkSet| {
        let mut needed = &drained - &table.avoided_with(fabric, &drained);
        needed.retain(|link| !table.health(link).state().is_failed());
        needed
    };
    let (after, before) = (needed(&before | &added), needed(before));
    let last = after.intersection(&added).chain(after.difference(&before)).next()?;
    Some(format!(
        "it would cut hosts off, as {last} would be their only working path; first undrain or mend \
         another link"
    ))
}

/// Each of these gives what `text` names, and whether anything changed. They must not be cancelled
/// halfway.
impl LeaderState {
    pub async fn drain(
        &self,
        text: &str,
        request: ChangeRequest,
    ) -> Result<(DrainTarget, bool), Status> {
        let _commit_lock = self.commit_lock.lock().await;
        let layout = self.base(&request)?.layout().clone();
        let (switch, port) = find(&layout.fabric, text)?;
        let (target, mut drains) = (target_of(switch, port), layout.links.borrow().drains.clone());
        if drains.iter().any(|drain| drain.target == target) {
            return Ok((target, false));
        }
        let refusal = obstacle(&layout.fabric, switch, port)
            .or_else(|| conflict(&layout, &layout.links.borrow(), &target));
        if let Some(why) = refusal {
            return Err(Status::failed_precondition(format!("{target} cannot be drained: {why}")));
        }
        let ChangeRequest { user, author, message, .. } = request;
        let log_line = format!("{} drained {target}: {message:?}", caller_name(&user, &author));
        drains.push(Drain {
            target: target.clone(),
            time: Timestamp::now(),
            user,
            author,
            message,
        });
        self.commit_drains(&layout, drains, log_line).await.map(|()| (target, true))
    }

    /// A link can be undrained by either end. A drain can be ended by its name even after its
    /// switch has left the fabric.
    pub async fn undrain(
        &self,
        text: &str,
        request: ChangeRequest,
    ) -> Result<(DrainTarget, bool), Status> {
        let _commit_lock = self.commit_lock.lock().await;
        let layout = self.base(&request)?.layout().clone();
        let (fabric, mut drains) = (&layout.fabric, layout.links.borrow().drains.clone());
        let target = match drains.iter().find(|drain| drain.target.to_string() == text) {
            Some(drain) => drain.target.clone(),
            None => find(fabric, text).map(|(switch, port)| target_of(switch, port))?,
        };
        let links = drained_links(fabric, [&target]);
        let covers_link = |drain: &Drain| {
            target.port.is_some() && !drained_links(fabric, [&drain.target]).is_disjoint(&links)
        };
        let before = drains.len();
        drains.retain(|it| it.target != target && !(it.target.port.is_some() && covers_link(it)));
        if drains.len() == before {
            return match drains.iter().find(|drain| covers_link(drain)) {
                Some(Drain { target: whole, .. }) => Err(Status::failed_precondition(format!(
                    "{target} is out of use because all of {whole} is drained; undrain {whole}"
                ))),
                None => Ok((target, false)),
            };
        }
        let who = caller_name(&request.user, &request.author);
        let log_line = format!("{who} undrained {target}: {:?}", request.message);
        self.commit_drains(&layout, drains, log_line).await.map(|()| (target, true))
    }

    async fn commit_drains(
        &self,
        layout: &Layout,
        drains: Vec<Drain>,
        log_line: String,
    ) -> Result<(), Status> {
        self.history.set_drains(&drains).await.map_err(store_error)?;
        tracing::info!("{log_line}");
        layout.links.send_modify(|links| links.drains = drains);
        Ok(())
    }

    /// Waits until the switches hold routes that avoid just what the link table asks for.
    pub async fn routes_settled(&self) {
        loop {
            let layout = self.desired().layout().clone();
            let changed = self.links_or_routes_change(&layout);
            let (held, wanted) = (layout.routes(), layout.links.borrow().avoided(&layout.fabric));
            if held.round().is_none() && held.change.avoided == wanted {
                return;
            }
            changed.await;
        }
    }

    /// Gives a future that ends with the first change after this call.
    pub fn links_or_routes_change(&self, layout: &Arc<Layout>) -> impl Future<Output = ()> {
        let (mut routes, mut links) = (layout.routes.subscribe(), layout.links.subscribe());
        async move {
            tokio::select! {
                _ = routes.changed() => {}
                _ = links.changed() => {}
                () = self.fabric_replaced(layout) => {}
            }
        }
    }
}
