//! What `/metrics` reports.

use std::time::Duration;

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::Registry;

use crate::base::error::{OrFault, Result};

type Label = [(&'static str, &'static str); 1];

#[derive(Debug, Clone, PartialEq, Eq, Hash, prometheus_client::encoding::EncodeLabelSet)]
struct RequestLabels {
    route: &'static str,
    status: u16,
}

pub struct Metrics {
    requests: Family<RequestLabels, Histogram, fn() -> Histogram>,
    checks: Family<Label, Counter>,
}

impl Metrics {
    pub fn new() -> Self {
        Self {
            requests: Family::new_with_constructor(|| {
                Histogram::new(exponential_buckets(0.0001, 4.0, 10))
            }),
            checks: Family::default(),
        }
    }

    pub fn count_request(&self, path: &str, status: u16, took: Duration) {
        // A fixed set, so that a caller can't invent labels.
        const ROUTES: &[&str] = &[
            "/v1/check",
            "/v1/auth",
            "/v1/usage",
            "/v1/holds/",
            "/v1/logins",
            "/v1/",
            "/oauth/",
            "/webhooks/",
            "/ws",
        ];
        let route = ROUTES.iter().find(|route| path.starts_with(**route)).unwrap_or(&"other");
        self.requests.get_or_create(&RequestLabels { route, status }).observe(took.as_secs_f64());
    }

    pub fn count_check(&self, result: &'static str) {
        self.checks.get_or_create(&[("result", result)]).inc();
    }

    pub fn render(&self, sockets: usize, retrying: i64) -> Result<String> {
        let gauge = |value: i64| {
            let gauge = Gauge::<i64>::default();
            gauge.set(value);
            gauge
        };
        let mut registry = Registry::with_prefix("doorbell");
        registry.register(
            "request_seconds",
            "Time to answer, by route and status",
            self.requests.clone(),
        );
        registry.register("checks", "Checks, by result", self.checks.clone());
        registry.register("sockets", "Open sockets and long polls", gauge(sockets as i64));
        registry.register(
            "jobs_retrying",
            "Mail and Stripe jobs that have failed and will be tried again",
            gauge(retrying),
        );
        let mut text = String::new();
        prometheus_client::encoding::text::encode(&mut text, &registry)
            .or_fault("encode the metrics")?;
        Ok(text)
    }
}
