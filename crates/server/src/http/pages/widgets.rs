//! The parts that the account page and the console share.

use askama::Template;
use doorbell_protocol::text::grouped;

use super::page::Page;
use crate::base::clock::Time;
use crate::base::error::Result;
use crate::identity::sessions::Listing;
use crate::platform::audit::{self, Entry, Filter};

pub const PAGE_SIZE: usize = 25;

#[derive(Template)]
#[template(path = "sessions.html")]
pub struct Sessions<'a> {
    page: &'a Page,
    sessions: Vec<Listing>,
    /// Where "Revoke" posts to.
    action: &'a str,
    more: Option<String>,
}

impl<'a> Sessions<'a> {
    /// One page of a list. The parameter `name` holds the id that the previous page ended with.
    pub fn paged(page: &'a Page, all: Vec<Listing>, name: &str, action: &'a str) -> Self {
        let is_due =
            |listing: &Listing| !page.has(name) || listing.session.id.as_str() < page.get(name);
        let mut sessions: Vec<_> = all.into_iter().filter(is_due).collect();
        let more =
            cut(&mut sessions, PAGE_SIZE).map(|last| format!("?{name}={}#{name}", last.session.id));
        Self { page, sessions, action, more }
    }

    pub fn is_empty(&self) -> bool {
        self.sessions.is_empty()
    }
}

#[derive(Template)]
#[template(path = "activity.html")]
pub struct Activity {
    entries: Vec<Entry>,
    /// Whether to say whose account each entry is about.
    of_everyone: bool,
    more: Option<String>,
}

impl Activity {
    pub async fn of(
        page: &Page,
        account_id: Option<&str>,
        size: usize,
        more_at: &str,
    ) -> Result<Self> {
        let before = page.has("before").then(|| page.get("before").to_owned());
        let filter =
            Filter { account_id: account_id.map(String::from), before, ..Filter::default() };
        let mut entries = audit::list(page.app(), &filter, size as i64 + 1).await?;
        let more =
            cut(&mut entries, size).map(|last| format!("{more_at}?before={}#activity", last.id));
        Ok(Self { entries, of_everyone: account_id.is_none(), more })
    }
}

/// Cuts a list to a page, and gives its last item if more follow.
pub fn cut<T>(items: &mut Vec<T>, size: usize) -> Option<&T> {
    let has_more = items.len() > size;
    items.truncate(size);
    items.last().filter(|_| has_more)
}

pub fn number(value: &i64) -> String {
    grouped(*value)
}

pub fn time(timestamp: &jiff::Timestamp) -> Time {
    (*timestamp).into()
}
