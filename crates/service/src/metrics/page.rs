//! Builds the text of one scrape, in Prometheus's exposition format.

use prometheus::TextEncoder;
use prometheus::proto::{
    Bucket, Counter, Gauge, Histogram, LabelPair, Metric, MetricFamily, MetricType,
};

/// A family's metrics are encoded in batches of this size, because their text is many times
/// smaller.
const BATCH: usize = 256;

/// The metrics of one scrape. The daemons keep their own counts, so each scrape builds a new page.
#[derive(Default)]
pub struct Page(Vec<Family>);

struct Family {
    pending: MetricFamily,
    text: Vec<String>,
}

impl Family {
    fn flush(&mut self) {
        let families = std::slice::from_ref(&self.pending);
        let Ok(text) = TextEncoder::new().encode_to_string(families) else { return };
        // Only a family's first batch keeps its HELP and TYPE lines.
        let skipped = if self.text.is_empty() { 0 } else { 2 };
        self.text.extend(text.splitn(skipped + 1, '\n').last().map(str::to_owned));
        self.pending.mut_metric().clear();
    }
}

/// A metric's name and help text.
pub type Name = (&'static str, &'static str);

impl Page {
    pub fn counter(&mut self, name: Name, labels: &[(&str, &str)], value: u64) {
        self.seconds_counter(name, labels, value as f64);
    }

    pub fn seconds_counter(&mut self, name: Name, labels: &[(&str, &str)], value: f64) {
        let mut counter = Counter::default();
        counter.set_value(value);
        self.add(name, MetricType::COUNTER, labels, |metric| metric.set_counter(counter));
    }

    pub fn gauge(&mut self, name: Name, labels: &[(&str, &str)], value: f64) {
        let mut gauge = Gauge::default();
        gauge.set_value(value);
        self.add(name, MetricType::GAUGE, labels, |metric| metric.set_gauge(gauge));
    }

    /// Adds a histogram with the upper `bounds`. `seen` has each value and how often it occurred.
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
        let found = self.0.iter().position(|family| family.pending.name() == name);
        let index = found.unwrap_or_else(|| {
            let mut pending = MetricFamily::default();
            pending.set_name(name.into());
            pending.set_help(help.into());
            pending.set_field_type(kind);
            self.0.push(Family { pending, text: Vec::new() });
            self.0.len() - 1
        });
        let family = &mut self.0[index];
        family.pending.mut_metric().push(metric);
        if family.pending.get_metric().len() == BATCH {
            family.flush();
        }
    }

    pub(super) fn into_text(mut self) -> impl Iterator<Item = String> {
        self.0.iter_mut().for_each(Family::flush);
        self.0.into_iter().flat_map(|family| family.text)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_family_stays_in_one_piece_however_long_it_is() {
        for length in [1, BATCH, 2 * BATCH + 1] {
            let mut page = Page::default();
            let mut expected =
                ["a", "b"].map(|name| format!("# HELP {name} Help.\n# TYPE {name} gauge\n"));
            for number in 0..length {
                for (name, text) in ["a", "b"].into_iter().zip(&mut expected) {
                    page.gauge((name, "Help."), &[("n", &format!("\"{number}"))], 7.0);
                    *text += &format!("{name}{{n=\"\\\"{number}\"}} 7\n");
                }
            }
            assert_eq!(page.into_text().collect::<String>(), expected.concat());
        }
    }
}
