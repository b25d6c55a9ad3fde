//! `/metrics`, for Prometheus.

use std::fmt;
use std::time::Duration;

use axum::extract::State;
use axum::http::{HeaderMap, header};
use axum::response::IntoResponse;
use nines_node::Client;
use nines_node::api::Glance;
use nines_node::api::response::{Overview, Status};
use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, text};
use prometheus_client::metrics::MetricType;
use prometheus_client::registry::Registry;

use crate::failure::Result;

/// How long a scrape waits for a new count of states: half of Prometheus's usual timeout.
const PATIENCE: Duration = Duration::from_secs(5);

const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";
const CLASSIC: &str = "text/plain; version=0.0.4; charset=utf-8";

struct Sample {
    status: Status,
    overview: Overview,
}

pub(crate) async fn scrape(
    State(client): State<Client>,
    asked: HeaderMap,
) -> Result<impl IntoResponse> {
    let glance = Glance { patience: PATIENCE, ..Glance::default() };
    let (status, overview) = tokio::try_join!(client.status(), client.overview(glance))?;
    let (mut registry, mut lines) = (Registry::with_prefix("nines"), String::new());
    registry.register_collector(Box::new(Sample { status, overview }));
    text::encode(&mut lines, &registry).expect("a string takes any text");
    let accepted = asked.get(header::ACCEPT).and_then(|types| types.to_str().ok());
    Ok(match accepted.is_some_and(|types| types.contains("openmetrics")) {
        true => ([(header::CONTENT_TYPE, OPEN_METRICS)], lines),
        // The older format differs in one thing: it describes a counter by its sample's name.
        false => {
            ([(header::CONTENT_TYPE, CLASSIC)], lines.replace("udp_bytes ", "udp_bytes_total "))
        }
    })
}

impl Collector for Sample {
    fn encode(&self, mut encoder: DescriptorEncoder) -> fmt::Result {
        let Self { status, overview } = self;
        let gauges = [
            ("members", "Members in the directory.", status.members as u64),
            ("members_online", "Members that are online.", status.online as u64),
            ("store_used_bytes", "Space that fragments take.", status.store.used),
            ("store_quota_bytes", "Space that this member lends.", status.store.quota),
            ("store_fragments", "Fragments held.", status.store.fragments as u64),
            ("warnings", "Warnings that `nines status` shows.", status.warnings.len() as u64),
        ];
        for (name, help, value) in gauges {
            encoder.encode_descriptor(name, help, None, MetricType::Gauge)?.encode_gauge(&value)?;
        }
        for (name, help, nines) in [
            (
                "promised_nines",
                "What safe files were promised, over 30 days.",
                status.record.promised,
            ),
            ("observed_nines", "What they really had.", status.record.observed),
        ] {
            if let Some(nines) = nines {
                encoder
                    .encode_descriptor(name, help, None, MetricType::Gauge)?
                    .encode_gauge(&nines)?;
            }
        }
        let mut traffic =
            encoder.encode_descriptor("udp_bytes", "UDP traffic.", None, MetricType::Counter)?;
        for (way, bytes) in [("sent", status.traffic.sent), ("received", status.traffic.received)] {
            traffic
                .encode_family(&[("direction", way)])?
                .encode_counter::<[(&str, &str); 0], _, u64>(&bytes, None)?;
        }
        for (name, tally) in [("files", &overview.files), ("snapshots", &overview.snapshots)] {
            let states = [
                ("safe", tally.safe),
                ("spreading", tally.spreading),
                ("limited", tally.limited),
                ("unavailable", tally.unavailable),
                ("unchecked", tally.unchecked),
            ];
            let help = format!("This node's {name}, by state.");
            let mut family = encoder.encode_descriptor(name, &help, None, MetricType::Gauge)?;
            for (state, count) in states {
                family.encode_family(&[("state", state)])?.encode_gauge(&(count as u64))?;
            }
            if let Some(nines) = tally.least_nines {
                let (name, help) = (format!("{name}_least_nines"), "The lowest estimate.");
                encoder
                    .encode_descriptor(&name, help, None, MetricType::Gauge)?
                    .encode_gauge(&nines)?;
            }
        }
        let help = "Each background worker, with what it is doing and its last error.";
        let mut family = encoder.encode_descriptor("worker", help, None, MetricType::Gauge)?;
        for worker in &status.workers {
            let error = label(worker.last_error.as_deref().unwrap_or_default());
            let labels =
                [("name", &*worker.name), ("doing", &worker.doing), ("last_error", &error)];
            family.encode_family(&labels)?.encode_gauge(&1u64)?;
        }
        let help = "How often each worker has broken down.";
        let mut family =
            encoder.encode_descriptor("worker_restarts", help, None, MetricType::Gauge)?;
        for worker in &status.workers {
            family.encode_family(&[("name", &*worker.name)])?.encode_gauge(&worker.restarts)?;
        }
        Ok(())
    }
}

/// The encoder writes a label's value as it is, and an error may quote a user's file name.
fn label(text: &str) -> String {
    text.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n")
}

/// By hand, since a status holds the token.
impl fmt::Debug for Sample {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Sample")
    }
}
