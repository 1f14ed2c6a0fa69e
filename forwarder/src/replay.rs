//! `vpe replay`: a capture through the pipeline, with no kernel and no interfaces.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::io::{BufRead, BufReader, BufWriter, Write};
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use forwarder_ebpf::frame::Frame;
use forwarder_ebpf::layout::Port;
use forwarder_ebpf::meta::Meta;
use forwarder_ebpf::pipeline::{Side, account};
use forwarder_ebpf::verdict::{Reason, Verdict};
use forwarder_ebpf::wire::ether;
use pcap_file::DataLink;
use pcap_file::pcap::PcapReader;
use pcap_file::pcapng::blocks::enhanced_packet::EnhancedPacketBlock;
use pcap_file::pcapng::blocks::interface_description::{
    InterfaceDescriptionBlock, InterfaceDescriptionOption,
};
use pcap_file::pcapng::{Block, PcapNgReader, PcapNgWriter};
use serde::Serialize;

use crate::dataplane::Dataplane;
use crate::exceptions::{Directory, Exceptions};
use crate::state::fault::unknown;
use crate::state::file::File;
use crate::tables::counters;
use crate::tables::memory::Memory;
use crate::xsk;

const PCAPNG_MAGIC: [u8; 4] = [0x0a, 0x0d, 0x0d, 0x0a];

#[derive(Default, Serialize)]
pub struct Summary {
    pub read: u64,
    /// By interface.
    pub sent: BTreeMap<String, u64>,
    pub to_host: u64,
    /// By reason.
    pub dropped: BTreeMap<&'static str, u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub nanoseconds_per_packet: Option<f64>,
}

/// Calls `each` with the time and bytes of every frame in a pcap or pcapng file.
fn read_capture(path: &Path, mut each: impl FnMut(Duration, &[u8]) -> Result<()>) -> Result<()> {
    let ethernet = |link: DataLink| {
        ensure!(link == DataLink::ETHERNET, "it holds {link:?} frames, not Ethernet");
        Ok(())
    };
    let mut file = BufReader::new(std::fs::File::open(path)?);
    if file.fill_buf()?.starts_with(&PCAPNG_MAGIC) {
        let mut reader = PcapNgReader::new(file)?;
        while let Some(block) = reader.next_block() {
            match block?.0 {
                Block::InterfaceDescription(interface) => ethernet(interface.linktype)?,
                Block::EnhancedPacket(packet) => each(packet.timestamp, &packet.data)?,
                Block::SimplePacket(packet) => each(Duration::ZERO, &packet.data)?,
                _ => {}
            }
        }
    } else {
        let mut reader = PcapReader::new(file).context("it is neither pcap nor pcapng")?;
        ethernet(reader.header().datalink)?;
        while let Some(packet) = reader.next_packet() {
            let packet = packet?;
            each(packet.timestamp(), packet.data())?;
        }
    }
    Ok(())
}

/// What a worker does between receiving a batch and sending it, for each packet.
fn time(memory: &Memory, side: Side, ifindex: u32, frames: &[Vec<u8>], times: u32) -> Option<f64> {
    let (mut buffers, mut meta, mut spent) =
        (vec![Vec::new(); xsk::BATCH], Meta::default(), Duration::ZERO);
    for batch in (0..times).flat_map(|_| frames.chunks(xsk::BATCH)) {
        for (buffer, bytes) in buffers.iter_mut().zip(batch) {
            buffer.resize(Frame::HEADROOM, 0);
            buffer.extend(bytes);
        }
        let start = Instant::now();
        let tables = memory.at_this_moment();
        for (buffer, bytes) in buffers.iter_mut().zip(batch) {
            let verdict = xsk::run_pipeline(
                &tables,
                &mut Frame::new(buffer, Frame::HEADROOM, bytes.len()),
                &mut meta,
                side,
                ifindex,
            );
            account::count(&tables, 0, &meta, verdict);
        }
        spent += start.elapsed();
    }
    (!frames.is_empty())
        .then(|| spent.as_secs_f64() * 1e9 / (frames.len() as f64 * f64::from(times)))
}

