//! The loop: a veth pair of our own without offloads.
//!
//! The kernel finishes the checksums of whatever tc sends into its near end, and segments it. At
//! the far end XDP sees plain packets, and can pass them to an AF_XDP socket.

use std::os::unix::ffi::OsStrExt;

use anyhow::{Context, Result};
use forwarder_ebpf::wire::{ETHERNET_LEN, MAX_FRAME};
use netlink_packet_route::link::LinkFlags;

use super::folders::Folders;
use crate::kernel::interfaces::{self, Interface, Interfaces};
use crate::kernel::netlink::Netlink;
use crate::state::types::stable_hash;

pub struct LoopPair {
    pub near: Interface,
    pub far: Interface,
}

/// They follow from the state folder, so that the next agent finds them.
fn names(folders: &Folders) -> [String; 2] {
    let path = folders.state_dir.canonicalize().unwrap_or_else(|_| folders.state_dir.clone());
    let hash = stable_hash(path.as_os_str().as_bytes()) >> 40;
    ["in", "out"].map(|end| format!("vpe{hash:06x}{end}"))
}

impl LoopPair {
    /// Finds the pair, or creates it with `queues` queues.
    pub fn open(netlink: &Netlink, folders: &Folders, queues: u32) -> Result<Self> {
        let names = names(folders);
        if Interfaces::read(netlink)?.named(&names[0]).is_none() {
            interfaces::create_veth_pair(netlink, &names, MAX_FRAME - ETHERNET_LEN, queues)
                .with_context(|| format!("cannot create the veth pair {}", names[0]))?;
        }
        let interfaces = Interfaces::read(netlink)?;
        let [near, far] = names.map(|name| {
            interfaces.named(&name).cloned().with_context(|| format!("{name} is missing"))
        });
        Ok(Self { near: near?, far: far? })
    }

    pub fn bring_up(&self, netlink: &Netlink) -> Result<()> {
        let ends = [&self.far, &self.near];
        ends.into_iter()
            .try_for_each(|end| interfaces::set_flag(netlink, end.index, LinkFlags::Up, true))
            .context("cannot bring the loop up")
    }
}

pub fn delete(netlink: &Netlink, interfaces: &Interfaces, folders: &Folders) -> Result<()> {
    let Some(near) = interfaces.named(&names(folders)[0]) else { return Ok(()) };
    interfaces::delete(netlink, near.index).with_context(|| format!("cannot delete {}", near.name))
}
