//! The results, as a table, JSON and a chart.

use std::fmt::Write;
use std::path::Path;

use anyhow::Result;
use serde::Serialize;

#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Target {
    AtLeast(f64),
    AtMost(f64),
}

#[derive(Serialize)]
struct Row {
    case: String,
    contender: String,
    unit: &'static str,
    median: f64,
    lowest: f64,
    highest: f64,
    target: Option<Target>,
    met: Option<bool>,
}

pub struct Report {
    rows: Vec<Row>,
    table: bool,
}

const RATIO: &str = "x";

pub fn percentile(values: &[f64], share: f64) -> f64 {
    let mut sorted = values.to_vec();
    sorted.sort_by(f64::total_cmp);
    sorted[((sorted.len() as f64 * share) as usize).min(sorted.len() - 1)]
}

fn figure(value: f64) -> String {
    format!("{value:.*}", if value < 10.0 { 2 } else { usize::from(value < 100.0) })
}

impl Report {
    /// With `table`, each row is printed as it comes; without, JSON at the end.
    pub fn new(table: bool) -> Self {
        if table {
            println!("Medians, with their range. Each ratio is taken within one round.");
        }
        Self { rows: Vec::new(), table }
    }

    pub fn add(
        &mut self,
        case: &str,
        contender: &str,
        unit: &'static str,
        values: &[f64],
        target: Option<Target>,
    ) {
        let [lowest, median, highest] = [0.0, 0.5, 1.0].map(|share| percentile(values, share));
        let judged = target.map(|target| match target {
            Target::AtLeast(least) => (median >= least, format!("at least {}", figure(least))),
            Target::AtMost(most) => (median <= most, format!("at most {}", figure(most))),
        });
        if self.table {
            if self.rows.last().is_none_or(|last| last.case != case) {
                println!("\n{case}");
            }
            let range = if values.len() > 1 {
                format!("({}-{})", figure(lowest), figure(highest))
            } else {
                String::new()
            };
            let verdict = judged
                .as_ref()
                .map(|(met, goal)| format!("{goal}: {}", if *met { "met" } else { "MISSED" }))
                .unwrap_or_default();
            println!(
                "{}",
                format!("  {contender:46} {:>7} {unit:5} {range:16} {verdict}", figure(median))
                    .trim_end()
            );
        }
        self.rows.push(Row {
            case: case.into(),
            contender: contender.into(),
            unit,
            median,
            lowest,
            highest,
            target,
            met: judged.map(|(met, _)| met),
        });
    }

    /// Round by round, because the machine's speed drifts.
    pub fn ratio(
        &mut self,
        case: &str,
        name: &str,
        own: &[f64],
        other: &[f64],
        target: Option<Target>,
    ) {
        self.add(
            case,
            name,
            RATIO,
            &own.iter().zip(other).map(|(own, other)| own / other).collect::<Vec<_>>(),
            target,
        );
    }

    /// A bar for each packet rate, with its range.
    fn chart(&self) -> Result<String> {
        let rates: Vec<&Row> = self.rows.iter().filter(|row| row.unit == "Mpps").collect();
        let (scale, mut body, mut y) =
            (420.0 / rates.iter().map(|row| row.highest).fold(0.0, f64::max), String::new(), 10);
        for rows in rates.chunk_by(|a, b| a.case == b.case) {
            y += 26;
            writeln!(body, r#"<text x="10" y="{y}" font-weight="bold">{}</text>"#, rows[0].case)?;
            for row in rows {
                y += 18;
                let ([low, median, high], colour) = (
                    [row.lowest, row.median, row.highest].map(|rate| rate * scale),
                    if row.contender.starts_with("vpe") { "#1f6feb" } else { "#9aa4af" },
                );
                writeln!(
                    body,
                    r#"<text x="20" y="{y}">{}</text><rect x="240" y="{}" width="{median:.0}" height="12" fill="{colour}"/>"#,
                    row.contender,
                    y - 10
                )?;
                writeln!(
                    body,
                    r#"<path d="M{:.0} {}H{:.0}" stroke="black"/><text x="{:.0}" y="{y}">{} Mpps</text>"#,
                    240.0 + low,
                    y - 4,
                    240.0 + high,
                    246.0 + high,
                    figure(row.median)
                )?;
            }
        }
        let open = format!(
            r#"<svg xmlns="http://www.w3.org/2000/svg" width="750" height="{}" font-family="sans-serif" font-size="12">"#,
            y + 16
        );
        Ok(format!("{open}\n<rect width=\"100%\" height=\"100%\" fill=\"white\"/>\n{body}</svg>\n"))
    }

    pub fn finish(&self, folder: &Path) -> Result<()> {
        let json = serde_json::to_string_pretty(&self.rows)? + "\n";
        std::fs::create_dir_all(folder)?;
        std::fs::write(folder.join("results.json"), &json)?;
        std::fs::write(folder.join("chart.svg"), self.chart()?)?;
        if self.table {
            println!("\nThe JSON and a chart are in {}.", folder.display())
        } else {
            print!("{json}")
        }
        Ok(())
    }
}
