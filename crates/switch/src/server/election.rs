//! Client arbitration. As on bmv2, the live stream with the highest election id is the primary.

use std::collections::BTreeMap;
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
    clients: Mutex<BTreeMap<u128, Client>>,
}

pub fn check_device(own: u64, asked: u64) -> Result<(), Status> {
    if own != asked {
        return Err(Status::not_found(format!("this is device {own}, and not device {asked}")));
    }
    Ok(())
}

fn primary(clients: &BTreeMap<u128, Client>) -> Option<u128> {
    clients.keys().next_back().copied()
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

    fn clients(&self) -> MutexGuard<'_, BTreeMap<u128, Client>> {
        self.clients.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Lets only the primary write.
    pub fn authorize(&self, device_id: u64, election_id: Option<Uint128>) -> Result<(), Status> {
        check_device(self.device_id, device_id)?;
        self.check_primary(Some(election_id.unwrap_or_default().into()))
    }

    pub fn check_primary(&self, id: Option<u128>) -> Result<(), Status> {
        if id.is_none() || primary(&self.clients()) != id {
            return Err(Status::permission_denied("only the primary client may write"));
        }
        Ok(())
    }

    pub fn tell_primary(&self, update: Update) {
        if let Some(client) = self.clients().values().next_back() {
            offer(client, update);
        }
    }

    /// Moves a client from one id to another. Everyone hears of a new primary.
    pub fn reseat(
        &self,
        client: &Client,
        from: Option<u128>,
        to: Option<u128>,
    ) -> Result<(), Status> {
        let mut clients = self.clients();
        if to != from && to.is_some_and(|id| clients.contains_key(&id)) {
            return Err(Status::invalid_argument("another client has this election id"));
        }
        let before = primary(&clients);
        from.and_then(|id| clients.remove(&id));
        clients.extend(to.map(|id| (id, client.clone())));
        let leader = primary(&clients);
        for (&id, client) in clients.iter().filter(|(id, _)| leader != before || Some(**id) == to) {
            let code = if Some(id) == leader { Code::Ok } else { Code::AlreadyExists };
            let update = Update::Arbitration(MasterArbitrationUpdate {
                device_id: self.device_id,
                election_id: leader.map(Into::into),
                status: Some(rpc::Status { code: code.into(), ..Default::default() }),
            });
            let _ = client.try_send(Ok(StreamMessageResponse { update: Some(update) }));
        }
        Ok(())
    }
}
