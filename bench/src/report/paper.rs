//! The reports of `bench paper` and `bench curve`.

use anyhow::Result;

use super::chart::{Bar, Bars, FULL_WIDTH, Lines, Series};
use super::html::Page;
use super::plots::{Runs, cell, series};
use super::{Provenance, published};
use crate::experiment::paper::{DEPLOYMENTS, Experiment, Results, SERIES};
use crate::experiment::{Contender, Cost, Run, Spread};
use crate::load::{Histogram, KeyDistribution, Measurement};

const DEPLOYMENT_TITLES: [&str; 4] =
    ["Northern Hemisphere", "East Asia", "Europe", "North America"];
const SHARED_KEYS: [(KeyDistribution, &str); 2] =
    [(KeyDistribution::Uniform, "uniform"), (KeyDistribution::Zipf, "Zipfian")];

type Published = fn(Contender) -> &'static [(f64, f64)];

pub fn paper_page(results: &Results, provenance: &Provenance) -> Result<String> {
    let mut page = Page::new(
        "kcensus: the paper's experiments",
        provenance,
        results.runs.iter().map(|trial| &trial.run),
    );
    page.paragraph(
        "Every node is a real process in memory mode, and all of them share this one machine with \
         the load generator. Links are delayed as the latency tables say. Rings mark what the \
         KCensus paper measured on AWS, with a machine for each replica. Where runs were repeated, \
         marks are medians and whiskers are their intervals.",
    );
    for &experiment in &results.experiments {
        let runs = runs_of(
            results,
            if experiment == Experiment::Resources { Experiment::Scale } else { experiment },
        );
        match experiment {
            Experiment::Solver => solver(&mut page, results)?,
            _ if runs.0.is_empty() => {}
            Experiment::Latency => latency(&mut page, &runs)?,
            Experiment::Failures => failures(&mut page, &runs)?,
            Experiment::Scale => scale(&mut page, &runs, results)?,
            Experiment::Resources => {
                resources(&mut page, &runs.only(|cluster, _| cluster.topology == SERIES[0]))?
            }
            Experiment::Contention => contention(&mut page, &runs)?,
            Experiment::Load => load(&mut page, &runs)?,
        }
    }
    Ok(page.finish())
}

/// Mean write latency on the four deployments, if that was measured.
pub fn headline(results: &Results) -> Result<Option<String>> {
    let runs = runs_of(results, Experiment::Latency);
    (!runs.0.is_empty()).then(|| deployments(&runs, 820, |_| [None; 4]).svg()).transpose()
}

pub fn curve_page(runs: &[Run], provenance: &Provenance) -> Result<String> {
    let (mut page, runs) =
        (Page::new("Latency against throughput", provenance, runs), Runs(runs.iter().collect()));
    page.figure(&runs.against_throughput("Mean".into(), |it| it.all().latency().mean_ms).svg()?);
    page.figure(
        &runs.against_throughput("99th percentile".into(), |it| it.all().latency().p99_ms).svg()?,
    );
    write_curve(runs.0.iter().copied())?.inspect(|svg| page.figure(svg));
    runs.tabulate(&mut page);
    Ok(page.finish())
}

/// Mean write latency against throughput, if anything was written.
pub fn write_curve<'a>(runs: impl IntoIterator<Item = &'a Run>) -> Result<Option<String>> {
    let runs = Runs(runs.into_iter().filter(|run| run.measurement.workload.reads < 1.0).collect());
    let mean_ms = |measurement: &Measurement| measurement.writes().latency().mean_ms;
    let draw = |run: &&Run| {
        let keys = format!("{:?}", run.measurement.workload.dist).to_lowercase();
        runs.against_throughput(format!("Mean write latency, {keys} keys"), mean_ms).svg()
    };
    runs.0.first().map(draw).transpose()
}

fn runs_of(results: &Results, experiment: Experiment) -> Runs<'_> {
    let trials = results.runs.iter().filter(|trial| trial.experiment == experiment);
    Runs(trials.map(|trial| &trial.run).collect())
}

fn deployments(runs: &Runs, width: u32, published: fn(Contender) -> [Option<f64>; 4]) -> Bars {
    let series = runs.each_protocol(|protocol, runs| {
        let bar = |(name, published)| {
            runs.only(|cluster, _| cluster.topology == name).write_bar(published)
        };
        DEPLOYMENTS.into_iter().zip(published(protocol)).map(bar).collect()
    });
    let groups = DEPLOYMENT_TITLES.map(String::from).into();
    Bars { width, ..Bars::of_latencies("Mean write latency, seven replicas", groups, series) }
}

