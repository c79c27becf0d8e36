//! Talking to the SMTP server.

use std::time::Duration;

use lettre::transport::smtp::client::{Tls, TlsParameters};
use lettre::{AsyncSmtpTransport, AsyncTransport, Message, Tokio1Executor};

use crate::base::config::Smtp;
use crate::base::error::{Error, Result};

const TIMEOUT: Duration = Duration::from_secs(30);

impl Smtp {
    pub async fn send(self, message: Message) -> Result<()> {
        with_timeout(self.transport()?.send(message)).await
    }

    /// Connects and signs in, without sending anything.
    pub async fn test(self) -> Result<()> {
        with_timeout(self.transport()?.test_connection()).await
    }

    fn transport(self) -> Result<AsyncSmtpTransport<Tokio1Executor>> {
        let on_loopback = crate::base::net::is_loopback_host(&self.host);
        let verified =
            || TlsParameters::new(self.host.clone()).map_err(|cause| Error::outside("SMTP", cause));
        let tls = match (self.implicit_tls, on_loopback, &self.credentials) {
            (true, ..) => Tls::Wrapper(verified()?),
            (false, false, _) => Tls::Required(verified()?),
            // A local relay often has a self-signed certificate,
            // but may want TLS before a password.
            (false, true, None) => Tls::None,
            (false, true, Some(_)) => Tls::Opportunistic(verified()?),
        };
        let builder = AsyncSmtpTransport::<Tokio1Executor>::builder_dangerous(self.host)
            .port(self.port)
            .tls(tls);
        Ok(self
            .credentials
            .into_iter()
            .fold(builder, |builder, credentials| builder.credentials(credentials))
            .build())
    }
}

async fn with_timeout<T>(
    talk: impl Future<Output = Result<T, lettre::transport::smtp::Error>>,
) -> Result<()> {
    let answer = tokio::time::timeout(TIMEOUT, talk)
        .await
        .map_err(|_| Error::outside("SMTP", "no answer in time"))?;
    answer.map(drop).map_err(|cause| Error::outside("SMTP", cause))
}
