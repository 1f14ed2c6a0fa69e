//! The embedded BPF object: its maps and programs.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, bail};
use aya::maps::{Map, MapData, RingBuf, XskMap};
use aya::programs::{Program, SchedClassifier, Xdp};
use aya::{Ebpf, EbpfLoader};

use super::folders::Folders;
use super::pins;
use crate::tables::memory::{Memory, Sizes};

const OBJECT: &[u8] = aya::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/vpe-bpf"));

/// The tables that the datapath writes. The next agent goes on with these, and builds the others
/// anew beside the running ones.
const ADOPTED: [&str; 6] =
    ["FLOW_TAGS", "FLOWS", "FLOW_COUNTS", "FRAGMENTS", "PORT_COUNTERS", "COUNTERS"];

pub const SOCKETS: u32 = 1 << 16;

pub struct Programs {
    pub ebpf: Ebpf,
    pub tables: Vec<(&'static str, MapData)>,
    pub memory: Arc<Memory>,
}

/// Whether the pinned tables in [`ADOPTED`] mean the same under these sizes. The number of ports
/// is the stride of their counters.
pub fn can_adopt(folders: &Folders, sizes: &Sizes) -> bool {
    let mut needed = sizes
        .shapes()
        .into_iter()
        .filter(|shape| ADOPTED.contains(&shape.name) || shape.name == "PORTS");
    needed.all(|shape| pins::has(folders, shape))
}

impl Programs {
    /// Creates the tables, or takes those in [`ADOPTED`] from the folder `adopt`.
    pub fn new(sizes: Sizes, adopt: Option<&Path>, debug: bool) -> Result<Self> {
        let level = if debug { aya_log::Level::Debug as u8 } else { 0 };
        let mut loader = EbpfLoader::new();
        loader
            .btf(None)
            .override_global(aya_log::LEVEL, &level, true)
            .map_max_entries("SOCKETS", SOCKETS);
        for shape in sizes.shapes() {
            loader.map_max_entries(shape.name, shape.len);
        }
        for (folder, name) in
            adopt.into_iter().flat_map(|folder| ADOPTED.map(|name| (folder, name)))
        {
            loader.map_pin_path(name, folder.join(name));
        }
        let mut ebpf = loader.load(OBJECT).with_context(|| {
            format!(
                "cannot create {} MB of BPF tables (this needs root, and Linux 6.1 or later)",
                sizes.bytes() >> 20
            )
        })?;

        let mut tables = Vec::new();
        let memory = Memory::new(sizes, true, |shape| {
            let Some(Map::Array(data)) = ebpf.take_map(shape.name) else {
                bail!("the program lacks it")
            };
            let mapped = pins::map(&data, shape);
            tables.push((shape.name, data));
            mapped
        })?;
        Ok(Self { ebpf, tables, memory: Arc::new(memory) })
    }

    pub fn take_sockets(&mut self) -> Result<XskMap<MapData>> {
        Ok(self.ebpf.take_map("SOCKETS").context("the program lacks its socket map")?.try_into()?)
    }

    pub fn take_copies(&mut self) -> Result<RingBuf<MapData>> {
        Ok(self.ebpf.take_map("COPIES").context("the program lacks its ring")?.try_into()?)
    }

    fn program(&mut self, name: &str) -> Result<&mut Program> {
        let program =
            self.ebpf.program_mut(name).with_context(|| format!("there is no program {name}"))?;
        // Verifying takes a while, and most hosts use only some of the programs.
        let loaded = match program {
            _ if program.fd().is_ok() => Ok(()),
            Program::Xdp(program) => program.load(),
            Program::SchedClassifier(program) => program.load(),
            _ => bail!("{name} is neither an XDP nor a tc program"),
        };
        loaded.map_err(|error| {
            // The verifier's log runs to megabytes, and ends with its reason.
            let log = error.to_string();
            let mut end: Vec<&str> = log.lines().rev().take(6).collect();
            end.reverse();
            anyhow!("the kernel refused the program {name}: {}", end.join("; "))
        })?;
        Ok(program)
    }

    pub fn xdp(&mut self, name: &str) -> Result<&mut Xdp> {
        Ok(self.program(name)?.try_into()?)
    }

    pub fn tc(&mut self, name: &str) -> Result<&mut SchedClassifier> {
        Ok(self.program(name)?.try_into()?)
    }
}
