//! The calls to SONiC's gNMI server, as `gnmi_server/server.go` in sonic-gnmi takes them.
//!
//! Under the origin `sonic-db`, a path is a database, an instance, a table, a key and a field, and a
//! Set becomes a JSON patch. With a database as the prefix's target, a path may name a port in place
//! of its counters' object id.

use std::error::Error;
use std::net::IpAddr;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use p4runtime_proto::gnmi::g_nmi_client::GNmiClient;
use p4runtime_proto::gnmi::{
    Encoding, GetRequest, Path, PathElem, SetRequest, TypedValue, Update, typed_value,
};
use quench_fabric::Switch;
use quench_service::MAX_MESSAGE_BYTES;
use quench_targets::sonic::{self, Operation, Tables, schema};
use serde_json::Value;
use tonic::metadata::MetadataMap;
use tonic::transport::Channel;
use tonic::{Code, Request, Status};

use crate::desired::devices::DEVICE_TIMEOUT;
use crate::drivers::DriverContext;
use crate::drivers::p4runtime::session::with_timeout;

/// The server waits up to 600 s for a patch to be applied, and then saves.
pub const WRITE_TIMEOUT: Duration = Duration::from_secs(660);

pub enum Failure {
    /// The switch has answered, so the connection goes on.
    Refused(anyhow::Error),
    Lost(anyhow::Error),
}

impl Failure {
    fn of(status: &Status, action: &str) -> Self {
        let message = status.message();
        let fix = match status.code() {
            Code::Unauthenticated | Code::PermissionDenied => {
                "; check its `username` and `password_file`, or that it lists the name in the `cert` of `tls`"
            }
            Code::Unimplemented
                if message.contains("read-only") || message.contains("write is disabled") =>
            {
                "; it needs an image whose gNMI server was built with ENABLE_NATIVE_WRITE"
            }
            _ if message.contains("does not have") => {
                "; give that user the role gnmi_config_db_readwrite"
            }
            _ => "",
        };
        if is_lost(status) {
            return Self::Lost(
                anyhow::Error::new(status.clone()).context(format!("cannot {action}")),
            );
        }
        Self::Refused(anyhow!("cannot {action}: {message}{fix}"))
    }

    /// Puts a lost connection in the outer result, and a refusal in the inner one.
    pub fn split<T>(outcome: Result<T, Self>) -> Result<Result<T>> {
        match outcome {
            Ok(value) => Ok(Ok(value)),
            Err(Self::Refused(error)) => Ok(Err(error)),
            Err(Self::Lost(error)) => Err(error),
        }
    }
}

/// A status has a source only if it was made on this side.
fn is_lost(status: &Status) -> bool {
    status.source().is_some() || matches!(status.code(), Code::Unavailable | Code::DeadlineExceeded)
}

fn path<'a>(origin: &str, names: impl IntoIterator<Item = &'a str>) -> Path {
    let elem = names.into_iter().map(|name| PathElem { name: name.into(), ..PathElem::default() });
    Path { origin: origin.into(), elem: elem.collect(), ..Path::default() }
}

fn config_path<'a>(names: impl IntoIterator<Item = &'a str>) -> Path {
    path("sonic-db", ["CONFIG_DB", "localhost"].into_iter().chain(names))
}

pub struct Client {
    gnmi: GNmiClient<Channel>,
    credentials: MetadataMap,
}

impl Client {
    pub async fn connect(context: &DriverContext, switch: &Switch) -> Result<Self> {
        let host = switch.address.rsplit_once(':').unwrap_or_default().0.trim_matches(['[', ']']);
        ensure!(
            switch.tls.is_some()
                || host == "localhost"
                || host.parse().is_ok_and(|ip: IpAddr| ip.is_loopback()),
            "SONiC serves gNMI without TLS only on its loopback address; give the switch `tls`"
        );
        let gnmi = GNmiClient::new(context.dial(switch).await?)
            .max_decoding_message_size(MAX_MESSAGE_BYTES);
        Ok(Self { gnmi, credentials: MetadataMap::new() })
    }

    /// Reads the password again, so that a new one needs no restart.
    pub async fn log_in(&mut self, context: &DriverContext, switch: &Switch) -> Result<()> {
        self.credentials.clear();
        let [user, file] =
            [sonic::USERNAME, sonic::PASSWORD_FILE].map(|key| switch.target.option(key));
        let Some((user, file)) = user.zip(file) else { return Ok(()) };
        let file = context.fabric_folder.join(file);
        let read = tokio::task::spawn_blocking({
            let file = file.clone();
            move || quench_yaml::Source::read(&file)
        });
        let source = read.await?.map_err(|problem| anyhow!(problem.in_one_line()))?;
        let password = source.text().trim_end_matches(['\r', '\n']);
        for (key, text) in [("username", user), ("password", password)] {
            let value = text.parse().ok().filter(|_| text.is_ascii() && !text.is_empty());
            let mut value: tonic::metadata::AsciiMetadataValue = value.with_context(|| {
                format!(
                    "gRPC takes a {key} only as one line of ASCII; correct `username`, or {}",
                    file.display()
                )
            })?;
            value.set_sensitive(true);
            self.credentials.insert(key, value);
        }
        Ok(())
    }

