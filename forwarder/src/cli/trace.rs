//! `vpe trace`.

use std::borrow::Cow;
use std::io::{IsTerminal, Write};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use pcap_file::DataLink;
use pcap_file::pcapng::PcapNgWriter;
use pcap_file::pcapng::blocks::enhanced_packet::{EnhancedPacketBlock, EnhancedPacketOption};
use pcap_file::pcapng::blocks::interface_description::{
    InterfaceDescriptionBlock, InterfaceDescriptionOption,
};
use pcap_file::pcapng::blocks::opt_common::CommonOption;

use super::table::{plural, say};
use crate::api::client::{self, InspectionClient, refusal};
use crate::headers::Headers;
use crate::loader::folders::Folders;
use crate::proto::{self, TracedPacket};

#[derive(clap::Args)]
#[command(after_help = "A forwarded packet shows twice: as it arrived, and as it left.

Examples:
  vpe trace --vrf red --drops
  vpe trace --port tap0 --address 10.0.2.0/24 --count 100 --write tap0.pcapng
  vpe trace --write - | wireshark -k -i -")]
pub struct Arguments {
    /// Only packets that arrive or leave by this port or fabric interface
    #[arg(long)]
    port: Option<String>,
    /// Only packets that start or end in this VRF
    #[arg(long)]
    vrf: Option<String>,
    /// Only packets from or to this address or prefix, inside a tunnel or outside
    #[arg(long)]
    address: Option<String>,
    /// Only dropped packets
    #[arg(long)]
    drops: bool,
    /// Only packets dropped for this reason; may be repeated
    #[arg(long)]
    reason: Vec<String>,
    /// Stop after this many frames
    #[arg(long, short)]
    count: Option<u64>,
    /// Stop after this long
    #[arg(long)]
    seconds: Option<u32>,
    /// Write pcapng to this file, or to standard output for -
    #[arg(long, short, value_name = "FILE", conflicts_with = "json")]
    write: Option<PathBuf>,
    /// Print a line of JSON for each frame
    #[arg(long)]
    json: bool,
}

fn fate(packet: &TracedPacket) -> String {
    let vrf = packet.vrf.as_ref().map(|vrf| format!("VRF {vrf}, ")).unwrap_or_default();
    vrf + &match (&packet.drop_reason, &packet.sent_to) {
        _ if packet.outgoing => "sent".into(),
        (Some(reason), _) => format!("dropped: {reason}"),
        (_, Some(port)) => format!("on to {port}"),
        _ => "taken by this host".into(),
    }
}

fn line(packet: &TracedPacket) -> String {
    let (seconds, micros) = (
        packet.unix_nanoseconds / 1_000_000_000 % 86_400,
        packet.unix_nanoseconds / 1000 % 1_000_000,
    );
    let time =
        format!("{:02}:{:02}:{:02}.{micros:06}", seconds / 3600, seconds / 60 % 60, seconds % 60);
    let (port, way) =
        (packet.port.as_deref().unwrap_or("?"), if packet.outgoing { "out" } else { "in " });
    format!(
        "{time} {port} {way} {}; {} bytes; {}",
        Headers::of(&packet.frame),
        packet.length,
        fate(packet)
    )
}

struct Capture {
    writer: PcapNgWriter<Box<dyn Write>>,
    interfaces: Vec<Option<String>>,
}

impl Capture {
    fn create(path: &std::path::Path) -> Result<Self> {
        let out: Box<dyn Write> = if path.as_os_str() == "-" {
            ensure!(
                !std::io::stdout().is_terminal(),
                "pcapng is not for a terminal; give --write a file, or use a pipe"
            );
            Box::new(std::io::stdout())
        } else {
            // It holds tenants' packets.
            let mut options = std::fs::File::options();
            std::os::unix::fs::OpenOptionsExt::mode(
                options.write(true).create(true).truncate(true),
                0o600,
            );
            Box::new(
                options.open(path).with_context(|| format!("cannot write {}", path.display()))?,
            )
        };
        Ok(Self { writer: PcapNgWriter::new(out)?, interfaces: Vec::new() })
    }

    fn write(&mut self, packet: &TracedPacket) -> Result<()> {
        let known = self.interfaces.iter().position(|name| *name == packet.port);
        if known.is_none() {
            let options = packet
                .port
                .iter()
                .map(|name| InterfaceDescriptionOption::IfName(Cow::Borrowed(name)))
                .collect();
            self.writer.write_pcapng_block(InterfaceDescriptionBlock {
                options,
                ..InterfaceDescriptionBlock::new(DataLink::ETHERNET, 0)
            })?;
            self.interfaces.push(packet.port.clone());
        }
        self.writer.write_pcapng_block(EnhancedPacketBlock {
            interface_id: known.unwrap_or(self.interfaces.len() - 1) as u32,
            timestamp: Duration::from_micros(packet.unix_nanoseconds / 1000),
            original_len: packet.length,
            data: Cow::Borrowed(&packet.frame),
            options: vec![
                EnhancedPacketOption::Flags(1 + u32::from(packet.outgoing)),
                EnhancedPacketOption::Common(CommonOption::Comment(fate(packet).into())),
            ],
        })?;
        Ok(self.writer.get_mut().flush()?)
    }
}

pub async fn trace(folders: &Folders, arguments: Arguments) -> Result<()> {
    let Arguments { port, vrf, address, drops, reason, count, seconds, write, json } = arguments;
    let request = proto::TraceRequest { port, vrf, address, only_drops: drops, reasons: reason };
    let mut agent = InspectionClient::new(client::channel(&folders.socket()).await?);
    let mut packets = agent.trace(request).await.map_err(refusal)?.into_inner();
    let mut capture = write.as_deref().map(Capture::create).transpose()?;
    super::table::remark("tracing; Ctrl-C stops it");
    let (mut frames, mut missed) = (0, 0);
    let copy = async {
        while count.is_none_or(|count| frames < count) {
            let Ok(Some(packet)) = packets.message().await else { bail!("the agent has stopped") };
            (frames, missed) = (frames + 1, missed + packet.missed);
            match &mut capture {
                Some(capture) => capture.write(&packet)?,
                None if json => say!("{}", serde_json::to_string(&packet)?)?,
                None => say!("{}", line(&packet))?,
            }
        }
        Ok(())
    };
    tokio::select! {
        copied = copy => copied?,
        _ = tokio::signal::ctrl_c() => {}
        () = tokio::time::sleep(Duration::from_secs(seconds.unwrap_or(u32::MAX).into())) => {}
    }
    super::table::remark(&format!(
        "{}, and {missed} missed by reading too slowly",
        plural(frames, "frame")
    ));
    Ok(())
}
