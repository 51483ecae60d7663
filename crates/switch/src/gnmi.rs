//! Serves the state of the ports over gNMI, in OpenConfig's model of interfaces. Controllers that
//! were written for Stratum learn a switch's ports in this way.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use p4runtime_proto::gnmi::g_nmi_server::GNmi;
use p4runtime_proto::gnmi::subscription_list::Mode;
use p4runtime_proto::gnmi::typed_value::Value;
use p4runtime_proto::gnmi::{
    CapabilityRequest, CapabilityResponse, Encoding, GetRequest, GetResponse, ModelData,
    Notification, Path, PathElem, SetRequest, SetResponse, SubscribeRequest, SubscribeResponse,
    Subscription, SubscriptionList, SubscriptionMode, TypedValue, Update, subscribe_request,
    subscribe_response,
};
use quench_linux::clock;
use tokio::sync::mpsc;
use tokio::time::Instant;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Response, Status, Streaming};

use crate::ports::PortTable;

/// The leaves below `/interfaces/interface[name=NAME]/state`.
const LEAVES: [&str; 7] =
    ["name", "id", "ifindex", "oper-status", "mtu", "counters/in-pkts", "counters/out-pkts"];

/// The shortest sample interval. Stratum's clients ask for far less, as they count in milliseconds.
const MIN_INTERVAL: Duration = Duration::from_secs(1);
const MAX_GET_PATHS: usize = 64;
const MAX_SUBSCRIPTIONS: usize = 1024;

/// The name of an interface, and one of [`LEAVES`].
type Leaf = (String, &'static str);
type Values = BTreeMap<Leaf, Value>;
type Responses = mpsc::Sender<Result<SubscribeResponse, Status>>;

pub struct Gnmi(pub Arc<PortTable>);

/// The leaves that a path selects.
struct Selector {
    interface: Option<String>,
    leaves: Vec<&'static str>,
}

fn element_names(leaf: &str) -> impl Iterator<Item = &str> {
    ["interfaces", "interface", "state"].into_iter().chain(leaf.split('/'))
}

impl Selector {
    fn new(prefix: &Option<Path>, path: Option<&Path>) -> Result<Self, Status> {
        let elements = Vec::from_iter(prefix.iter().chain(path).flat_map(|path| &path.elem));
        let is_below = |leaf: &&str| {
            let mut own = element_names(leaf);
            elements.iter().all(|it| own.next().is_some_and(|own| [own, "*"].contains(&&*it.name)))
        };
        let leaves = Vec::from_iter(LEAVES.into_iter().filter(is_below));
        if leaves.is_empty() {
            let served = LEAVES.join(", ");
            let text = format!("below /interfaces/interface/state the switch serves only {served}");
            return Err(Status::unimplemented(text));
        }
        let interface = elements.get(1).and_then(|element| element.key.get("name"));
        Ok(Self { interface: interface.filter(|name| *name != "*").cloned(), leaves })
    }

    fn selects(&self, (interface, leaf): &Leaf) -> bool {
        self.interface.as_ref().is_none_or(|own| own == interface) && self.leaves.contains(leaf)
    }
}

fn path((interface, leaf): &Leaf) -> Path {
    let element = |name: &str| PathElem { name: name.into(), key: BTreeMap::new() };
    let mut elem = Vec::from_iter(element_names(leaf).map(element));
    elem[1].key.insert("name".into(), interface.clone());
    Path { elem, ..Path::default() }
}

fn notification<'a>(
    updated: impl Iterator<Item = (&'a Leaf, &'a Value)>,
    delete: Vec<Path>,
) -> Notification {
    let update = |(leaf, value): (&Leaf, &Value)| Update {
        path: Some(path(leaf)),
        val: Some(TypedValue { value: Some(value.clone()) }),
    };
    let timestamp = (clock::now() + clock::wall_offset()).0 as i64;
    Notification { timestamp, update: updated.map(update).collect(), delete }
}

/// Reads every leaf. As on Stratum, `ifindex` is the port's number.
async fn read(ports: &PortTable) -> Result<Values, Status> {
    let mut values = Values::new();
    for (port, link) in ports.states().await? {
        let status = match (&link, port.up) {
            (None, _) => "NOT_PRESENT",
            (_, true) => "UP",
            (_, false) => "DOWN",
        };
        let (id, link) = (u64::from(port.id), link.unwrap_or_default());
        let own = [
            Value::StringVal(port.interface.clone()),
            Value::UintVal(id),
            Value::UintVal(id),
            Value::StringVal(status.into()),
            Value::UintVal(port.mtu.into()),
            Value::UintVal(link.received_packets),
            Value::UintVal(link.sent_packets),
        ];
        values.extend(LEAVES.map(|leaf| (port.interface.clone(), leaf)).into_iter().zip(own));
    }
    Ok(values)
}

/// One path of a subscription.
struct Subscribed {
    selector: Selector,
    sends_changes: bool,
    /// How often the leaves are sent even if they have not changed.
    interval: Option<Duration>,
    last_sent: Instant,
}

