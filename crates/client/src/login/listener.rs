//! The loopback port to which a browser on this machine brings the proof.

use std::fmt;
use std::net::Ipv4Addr;
use std::time::Duration;

use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use super::PendingLogin;
use crate::{Error, Secret};

const PAGE: &str = include_str!("proof.html");
const HEADERS: &str = "Content-Type: text/html; charset=utf-8\r\n\
    Cache-Control: no-store\r\n\
    Content-Security-Policy: default-src 'none'; style-src 'unsafe-inline'; base-uri 'none'; \
    form-action 'none'; frame-ancestors 'none'\r\n\
    Referrer-Policy: no-referrer\r\n\
    X-Content-Type-Options: nosniff\r\n\
    Connection: close";

/// Browsers send along the cookies of everything else that ever ran on this address.
const LARGEST_REQUEST: u64 = 256 << 10;
const MOST_VISITS: usize = 32;
const VISIT_TIMEOUT: Duration = Duration::from_secs(30);

/// Receives a login's proof from a browser on this machine, so that nobody has to type it.
///
/// [`Client::login`](crate::Client::login) uses one by itself. The port closes when it is dropped.
pub struct ProofListener {
    url: String,
    proofs: mpsc::Receiver<Secret>,
    _server: JoinSet<()>,
}

impl ProofListener {
    /// Starts listening, on a port that the system chooses.
    pub async fn bind(login: &PendingLogin) -> Result<Self, Error> {
        let failed = |cause: std::io::Error| Error::system("listen on a loopback port", cause);
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await.map_err(failed)?;
        let port = listener.local_addr().map_err(failed)?.port();
        let (sender, proofs) = mpsc::channel(1);
        let mut server = JoinSet::new();
        server.spawn(serve(listener, sender, VISIT_TIMEOUT));
        Ok(Self { url: format!("{}&port={port}", login.url()), proofs, _server: server })
    }

    /// The link to open on this machine. Never show it: followed on another device, it would send
    /// the proof to nowhere. Show [`PendingLogin::url`].
    pub fn url(&self) -> &str {
        &self.url
    }

    /// Waits for a proof to give to [`submit_proof`](crate::Client::submit_proof). Safe to cancel.
    pub async fn receive(&mut self) -> Secret {
        match self.proofs.recv().await {
            Some(proof) => proof,
            None => std::future::pending().await,
        }
    }
}

impl fmt::Debug for ProofListener {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ProofListener").finish_non_exhaustive()
    }
}

/// Serves visits side by side, because browsers open connections that they never use.
async fn serve(listener: TcpListener, proofs: mpsc::Sender<Secret>, patience: Duration) {
    let mut visits = JoinSet::new();
    loop {
        if visits.len() >= MOST_VISITS {
            let _ = visits.join_next().await;
        }
        match listener.accept().await {
            Ok((stream, _)) => {
                visits.spawn(timeout(patience, visit(stream, proofs.clone())));
            }
            Err(_) => sleep(Duration::from_millis(100)).await,
        }
    }
}

async fn visit(mut stream: TcpStream, proofs: mpsc::Sender<Secret>) -> Option<()> {
    let proof = proof_in(&request_line(&mut stream).await?);
    let (status, body) = if proof.is_some() { ("200 OK", PAGE) } else { ("404 Not Found", "") };
    let reply =
        format!("HTTP/1.1 {status}\r\n{HEADERS}\r\nContent-Length: {}\r\n\r\n{body}", body.len());
    // The page goes first, as the tool may exit as soon as it has the proof.
    let _ = stream.write_all(reply.as_bytes()).await;
    let _ = stream.shutdown().await;
    proofs.send(proof?).await.ok()
}

async fn request_line(stream: &mut TcpStream) -> Option<String> {
    let mut request = BufReader::new(stream.take(LARGEST_REQUEST));
    let mut first = String::new();
    request.read_line(&mut first).await.ok()?;
    // Closing with headers unread would reset the connection, and lose the page.
    let mut header = Vec::new();
    while request.read_until(b'\n', &mut header).await.ok()? > "\r\n".len() {
        header.clear();
    }
    Some(first)
}

fn proof_in(request_line: &str) -> Option<Secret> {
    let (query, _version) = request_line.strip_prefix("GET /proof?")?.split_once(' ')?;
    let code = query.split('&').find_map(|pair| pair.strip_prefix("code="))?;
    let plausible = (1..=64).contains(&code.len())
        && code.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-');
    plausible.then(|| code.into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_plausible_proof_is_taken() {
        assert_eq!(proof_in("GET /proof?a=b&code=WDJB-MJHT HTTP/1.1"), Some("WDJB-MJHT".into()));
        for line in
            ["", "GET /proof?code= HTTP/1.1", "GET /proof?code=<b> H", "PUT /proof?code=A H"]
        {
            assert_eq!(proof_in(line), None, "{line}");
        }
    }

    #[tokio::test]
    async fn idle_connections_and_other_paths_do_not_get_in_the_way() {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await.unwrap();
        let address = listener.local_addr().unwrap();
        let (sender, mut proofs) = mpsc::channel(1);
        tokio::spawn(serve(listener, sender, VISIT_TIMEOUT));

        let _idle = TcpStream::connect(address).await.unwrap();
        for (path, expected) in [("/favicon.ico", "404"), ("/proof?code=AB-CD", "close this tab")] {
            let mut stream = TcpStream::connect(address).await.unwrap();
            let request = format!("GET {path} HTTP/1.1\r\nHost: {address}\r\n\r\n");
            stream.write_all(request.as_bytes()).await.unwrap();
            let mut reply = String::new();
            stream.read_to_string(&mut reply).await.unwrap();
            assert!(reply.contains(expected), "{reply}");
        }
        assert_eq!(proofs.recv().await, Some("AB-CD".into()));
    }

    #[tokio::test]
    async fn silent_visits_hold_the_next_one_up_only_until_they_are_closed() {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await.unwrap();
        let mut streams = Vec::new();
        for _ in 0..=MOST_VISITS {
            streams.push(TcpStream::connect(listener.local_addr().unwrap()).await.unwrap());
        }
        let request = b"GET /proof?code=WDJB HTTP/1.1\r\n\r\n";
        streams.last_mut().unwrap().write_all(request).await.unwrap();

        let (sender, mut proofs) = mpsc::channel(1);
        let (began, patience) = (tokio::time::Instant::now(), Duration::from_secs(1));
        tokio::spawn(serve(listener, sender, patience));
        assert_eq!(timeout(VISIT_TIMEOUT, proofs.recv()).await, Ok(Some("WDJB".into())));
        assert!(began.elapsed() >= patience);
    }

    #[tokio::test]
    async fn an_endless_request_is_read_only_so_far() {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await.unwrap();
        let mut stream = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
        let (sender, _proofs) = mpsc::channel(1);
        tokio::spawn(serve(listener, sender, VISIT_TIMEOUT));

        stream.write_all(&vec![b'a'; LARGEST_REQUEST as usize]).await.unwrap();
        let mut reply = String::new();
        stream.read_to_string(&mut reply).await.unwrap();
        assert!(reply.starts_with("HTTP/1.1 404"), "{reply}");
    }
}
