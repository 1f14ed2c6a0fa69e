//! Output for people and for programs. A closed pipe is an error here, not a panic.

use std::io::{self, BufWriter, Write};
use std::process::ExitCode;

use serde::Serialize;

/// Prints a line to standard output.
macro_rules! say {
    ($($argument:tt)*) => {{
        use std::io::Write;
        writeln!(std::io::stdout(), $($argument)*)
    }};
}
pub(crate) use say;

/// The exit code of a command whose answer is yes or no, whether or not anyone has read it.
pub fn verdict(good: bool, printed: io::Result<()>) -> anyhow::Result<ExitCode> {
    match printed {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(if good { ExitCode::SUCCESS } else { ExitCode::FAILURE }),
    }
}

/// Prints a line to standard error, if anyone is reading.
pub fn remark(text: &str) {
    let _ = writeln!(io::stderr(), "vpe: {text}");
}

pub fn print_json(value: &impl Serialize) -> io::Result<()> {
    let mut out = BufWriter::new(io::stdout().lock());
    serde_json::to_writer_pretty(&mut out, value)?;
    writeln!(out)?;
    out.flush()
}

/// A cell with several lines continues on the rows below.
pub fn print_table<const N: usize>(
    heading: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> io::Result<()> {
    let rows: Vec<[String; N]> = std::iter::once(heading.map(str::to_owned)).chain(rows).collect();
    let width = |column: usize| {
        rows.iter().flat_map(|row| row[column].lines()).map(|line| line.chars().count()).max()
    };
    let widths: [usize; N] = std::array::from_fn(|column| width(column).unwrap_or(0));
    let mut out = BufWriter::new(io::stdout().lock());
    for row in &rows {
        for number in 0..row.iter().map(|cell| cell.lines().count()).max().unwrap_or(0) {
            let padded = |(cell, width): (&String, usize)| {
                format!("{:width$}  ", cell.lines().nth(number).unwrap_or(""))
            };
            writeln!(out, "{}", row.iter().zip(widths).map(padded).collect::<String>().trim_end())?;
        }
    }
    out.flush()
}

pub fn or_dash(value: Option<impl ToString>) -> String {
    value.map_or_else(|| "-".into(), |value| value.to_string())
}

/// `1 route`, `2 routes`.
pub fn plural(count: impl TryInto<u64>, noun: &str) -> String {
    let count = count.try_into().unwrap_or(u64::MAX);
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}
