//! A browser reduced to cookies, redirects and forms.

use std::collections::BTreeMap;

use reqwest::header::{HeaderMap, LOCATION, SET_COOKIE};
use reqwest::{Method, RequestBuilder};

use super::{SECOND, TestServer};

pub const PASSWORD: &str = "tin kettle over moss";

#[derive(Clone)]
pub struct Browser<'a> {
    pub server: &'a TestServer,
    pub cookies: BTreeMap<String, String>,
    pub ip: &'static str,
}

#[derive(Debug)]
pub struct Page {
    pub status: u16,
    pub target: String,
    pub headers: HeaderMap,
    pub html: String,
}

impl Page {
    pub fn path(&self) -> &str {
        self.target.split('?').next().unwrap()
    }

    #[track_caller]
    pub fn says(&self, words: &str) -> &Self {
        assert!(self.html.contains(words), "no {words:?} at {}:\n{}", self.target, self.html);
        self
    }

    pub fn between(&self, start: &str, end: char) -> Vec<String> {
        self.html
            .split(start)
            .skip(1)
            .map(|rest| rest.split(end).next().unwrap().to_owned())
            .collect()
    }

    /// The codes, keys or tokens that the page shows for copying.
    pub fn values(&self) -> Vec<String> {
        self.between("<code", '<')
            .iter()
            .map(|code| code.split_once('>').unwrap().1.to_owned())
            .collect()
    }

    pub fn hidden(&self, name: &str) -> String {
        self.between(&format!(r#"name="{name}" value=""#), '"')
            .into_iter()
            .next()
            .unwrap_or_default()
    }
}

impl TestServer {
    pub fn browser(&self) -> Browser<'_> {
        Browser { server: self, cookies: BTreeMap::new(), ip: "127.0.0.1" }
    }

    pub async fn sign_up(&self, email: &str) -> Browser<'_> {
        let mut browser = self.browser();
        let page = browser.fill("/signup", &[("email", email), ("password", PASSWORD)]).await;
        browser.submit(&page, &[("code", &self.mailed_code(email).await)]).await;
        assert!(browser.is_signed_in());
        browser
    }

    /// The code that an authenticator app shows 30 seconds from now, which it then is.
    pub fn next_totp(&self, key: &str) -> String {
        self.advance(30 * SECOND);
        let key = data_encoding::BASE32_NOPAD.decode(key.replace(' ', "").as_bytes()).unwrap();
        totp_rs::Builder::new()
            .with_secret(key)
            .build()
            .unwrap()
            .generate(self.app.now().seconds() as u64)
            .to_string()
    }
}

impl Browser<'_> {
    pub fn at(self, ip: &'static str) -> Self {
        Self { ip, ..self }
    }

    pub fn is_signed_in(&self) -> bool {
        self.cookies.get("doorbell_session").is_some_and(|token| !token.is_empty())
    }

    pub fn request(&self, method: Method, target: &str) -> RequestBuilder {
        let cookies: Vec<_> =
            self.cookies.iter().map(|(name, value)| format!("{name}={value}")).collect();
        self.server
            .request(method, target)
            .header("cookie", cookies.join("; "))
            .header("x-forwarded-for", self.ip)
    }

    pub async fn follow(&mut self, mut request: RequestBuilder) -> Page {
        loop {
            let response = request.send().await.unwrap();
            for cookie in response.headers().get_all(SET_COOKIE) {
                let (name, value) =
                    cookie.to_str().unwrap().split(';').next().unwrap().split_once('=').unwrap();
                self.cookies.insert(name.into(), value.into());
            }
            let Some(location) = response.headers().get(LOCATION) else {
                let (status, headers) = (response.status().as_u16(), response.headers().clone());
                let target = response.url()[url::Position::BeforePath..].to_owned();
                return Page {
                    status,
                    target,
                    headers,
                    html: response.text().await.unwrap().replace("&#39;", "'"),
                };
            };
            request = self.request(Method::GET, location.to_str().unwrap());
        }
    }

    pub async fn get(&mut self, link: &str) -> Page {
        let target =
            link.split_once("://").map_or(link, |(_, rest)| rest.trim_start_matches(|c| c != '/'));
        self.follow(self.request(Method::GET, target)).await
    }

    pub async fn submit(&mut self, page: &Page, fields: &[(&str, &str)]) -> Page {
        let hidden = [("csrf", page.hidden("csrf")), ("account", page.hidden("account"))];
        let form: Vec<_> = hidden
            .iter()
            .map(|(name, value)| (*name, value.as_str()))
            .chain(fields.iter().copied())
            .collect();
        self.follow(self.request(Method::POST, &page.target).form(&form)).await
    }

    pub async fn fill(&mut self, link: &str, fields: &[(&str, &str)]) -> Page {
        let page = self.get(link).await;
        self.submit(&page, fields).await
    }

    /// Posts straight to a route, as a form that was never offered would.
    pub async fn post(&mut self, target: &str, fields: &[(&str, &str)]) -> Page {
        let page = Page { target: target.into(), ..self.get("/device").await };
        self.submit(&page, fields).await
    }

    pub async fn sign_in(&mut self, email: &str, password: &str) -> Page {
        self.fill("/login?again=1", &[("email", email), ("password", password)]).await
    }

    pub async fn decide(&mut self, link: &str, decision: &str) -> Page {
        self.fill(link, &[("decision", decision)]).await
    }

    /// Gives the key and the recovery codes.
    pub async fn add_authenticator(&mut self) -> (String, Vec<String>) {
        let page = self.fill("/account/second-factor", &[]).await;
        let key = page.values().remove(0);
        let codes = self.submit(&page, &[("code", &self.server.next_totp(&key))]).await.values();
        (key, codes)
    }

    /// Goes as far as the page after the mailed code.
    pub async fn forgot_password(&mut self, email: &str) -> Page {
        let page = self.fill("/forgot", &[("email", email)]).await;
        self.submit(&page, &[("code", &self.server.mailed_code(email).await)]).await
    }
}
