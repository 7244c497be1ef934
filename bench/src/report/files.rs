//! A directory of results. Every file names the command, the commit and the hardware.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, anyhow};
use hdrhistogram::serialization::V2DeflateSerializer;
use hdrhistogram::serialization::interval_log::{IntervalLogWriterBuilder, Tag};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::Provenance;
use crate::experiment::{Figures, Run, warnings};

/// Holds the histograms and counters from which the other files follow.
const RAW: &str = "raw.json";

#[derive(Serialize, Deserialize)]
pub struct Labelled<T> {
    pub provenance: Provenance,
    #[serde(flatten)]
    pub results: T,
}

/// Results behind what must be said first of their runs.
#[derive(Serialize)]
pub struct Warned<T> {
    caveats: Vec<String>,
    #[serde(flatten)]
    results: T,
}

impl<T> Warned<T> {
    pub fn of<'a>(runs: impl IntoIterator<Item = &'a Run>, results: T) -> Self {
        Self { caveats: warnings(runs), results }
    }
}

pub struct ResultsDirectory {
    path: PathBuf,
    provenance: Provenance,
}

impl ResultsDirectory {
    /// Call it before measuring, so that a bad path costs no time.
    pub fn create(path: &Path, provenance: Provenance) -> Result<Self> {
        fs::create_dir_all(path)
            .and_then(|()| tempfile::tempfile_in(path))
            .with_context(|| format!("cannot write results to {}", path.display()))?;
        Ok(Self { path: path.to_owned(), provenance })
    }

    /// Reads what [`Self::save`] kept, given the directory or its `raw.json`.
    pub fn read<T: DeserializeOwned>(path: &Path) -> Result<Labelled<T>> {
        let path = if path.is_dir() { &path.join(RAW) } else { path };
        let bytes = fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
        serde_json::from_slice(&bytes)
            .with_context(|| format!("{} is not the {RAW} that this command needs", path.display()))
    }

    pub fn provenance(&self) -> &Provenance {
        &self.provenance
    }

    pub fn save<'a>(
        &self,
        raw: &impl Serialize,
        summary: &impl Serialize,
        runs: impl IntoIterator<Item = &'a Run>,
    ) -> Result<()> {
        let runs = Vec::from_iter(runs);
        let summary = Warned::of(runs.iter().copied(), summary);
        let runs = Vec::from_iter(runs.into_iter().flat_map(Run::all));
        self.write(RAW, serde_json::to_vec(&self.label(raw))?)?;
        self.write("summary.json", serde_json::to_vec_pretty(&self.label(summary))?)?;
        self.write("runs.csv", self.csv(&runs)?)?;
        self.write("latency.hlog", self.histogram_log(&runs)?).map(drop)
    }

    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) -> Result<PathBuf> {
        let path = self.path.join(name);
        fs::write(&path, contents).with_context(|| format!("cannot write {}", path.display()))?;
        Ok(path)
    }

    fn label<T>(&self, results: T) -> Labelled<T> {
        Labelled { provenance: self.provenance.clone(), results }
    }

    fn csv(&self, runs: &[&Run]) -> Result<Vec<u8>> {
        let mut writer = csv::Writer::from_writer(Vec::new());
        for (number, run) in (1..).zip(runs) {
            let cells = cells(number, &run.figures(), &self.provenance);
            if number == 1 {
                writer.write_record(cells.iter().map(|cell| &cell.0))?;
            }
            writer.write_record(cells.iter().map(|cell| match &cell.1 {
                Value::Null => String::new(),
                Value::String(text) => text.clone(),
                other => other.to_string(),
            }))?;
        }
        Ok(writer.into_inner()?)
    }

    /// One histogram of microseconds for each run, region and operation, tagged `1/tokyo/write`.
    fn histogram_log(&self, runs: &[&Run]) -> Result<Vec<u8>> {
        let start = |run: &Run| {
            Duration::try_from_secs_f64(run.measurement.start_unix_s).unwrap_or_default()
        };
        let base = runs.iter().map(|run| start(run)).min().unwrap_or_default();
        let base_time =
            SystemTime::UNIX_EPOCH.checked_add(base).context("the start time is out of range")?;
        let (mut bytes, mut serializer) = (Vec::new(), V2DeflateSerializer::new());
        let mut log = IntervalLogWriterBuilder::new()
            .add_comment(&self.provenance.to_string())
            .with_start_time(base_time)
            .with_base_time(base_time)
            .with_max_value_divisor(1e3)
            .begin_log_with(&mut bytes, &mut serializer)?;
        for (number, run) in (1..).zip(runs) {
            for region in &run.measurement.regions {
                let both = [("write", region.write.as_hdr()), ("read", region.read.as_hdr())];
                for (operation, histogram) in
                    both.into_iter().filter(|(_, histogram)| !histogram.is_empty())
                {
                    let tag =
                        format!("{number}/{}/{operation}", region.name).replace([',', ' '], "_");
                    log.write_histogram(
                        histogram,
                        start(run) - base,
                        run.measurement.duration,
                        Tag::new(&tag),
                    )
                    .map_err(|error| anyhow!("cannot encode a histogram: {error}"))?;
                }
            }
        }
        Ok(bytes)
    }
}

fn cells(number: u32, figures: &Figures, provenance: &Provenance) -> Vec<(String, Value)> {
    let Figures { cluster, workload, summary, cost, .. } = figures;
    let cluster = cluster.as_ref();
    let packets = cluster.and_then(|cluster| cluster.packets);
    let leading = [
        ("run", json!(number)),
        ("topology", json!(cluster.map(|cluster| &cluster.topology))),
        ("protocol", json!(cluster.map(|cluster| cluster.protocol))),
        ("replicas", json!(cluster.map(|cluster| cluster.replicas))),
        ("down", json!(cluster.map(|cluster| cluster.down.join(" ")))),
        ("order", json!(cluster.map(|cluster| cluster.order))),
        ("planned_mean_ms", json!(cluster.map(|cluster| cluster.planned_mean_ms))),
        ("offered_per_s", json!(summary.offered_per_s)),
        ("achieved_per_s", json!(summary.achieved_per_s)),
        ("errors", json!(summary.errors)),
    ];
    let groups = [
        ("write_", json!(summary.write)),
        ("read_", json!(summary.read)),
        ("", json!(cost)),
        ("", json!(workload)),
        ("", json!({ "warnings": summary.warnings.join("; ") })),
        ("", json!(provenance)),
        ("", json!({ "packet_loss": packets.map(|it| it.loss) })),
        ("", json!({ "packet_mbit_per_s": packets.and_then(|it| it.mbit_per_s) })),
    ];
    let fields = groups.iter().flat_map(|(prefix, group)| {
        let fields = group.as_object().into_iter().flatten();
        fields.map(move |(name, value)| (format!("{prefix}{name}"), value.clone()))
    });
    leading.into_iter().map(|(name, value)| (name.to_owned(), value)).chain(fields).collect()
}
