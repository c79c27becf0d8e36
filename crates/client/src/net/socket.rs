use std::time::Duration;

use aws_lc_rs::digest::{SHA1_FOR_LEGACY_USE_ONLY, digest};
use data_encoding::BASE64;
use doorbell_protocol::credits::ReportDetails;
use doorbell_protocol::socket::{ClientAction, ClientFrame, FrameKind, ServerAction, ServerFrame};
use futures_util::{SinkExt, StreamExt};
use reqwest::{Method, StatusCode, Upgraded, header};
use serde::Deserialize;
use tokio::time::{Instant, timeout, timeout_at};
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::Message;
use tokio_tungstenite::tungstenite::protocol::{Role, WebSocketConfig};

use super::http::failure;
use super::{Http, Server, refusal};
use crate::{Error, random};

const UPGRADE_TIMEOUT: Duration = Duration::from_secs(5);
const ACK_TIMEOUT: Duration = Duration::from_secs(10);
const PING_INTERVAL: Duration = Duration::from_secs(25);
const LARGEST_MESSAGE: usize = 1 << 20;

/// An action, and the fields that a usage report has gained since its type was released.
type Action = (ServerAction, ReportDetails);

#[derive(Deserialize)]
struct Detailed {
    data: ReportDetails,
}

/// A connection to `/ws` that keeps itself alive while it is read, and notices when it has died.
pub(crate) struct Socket {
    server: Server,
    stream: WebSocketStream<Upgraded>,
    last_txid: i64,
    last_sent: Instant,
    /// Since when an ack has been owed.
    unacked_since: Option<Instant>,
}

impl Socket {
    pub(crate) async fn connect(http: &Http, server: &Server) -> Result<Self, Error> {
        let upgraded = timeout(UPGRADE_TIMEOUT, upgrade(http, server))
            .await
            .map_err(|_| server.unreachable("it did not answer in time"))??;
        let config = WebSocketConfig::default()
            .read_buffer_size(4096)
            .max_frame_size(Some(LARGEST_MESSAGE))
            .max_message_size(Some(LARGEST_MESSAGE));
        let stream = WebSocketStream::from_raw_socket(upgraded, Role::Client, Some(config)).await;
        Ok(Self {
            server: server.clone(),
            stream,
            last_txid: 0,
            last_sent: Instant::now(),
            unacked_since: None,
        })
    }

    pub(crate) async fn send(&mut self, action: ClientAction) -> Result<(), Error> {
        self.send_frame(FrameKind::Action, Some(action)).await
    }

    /// The server's next action, with `action-error` as an `Err`. Safe to cancel.
    pub(crate) async fn receive(&mut self) -> Result<Action, Error> {
        loop {
            let deadline = match self.unacked_since {
                Some(since) => since + ACK_TIMEOUT,
                None => self.last_sent + PING_INTERVAL,
            };
            let arrival = timeout_at(deadline, self.stream.next()).await;
            match arrival {
                Ok(Some(Ok(Message::Text(text)))) => {
                    if let Some(action) = self.read_frame(text.as_str())? {
                        return Ok(action);
                    }
                }
                Ok(Some(Ok(Message::Close(_)) | Err(_)) | None) => return Err(self.lost()),
                Ok(Some(Ok(_))) => {}
                Err(_) if self.unacked_since.is_some() => return Err(self.lost()),
                Err(_) => self.send_frame(FrameKind::Ping, None).await?,
            }
        }
    }

    fn read_frame(&mut self, text: &str) -> Result<Option<Action>, Error> {
        match serde_json::from_str::<ServerFrame>(text) {
            Ok(ServerFrame::Ack { success: true, txid, .. }) => {
                if txid == Some(self.last_txid) {
                    self.unacked_since = None;
                }
                Ok(None)
            }
            Ok(ServerFrame::Action {
                data: ServerAction::ActionError { message, code, retry_after },
            }) => Err(refusal(&code, &message, retry_after)),
            Ok(ServerFrame::Action { data }) => {
                let detailed = serde_json::from_str(text).map(|Detailed { data }| data);
                Ok(Some((data, detailed.unwrap_or_default())))
            }
            Ok(ServerFrame::Unknown) => Ok(None),
            Ok(ServerFrame::Ack { .. }) | Err(_) => {
                Err(self.server.unexpected("a socket message that makes no sense"))
            }
        }
    }

    async fn send_frame(
        &mut self,
        kind: FrameKind,
        data: Option<ClientAction>,
    ) -> Result<(), Error> {
        self.last_txid += 1;
        self.last_sent = Instant::now();
        self.unacked_since.get_or_insert(self.last_sent);
        let frame = serde_json::to_string(&ClientFrame { kind, txid: self.last_txid, data })
            .map_err(|cause| Error::system("write a message", cause))?;
        let sent = timeout(ACK_TIMEOUT, self.stream.send(Message::text(frame))).await;
        if matches!(sent, Ok(Ok(()))) { Ok(()) } else { Err(self.lost()) }
    }

    fn lost(&self) -> Error {
        self.server.unreachable("the connection was lost")
    }
}

async fn upgrade(http: &Http, server: &Server) -> Result<Upgraded, Error> {
    let key = BASE64.encode(&random::bytes::<16>()?);
    let request = http
        .request(server, Method::GET, "/ws")?
        .header(header::CONNECTION, "Upgrade")
        .header(header::UPGRADE, "websocket")
        .header(header::SEC_WEBSOCKET_VERSION, "13")
        .header(header::SEC_WEBSOCKET_KEY, key.as_str());
    let response = request.send().await.map_err(|error| failure(server, error))?;
    let accepted = response
        .headers()
        .get(header::SEC_WEBSOCKET_ACCEPT)
        .is_some_and(|accept| accept.as_bytes() == accept_key(&key).as_bytes());
    if response.status() != StatusCode::SWITCHING_PROTOCOLS || !accepted {
        return Err(server.unexpected(format!("HTTP {} instead of a socket", response.status())));
    }
    response.upgrade().await.map_err(|error| failure(server, error))
}

/// RFC 6455, section 4.2.2. Tungstenite's own would bring a second SHA-1, in seven more crates.
fn accept_key(key: &str) -> String {
    let salted = format!("{key}258EAFA5-E914-47DA-95CA-C5AB0DC85B11");
    BASE64.encode(digest(&SHA1_FOR_LEGACY_USE_ONLY, salted.as_bytes()).as_ref())
}
