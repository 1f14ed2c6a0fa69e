//! What `vpe` prints about itself: completions, manual pages and the schemas of its files.

use std::io::Write;
use std::path::Path;

use anyhow::{Context, Result};

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum FileKind {
    Host,
    Intent,
}

impl FileKind {
    pub fn schema(self) -> &'static str {
        match self {
            Self::Host => include_str!("../../schema/host.json"),
            Self::Intent => include_str!("../../schema/intent.json"),
        }
    }
}

pub fn print(bytes: &[u8]) -> Result<()> {
    Ok(std::io::stdout().write_all(bytes)?)
}

pub fn completions(mut command: clap::Command, shell: clap_complete::Shell) -> Result<()> {
    // The generator would panic on a closed pipe.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut command, "vpe", &mut script);
    print(&script)
}

pub fn manual(command: clap::Command, folder: Option<&Path>) -> Result<()> {
    let Some(folder) = folder else {
        return Ok(clap_mangen::Man::new(command).render(&mut std::io::stdout())?);
    };
    let written =
        std::fs::create_dir_all(folder).and_then(|()| clap_mangen::generate_to(command, folder));
    written.with_context(|| format!("cannot write to {}", folder.display()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_published_schemas_are_those_of_the_files() {
        let schemas = [
            ("host", FileKind::Host, schemars::schema_for!(crate::proto::State)),
            ("intent", FileKind::Intent, schemars::schema_for!(crate::intent::schema::Intent)),
        ];
        let mut outdated = Vec::new();
        for (name, kind, mut schema) in schemas {
            schema.insert("title".into(), format!("vpe {name} file").into());
            schema.pointer_mut("/properties").unwrap()["$schema"] =
                serde_json::json!({ "type": "string" });
            let text = format!("{:#}\n", schema.as_value());
            if text != kind.schema() {
                let fresh = std::env::temp_dir().join(format!("vpe-{name}.json"));
                std::fs::write(&fresh, text).unwrap();
                outdated.push(format!("cp {} forwarder/schema/{name}.json", fresh.display()));
            }
        }
        assert!(outdated.is_empty(), "the keys have changed; run: {}", outdated.join("; "));
    }
}
