//! Serves each client's `StreamChannel`: arbitration, packet I/O and digests.

use std::sync::Arc;

use p4runtime_proto::v1::stream_error::Details;
use p4runtime_proto::v1::stream_message_request::Update as Request;
use p4runtime_proto::v1::stream_message_response::Update;
use p4runtime_proto::v1::{
    DigestListAckError, PacketOutError, StreamError, StreamMessageRequest, StreamMessageResponse,
};
use quench_dataplane::Digest;
use quench_linux::clock;
use quench_service::{Caller, Need};
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Status, Streaming};

use super::arbitration::{self, check_device};
use super::schema::by_id;
use super::{Shared, no_pipeline};
use crate::handle::SwitchEvent;

pub type ResponseStream = ReceiverStream<Result<StreamMessageResponse, Status>>;

impl Shared {
    /// Spawns the task that serves one client, and returns the stream of messages to that client.
    pub fn open_stream(
        self: Arc<Self>,
        caller: Caller,
        mut requests: Streaming<StreamMessageRequest>,
    ) -> ResponseStream {
        let (client, responses) = mpsc::channel(arbitration::QUEUE_CAPACITY);
        tokio::spawn(async move {
            let mut election_id = None;
            while let Ok(Some(request)) = requests.message().await {
                let Some(Request::Arbitration(claim)) = request.update else {
                    if let Err(error) = self.handle_request(election_id, request.update).await {
                        arbitration::send_or_drop(&client, Update::Error(error));
                    }
                    continue;
                };
                let id = claim.election_id.map(u128::from);
                let arbitrate = async {
                    check_device(self.device_id, claim.device_id)?;
                    // A client with any election id can become the primary, so it needs permission.
                    if id.is_some() {
                        caller.may(Need::Switch).await?;
                    }
                    self.arbiter.arbitrate(&client, id)
                };
                if let Err(status) = arbitrate.await {
                    let _ = client.try_send(Err(status));
                    break;
                }
                election_id = id;
            }
            self.arbiter.leave(&client);
        });
        ReceiverStream::new(responses)
    }

    /// Handles a packet-out or a digest acknowledgment from the client with this `election_id`.
    async fn handle_request(
        &self,
        election_id: Option<u128>,
        request: Option<Request>,
    ) -> Result<(), StreamError> {
        let outcome = async {
            self.arbiter.check_primary(election_id)?;
            let configs = self.configs.read().await;
            let schema = &configs.running.as_ref().ok_or_else(no_pipeline)?.schema;
            match &request {
                Some(Request::Packet(packet)) => {
                    self.switch.inject(schema.packet_out.frame(packet)?).await
                }
                Some(Request::DigestAck(ack)) => by_id(&schema.digests, ack.digest_id)
                    .map(|digest| digest.acknowledge(ack.list_id)),
                _ => Err(Status::unimplemented("the stream takes no such message")),
            }
        };
        outcome.await.map_err(|status| {
            let details = match request {
                Some(Request::Packet(mut packet)) => {
                    packet.payload.truncate(1 << 12);
                    Some(Details::PacketOut(PacketOutError {
                        packet_out: Some(packet).filter(|it| it.metadata.len() <= 64),
                    }))
                }
                Some(Request::DigestAck(ack)) => {
                    Some(Details::DigestListAck(DigestListAckError { digest_list_ack: Some(ack) }))
                }
                _ => None,
            };
            StreamError {
                canonical_code: status.code().into(),
                message: status.message().into(),
                details,
            }
        })
    }

    /// Relays packet-ins and digests to the primary.
    pub async fn relay(&self, mut events: mpsc::Receiver<SwitchEvent>) {
        while let Some(event) = events.recv().await {
            let configs = self.configs.read().await;
            let Some(schema) = configs.running.as_ref().map(|it| &it.schema) else { continue };
            let update = match event {
                SwitchEvent::PacketIn(frame) => {
                    schema.packet_in.packet_in(&frame).map(Update::Packet)
                }
                SwitchEvent::Digest(Digest { id: list, values }) => {
                    let found = schema.digests.iter().find(|(_, digest)| digest.list == list);
                    let now = clock::now() + clock::wall_offset();
                    found
                        .and_then(|(id, digest)| digest.digest_list(*id, values, now))
                        .map(Update::Digest)
                }
            };
            update.into_iter().for_each(|update| self.arbiter.send_to_primary(update));
        }
    }
}
