//! Client arbitration. As on bmv2, the live stream with the highest election id is the primary.
//!
//! A client without an election id is never the primary (P4Runtime, "Unset Election ID"). An id of
//! 0 is a valid id.

use std::ops::Range;
use std::sync::{Mutex, MutexGuard, PoisonError};

use p4runtime_proto::google::rpc;
use p4runtime_proto::v1::stream_message_response::Update;
use p4runtime_proto::v1::{MasterArbitrationUpdate, StreamMessageResponse, Uint128};
use tokio::sync::mpsc;
use tonic::{Code, Status};

/// The capacity of each client's outgoing queue. Further messages are dropped while it is full.
pub const QUEUE_CAPACITY: usize = 1024;
/// This many places in that queue are reserved for arbitration updates.
const RESERVED: usize = 64;

type Client = mpsc::Sender<Result<StreamMessageResponse, Status>>;

pub struct Arbiter {
    device_id: u64,
    clients: Mutex<Clients>,
}

#[derive(Default)]
struct Clients {
    /// The clients, sorted by election id. Those without an id come first.
    live: Vec<(Option<u128>, Client)>,
    /// The highest election id that any client has ever had.
    highest: Option<u128>,
}

impl Clients {
    fn primary(&self) -> Option<u128> {
        self.live.last()?.0
    }

    fn remove(&mut self, client: &Client) {
        self.live.retain(|(_, other)| !other.same_channel(client));
    }
}

pub fn check_device(own: u64, requested: u64) -> Result<(), Status> {
    if own != requested {
        return Err(Status::not_found(format!("this is device {own}, and not device {requested}")));
    }
    Ok(())
}

/// Sends a message other than an arbitration update, or drops it if the client's queue is full.
pub fn send_or_drop(client: &Client, update: Update) {
    if client.capacity() > RESERVED {
        let _ = client.try_send(Ok(StreamMessageResponse { update: Some(update) }));
    }
}

impl Arbiter {
    pub fn new(device_id: u64) -> Self {
        Self { device_id, clients: Mutex::default() }
    }

    fn clients(&self) -> MutexGuard<'_, Clients> {
        self.clients.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Fails unless the request is for this device and comes from the primary.
    pub fn authorize(&self, device_id: u64, election_id: Option<Uint128>) -> Result<(), Status> {
        check_device(self.device_id, device_id)?;
        self.check_primary(election_id.map(u128::from))
    }

    pub fn check_primary(&self, id: Option<u128>) -> Result<(), Status> {
        if id.is_none() || self.clients().primary() != id {
            return Err(Status::permission_denied("only the primary client may write"));
        }
        Ok(())
    }

    pub fn send_to_primary(&self, update: Update) {
        if let Some((Some(_), client)) = self.clients().live.last() {
            send_or_drop(client, update);
        }
    }

    /// Adds a client or changes its election id, and notifies the clients that this affects.
    pub fn arbitrate(&self, client: &Client, id: Option<u128>) -> Result<(), Status> {
        let mut clients = self.clients();
        let is_duplicate = |(held, other): &(_, Client)| *held == id && !other.same_channel(client);
        if id.is_some() && clients.live.iter().any(is_duplicate) {
            return Err(Status::invalid_argument("another client has this election id"));
        }
        let before = clients.primary();
        clients.remove(client);
        let place = clients.live.partition_point(|(held, _)| *held <= id);
        clients.live.insert(place, (id, client.clone()));
        clients.highest = clients.highest.max(id);
        let recipients =
            if clients.primary() == before { place..place + 1 } else { 0..clients.live.len() };
        self.notify(&clients, recipients);
        Ok(())
    }

    pub fn leave(&self, client: &Client) {
        let mut clients = self.clients();
        let before = clients.primary();
        clients.remove(client);
        if clients.primary() != before {
            self.notify(&clients, 0..clients.live.len());
        }
    }

    /// Tells the live clients in `recipients` whether each is the primary or a backup.
    fn notify(&self, clients: &Clients, recipients: Range<usize>) {
        let primary = clients.primary();
        for (id, client) in &clients.live[recipients] {
            let code = match primary {
                None => Code::NotFound,
                Some(_) if *id == primary => Code::Ok,
                Some(_) => Code::AlreadyExists,
            };
            let update = Update::Arbitration(MasterArbitrationUpdate {
                device_id: self.device_id,
                election_id: primary.or(clients.highest).map(Into::into),
                status: Some(rpc::Status { code: code.into(), ..Default::default() }),
            });
            let _ = client.try_send(Ok(StreamMessageResponse { update: Some(update) }));
        }
    }
}
