//! A real server on a free port, with a fresh database, a fake clock and mail in files.

mod browser;
mod socket;

use std::sync::atomic::{AtomicI64, Ordering::SeqCst};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use doorbell_server::base::clock::{Clock, Time};
use doorbell_server::base::config::{Config, Sources};
use doorbell_server::base::context::{Actor, RequestContext};
use doorbell_server::identity::sessions;
use doorbell_server::platform::keys;
use doorbell_server::workflows::operator;
use doorbell_server::{App, Server};
use reqwest::{Method, RequestBuilder};
use serde_json::{Value, json};
use tempfile::TempDir;
use tokio::net::TcpListener;

pub use browser::{Browser, PASSWORD, Page};
pub use doorbell_server::base::clock::{DAY, HOUR, MINUTE};

pub const SECOND: Duration = Duration::from_secs(1);
pub const OWNER: &str = "owner@example.com";
pub const STRANGER: &str = "stranger@example.com";
/// Only ever reached when a test is failing.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// Tests stand behind a trusted proxy, so that each request can say where it is from.
/// The end-to-end tests cover PostgreSQL without prepared statements.
const COMMON: &str = "trusted_proxies = ['127.0.0.1']\ndatabase_prepared_statements = true\n";

pub static HTTP: LazyLock<reqwest::Client> = LazyLock::new(|| {
    // Connections belong to one test's runtime, so none is kept.
    let client = reqwest::Client::builder().no_proxy().pool_max_idle_per_host(0).timeout(PATIENCE);
    client.redirect(reqwest::redirect::Policy::none()).build().unwrap()
});

pub struct FakeClock(AtomicI64);

impl Clock for FakeClock {
    fn now(&self) -> Time {
        Time(self.0.load(SeqCst))
    }
}

pub struct TestServer {
    pub url: String,
    pub app: Arc<App>,
    pub key: String,
    pub folder: Arc<TempDir>,
    clock: Arc<FakeClock>,
    variables: Vec<(String, String)>,
}

impl TestServer {
    /// Its clock starts on 31 January 2027.
    pub async fn start(settings: &str) -> Self {
        let folder = Arc::new(tempfile::tempdir().unwrap());
        let start: jiff::Timestamp = "2027-01-31T09:00:00Z".parse().unwrap();
        let clock = Arc::new(FakeClock(start.as_millisecond().into()));
        let variables =
            fresh_postgres(&folder).await.map(|url| ("DOORBELL_DATABASE_URL".into(), url));
        Self::node(folder, clock, variables.into_iter().collect(), settings).await.unwrap()
    }

    /// Runs on a copy of a stored `data_dir`, with its clock at `now`.
    pub async fn from_fixture(data_dir: &std::path::Path, now: Time, settings: &str) -> Self {
        let folder = Arc::new(tempfile::tempdir().unwrap());
        for file in ["doorbell.db", "master.key"] {
            std::fs::copy(data_dir.join(file), folder.path().join(file)).unwrap();
        }
        Self::node(folder, Arc::new(FakeClock(now.0.into())), Vec::new(), settings).await.unwrap()
    }

    /// Another node on the same database and clock.
    pub async fn twin(&self, settings: &str) -> Result<Self, doorbell_server::Error> {
        Self::node(self.folder.clone(), self.clock.clone(), self.variables.clone(), settings).await
    }

    async fn node(
        folder: Arc<TempDir>,
        clock: Arc<FakeClock>,
        variables: Vec<(String, String)>,
        settings: &str,
    ) -> Result<Self, doorbell_server::Error> {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let file = folder.path().join("doorbell.toml");
        std::fs::write(&file, format!("{COMMON}{settings}")).unwrap();
        let address = listener.local_addr().unwrap();
        let sources = Sources {
            file: Some(file),
            variables: variables.clone(),
            data_dir: Some(folder.path().into()),
            listen: Some(address.to_string()),
        };
        let config: Config = sources.load().unwrap();
        let app = App::open(config, clock.clone()).await?;
        tokio::spawn(Server::prepare(app.clone()).await?.run(listener, std::future::pending()));
        let key = keys::service::create(
            &app,
            &RequestContext::local(Actor::Operator, app.now()),
            "backend",
        )
        .await?;
        Ok(Self {
            url: format!("http://localhost:{}", address.port()),
            app,
            key: key.expose().into(),
            folder,
            clock,
            variables,
        })
    }

    pub fn advance(&self, by: Duration) {
        self.clock.0.fetch_add(by.as_millis() as i64, SeqCst);
    }

    pub fn turn_back(&self, by: Duration) {
        self.clock.0.fetch_sub(by.as_millis() as i64, SeqCst);
    }

    pub fn operator(&self) -> RequestContext {
        RequestContext::local(Actor::Operator, self.app.now())
    }

    pub fn request(&self, method: Method, path: &str) -> RequestBuilder {
        HTTP.request(method, format!("{}{path}", self.url))
    }

    pub async fn post(&self, path: &str, body: Value) -> Reply {
        send(self.request(Method::POST, path).bearer_auth(&self.key).json(&body)).await
    }

    pub async fn check(&self, body: Value) -> Value {
        self.post("/v1/check", body).await.ok()
    }

    pub async fn accepts(&self, token: &str) -> bool {
        self.check(json!({ "token": token })).await["active"] == true
    }

    pub async fn as_holder(&self, token: &str, method: Method, path: &str) -> Reply {
        send(self.request(method, path).bearer_auth(token)).await
    }

