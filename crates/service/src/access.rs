//! Access control: who is calling, and what they may do.

use std::io;
use std::net::IpAddr;
use std::sync::Arc;

use tonic::{Request, Status};
use x509_parser::prelude::{AttributeTypeAndValue, FromDer, X509Certificate};

use crate::{GROUP, User};

/// The client of a connection. A service gets it with [`of`](Self::of), and calls
/// [`may`](Self::may) before it acts.
#[derive(Debug, Clone)]
pub struct Caller {
    pub ip: Option<IpAddr>,
    identity: Identity,
    /// Whether the listener lets a caller with no certificate do everything.
    insecure: bool,
}

#[derive(Debug, Clone)]
pub(crate) enum Identity {
    Certificate(Subject),
    User(User),
    /// The kernel could not name the caller's user, for this reason.
    Unknown(Arc<io::Error>),
}

/// A certificate's common name (CN), and its organizational unit (OU), which is the role.
#[derive(Debug, Clone, Default)]
pub(crate) struct Subject {
    name: String,
    role: String,
}

/// The right that a call needs.
#[derive(Debug, Clone, Copy)]
pub enum Need<'a> {
    Read,
    /// The call changes what a controller holds.
    Write,
    /// The call comes from the agent of this host.
    Agent(&'a str),
    /// The call changes a switch. A switch has no roles, so any verified certificate will do.
    Switch,
}

/// Gives the value of an attribute. A subject with several values is ambiguous, and gets an empty
/// one.
fn single_value<'a>(mut values: impl Iterator<Item = &'a AttributeTypeAndValue<'a>>) -> String {
    let first = values.next().filter(|_| values.next().is_none());
    first.and_then(|value| value.as_str().ok()).unwrap_or_default().into()
}

impl Identity {
    /// The TLS handshake must already have verified `der`.
    pub(crate) fn of_certificate(der: &[u8]) -> Self {
        Self::Certificate(match X509Certificate::from_der(der) {
            Ok((_, parsed)) => Subject {
                name: single_value(parsed.subject().iter_common_name()),
                role: single_value(parsed.subject().iter_organizational_unit()),
            },
            Err(_) => Subject::default(),
        })
    }

    pub(crate) fn of_user(found: io::Result<User>) -> Self {
        found.map_or_else(|cause| Self::Unknown(cause.into()), Self::User)
    }
}

impl Subject {
    fn may(&self, need: Need<'_>) -> Result<(), String> {
        let Self { name, role } = self;
        let needed = match (need, &**role) {
            (Need::Read, "read" | "write") | (Need::Write, "write") => return Ok(()),
            (Need::Agent(host), "agent") if host == name => return Ok(()),
            (Need::Switch, _) => return Ok(()),
            (Need::Read, _) => "OU=read or OU=write".into(),
            (Need::Write, _) => "OU=write".into(),
            (Need::Agent(host), _) => format!("OU=agent and CN={host:.80?}"),
        };
        Err(format!(
            "this needs a certificate with {needed}, and yours has OU={role:?} and CN={name:?}"
        ))
    }
}

impl Caller {
    pub(crate) fn new(ip: Option<IpAddr>, identity: Identity, insecure: bool) -> Self {
        Self { ip: ip.map(|ip| ip.to_canonical()), identity, insecure }
    }

    pub fn of<T>(request: &Request<T>) -> Result<Self, Status> {
        let caller = request.extensions().get::<Self>().cloned();
        caller.ok_or_else(|| Status::unauthenticated("the caller is unknown"))
    }

    pub fn has_certificate(&self) -> bool {
        matches!(self.identity, Identity::Certificate(_))
    }

    /// Gives the name in the caller's certificate, or else that of its user.
    pub async fn name(&self) -> Option<String> {
        match &self.identity {
            Identity::Certificate(subject) => Some(subject.name.clone()),
            Identity::User(user) => Some(user.name().await),
            Identity::Unknown(_) => None,
        }
    }

    /// Fails with `PERMISSION_DENIED` unless the caller has the right `need`.
    pub async fn may(&self, need: Need<'_>) -> Result<(), Status> {
        let (action, daemon) = match need {
            Need::Switch => ("change this switch", "switch"),
            Need::Agent(_) => ("act as an agent", "controller"),
            Need::Read | Need::Write => ("change the network", "controller"),
        };
        Err(Status::permission_denied(match &self.identity {
            Identity::Certificate(subject) => {
                return subject.may(need).map_err(Status::permission_denied);
            }
            _ if self.insecure || matches!(need, Need::Read) => return Ok(()),
            Identity::User(user) if user.is_trusted().await => return Ok(()),
            Identity::User(user) => format!(
                "{} may not {action}, which is for root, the {daemon}'s own user, the user who \
                 started it with sudo, and the group {GROUP}; use sudo, or join that group",
                user.name().await
            ),
            Identity::Unknown(cause) => format!(
                "only known users may {action}, and the {daemon} cannot tell who you are: {cause}; \
                 call it on a Unix socket, or with a certificate"
            ),
        }))
    }
}
