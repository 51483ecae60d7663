//! Serves `/metrics` for Prometheus.

use anyhow::Result;
use axum::Router;
use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::routing::get;
use prometheus::proto::{
    Bucket, Counter, Gauge, Histogram, LabelPair, Metric, MetricFamily, MetricType,
};
use prometheus::{TEXT_FORMAT, TextEncoder};

use crate::{Address, Listener};

/// The metrics of one scrape. The counts live elsewhere, so a page is built anew each time.
#[derive(Default)]
pub struct Page(Vec<MetricFamily>);

/// A metric's name and help text.
pub type Name = (&'static str, &'static str);

impl Page {
    pub fn counter(&mut self, name: Name, labels: &[(&str, &str)], value: u64) {
        let mut counter = Counter::default();
        counter.set_value(value as f64);
        self.add(name, MetricType::COUNTER, labels, |metric| metric.set_counter(counter));
    }

    pub fn gauge(&mut self, name: Name, labels: &[(&str, &str)], value: f64) {
        let mut gauge = Gauge::default();
        gauge.set_value(value);
        self.add(name, MetricType::GAUGE, labels, |metric| metric.set_gauge(gauge));
    }

    /// A histogram with the upper `bounds`, of values that were each seen some number of times.
    pub fn histogram(
        &mut self,
        name: Name,
        labels: &[(&str, &str)],
        bounds: &[u64],
        seen: &[(u64, u64)],
    ) {
        let up_to =
            |bound| seen.iter().filter(|(value, _)| *value <= bound).map(|(_, times)| times).sum();
        let bucket = |&bound: &u64| {
            let mut bucket = Bucket::default();
            bucket.set_upper_bound(bound as f64);
            bucket.set_cumulative_count(up_to(bound));
            bucket
        };
        let mut histogram = Histogram::default();
        histogram.set_bucket(bounds.iter().map(bucket).collect());
        histogram.set_sample_count(up_to(u64::MAX));
        histogram.set_sample_sum(
            seen.iter().fold(0.0, |sum, &(value, times)| sum + value as f64 * times as f64),
        );
        self.add(name, MetricType::HISTOGRAM, labels, |metric| metric.set_histogram(histogram));
    }

    fn add(
        &mut self,
        (name, help): Name,
        kind: MetricType,
        labels: &[(&str, &str)],
        fill: impl FnOnce(&mut Metric),
    ) {
        let pair = |&(name, value): &(&str, &str)| {
            let mut pair = LabelPair::default();
            pair.set_name(name.into());
            pair.set_value(value.into());
            pair
        };
        let mut metric = Metric::from_label(labels.iter().map(pair).collect());
        fill(&mut metric);
        let index = self.0.iter().position(|family| family.name() == name).unwrap_or_else(|| {
            let mut family = MetricFamily::default();
            family.set_name(name.into());
            family.set_help(help.into());
            family.set_field_type(kind);
            self.0.push(family);
            self.0.len() - 1
        });
        self.0[index].mut_metric().push(metric);
    }
}

/// Where the page of a server that listens on `address` is.
pub fn url(address: &Address) -> String {
    match address {
        Address::Tcp(address) => format!("http://{address}/metrics"),
        Address::Unix(_) => address.to_string(),
    }
}

/// Serves what `page` builds, until the future is dropped.
pub async fn serve(
    listener: Listener,
    page: impl Fn() -> Page + Clone + Send + Sync + 'static,
) -> Result<()> {
    let scrape = async move || match TextEncoder::new().encode_to_string(&page().0) {
        Ok(text) => Ok(([(CONTENT_TYPE, TEXT_FORMAT)], text)),
        Err(error) => Err((StatusCode::INTERNAL_SERVER_ERROR, error.to_string())),
    };
    let router = Router::new().route("/metrics", get(scrape));
    Ok(match listener {
        Listener::Tcp(listener, _) => axum::serve(listener, router).await,
        Listener::Unix(listener, _) => axum::serve(listener, router).await,
    }?)
}
