//! A small client for the five calls that the controller makes to an etcd cluster.
//!
//! The `etcd-client` crate is not used, because its build script runs `protoc`, and Quench builds
//! with cargo and gcc alone. It would also replace little but `etcd.proto`: dialing with reloaded
//! certificates, the timeouts that fit within a lease, and the failover from member to member would
//! all stay here.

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

/// This timeout is short enough to try several members within one lease.
const SHORT_TIMEOUT: Duration = Duration::from_millis(700);
const LONG_TIMEOUT: Duration = Duration::from_secs(5);

/// A client of one cluster. It puts `prefix` before every key.
pub struct Etcd {
    members: Vec<Address>,
    dialer: Dialer,
    prefix: String,
    /// The number of failovers so far, which selects the member, and the channel to that member.
    connection: Mutex<(usize, Option<Channel>)>,
}

impl Etcd {
    /// `members` must not be empty.
    pub fn new(members: Vec<Address>, prefix: &str, tls: Option<tls::Client>) -> Self {
        let prefix = format!("{}/", prefix.trim_end_matches('/'));
        Self {
            members,
            dialer: Dialer { tls, ..Dialer::default() },
            prefix,
            connection: Mutex::default(),
        }
    }

    /// Makes another client of the same cluster, with a connection of its own.
    pub(super) fn with_new_connection(&self) -> Self {
        let (members, dialer) = (self.members.clone(), self.dialer.clone());
        Self {
            members,
            dialer,
            prefix: self.prefix.clone(),
            connection: Mutex::new((self.connection().0, None)),
        }
    }

    pub(super) fn name(&self) -> String {
        format!("the store under {} in etcd", self.prefix)
    }

    fn connection(&self) -> MutexGuard<'_, (usize, Option<Channel>)> {
        self.connection.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Calls one member. If that fails, the next call goes to another member.
    async fn call<T, F: Future<Output = Result<Response<T>, Status>>>(
        &self,
        timeout: Duration,
        send: impl FnOnce(Channel) -> F,
    ) -> Result<T> {
        let (failovers, channel) = self.connection().clone();
        let member = &self.members[failovers % self.members.len()];
        let sent = async {
            let channel = match channel {
                Some(channel) => channel,
                None => self.dialer.channel(member).await?,
            };
            anyhow::Ok((send(channel.clone()).await?.into_inner(), channel))
        };
        let response = tokio::time::timeout(timeout, sent).await;
        let response = response.unwrap_or_else(|_| Err(anyhow!("no answer within {timeout:?}")));
        let mut connection = self.connection();
        if connection.0 == failovers {
            *connection = response
                .as_ref()
                .map_or((failovers + 1, None), |(_, used)| (failovers, Some(used.clone())));
        }
        response.map(|(response, _)| response).with_context(|| format!("etcd at {member}"))
    }

    fn key(&self, key: &str) -> Vec<u8> {
        format!("{}{key}", self.prefix).into()
    }

    async fn range(&self, timeout: Duration, key: &str) -> Result<Option<KeyValue>> {
        let request = proto::RangeRequest { key: self.key(key) };
        let send = async |channel| KvClient::new(channel).range(request).await;
        Ok(self.call(timeout, send).await?.kvs.pop())
    }

    pub(super) async fn value(&self, key: &str) -> Result<Option<Vec<u8>>> {
        Ok(self.range(LONG_TIMEOUT, key).await?.map(|found| found.value))
    }

    /// Reads a small value with the short timeout. It also gives the revision at which the key was
    /// created.
    pub(super) async fn get_small(&self, key: &str) -> Result<Option<(Vec<u8>, i64)>> {
        Ok(self.range(SHORT_TIMEOUT, key).await?.map(|found| (found.value, found.create_revision)))
    }

    /// Writes all pairs if the key `guard` was created at the revision `created`, and gives the new
    /// revision. A `created` of 0 means that the key is absent. The pairs expire with `lease`,
    /// unless that is 0.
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
        let send = async |channel| KvClient::new(channel).txn(request).await;
        let response = self.call(LONG_TIMEOUT, send).await?;
        Ok(response.succeeded.then(|| response.header.unwrap_or_default().revision))
    }

    pub(super) async fn grant(&self, ttl: Duration) -> Result<i64> {
        let request = proto::LeaseGrantRequest { ttl: ttl.as_secs() as i64 };
        let send = async |channel| LeaseClient::new(channel).lease_grant(request).await;
        Ok(self.call(LONG_TIMEOUT, send).await?.id)
    }

    /// Renews a lease, and gives false if it has already expired.
    pub(super) async fn renew(&self, id: i64) -> Result<bool> {
        let request = tokio_stream::once(proto::LeaseKeepAliveRequest { id });
        let send = async |channel| {
            let mut responses = LeaseClient::new(channel).lease_keep_alive(request).await?;
            let response = responses.get_mut().message().await?;
            response.map(Response::new).ok_or_else(|| Status::unavailable("it closed the stream"))
        };
        Ok(self.call(SHORT_TIMEOUT, send).await?.ttl > 0)
    }

    pub(super) async fn revoke(&self, id: i64) -> Result<()> {
        let request = proto::LeaseRevokeRequest { id };
        let send = async |channel| LeaseClient::new(channel).lease_revoke(request).await;
        self.call(SHORT_TIMEOUT, send).await.map(drop)
    }
}
