//! Logs on standard error: text or JSON, with a rate limit for each place that logs.

use std::io::IsTerminal;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use ahash::AHashMap;
use tracing::callsite::Identifier;
use tracing::{Event, Level, Metadata, Subscriber};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::Context;
use tracing_subscriber::prelude::*;
use tracing_subscriber::{Layer, fmt};

use crate::rate::Limiter;

const PER_SECOND: u32 = 10;
const BURST: u32 = 200;

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Format {
    Text,
    Json,
}

struct Place {
    limiter: Limiter,
    suppressed: u64,
}

#[derive(Clone, Default)]
struct RateLimit(Arc<Mutex<AHashMap<Identifier, Place>>>);

impl RateLimit {
    /// Says in a second how many lines a place has lost.
    fn report_later(self, place: &'static Metadata<'static>) {
        let report = move || {
            std::thread::sleep(Duration::from_secs(1));
            let mut places = self.0.lock().unwrap_or_else(PoisonError::into_inner);
            let lines = places
                .get_mut(&place.callsite())
                .map_or(0, |place| std::mem::take(&mut place.suppressed));
            drop(places);
            tracing::warn!(lines, from = place.target(), "suppressed repeated log lines");
        };
        let _ = std::thread::Builder::new().name("vpe-log".into()).spawn(report);
    }
}

impl<S: Subscriber> Layer<S> for RateLimit {
    fn event_enabled(&self, event: &Event<'_>, _: Context<'_, S>) -> bool {
        if *event.metadata().level() > Level::INFO {
            return true;
        }
        let mut places = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let place = places
            .entry(event.metadata().callsite())
            .or_insert_with(|| Place { limiter: Limiter::new(PER_SECOND, BURST), suppressed: 0 });
        let allowed = place.limiter.allow(Instant::now());
        place.suppressed += u64::from(!allowed);
        if !allowed && place.suppressed == 1 {
            self.clone().report_later(event.metadata());
        }
        allowed
    }
}

pub fn start(format: Format, debug: bool) {
    let own = if debug { Level::DEBUG } else { Level::INFO };
    let filter = Targets::new()
        .with_default(Level::WARN)
        .with_targets([("forwarder", own), ("vpe_bpf", own)]);
    let plain =
        fmt::layer().with_target(false).with_writer(std::io::stderr).log_internal_errors(false);
    let output = match format {
        Format::Text => plain.with_ansi(std::io::stderr().is_terminal()).boxed(),
        Format::Json => plain.json().flatten_event(true).boxed(),
    };
    tracing_subscriber::registry().with(output).with(RateLimit::default()).with(filter).init();
}
