//! Calls to an etcd cluster.

use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use quench_service::{Address, Dialer, tls};
use tonic::transport::Channel;
use tonic::{Response, Status};

use self::proto::compare::{CompareTarget, TargetUnion};
use self::proto::kv_client::KvClient;
use self::proto::lease_client::LeaseClient;
use self::proto::{KeyValue, request_op};
use super::Pair;

mod proto {
    tonic::include_proto!("etcdserverpb");
}

/// Short enough to try several members within one lease.
const BRIEF: Duration = Duration::from_millis(700);
const PATIENT: Duration = Duration::from_secs(5);

pub struct Etcd {
    members: Vec<Address>,
    dialer: Dialer,
    prefix: String,
    /// How often it has moved on to the next member, and the channel to the present one.
    link: Mutex<(usize, Option<Channel>)>,
}

impl Etcd {
    /// `members` is not empty.
    pub fn new(members: Vec<Address>, prefix: &str, tls: Option<tls::Client>) -> Self {
        let prefix = format!("{}/", prefix.trim_end_matches('/'));
        Self {
            members,
            dialer: Dialer { tls, ..Dialer::default() },
            prefix,
            link: Mutex::default(),
        }
    }

    /// Another client of the same cluster, with a connection of its own.
    pub(super) fn duplicate(&self) -> Self {
        let (members, dialer) = (self.members.clone(), self.dialer.clone());
        Self {
            members,
            dialer,
            prefix: self.prefix.clone(),
            link: Mutex::new((self.link().0, None)),
        }
    }

    pub(super) fn name(&self) -> String {
        format!("the store under {} in etcd", self.prefix)
    }

    fn link(&self) -> MutexGuard<'_, (usize, Option<Channel>)> {
        self.link.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Asks one member. If that fails, the next call goes to another.
    async fn call<T, F: Future<Output = Result<Response<T>, Status>>>(
        &self,
        patience: Duration,
        ask: impl FnOnce(Channel) -> F,
    ) -> Result<T> {
        let (turn, channel) = self.link().clone();
        let member = &self.members[turn % self.members.len()];
        let asked = async {
            let channel = match channel {
                Some(channel) => channel,
                None => self.dialer.channel(member).await?,
            };
            anyhow::Ok((ask(channel.clone()).await?.into_inner(), channel))
        };
        let answer = tokio::time::timeout(patience, asked).await;
        let answer = answer.unwrap_or_else(|_| Err(anyhow!("no answer within {patience:?}")));
        let mut link = self.link();
        if link.0 == turn {
            *link =
                answer.as_ref().map_or((turn + 1, None), |(_, used)| (turn, Some(used.clone())));
        }
        answer.map(|(answer, _)| answer).with_context(|| format!("etcd at {member}"))
    }

    fn key(&self, key: &str) -> Vec<u8> {
        format!("{}{key}", self.prefix).into()
    }

    async fn range(&self, patience: Duration, key: &str) -> Result<Option<KeyValue>> {
        let request = proto::RangeRequest { key: self.key(key) };
        let ask = async |channel| KvClient::new(channel).range(request).await;
        Ok(self.call(patience, ask).await?.kvs.pop())
    }

    pub(super) async fn value(&self, key: &str) -> Result<Option<Vec<u8>>> {
        Ok(self.range(PATIENT, key).await?.map(|found| found.value))
    }

    /// A small value, and the revision at which its key was created.
    pub(super) async fn glance(&self, key: &str) -> Result<Option<(Vec<u8>, i64)>> {
        Ok(self.range(BRIEF, key).await?.map(|found| (found.value, found.create_revision)))
    }

    /// Writes all if `guard` was created at the revision `created`, and gives the new revision.
    /// They go when `lease` does, unless that is 0.
    pub(super) async fn put_if(
        &self,
        (guard, created): (&str, i64),
        pairs: Vec<Pair>,
        lease: i64,
    ) -> Result<Option<i64>> {
        let compare = proto::Compare {
            target: CompareTarget::Create.into(),
            key: self.key(guard),
            target_union: Some(TargetUnion::CreateRevision(created)),
        };
        let put = |(key, value): Pair| {
            let put = proto::PutRequest { key: self.key(&key), value, lease };
            proto::RequestOp { request: Some(request_op::Request::RequestPut(put)) }
        };
        let success = pairs.into_iter().map(put).collect();
        let request = proto::TxnRequest { compare: vec![compare], success };
        let ask = async |channel| KvClient::new(channel).txn(request).await;
        let answer = self.call(PATIENT, ask).await?;
        Ok(answer.succeeded.then(|| answer.header.unwrap_or_default().revision))
    }

    pub(super) async fn grant(&self, life: Duration) -> Result<i64> {
        let request = proto::LeaseGrantRequest { ttl: life.as_secs() as i64 };
        let ask = async |channel| LeaseClient::new(channel).lease_grant(request).await;
        Ok(self.call(PATIENT, ask).await?.id)
    }

    /// Gives false if the lease has expired.
    pub(super) async fn renew(&self, id: i64) -> Result<bool> {
        let request = tokio_stream::once(proto::LeaseKeepAliveRequest { id });
        let ask = async |channel| {
            let mut answers = LeaseClient::new(channel).lease_keep_alive(request).await?;
            let answer = answers.get_mut().message().await?;
            answer.map(Response::new).ok_or_else(|| Status::unavailable("it closed the stream"))
        };
        Ok(self.call(BRIEF, ask).await?.ttl > 0)
    }

    pub(super) async fn revoke(&self, id: i64) -> Result<()> {
        let request = proto::LeaseRevokeRequest { id };
        let ask = async |channel| LeaseClient::new(channel).lease_revoke(request).await;
        self.call(BRIEF, ask).await.map(drop)
    }
}
