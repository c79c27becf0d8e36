//! A raw client of `/ws`.

use futures_util::{SinkExt, StreamExt};
use serde_json::{Value, json};
use tokio_tungstenite::tungstenite::Message;
use tokio_tungstenite::{MaybeTlsStream, WebSocketStream};

use super::{PATIENCE, TestServer};

pub struct Socket(WebSocketStream<MaybeTlsStream<tokio::net::TcpStream>>);

impl TestServer {
    pub async fn socket(&self) -> Socket {
        Socket(
            tokio_tungstenite::connect_async(self.url.replace("http", "ws") + "/ws")
                .await
                .unwrap()
                .0,
        )
    }
}

impl Socket {
    pub async fn send(&mut self, message: impl Into<Message>) {
        self.0.send(message.into()).await.unwrap();
    }

    pub async fn frame(&mut self) -> Value {
        let message =
            tokio::time::timeout(PATIENCE, self.0.next()).await.unwrap().unwrap().unwrap();
        serde_json::from_str(message.to_text().unwrap()).unwrap()
    }

    pub async fn pushed(&mut self) -> Value {
        self.frame().await["data"].take()
    }

    /// Sends an action and gives the one that answers it, or null. The ping marks where that ends.
    pub async fn ask(&mut self, data: Value) -> Value {
        self.send(json!({ "type": "action", "txid": 1, "data": data }).to_string()).await;
        self.send(json!({ "type": "ping", "txid": 2 }).to_string()).await;
        assert_eq!(self.frame().await, json!({ "type": "ack", "txid": 1, "success": true }));
        let response = self.pushed().await;
        if !response.is_null() {
            assert_eq!(self.frame().await["txid"], 2);
        }
        response
    }
}
