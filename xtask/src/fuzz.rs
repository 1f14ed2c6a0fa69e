//! `cargo xtask fuzz`.

use anyhow::{Context, Result};

use crate::setup::{self, Needs};
use crate::shell::{cargo, run, target_dir, workspace};

/// The corpus grows under `target`, from the kept cases and, for files, the examples.
pub fn run_all(seconds: u32, targets: &[String]) -> Result<()> {
    setup::ensure(Needs::Fuzz)?;
    for target in targets {
        let (corpus, found) = (
            target_dir().join("fuzz/corpus").join(target),
            target_dir().join("fuzz/found").join(target),
        );
        [&corpus, &found].into_iter().try_for_each(std::fs::create_dir_all)?;
        // The code is almost all safe Rust, and without a sanitiser the stable compiler will do.
        let mut fuzz = cargo();
        fuzz.args([
            "fuzz",
            "run",
            "--fuzz-dir=forwarder/fuzz",
            "--sanitizer=none",
            "--dev",
            "--codegen-units=16",
            target,
        ])
        .arg(corpus);
        fuzz.arg(workspace().join("forwarder/fuzz/cases").join(target))
            .args((target == "file").then_some("examples"));
        fuzz.args([
            "--",
            &format!("-max_total_time={seconds}"),
            "-timeout=10",
            "-max_len=9000",
            &format!("-artifact_prefix={}/", found.display()),
        ]);
        run(&mut fuzz).with_context(|| {
            format!(
                "once it is fixed, keep the input from {} in forwarder/fuzz/cases/{target}",
                found.display()
            )
        })?;
    }
    Ok(())
}
