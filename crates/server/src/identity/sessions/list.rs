//! An account's sessions, as its owner and the operator see them.

use std::net::IpAddr;

use doorbell_protocol::api::{Device, Session};

use crate::base::clock::Time;
use crate::base::error::Result;
use crate::identity::Identity;
use crate::platform::db::{record, sql};

record! {
    struct Listed {
        token_hash: [u8; 32],
        id: String,
        kind: String,
        device: Device,
        ip: Option<IpAddr>,
        created_at: Time,
        last_used_at: Time,
        latest_end: Time,
    }
}

/// A live session, and when it ends however much it is used.
#[derive(serde::Serialize)]
pub struct Listing {
    #[serde(flatten)]
    pub session: Session,
    pub expires_at: Option<Time>,
}

/// Newest first.
pub async fn list(
    identity: &Identity,
    account_id: &str,
    current: Option<&str>,
    now: Time,
) -> Result<Vec<Listing>> {
    let select = sql!(
        "SELECT token_hash, id, kind, device_name, device_os, device_client, address,
                created_at, last_used_at, latest_end
         FROM sessions WHERE account_id = $1 AND expires_at > $2 ORDER BY id DESC",
        account_id,
        now
    );
    let listing = |row: Listed| {
        let mut session = Session::default();
        session.current = current == Some(&row.id);
        session.address = row.ip.map(|ip| ip.to_string());
        session.created_at = row.created_at.into();
        let unsaved = identity.callers.unsaved_uses.lock().get(&row.token_hash).copied();
        session.last_used_at = unsaved.unwrap_or(row.last_used_at).into();
        (session.id, session.kind, session.device) = (row.id, row.kind, row.device);
        Listing { session, expires_at: Some(row.latest_end).filter(|&end| end < Time::NEVER) }
    };
    Ok(select.all(&identity.db).await?.into_iter().map(listing).collect())
}
