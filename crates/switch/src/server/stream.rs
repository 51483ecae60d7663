//! The stream between the switch and each client.

use std::sync::Arc;

use p4runtime_proto::v1::stream_error::Details;
use p4runtime_proto::v1::stream_message_request::Update as Request;
use p4runtime_proto::v1::stream_message_response::Update;
use p4runtime_proto::v1::{
    DigestListAckError, PacketOutError, StreamError, StreamMessageRequest, StreamMessageResponse,
};
use quench_linux::clock;
use quench_service::{Caller, Need};
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Status, Streaming};

use super::election::{self, check_device};
use super::schema::by_id;
use super::{Shared, no_pipeline};
use crate::ports::Notice;

pub type Answers = ReceiverStream<Result<StreamMessageResponse, Status>>;

impl Shared {
    pub fn join(
        self: Arc<Self>,
        caller: Caller,
        mut requests: Streaming<StreamMessageRequest>,
    ) -> Answers {
        let (client, answers) = mpsc::channel(election::BACKLOG);
        tokio::spawn(async move {
            let mut held = None;
            while let Ok(Some(request)) = requests.message().await {
                let Some(Request::Arbitration(bid)) = request.update else {
                    if let Err(error) = self.obey(held, request.update).await {
                        election::offer(&client, Update::Error(error));
                    }
                    continue;
                };
                let id = bid.election_id.map(u128::from);
                let arbitrate = async {
                    check_device(self.device_id, bid.device_id)?;
                    // A client with any election id can become the primary.
                    if id.is_some() {
                        caller.may(Need::Switch).await?;
                    }
                    self.election.bid(&client, id)
                };
                if let Err(status) = arbitrate.await {
                    let _ = client.try_send(Err(status));
                    break;
                }
                held = id;
            }
            self.election.leave(&client);
        });
        ReceiverStream::new(answers)
    }

    /// A packet-out or an acknowledgment from the client that holds the election id `held`.
    async fn obey(&self, held: Option<u128>, request: Option<Request>) -> Result<(), StreamError> {
        let outcome = async {
            self.election.check_primary(held)?;
            let pushed = self.pushed.read().await;
            let schema = &pushed.running.as_ref().ok_or_else(no_pipeline)?.schema;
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

    /// Passes packet-ins and digests on to the primary.
    pub async fn relay(&self, mut notices: mpsc::Receiver<Notice>) {
        while let Some(notice) = notices.recv().await {
            let pushed = self.pushed.read().await;
            let Some(schema) = pushed.running.as_ref().map(|it| &it.schema) else { continue };
            let update = match notice {
                Notice::Frame(frame) => schema.packet_in.packet_in(&frame).map(Update::Packet),
                Notice::Digest(list, values) => {
                    let found = schema.digests.iter().find(|(_, digest)| digest.list == list);
                    let now = clock::now() + clock::wall_offset();
                    found
                        .and_then(|(id, digest)| digest.announce(*id, values, now))
                        .map(Update::Digest)
                }
            };
            update.into_iter().for_each(|update| self.election.tell_primary(update));
        }
    }
}
