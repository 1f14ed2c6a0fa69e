//! What is attached to each interface and what was changed there, recorded on disk before it is
//! done, so that another process can undo it.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use anyhow::{Context, Result, anyhow};
use aya::programs::XdpMode;
use serde::{Deserialize, Serialize};

use super::folders::Folders;
use super::programs::Programs;
use super::{attach, pins};
use crate::kernel::interfaces::Interface;
use crate::kernel::netlink::Netlink;
use crate::kernel::settings::Feature;

const RECORD_VERSION: u32 = 1;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Role {
    Fabric,
    Port,
    XdpPort,
    LoopNear,
    LoopFar,
}

impl Role {
    /// The tc program, and the XDP program in front of it.
    fn programs(self) -> (&'static str, Option<&'static str>) {
        match self {
            Self::Fabric => ("vpe_tc_fabric", Some("vpe_xdp_fabric")),
            Self::Port => ("vpe_tc_port", None),
            Self::XdpPort => ("vpe_tc_port", Some("vpe_xdp_port")),
            Self::LoopNear => ("vpe_tc_inject", None),
            Self::LoopFar => ("vpe_tc_loop", Some("vpe_xdp_loop")),
        }
    }

    pub fn has_xdp(self) -> bool {
        self.programs().1.is_some()
    }

    fn unwanted_features(self, interface: &Interface) -> &'static [Feature] {
        match self {
            Self::Fabric if interface.veth => &[Feature::TxChecksum, Feature::TxVlan],
            Self::Fabric => &[Feature::RxVlan],
            Self::Port | Self::XdpPort if interface.veth || interface.tap => &[Feature::Ipv6],
            Self::Port | Self::XdpPort => &[Feature::Ipv6, Feature::MacFilter],
            Self::LoopNear | Self::LoopFar => {
                &[Feature::Ipv6, Feature::TxChecksum, Feature::TxVlan]
            }
        }
    }
}

#[derive(Serialize, Deserialize)]
pub struct Record {
    version: u32,
    /// Interface indexes mean something only in one namespace, until the next boot.
    namespace: String,
    index: u32,
    pub name: String,
    pub role: Role,
    /// Why the driver refused native XDP.
    pub generic: Option<String>,
    /// Attached as a tc filter, not as a link, and whether the queueing discipline is ours.
    filter: bool,
    own_clsact: bool,
    switched_off: Vec<Feature>,
    /// It has this agent's programs.
    #[serde(skip)]
    current: bool,
}

pub struct Hooks {
    folders: Folders,
    namespace: String,
    records: BTreeMap<u32, Record>,
}

fn namespace() -> Result<String> {
    let boot = fs::read_to_string("/proc/sys/kernel/random/boot_id")?;
    Ok(format!("{}/{}", boot.trim(), fs::metadata("/proc/self/ns/net")?.ino()))
}

impl Hooks {
    pub fn open(folders: &Folders) -> Result<Self> {
        let namespace = namespace().context("cannot identify the network namespace")?;
        let mut hooks = Self { folders: folders.clone(), namespace, records: BTreeMap::new() };
        let paths = fs::read_dir(folders.records())
            .into_iter()
            .flatten()
            .flatten()
            .map(|entry| entry.path());
        for path in
            paths.filter(|path| path.extension().is_some_and(|extension| extension == "json"))
        {
            let read = || -> Result<Record> {
                let record: Record = serde_json::from_slice(&fs::read(&path)?)?;
                anyhow::ensure!(record.version == RECORD_VERSION, "it is from a later vpe");
                Ok(record)
            };
            let record = read().with_context(|| {
                format!("cannot read {}; remove it to go on without it", path.display())
            })?;
            if record.namespace == hooks.namespace {
                hooks.records.insert(record.index, record);
            } else {
                tracing::warn!(
                    interface = record.name,
                    "it was attached in another boot or namespace; its settings stay"
                );
                hooks.forget(record.index)?;
            }
        }
        Ok(hooks)
    }

    pub fn indexes(&self) -> Vec<u32> {
        self.records.keys().copied().collect()
    }

    pub fn get(&self, index: u32) -> Option<&Record> {
        self.records.get(&index)
    }

    fn pin(&self, index: u32, hook: &str) -> PathBuf {
        self.folders.links().join(format!("{index}-{hook}"))
    }

    fn path(&self, index: u32) -> PathBuf {
        self.folders.records().join(format!("{index}.json"))
    }

