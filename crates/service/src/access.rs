//! Who is calling, and what they may do.

use std::net::IpAddr;

use tonic::{Request, Status};
use x509_parser::prelude::{AttributeTypeAndValue, FromDer, X509Certificate};

/// The other end of a connection.
#[derive(Debug, Clone, Default)]
pub struct Caller {
    pub ip: Option<IpAddr>,
    /// It is `None` only on a listener that asks for none, where everyone may do everything.
    subject: Option<Subject>,
}

/// A certificate's common name and organizational unit.
#[derive(Debug, Clone, Default)]
struct Subject {
    name: String,
    role: String,
}

#[derive(Debug, Clone, Copy)]
pub enum Need<'a> {
    Read,
    Write,
    /// To speak for this host.
    Agent(&'a str),
}

/// A subject that has several has none.
fn only<'a>(mut values: impl Iterator<Item = &'a AttributeTypeAndValue<'a>>) -> String {
    let first = values.next().filter(|_| values.next().is_none());
    first.and_then(|value| value.as_str().ok()).unwrap_or_default().into()
}

impl Caller {
    /// `certificate` has been verified.
    pub(crate) fn new(ip: IpAddr, certificate: Option<&[u8]>) -> Self {
        let subject = |der| match X509Certificate::from_der(der) {
            Ok((_, parsed)) => Subject {
                name: only(parsed.subject().iter_common_name()),
                role: only(parsed.subject().iter_organizational_unit()),
            },
            Err(_) => Subject::default(),
        };
        Self { ip: Some(ip.to_canonical()), subject: certificate.map(subject) }
    }

    pub fn of<T>(request: &Request<T>) -> Result<Self, Status> {
        let caller = request.extensions().get::<Self>().cloned();
        caller.ok_or_else(|| Status::unauthenticated("the caller is unknown"))
    }

    /// The name in its certificate.
    pub fn name(&self) -> Option<&str> {
        self.subject.as_ref().map(|subject| &*subject.name)
    }

    pub fn may(&self, need: Need<'_>) -> Result<(), Status> {
        let Some(Subject { name, role }) = &self.subject else { return Ok(()) };
        let needed = match (need, &**role) {
            (Need::Read, "read" | "write") | (Need::Write, "write") => return Ok(()),
            (Need::Agent(host), "agent") if host == name => return Ok(()),
            (Need::Read, _) => "OU=read or OU=write".into(),
            (Need::Write, _) => "OU=write".into(),
            (Need::Agent(host), _) => format!("OU=agent and CN={host:.80?}"),
        };
        Err(Status::permission_denied(format!(
            "this needs a certificate with {needed}, and yours has OU={role:?} and CN={name:?}"
        )))
    }
}
