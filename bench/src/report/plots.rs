//! Turns runs into charts and tables.

use plotters::style::RGBColor;

use super::chart::{Bar, Lines, Series};
use super::html::Page;
use crate::experiment::{Conditions, Contender, Run, Spread};
use crate::load::{Histogram, Measurement};

/// Okabe and Ito's colours, which colour-blind readers can tell apart.
pub(super) fn series<T>(protocol: Contender, values: Vec<T>) -> Series<T> {
    let colour = match protocol {
        Contender::Kcensus => RGBColor(0, 114, 178),
        Contender::SwiftPaxos => RGBColor(230, 159, 0),
        Contender::EPaxos => RGBColor(0, 158, 115),
        Contender::Pando => RGBColor(204, 121, 167),
        Contender::MultiPaxos => RGBColor(213, 94, 0),
    };
    Series { name: protocol.title().to_owned(), colour, values }
}

#[derive(Clone)]
pub(super) struct Runs<'a>(pub Vec<&'a Run>);

impl Runs<'_> {
    pub fn only(&self, keep: impl Fn(&Conditions, &Run) -> bool) -> Self {
        let kept = self
            .0
            .iter()
            .filter(|run| run.cluster.as_ref().is_some_and(|cluster| keep(cluster, run)));
        Self(kept.copied().collect())
    }

    /// The protocols that have runs here, each with those runs.
    pub fn by_protocol(&self) -> impl Iterator<Item = (Contender, Self)> {
        let of = |protocol| (protocol, self.only(|cluster, _| cluster.protocol == protocol));
        Contender::ALL.into_iter().map(of).filter(|(_, runs)| !runs.0.is_empty())
    }

    pub fn each_protocol<T>(&self, values: impl Fn(Contender, Self) -> Vec<T>) -> Vec<Series<T>> {
        self.by_protocol()
            .map(|(protocol, runs)| series(protocol, values(protocol, runs)))
            .collect()
    }

    /// The average of the runs' mean write latencies, and of their intervals.
    pub fn write_bar(&self, published: Option<f64>) -> Option<Bar> {
        let means_ms = Vec::from_iter(self.0.iter().map(|run| run.medians().write_mean_ms));
        let average =
            |of: fn(&Spread) -> f64| means_ms.iter().map(of).sum::<f64>() / means_ms.len() as f64;
        let range =
            means_ms.first()?.interval().map(|_| (average(|it| it.low), average(|it| it.high)));
        Some(Bar { value: average(|it| it.median), range, is_labelled: true, published })
    }

    pub fn distributions(&self, title: String, histogram: fn(&Measurement) -> Histogram) -> Lines {
        let solid = self.each_protocol(|_, runs| {
            let histogram = histogram(&runs.0[0].measurement);
            (1..200)
                .map(|step| (histogram.quantile_ms(f64::from(step) / 200.0), f64::from(step) / 2.0))
                .collect()
        });
        Lines { title, x_unit: "latency (ms)", y_unit: "% of requests", solid, ..Lines::default() }
    }

    /// Servers given by address make one line.
    pub fn against_throughput(&self, title: String, latency_ms: fn(&Measurement) -> f64) -> Lines {
        let point = |run: &&Run| {
            (run.medians().achieved_per_s, run.spread(|it| latency_ms(&it.measurement)))
        };
        let mut solid = self.each_protocol(|_, runs| runs.0.iter().map(point).collect());
        if solid.is_empty() {
            solid.push(Series {
                name: "target".into(),
                ..series(Contender::Kcensus, self.0.iter().map(point).collect())
            });
        }
        let unloaded_ms =
            solid.iter().filter_map(|series| series.values.first()).map(|first| first.1.median);
        let y_max = unloaded_ms.map(|unloaded_ms| (unloaded_ms * 2.0).max(20.0)).reduce(f64::max);
        Lines { title, x_unit: "achieved requests/s", y_unit: "ms", y_max, ..Lines::through(solid) }
    }

    pub fn tabulate(&self, page: &mut Page) {
        let head = [
            "run",
            "keys",
            "offered/s",
            "achieved/s",
            "errors",
            "planned ms",
            "write mean",
            "write p99",
            "read mean",
            "read p99",
            "warnings",
        ];
        let row = |run: &Run| {
            let (summary, cluster) = (run.measurement.summary(), run.cluster.as_ref());
            let mut cells = vec![
                cluster.map_or("target".into(), Conditions::to_string),
                format!("{:?}", run.measurement.workload.dist).to_lowercase(),
            ];
            cells.extend(
                [summary.offered_per_s, summary.achieved_per_s, summary.errors]
                    .map(|count| count.to_string()),
            );
            cells.push(cell(cluster.map(|cluster| cluster.planned_mean_ms)));
            for latency in [summary.write, summary.read] {
                cells.extend(
                    [latency.mean_ms, latency.p99_ms]
                        .map(|ms| cell((latency.count > 0).then_some(ms))),
                );
            }
            cells.push(summary.warnings.join("; "));
            cells
        };
        page.table("Every run", false, &head, self.0.iter().flat_map(|run| run.all()).map(row));
    }
}

pub(super) fn cell(value: Option<f64>) -> String {
    value.map_or(String::new(), |value| format!("{value:.1}"))
}
