//! The SMTP server in `mail.smtp_url`.

use lettre::transport::smtp::authentication::Credentials;
use percent_encoding::percent_decode_str;
use url::Url;

use super::Config;

pub struct Smtp {
    pub host: String,
    pub port: u16,
    pub implicit_tls: bool,
    pub credentials: Option<Credentials>,
}

impl Smtp {
    pub fn of(config: &Config) -> Option<Self> {
        Self::parse(config.mail.smtp_url.as_ref()?.expose()).ok()
    }

    pub fn parse(text: &str) -> Result<Self, &'static str> {
        const FORM: &str = "give smtps://user:password@host or smtp://user:password@host:587, \
            with any `@`, `/`, `?`, `#` or `%` in the user and password percent-encoded";
        let url = Url::parse(text.trim()).map_err(|_| FORM)?;
        let (implicit_tls, usual_port) = match url.scheme() {
            "smtps" => (true, 465),
            "smtp" => (false, 587),
            _ => return Err(FORM),
        };
        if !matches!(url.path(), "" | "/") || url.query().is_some() || url.fragment().is_some() {
            return Err(FORM);
        }
        let decoded = |text| percent_decode_str(text).decode_utf8_lossy().into_owned();
        Ok(Self {
            host: url.host_str().ok_or(FORM)?.trim_matches(['[', ']']).to_owned(),
            port: url.port().unwrap_or(usual_port),
            implicit_tls,
            credentials: url
                .password()
                .map(|password| Credentials::new(decoded(url.username()), decoded(password))),
        })
    }
}