    fn request<T>(&self, message: T) -> Request<T> {
        Request::from_parts(self.credentials.clone(), Default::default(), message)
    }

    /// Gives the value of each path, in order. The server answers in any order, and may leave out a table
    /// that is empty, which becomes `null`.
    async fn get(
        &self,
        prefix: Option<Path>,
        paths: Vec<Path>,
        what: &str,
    ) -> Result<Vec<Value>, Failure> {
        let request = GetRequest { prefix, path: paths, encoding: Encoding::JsonIetf.into() };
        let call = async || {
            with_timeout(DEVICE_TIMEOUT, self.gnmi.clone().get(self.request(request.clone()))).await
        };
        let answer = match call().await {
            // The server closes a connection that has been idle for 5 s, which a call may run into.
            Err(status) if status.source().is_some() => call().await,
            answer => answer,
        };
        let answer =
            answer.map_err(|status| Failure::of(&status, &format!("read {what}")))?.into_inner();
        let updates = Vec::from_iter(answer.notification.into_iter().flat_map(|it| it.update));
        let value = |path: &Path| {
            let found =
                updates.iter().find(|it| it.path.as_ref().is_some_and(|it| it.elem == path.elem));
            match found.and_then(|it| it.val.as_ref()?.value.as_ref()) {
                None if found.is_none() => Ok(Value::Null),
                Some(typed_value::Value::JsonIetfVal(json)) => Ok(serde_json::from_slice(json)?),
                _ => Err(anyhow!("its encoding is not JSON_IETF")),
            }
        };
        let values = request.path.iter().map(value).collect::<Result<_>>();
        values.with_context(|| format!("cannot read {what}")).map_err(Failure::Refused)
    }

    /// Reads the QoS tables of CONFIG_DB, and `one_more`.
    pub async fn config(&self, one_more: &'static str) -> Result<Tables, Failure> {
        let mut names = Vec::from_iter(schema::qos_tables().chain([one_more]));
        // The server fails the whole Get at the first table that the switch lacks, and names it.
        let values = loop {
            let paths = names.iter().map(|name| config_path([*name])).collect();
            let error = match self.get(None, paths, "CONFIG_DB").await {
                Err(Failure::Refused(error)) => error,
                answer => break answer?,
            };
            let message = error.to_string();
            let is_named =
                |name: &&str| message.contains(&format!("Failed to find CONFIG_DB {name} <nil>"));
            names.remove(names.iter().position(is_named).ok_or(Failure::Refused(error))?);
        };
        let mut tables = Tables::default();
        for (name, value) in names.iter().zip(values).filter(|(_, value)| !value.is_null()) {
            tables
                .insert_json(name, &value)
                .map_err(|cause| Failure::Refused(anyhow!("in CONFIG_DB, {cause}")))?;
        }
        match tables.has(schema::PORT) {
            true => Ok(tables),
            false => Err(Failure::Refused(anyhow!(
                "its CONFIG_DB has no ports; wait until it has started, and check that it has only one ASIC"
            ))),
        }
    }

    /// Reads `paths` of any other `database`.
    pub async fn read(&self, database: &str, paths: &[Vec<&str>]) -> Result<Vec<Value>, Failure> {
        let prefix = Path { target: database.into(), ..Path::default() };
        self.get(
            Some(prefix),
            paths.iter().map(|names| path("", names.iter().copied())).collect(),
            database,
        )
        .await
    }

    /// An update is a patch's `add`, which also replaces.
    pub async fn set(&self, operations: &[Operation]) -> Result<(), Failure> {
        let mut request = SetRequest::default();
        for Operation { path, value, .. } in operations {
            let path = config_path(path.iter().map(String::as_str));
            match value.as_ref().map(|it| typed_value::Value::JsonIetfVal(it.to_string().into())) {
                None => request.delete.push(path),
                value => request
                    .update
                    .push(Update { path: Some(path), val: Some(TypedValue { value }) }),
            }
        }
        let answer =
            with_timeout(WRITE_TIMEOUT, self.gnmi.clone().set(self.request(request))).await;
        answer.map(drop).map_err(|status| Failure::of(&status, "write CONFIG_DB"))
    }
}