    pub async fn start_login(&self, fingerprint: &str) -> Login {
        let body = json!({
            "fingerprint_id": fingerprint,
            "device": { "name": "laptop" },
            "accepts_proof": true,
        });
        Login(self.post("/v1/logins", body).await.ok())
    }

    /// Waits, if the login is still pending.
    pub async fn collect(&self, login: &Login) -> Value {
        self.post("/v1/logins/wait", login.0.clone()).await.ok()
    }

    /// Signs a terminal in to the browser's account, and gives its token.
    pub async fn log_in(&self, browser: &mut Browser<'_>) -> String {
        let login = self.start_login("laptop").await;
        browser.decide(login.link(), "approve").await;
        text(&self.collect(&login).await["user"]["auth_token"])
    }

    /// An account with no browser: its id and an API token.
    pub async fn account(&self, email: &str) -> (String, String) {
        let id = operator::create(&self.app, &self.operator(), email, None).await.unwrap().id;
        let token =
            sessions::create_api_token(&self.app, &self.operator(), &id, "ci", None).await.unwrap();
        (id, token.expose().into())
    }

    pub async fn id_of(&self, email: &str) -> String {
        operator::find(&self.app, email).await.unwrap().id
    }

    pub async fn audited(&self, action: &str) -> usize {
        let filter = doorbell_server::platform::audit::Filter {
            action: Some(action.into()),
            ..Default::default()
        };
        doorbell_server::platform::audit::list(&self.app, &filter, 1000).await.unwrap().len()
    }

    /// What the database holds, as text, read behind the server's back.
    pub async fn rows(&self, select: &str) -> Vec<String> {
        let Some(url) = &self.app.config.database_url else {
            let database = rusqlite::Connection::open(self.app.config.sqlite_file()).unwrap();
            let mut statement = database.prepare(select).unwrap();
            return statement
                .query_map([], |row| Ok(format!("{row:?}")))
                .unwrap()
                .flatten()
                .collect();
        };
        let rows = postgres(url.expose())
            .await
            .query(&format!("WITH found AS ({select}) SELECT found::text FROM found"), &[])
            .await;
        rows.unwrap().iter().map(|row| row.get(0)).collect()
    }

    /// Waits for a mail with these words in its subject, takes it away, and gives the subject.
    pub async fn mail(&self, to: &str, about: &str) -> String {
        eventually(async || {
            let files = std::fs::read_dir(self.folder.path().join("mail"))
                .ok()?
                .flatten()
                .map(|entry| entry.path());
            files
                .filter(|file| file.extension().is_some_and(|extension| extension == "eml"))
                .find_map(|file| {
                    let mail = std::fs::read_to_string(&file).ok()?;
                    let subject = mail.lines().find_map(|line| line.strip_prefix("Subject: "))?;
                    (mail.contains(&format!("To: {to}")) && subject.contains(about))
                        .then(|| std::fs::remove_file(&file).unwrap())?;
                    Some(subject.to_owned())
                })
        })
        .await
    }

    pub async fn mailed_code(&self, to: &str) -> String {
        self.mail(to, " is your ").await.split(' ').next().unwrap().to_owned()
    }
}

async fn postgres(url: &str) -> tokio_postgres::Client {
    let (client, connection) = tokio_postgres::connect(url, tokio_postgres::NoTls).await.unwrap();
    tokio::spawn(connection);
    client
}

async fn fresh_postgres(folder: &TempDir) -> Option<String> {
    let mut url: url::Url = std::env::var("TEST_POSTGRES_URL").ok()?.parse().unwrap();
    let client = postgres(url.as_str()).await;
    let name = folder.path().file_name().unwrap().to_str().unwrap().replace('.', "test_");
    client.batch_execute(&format!("CREATE DATABASE \"{name}\"")).await.unwrap();
    url.set_path(&name);
    Some(url.into())
}

/// The answer to `POST /v1/logins`.
pub struct Login(pub Value);

impl Login {
    pub fn link(&self) -> &str {
        self.0["login_url"].as_str().unwrap()
    }

    pub fn status_request(&self) -> Value {
        json!({
            "type": "login-status-request",
            "fingerprintId": self.0["fingerprint_id"],
            "fingerprintHash": self.0["fingerprint_hash"],
        })
    }
}

#[derive(Debug)]
pub struct Reply {
    pub status: u16,
    pub headers: reqwest::header::HeaderMap,
    pub body: Value,
}

impl Reply {
    #[track_caller]
    pub fn ok(self) -> Value {
        assert_eq!(self.status, 200, "{}", self.body);
        self.body
    }
}

pub async fn send(request: RequestBuilder) -> Reply {
    let response = request.send().await.unwrap();
    Reply {
        status: response.status().as_u16(),
        headers: response.headers().clone(),
        body: response.json().await.unwrap_or_default(),
    }
}

#[track_caller]
pub fn text(value: &Value) -> String {
    value.as_str().unwrap_or_else(|| panic!("{value} is not text")).to_owned()
}

pub async fn eventually<T>(mut look: impl AsyncFnMut() -> Option<T>) -> T {
    let found = async {
        loop {
            match look().await {
                Some(found) => return found,
                None => tokio::time::sleep(Duration::from_millis(10)).await,
            }
        }
    };
    tokio::time::timeout(PATIENCE, found).await.expect("it never happened")
}