impl Subscribed {
    fn new(prefix: &Option<Path>, asked: &Subscription, now: Instant) -> Result<Self, Status> {
        let sends_changes = asked.mode() != SubscriptionMode::Sample || asked.suppress_redundant;
        let nanoseconds = match sends_changes {
            true => Some(asked.heartbeat_interval).filter(|interval| *interval != 0),
            false => Some(asked.sample_interval),
        };
        let selector = Selector::new(prefix, asked.path.as_ref())?;
        let interval = nanoseconds.map(|it| Duration::from_nanos(it).max(MIN_INTERVAL));
        Ok(Self { selector, sends_changes, interval, last_sent: now })
    }

    fn is_due(&self, now: Instant) -> bool {
        self.interval.is_some_and(|interval| now - self.last_sent >= interval)
    }
}

async fn send(client: &Responses, response: subscribe_response::Response) -> Result<(), Status> {
    let sent = client.send(Ok(SubscribeResponse { response: Some(response) })).await;
    sent.map_err(|_| Status::cancelled("the client has left"))
}

/// Serves a subscription until its client leaves.
async fn serve(
    ports: &PortTable,
    list: SubscriptionList,
    client: &Responses,
) -> Result<(), Status> {
    use subscribe_response::Response::{SyncResponse, Update};
    if list.mode() == Mode::Poll || list.subscription.len() > MAX_SUBSCRIPTIONS {
        let text = format!("subscribe with STREAM or ONCE, to at most {MAX_SUBSCRIPTIONS} paths");
        return Err(Status::unimplemented(text));
    }
    let start = Instant::now();
    let paths = list.subscription.iter().map(|asked| Subscribed::new(&list.prefix, asked, start));
    let mut paths: Vec<_> = paths.collect::<Result<_, _>>()?;
    let mut changes = ports.changes();
    let mut old = read(ports).await?;
    if !list.updates_only {
        let selected =
            old.iter().filter(|(leaf, _)| paths.iter().any(|it| it.selector.selects(leaf)));
        send(client, Update(notification(selected, Vec::new()))).await?;
    }
    send(client, SyncResponse(true)).await?;
    while list.mode() == Mode::Stream {
        // The counters change without a signal.
        tokio::select! {
            () = client.closed() => break,
            _ = tokio::time::timeout(MIN_INTERVAL, changes.changed()) => {}
        }
        let (new, now) = (read(ports).await?, Instant::now());
        let updated = new.iter().filter(|&(leaf, value)| {
            let has_changed = old.get(leaf) != Some(value);
            let mut own = paths.iter().filter(|it| it.selector.selects(leaf));
            own.any(|it| it.is_due(now) || it.sends_changes && has_changed)
        });
        let gone = old.keys().filter(|leaf| !new.contains_key(*leaf));
        let gone = gone.filter(|leaf| paths.iter().any(|it| it.selector.selects(leaf)));
        let news = notification(updated, gone.map(path).collect());
        if !news.update.is_empty() || !news.delete.is_empty() {
            send(client, Update(news)).await?;
        }
        paths.iter_mut().filter(|it| it.is_due(now)).for_each(|it| it.last_sent = now);
        old = new;
    }
    Ok(())
}

#[tonic::async_trait]
impl GNmi for Gnmi {
    type SubscribeStream = ReceiverStream<Result<SubscribeResponse, Status>>;

    async fn capabilities(
        &self,
        _: Request<CapabilityRequest>,
    ) -> Result<Response<CapabilityResponse>, Status> {
        let (name, organization) =
            ("openconfig-interfaces".into(), "OpenConfig working group".into());
        Ok(Response::new(CapabilityResponse {
            supported_models: vec![ModelData { name, organization }],
            supported_encodings: vec![Encoding::Proto.into()],
            g_nmi_version: "0.7.0".into(),
        }))
    }

    async fn get(&self, request: Request<GetRequest>) -> Result<Response<GetResponse>, Status> {
        let GetRequest { prefix, path: paths, .. } = request.into_inner();
        if paths.len() > MAX_GET_PATHS {
            return Err(Status::invalid_argument(format!("give at most {MAX_GET_PATHS} paths")));
        }
        let values = read(&self.0).await?;
        let answer = |path| {
            let selector = Selector::new(&prefix, Some(path))?;
            Ok(notification(values.iter().filter(|(leaf, _)| selector.selects(leaf)), Vec::new()))
        };
        let notification = paths.iter().map(answer).collect::<Result<_, Status>>()?;
        Ok(Response::new(GetResponse { notification }))
    }

    async fn set(&self, _: Request<SetRequest>) -> Result<Response<SetResponse>, Status> {
        Err(Status::unimplemented("the switch's ports can only be read over gNMI"))
    }

    async fn subscribe(
        &self,
        request: Request<Streaming<SubscribeRequest>>,
    ) -> Result<Response<Self::SubscribeStream>, Status> {
        let (ports, mut requests) = (self.0.clone(), request.into_inner());
        let (client, responses) = mpsc::channel(1);
        tokio::spawn(async move {
            let outcome = match requests.message().await.map(|first| first?.request) {
                Ok(Some(subscribe_request::Request::Subscribe(list))) => {
                    serve(&ports, list, &client).await
                }
                _ => Err(Status::invalid_argument("the first message must be a subscription list")),
            };
            if let Err(status) = outcome {
                let _ = client.send(Err(status)).await;
            }
        });
        Ok(Response::new(ReceiverStream::new(responses)))
    }
}
