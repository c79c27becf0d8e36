//! `GET /ws`: frames in, acks and actions out, and pushes when something changes.

mod connection;
mod frame;
mod logins;
mod usage;

use std::time::Duration;

use axum::extract::ws::rejection::WebSocketUpgradeRejection;
use axum::extract::ws::{CloseFrame, Message, WebSocket, WebSocketUpgrade, close_code};
use axum::http::header;
use axum::response::Response;
use futures_util::{Sink, SinkExt};
use tokio::time::{Instant, sleep, sleep_until, timeout};

use crate::base::context::RequestContext;
use crate::base::error::{Error, Result};
use crate::http::Web;
use crate::http::call::Call;
use crate::platform::limits;
use connection::Connection;
use frame::Frame;

const MAX_MESSAGE: usize = 1 << 20;
/// Small, since thousands of terminals wait at once. It grows for a large message.
const READ_BUFFER: usize = 512;
const IDLE_TIMEOUT: Duration = Duration::from_secs(90);
const SEND_TIMEOUT: Duration = Duration::from_secs(10);

pub async fn upgrade(
    upgrade: Result<WebSocketUpgrade, WebSocketUpgradeRejection>,
    call: Call,
) -> Result<Response> {
    let upgrade = upgrade.map_err(|_| {
        Error::invalid("This route takes a WebSocket upgrade. A proxy in between must pass it on.")
    })?;
    // Sockets are not under CORS, so any site could start a login from its visitor's own IP.
    let origin = call.header(header::ORIGIN);
    if !origin.is_empty()
        && origin != call.app().origin
        && origin.split_once("://").is_none_or(|(_, host)| host != call.header(header::HOST))
    {
        return Err(Error::forbidden("This socket is for terminals, not for other sites' pages."));
    }
    let Call { web, ctx, .. } = call;
    limits::admit_request(&web.app, &ctx)?;
    let held = (web.waiting.take(limits::counted_network(&web.app, &ctx))?, web.open.token());
    let upgrade = upgrade
        .read_buffer_size(READ_BUFFER)
        .write_buffer_size(0)
        .max_message_size(MAX_MESSAGE)
        .max_frame_size(MAX_MESSAGE);
    Ok(upgrade.on_upgrade(move |socket| {
        let mut socket = Box::new(socket);
        async move {
            if let Some((code, reason)) = serve(&web, ctx, &mut socket).await {
                send(&mut socket, Message::Close(Some(CloseFrame { code, reason: reason.into() })))
                    .await;
                // Closing with input unread resets the connection, which could wipe out that frame.
                sleep(Duration::from_millis(200)).await;
            }
            drop(held);
        }
    }))
}

/// Gives the reason to close with, unless the other end is gone. The work is boxed, so that a
/// waiting socket holds no memory for it.
async fn serve(
    web: &Web,
    ctx: RequestContext,
    socket: &mut WebSocket,
) -> Option<(u16, &'static str)> {
    let mut connection = Connection::new(&web.app, ctx);
    let mut received_at = Instant::now();
    loop {
        let frames = tokio::select! {
            received = socket.recv() => {
                received_at = Instant::now();
                match received? {
                    Ok(Message::Text(text)) => Box::pin(connection.receive(text.as_bytes())).await,
                    Ok(Message::Binary(_)) => {
                        vec![Frame::refusal(None, "Send JSON in text frames.".into())]
                    }
                    // Pings are answered, and a close is confirmed, by the next read.
                    Ok(_) => Vec::new(),
                    Err(error) if error.to_string().contains("too long") => {
                        let error = "A message can be 1 MiB at most.".into();
                        send_all(socket, vec![Frame::refusal(None, error)]).await;
                        return Some((close_code::SIZE, "a message can be 1 MiB at most"));
                    }
                    Err(_) => return Some((close_code::PROTOCOL, "not a valid WebSocket frame")),
                }
            }
            () = connection.changed() => Box::pin(connection.updates()).await,
            () = sleep_until(received_at + IDLE_TIMEOUT) => {
                return Some((close_code::AWAY, "silent for too long"));
            }
            () = web.stopping.cancelled() => {
                return Some((close_code::RESTART, "the server is restarting; reconnect"));
            }
        };
        Box::pin(send_all(socket, frames)).await.then_some(())?;
    }
}

async fn send_all(socket: &mut WebSocket, frames: Vec<Frame>) -> bool {
    for text in frames.iter().flat_map(serde_json::to_string) {
        if !send(socket, Message::text(text)).await {
            return false;
        }
    }
    true
}

async fn send(socket: &mut (impl Sink<Message> + Unpin), message: Message) -> bool {
    matches!(timeout(SEND_TIMEOUT, socket.send(message)).await, Ok(Ok(())))
}

#[cfg(test)]
mod tests {
    use std::future::pending;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_peer_that_never_reads_is_given_up() {
        let mut clogged = futures_util::sink::unfold((), |(), _| pending::<Result<()>>());
        let sent = timeout(IDLE_TIMEOUT, send(&mut clogged, Message::text("news"))).await;
        assert_eq!(sent, Ok(false));
    }
}
