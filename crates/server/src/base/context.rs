//! Who is asking, from where, and when. Features take this beside the request itself.

use std::fmt;
use std::net::IpAddr;

use doorbell_protocol::Secret;
use doorbell_protocol::api::Device;

use crate::base::clock::Time;

#[derive(Debug, Clone)]
pub struct RequestContext {
    pub now: Time,
    pub ip: Option<IpAddr>,
    pub actor: Actor,
}

#[derive(Debug, Clone)]
pub enum Actor {
    /// The account's owner, or whoever claims to be.
    User,
    /// `doorbell admin`.
    Operator,
    /// The account with this id, in the console.
    Admin(String),
    /// The service key with this name.
    Service(String),
    Stripe,
    System,
}

impl RequestContext {
    /// An act that came over no connection.
    pub fn local(actor: Actor, now: Time) -> Self {
        Self { now, ip: None, actor }
    }

    pub fn by(&self, actor: Actor) -> Self {
        Self { actor, ..self.clone() }
    }
}

impl fmt::Display for Actor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::User => f.write_str("user"),
            Self::Operator => f.write_str("operator"),
            Self::Admin(id) => write!(f, "admin:{id}"),
            Self::Service(name) => write!(f, "service:{name}"),
            Self::Stripe => f.write_str("stripe"),
            Self::System => f.write_str("system"),
        }
    }
}

/// A request from a browser, signed in or not.
#[derive(Debug, Clone)]
pub(crate) struct BrowserContext {
    pub request: RequestContext,
    /// A lasting random value that tells this browser from others.
    pub browser_id: Secret,
    pub session_token: Option<Secret>,
    pub device: Device,
}
