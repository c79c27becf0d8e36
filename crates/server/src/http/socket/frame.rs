//! What the server sends. The protocol's own types are released, and so can gain no fields.

use doorbell_protocol::credits::ReportDetails;
use doorbell_protocol::socket::{ServerAction, ServerFrame};
use serde::Serialize;

#[derive(Serialize)]
#[serde(tag = "type", rename_all = "lowercase")]
pub enum Frame {
    Action {
        data: Box<Action>,
    },
    #[serde(untagged)]
    Ack(Box<ServerFrame>),
}

#[derive(Serialize)]
pub struct Action {
    #[serde(flatten)]
    pub action: ServerAction,
    /// Beside a usage report.
    #[serde(flatten)]
    pub details: Option<ReportDetails>,
}

impl Frame {
    pub fn ack(txid: i64) -> Self {
        Self::Ack(ServerFrame::Ack { txid: Some(txid), success: true, error: None }.into())
    }

    pub fn refusal(txid: Option<i64>, error: String) -> Self {
        Self::Ack(ServerFrame::Ack { txid, success: false, error: Some(error) }.into())
    }
}

impl From<ServerAction> for Action {
    fn from(action: ServerAction) -> Self {
        Self { action, details: None }
    }
}

impl From<Action> for Frame {
    fn from(action: Action) -> Self {
        Self::Action { data: action.into() }
    }
}
