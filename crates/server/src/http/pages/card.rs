//! The one layout for small pages: a heading, a few words, and perhaps a form.

use askama::Template;
use axum::response::Response;

use super::page::{Frame, Page};
use crate::base::error::Result;

#[derive(Default)]
pub struct Card {
    title: String,
    mark: Option<Mark>,
    text: Vec<String>,
    warning: Option<String>,
    qr_svg: Option<String>,
    /// Shown large, for copying.
    values: Vec<String>,
    fields: Vec<Field>,
    button: Option<Button>,
    passkey: Option<PasskeyButton>,
    links: Vec<(String, String)>,
    leave_to: Option<String>,
}

#[derive(Clone, Copy)]
pub enum Mark {
    Done,
    Stop,
    Clock,
}

struct Button {
    label: String,
    class: &'static str,
}

pub struct PasskeyButton {
    pub label: &'static str,
    /// `create` or `get`.
    pub ceremony: &'static str,
    pub challenge_url: String,
    /// Whether the person names the passkey.
    pub named: bool,
}

#[derive(Default)]
pub struct Field {
    pub name: &'static str,
    pub label: String,
    pub kind: &'static str,
    pub autocomplete: &'static str,
    pub value: String,
    pub hint: &'static str,
    pub optional: bool,
    /// Values and labels, for a field of kind `select`.
    pub choices: Vec<(String, String)>,
}

impl Field {
    pub fn text(name: &'static str, label: &'static str, value: &str) -> Self {
        Self {
            name,
            label: label.into(),
            kind: "text",
            autocomplete: "off",
            value: value.into(),
            ..Self::default()
        }
    }

    pub fn email(label: &'static str, value: &str) -> Self {
        Self { kind: "email", autocomplete: "username", ..Self::text("email", label, value) }
    }

    pub fn password() -> Self {
        Self {
            kind: "password",
            autocomplete: "current-password",
            ..Self::text("password", "Password", "")
        }
    }

    pub fn new_password(label: &'static str) -> Self {
        Self {
            label: label.into(),
            autocomplete: "new-password",
            hint: "At least 8 characters. A few unrelated words work well.",
            ..Self::password()
        }
    }

    /// Where typing should start: the first field that is empty.
    pub fn focus(fields: &[Self]) -> usize {
        let is_due =
            |field: &Self| field.value.is_empty() && !matches!(field.kind, "checkbox" | "select");
        fields.iter().position(is_due).unwrap_or(0)
    }

    /// Ticked to begin with.
    pub fn checkbox(name: &'static str, label: String) -> Self {
        Self { name, label, kind: "checkbox", ..Self::default() }
    }

    pub fn code(value: &str) -> Self {
        Self { autocomplete: "one-time-code", ..Self::text("code", "Code", value) }
    }
}

#[derive(Template)]
#[template(path = "card.html")]
struct Shown<'a> {
    page: &'a Page,
    card: &'a Card,
    error: Option<&'a str>,
}

impl Card {
    pub fn new(title: impl Into<String>) -> Self {
        Self { title: title.into(), ..Self::default() }
    }

    /// Sends the browser to another site. A redirect wouldn't do: our forms may lead only to us.
    pub fn leaving(title: &str, url: &str) -> Self {
        Self { leave_to: Some(url.into()), ..Self::new(title).link("Continue", url) }
    }

    pub fn mark(self, mark: Mark) -> Self {
        Self { mark: Some(mark), ..self }
    }

    pub fn text(mut self, paragraph: impl Into<String>) -> Self {
        self.text.push(paragraph.into());
        self
    }

    pub fn warning(self, warning: impl Into<String>) -> Self {
        Self { warning: Some(warning.into()), ..self }
    }

    pub fn qr(self, content: &str) -> Self {
        let svg = qrcode::QrCode::new(content)
            .ok()
            .map(|code| code.render::<qrcode::render::svg::Color<'_>>().build());
        Self { qr_svg: svg.and_then(|svg| Some(svg.get(svg.find("<svg")?..)?.to_owned())), ..self }
    }

    pub fn values(self, values: Vec<String>) -> Self {
        Self { values, ..self }
    }

    pub fn field(mut self, field: Field) -> Self {
        self.fields.push(field);
        self
    }

    pub fn button(self, label: impl Into<String>) -> Self {
        Self { button: Some(Button { label: label.into(), class: "primary" }), ..self }
    }

    pub fn dangerous_button(self, label: &str) -> Self {
        Self { button: Some(Button { label: label.into(), class: "danger" }), ..self }
    }

    pub fn passkey(self, passkey: Option<PasskeyButton>) -> Self {
        Self { passkey, ..self }
    }

    pub fn link(mut self, label: &str, url: impl Into<String>) -> Self {
        self.links.push((label.into(), url.into()));
        self
    }

    pub fn show(&self, page: &Page, error: Option<&str>) -> Result<Response> {
        let frame =
            Frame { title: &self.title, leave_to: self.leave_to.as_deref(), ..Frame::default() };
        page.render(frame, &Shown { page, card: self, error })
    }
}

impl Page {
    pub fn show(&self, card: Card) -> Result<Response> {
        card.show(self, None)
    }

    /// As [`Self::form_with`], for a card.
    pub async fn form(
        &self,
        card: Card,
        submit: impl Future<Output = Result<Response>>,
    ) -> Result<Response> {
        self.form_with(|error| card.show(self, error), submit).await
    }
}