    fn save(&self, record: &Record) -> Result<()> {
        let path = self.path(record.index);
        let (staging, bytes) = (path.with_extension("new"), serde_json::to_vec(record)?);
        // A restart must not need room on the disk.
        if fs::read(&path).is_ok_and(|saved| saved == bytes) {
            return Ok(());
        }
        let saved = fs::write(&staging, bytes)
            .and_then(|()| fs::File::open(&staging)?.sync_all())
            .and_then(|()| fs::rename(&staging, &path));
        saved.with_context(|| format!("cannot write {}", path.display()))
    }

    /// Gives the interface this agent's programs for `role`, unless it has them.
    pub fn attach(
        &mut self,
        programs: &mut Programs,
        netlink: &Netlink,
        interface: &Interface,
        role: Role,
    ) -> Result<()> {
        if self.get(interface.index).is_some_and(|record| record.current && record.role == role) {
            return Ok(());
        }
        let mut record = self.records.remove(&interface.index).unwrap_or_else(|| Record {
            version: RECORD_VERSION,
            namespace: self.namespace.clone(),
            index: interface.index,
            name: interface.name.clone(),
            role,
            generic: None,
            filter: !attach::has_tcx(),
            own_clsact: false,
            switched_off: Vec::new(),
            current: false,
        });
        (record.role, record.name) = (role, interface.name.clone());
        let attached = self.switch_features(&mut record, interface).and_then(|()| {
            let attached = self.attach_programs(&mut record, programs, netlink, interface);
            attached.and(self.save(&record))
        });
        record.current = attached.is_ok();
        self.records.insert(interface.index, record);
        attached
    }

    fn switch_features(&self, record: &mut Record, interface: &Interface) -> Result<()> {
        let unwanted = record.role.unwanted_features(interface);
        for feature in record.switched_off.extract_if(.., |feature| !unwanted.contains(feature)) {
            switch(feature, interface, true);
        }
        let on: Vec<Feature> =
            unwanted.iter().copied().filter(|feature| feature.is_on(interface)).collect();
        record.switched_off.retain(|feature| !on.contains(feature));
        record.switched_off.extend(&on);
        self.save(record)?;
        on.into_iter().for_each(|feature| switch(feature, interface, false));
        Ok(())
    }

    /// tc comes first, because XDP leaves packets to it.
    fn attach_programs(
        &self,
        record: &mut Record,
        programs: &mut Programs,
        netlink: &Netlink,
        interface: &Interface,
    ) -> Result<()> {
        let (tc, xdp) = record.role.programs();
        if record.filter {
            record.own_clsact |= attach::add_clsact(netlink, interface);
            attach::filter(programs.tc(tc)?, interface)
        } else {
            attach::tcx(programs.tc(tc)?, interface, &self.pin(interface.index, "tc"))
        }
        .context("cannot attach to tc")?;

        let pin = self.pin(interface.index, "xdp");
        let Some(xdp) = xdp else { return attach::detach_pinned(&pin) };
        let program = programs.xdp(xdp)?;
        if !attach::replace_xdp(program, &pin) {
            record.generic = attach::xdp(program, interface, XdpMode::Driver, &pin)
                .err()
                .map(|error| error.root_cause().to_string());
            if let Some(refusal) = &record.generic {
                attach::xdp(program, interface, XdpMode::Skb, &pin).map_err(|_| {
                    anyhow!("cannot attach to XDP: {refusal}; is another XDP program there?")
                })?;
                tracing::warn!(
                    interface = interface.name,
                    refusal,
                    "using generic XDP, which is slow"
                );
            }
        }
        Ok(())
    }

    /// Detaches from the interface, which may be gone, and restores its settings.
    pub fn release(
        &mut self,
        netlink: &Netlink,
        index: u32,
        interface: Option<&Interface>,
    ) -> Result<()> {
        attach::detach_pinned(&self.pin(index, "xdp"))?;
        if let Some((record, interface)) = self.records.remove(&index).zip(interface) {
            if record.filter {
                attach::detach_filter(netlink, interface, record.own_clsact);
            }
            record.switched_off.into_iter().for_each(|feature| switch(feature, interface, true));
        }
        self.forget(index)
    }

    fn forget(&self, index: u32) -> Result<()> {
        attach::detach_pinned(&self.pin(index, "xdp"))?;
        attach::detach_pinned(&self.pin(index, "tc"))?;
        pins::remove_file(&self.path(index))
    }
}

/// Some drivers fix a feature. Forwarding is still worth having, so that is only a warning.
fn switch(feature: Feature, interface: &Interface, on: bool) {
    if let Err(error) = feature.set(interface, on) {
        tracing::warn!(interface = interface.name, ?feature, on, %error, "cannot switch a feature");
    }
}
