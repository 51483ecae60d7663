//! Client arbitration. As on bmv2, the live stream with the highest election id is the primary.
//!
//! A client with no election id never is (P4Runtime, "Unset Election ID"). An id of 0 is an id.

use std::ops::Range;
use std::sync::{Mutex, MutexGuard, PoisonError};

use p4runtime_proto::google::rpc;
use p4runtime_proto::v1::stream_message_response::Update;
use p4runtime_proto::v1::{MasterArbitrationUpdate, StreamMessageResponse, Uint128};
use tokio::sync::mpsc;
use tonic::{Code, Status};

/// A client that leaves this many messages unread loses later ones.
pub const BACKLOG: usize = 1024;
/// Of those, this many places are kept for arbitration.
const RESERVED: usize = 64;

type Client = mpsc::Sender<Result<StreamMessageResponse, Status>>;

pub struct Election {
    device_id: u64,
    clients: Mutex<Clients>,
}

#[derive(Default)]
struct Clients {
    /// In the order of their election ids, so those with none come first.
    live: Vec<(Option<u128>, Client)>,
    /// The highest id that any has had.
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

pub fn check_device(own: u64, asked: u64) -> Result<(), Status> {
    if own != asked {
        return Err(Status::not_found(format!("this is device {own}, and not device {asked}")));
    }
    Ok(())
}

/// Sends anything but arbitration, if there is room.
pub fn offer(client: &Client, update: Update) {
    if client.capacity() > RESERVED {
        let _ = client.try_send(Ok(StreamMessageResponse { update: Some(update) }));
    }
}

impl Election {
    pub fn new(device_id: u64) -> Self {
        Self { device_id, clients: Mutex::default() }
    }

    fn clients(&self) -> MutexGuard<'_, Clients> {
        self.clients.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Lets only the primary write.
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

    pub fn tell_primary(&self, update: Update) {
        if let Some((Some(_), client)) = self.clients().live.last() {
            offer(client, update);
        }
    }

    /// Adds a client, or changes its id.
    pub fn bid(&self, client: &Client, id: Option<u128>) -> Result<(), Status> {
        let mut clients = self.clients();
        let is_twin = |(held, other): &(_, Client)| *held == id && !other.same_channel(client);
        if id.is_some() && clients.live.iter().any(is_twin) {
            return Err(Status::invalid_argument("another client has this election id"));
        }
        let before = clients.primary();
        clients.remove(client);
        let place = clients.live.partition_point(|(held, _)| *held <= id);
        clients.live.insert(place, (id, client.clone()));
        clients.highest = clients.highest.max(id);
        let told =
            if clients.primary() == before { place..place + 1 } else { 0..clients.live.len() };
        self.notify(&clients, told);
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

    /// Tells some of the live clients where they stand.
    fn notify(&self, clients: &Clients, told: Range<usize>) {
        let primary = clients.primary();
        for (id, client) in &clients.live[told] {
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