pub fn replay(
    config: &File,
    from: &str,
    mtu: u32,
    times: Option<u32>,
    input: &Path,
    output: &Path,
) -> Result<Summary> {
    let mut dataplane = Dataplane::offline(config)?;
    let interfaces = dataplane.imagine_network(mtu)?;
    let Some(position) = interfaces.iter().position(|name| **name == *from) else {
        bail!(
            "--from: {}",
            unknown(
                "fabric interface or port interface",
                from,
                interfaces.iter().map(|name| &**name)
            )
        );
    };
    let side =
        if position < dataplane.router.site().fabric().len() { Side::Fabric } else { Side::Guest };
    let memory = Arc::clone(dataplane.memory());
    let mut exceptions = Exceptions::new(Arc::clone(&memory), 0);
    exceptions.set_directory(Directory::new(&dataplane), &mut |_, _| {});

    // The output appears only when it is whole, so a bad input destroys no earlier result.
    let folder =
        output.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
    let cannot_write = || format!("cannot write {}", output.display());
    let staging = tempfile::NamedTempFile::new_in(folder).with_context(cannot_write)?;
    let mut writer = PcapNgWriter::new(BufWriter::new(staging.as_file()))?;
    for name in &interfaces {
        let options = vec![InterfaceDescriptionOption::IfName(Cow::Borrowed(name))];
        writer.write_pcapng_block(InterfaceDescriptionBlock {
            options,
            ..InterfaceDescriptionBlock::new(DataLink::ETHERNET, 0)
        })?;
    }

    let (mut summary, start) = (Summary::default(), Instant::now());
    let mut number = 0;
    let replayed = read_capture(input, |timestamp, frame| {
        number += 1;
        let mut sent: Vec<(&Port, Vec<u8>)> = Vec::new();
        let out = &mut |port: u32, frame: &[u8]| sent.push((&memory.port[port], frame.to_vec()));
        // The host file does not say which VLAN the fabric is on, so any will do.
        let tagged =
            side == Side::Fabric && frame.len() >= 18 && frame[12..14] == ether::VLAN.to_be_bytes();
        let frame = if tagged {
            Cow::Owned([&frame[..12], &frame[16..]].concat())
        } else {
            Cow::Borrowed(frame)
        };
        let verdict = exceptions.receive(side, position as u32 + 1, &frame, start, out);
        exceptions.release_held(start, out);
        summary.to_host += u64::from(verdict == Verdict::HOST);

        for (port, mut data) in sent {
            if port.vlan.get() != 0 {
                data.splice(
                    12..12,
                    (u32::from(ether::VLAN) << 16 | u32::from(port.vlan.get())).to_be_bytes(),
                );
            }
            let interface_id = port.ifindex.get() - 1;
            *summary.sent.entry(interfaces[interface_id as usize].to_string()).or_default() += 1;
            let (original_len, data) = (data.len() as u32, data.into());
            writer.write_pcapng_block(EnhancedPacketBlock {
                interface_id,
                timestamp,
                original_len,
                data,
                options: Vec::new(),
            })?;
        }
        Ok(())
    });
    replayed
        .with_context(|| format!("cannot replay {} after {number} packets", input.display()))?;
    exceptions.release_held(start + Duration::from_secs(3600), &mut |_, _| {});
    writer.into_inner().flush().with_context(cannot_write)?;
    staging.persist(output).with_context(cannot_write)?;

    summary.read = number;
    let drops = Reason::ALL.iter().map(|reason| (reason.name(), counters::drops(&memory, *reason)));
    summary.dropped = drops.filter(|(_, packets)| *packets != 0).collect();
    if let Some(times) = times {
        let mut frames = Vec::new();
        read_capture(input, |_, frame| {
            frames.push(frame.to_vec());
            Ok(())
        })?;
        summary.nanoseconds_per_packet = time(&memory, side, position as u32 + 1, &frames, times);
    }
    Ok(summary)
}
