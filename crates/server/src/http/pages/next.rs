//! Where a browser goes once it is signed in: always one of our own pages.

const ONBOARD: &str = "/onboard?";

#[derive(Clone)]
pub struct Next(String);

impl Next {
    /// Anything that isn't plainly one of our pages leads to the account page.
    pub fn to(path: &str) -> Self {
        let is_ours = ["/account", "/admin", "/device", "/link?", ONBOARD]
            .iter()
            .any(|start| path.starts_with(start));
        let is_plain = path.len() <= 512
            && path.chars().all(|c| c.is_ascii_alphanumeric() || "/?&=_-".contains(c));
        Self(if is_ours && is_plain { path } else { "/account" }.to_owned())
    }

    /// The approval page of a login. The port is where a terminal waits for the browser's proof.
    pub fn onboard(link_token: &str, port: Option<u16>) -> Self {
        let link_token = Self::link_token_in(link_token);
        Self(format!(
            "{ONBOARD}auth_code={link_token}{}",
            port.map(|port| format!("&port={port}")).unwrap_or_default()
        ))
    }

    /// A pasted link may drag a bracket, a full stop or a line break along.
    pub fn link_token_in(pasted: &str) -> String {
        pasted
            .chars()
            .filter(|&c| c.is_ascii_alphanumeric() || c == '-' || c == '_')
            .take(64)
            .collect()
    }

    pub fn path(&self) -> &str {
        &self.0
    }

    pub fn is_onboard(&self) -> bool {
        self.0.starts_with(ONBOARD)
    }

    /// The parameters that carry this to another page.
    pub fn query(&self) -> String {
        match self.0.strip_prefix(ONBOARD) {
            Some(query) => query.to_owned(),
            None => format!(
                "next={}",
                url::form_urlencoded::byte_serialize(self.0.as_bytes()).collect::<String>()
            ),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nothing_leads_to_another_site() {
        for path in [
            "//example.com",
            "https://example.com",
            "/\\example.com",
            "/account/..//example.com",
            "/account\r\nX: y",
            "",
        ] {
            assert_eq!(Next::to(path).path(), "/account", "{path}");
        }
        assert_eq!(Next::to("/account/password").query(), "next=%2Faccount%2Fpassword");
    }

    #[test]
    fn only_our_own_pages_come_next() {
        assert_eq!(Next::to("//example").path(), "/account");
    }
}