fn latency(page: &mut Page, runs: &Runs) -> Result<()> {
    page.section(
        "Latency",
        "Writes with no conflicts, at 1,000 requests/s. Whiskers by region span the 1st to the 99th percentile.",
    );
    page.figure(
        &deployments(runs, FULL_WIDTH, |protocol| published::latency_ms(protocol).map(Some))
            .svg()?,
    );
    for (name, title) in DEPLOYMENTS.into_iter().zip(DEPLOYMENT_TITLES) {
        let runs = runs.only(|cluster, _| cluster.topology == name);
        let Some(first) = runs.0.first() else { continue };
        let groups = first.measurement.regions.iter().map(|region| region.name.clone()).collect();
        let series = runs.each_protocol(|_, runs| {
            let writes = runs.0[0].measurement.regions.iter().map(|region| &region.write);
            let range =
                |write: &Histogram| Some((write.quantile_ms(0.01), write.quantile_ms(0.99)));
            writes
                .map(|write| {
                    Some(Bar {
                        value: write.latency().mean_ms,
                        range: range(write),
                        ..Bar::default()
                    })
                })
                .collect()
        });
        page.figure(&Bars::of_latencies(format!("{title}, by region"), groups, series).svg()?);
    }
    runs.tabulate(page);
    Ok(())
}

fn failures(page: &mut Page, runs: &Runs) -> Result<()> {
    let with_down =
        |runs: &'_ Runs<'_>, down| runs.only(|cluster, _| cluster.down.len() == down).0.len();
    let placements = runs
        .by_protocol()
        .map(|(_, runs)| (1..=3).map(|down| with_down(&runs, down)).sum::<usize>());
    let text = format!(
        "Northern Hemisphere. The clients of a dead replica's region go on. The paper averages \
         all 63 placements of failures; the bars average the {} that were run.",
        placements.max().unwrap_or(0)
    );
    page.section("Failures", &text);
    let series = runs.each_protocol(|protocol, runs| {
        let bar = |(down, published)| {
            runs.only(|cluster, _| cluster.down.len() == down).write_bar(Some(published))
        };
        published::failures_ms(protocol).into_iter().enumerate().map(bar).collect()
    });
    let groups = (0..=3).map(|down| format!("{down} down")).collect();
    page.figure(&Bars::of_latencies("Mean write latency", groups, series).svg()?);
    runs.tabulate(page);
    Ok(())
}

fn against_replicas(
    runs: &Runs,
    title: &str,
    y_unit: &'static str,
    value: impl Fn(&Run) -> Option<f64>,
) -> Lines {
    let point = |run: &&Run| {
        let values = run.all().map(&value).collect::<Option<Vec<_>>>()?;
        Some((Spread::of([run.cluster.as_ref()?.replicas as f64]), Spread::of(values)))
    };
    let series = runs.each_protocol(|_, runs| runs.0.iter().filter_map(point).collect());
    Lines { title: title.into(), x_unit: "replicas", y_unit, ..Lines::through(series) }
}

fn scale(page: &mut Page, runs: &Runs, results: &Results) -> Result<()> {
    page.section(
        "Scale",
        "Dots are measured; thin lines are what the latency table predicts. Large clusters run at \
         a lower rate than the paper's, so that the machine can hold them: the table gives each rate.",
    );
    for topology in SERIES {
        let runs = runs.only(|cluster, _| cluster.topology == topology);
        let predicted = runs.each_protocol(|protocol, _| {
            let ours = results
                .predictions
                .iter()
                .filter(|it| it.topology == topology && it.protocol == protocol);
            ours.map(|it| (it.replicas as f64, it.mean_ms)).collect()
        });
        let published =
            runs.each_protocol(|protocol, _| published::scale_ms(topology, protocol).into());
        let mean_ms = |run: &Run| Some(run.measurement.writes().latency().mean_ms);
        let measured =
            against_replicas(&runs, &format!("Mean write latency, {topology}"), "ms", mean_ms);
        page.figure(&Lines { predicted, published, ..measured }.svg()?);
    }
    runs.tabulate(page);
    Ok(())
}

fn resources(page: &mut Page, runs: &Runs) -> Result<()> {
    page.section(
        "Resources",
        "The aws-random-31 series. Where the rate was lowered, pings weigh more on each request, \
         and fewer keys fill the memory, than at the paper's 1,000 requests/s.",
    );
    type Chart = (&'static str, &'static str, fn(Cost) -> Option<f64>, Published);
    let charts: [Chart; 4] = [
        (
            "Bytes per request per replica",
            "bytes",
            |cost| cost.bytes_per_request_per_replica,
            published::bytes,
        ),
        (
            "Messages per request per replica",
            "messages",
            |cost| cost.messages_per_request_per_replica,
            published::messages,
        ),
        (
            "CPU per request per replica",
            "µs",
            |cost| cost.mean_cpu_us_per_request,
            published::cpu_us,
        ),
        (
            "Peak memory of the largest replica",
            "MiB",
            |cost| cost.peak_rss_mib,
            published::memory_mib,
        ),
    ];
    for (title, unit, value, published) in charts {
        let published = runs.each_protocol(|protocol, _| published(protocol).into());
        page.figure(
            &Lines { published, ..against_replicas(runs, title, unit, |run| value(run.cost())) }
                .svg()?,
        );
    }
    let rows = runs.0.iter().map(|run| run.figures()).filter_map(|figures| {
        let leading = [figures.cluster?.to_string(), figures.summary.offered_per_s.to_string()];
        Some(leading.into_iter().chain(charts.map(|chart| cell(chart.2(figures.cost)))).collect())
    });
    page.table(
        "Every run",
        false,
        &["run", "offered/s", "bytes", "messages", "CPU µs", "MiB"],
        rows,
    );
    Ok(())
}

fn contention(page: &mut Page, runs: &Runs) -> Result<()> {
    page.section(
        "Contention",
        "Northern Hemisphere: half reads, 100,000 shared keys, 1,000 requests/s.",
    );
    let with_keys = |dist| runs.only(|_, run| run.measurement.workload.dist == dist);
    for (dist, keys) in SHARED_KEYS {
        page.figure(
            &with_keys(dist)
                .distributions(format!("Writes, {keys} keys"), Measurement::writes)
                .svg()?,
        );
        page.figure(
            &with_keys(dist)
                .distributions(format!("Reads, {keys} keys"), Measurement::reads)
                .svg()?,
        );
    }
    let series = with_keys(KeyDistribution::Zipf).each_protocol(|protocol, runs| {
        let it = runs.0[0].medians();
        let ours = [it.write_mean_ms, it.write_p99_ms, it.read_mean_ms, it.read_p99_ms].into_iter();
        ours.zip(published::contention_ms(protocol))
            .map(|(ms, published)| {
                Some(Bar { value: ms.median, range: ms.interval(), is_labelled: true, published })
            })
            .collect()
    });
    let groups = ["write mean", "write p99", "read mean", "read p99"].map(String::from).into();
    page.figure(&Bars::of_latencies("Zipfian keys, skew 0.99", groups, series).svg()?);
    runs.tabulate(page);
    Ok(())
}

fn load(page: &mut Page, runs: &Runs) -> Result<()> {
    page.section(
        "Load",
        "The same workload at rising rates. Here seven replicas and the generator share the \
         machine's cores, where the paper had a core for each replica.",
    );
    let by_keys = SHARED_KEYS
        .map(|(dist, keys)| (keys, runs.only(|_, run| run.measurement.workload.dist == dist)));
    for (keys, runs) in &by_keys {
        page.figure(
            &runs
                .against_throughput(format!("Mean latency, {keys} keys"), |it| {
                    it.all().latency().mean_ms
                })
                .svg()?,
        );
    }
    let rows = runs.by_protocol().map(|(protocol, _)| {
        let rates = by_keys.iter().zip(published::knees_per_s(protocol)).flat_map(
            |((_, runs), published)| {
                let ours = runs.only(|cluster, _| cluster.protocol == protocol).0.into_iter();
                let highest = ours.map(|run| run.medians().achieved_per_s.median).reduce(f64::max);
                [highest, published].map(|rate| cell(rate.map(|rate| rate / 1e3)))
            },
        );
        std::iter::once(protocol.title().to_owned()).chain(rates).collect()
    });
    let head = [
        "",
        "uniform: highest here",
        "the paper's knee",
        "Zipfian: highest here",
        "the paper's knee",
    ];
    page.table("Thousands of requests a second", true, &head, rows);
    runs.tabulate(page);
    Ok(())
}

fn solver(page: &mut Page, results: &Results) -> Result<()> {
    page.section(
        "Solver",
        "Requirements and graphs for the mean, on one core: the median of five solves.",
    );
    let line = |(topology, colour_of): (&str, _)| {
        let solves = results.solves.iter().filter(|solve| solve.topology == topology);
        let points = solves.map(|solve| (solve.replicas as f64, solve.solve_ms)).collect();
        Series { name: topology.to_owned(), ..series(colour_of, points) }
    };
    let solid: Vec<_> = SERIES.into_iter().zip(Contender::ALL).map(line).collect();
    let chart = |title: &str, published| Lines {
        title: title.into(),
        x_unit: "replicas",
        y_unit: "ms",
        solid: solid.clone(),
        published,
        ..Lines::default()
    };
    page.figure(&chart("Time to plan", vec![]).svg()?);
    page.figure(
        &chart("Beside the paper's", vec![series(Contender::Kcensus, published::SOLVE_MS.into())])
            .svg()?,
    );
    Ok(())
}
