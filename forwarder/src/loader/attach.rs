//! Attaching one program to one interface so that it outlives the agent. A program that is
//! already there is replaced atomically.

use std::ffi::CString;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use anyhow::{Context, Result};
use aya::programs::links::{FdLink, LinkOrder, PinnedLink};
use aya::programs::tc::{NlOptions, SchedClassifierLink, TcAttachOptions, TcHandle};
use aya::programs::{Link, SchedClassifier, TcAttachType, Xdp, XdpMode};
use netlink_packet_core::{NLM_F_CREATE, NLM_F_EXCL};
use netlink_packet_route::RouteNetlinkMessage as Message;
use netlink_packet_route::tc::{TcAttribute, TcMessage};

use super::pins;
use crate::kernel::interfaces::Interface;
use crate::kernel::netlink::Netlink;

/// Our place among the filters where there is no TCX.
const PRIORITY: u16 = 1;
const HANDLE: TcHandle = TcHandle::new(0, 0x7670);

fn pinned<L: TryFrom<FdLink>>(pin: &Path) -> Option<L> {
    FdLink::from(PinnedLink::from_pin(pin).ok()?).try_into().ok()
}

/// Swaps the program into the link at `pin`. False if there is no live link.
pub fn replace_xdp(program: &mut Xdp, pin: &Path) -> bool {
    pinned(pin).is_some_and(|link| {
        program.attach_to_link(link).and_then(|id| program.take_link(id)).is_ok()
    })
}

pub fn xdp(program: &mut Xdp, interface: &Interface, mode: XdpMode, pin: &Path) -> Result<()> {
    detach_pinned(pin)?;
    let id = program.attach_to_if_index(interface.index, mode)?;
    // aya falls back to an attachment without a link, which dropping it here undoes.
    FdLink::try_from(program.take_link(id)?).context("the driver refused a link")?.pin(pin)?;
    Ok(())
}

/// TCX came with Linux 6.6.
pub fn has_tcx() -> bool {
    use aya::util::KernelVersion;
    KernelVersion::current().is_ok_and(|version| version >= KernelVersion::new(6, 6, 0))
}

pub fn tcx(program: &mut SchedClassifier, interface: &Interface, pin: &Path) -> Result<()> {
    if pinned(pin).is_some_and(|link| {
        program.attach_to_link(link).and_then(|id| program.take_link(id)).is_ok()
    }) {
        return Ok(());
    }
    detach_pinned(pin)?;
    let first = TcAttachOptions::TcxOrder(LinkOrder::first());
    let id = program.attach_with_options(&interface.name, TcAttachType::Ingress, first)?;
    FdLink::try_from(program.take_link(id)?)?.pin(pin)?;
    Ok(())
}

fn clsact(interface: &Interface) -> TcMessage {
    use netlink_packet_route::tc::TcHandle;
    let mut message = TcMessage::with_index(interface.index as i32);
    (message.header.parent, message.header.handle) =
        (TcHandle::CLSACT, TcHandle { major: 0xffff, minor: 0 });
    message.attributes.push(TcAttribute::Kind("clsact".into()));
    message
}

/// Returns whether the queueing discipline is new.
pub fn add_clsact(netlink: &Netlink, interface: &Interface) -> bool {
    netlink.ask(Message::NewQueueDiscipline(clsact(interface)), NLM_F_CREATE | NLM_F_EXCL).is_ok()
}

fn our_filter(interface: &Interface) -> std::io::Result<SchedClassifierLink> {
    SchedClassifierLink::attached(&interface.name, TcAttachType::Ingress, PRIORITY, HANDLE, None)
}

pub fn filter(program: &mut SchedClassifier, interface: &Interface) -> Result<()> {
    let options =
        TcAttachOptions::Netlink(NlOptions { priority: PRIORITY, handle: HANDLE, classid: None });
    let id = match program.attach_with_options(&interface.name, TcAttachType::Ingress, options) {
        Ok(id) => id,
        Err(error) => program.attach_to_link(our_filter(interface)?).map_err(|_| error)?,
    };
    // Dropping it would detach it.
    std::mem::forget(program.take_link(id)?);
    Ok(())
}

/// Whoever removed either before us has done the job.
pub fn detach_filter(netlink: &Netlink, interface: &Interface, remove_clsact: bool) {
    if let Ok(filter) = our_filter(interface) {
        let _ = filter.detach();
    }
    if remove_clsact {
        let _ = netlink.ask(Message::DelQueueDiscipline(clsact(interface)), 0);
    }
}

/// Removing the pin alone would detach the link too, but only some time later.
pub fn detach_pinned(pin: &Path) -> Result<()> {
    const BPF_OBJ_GET: libc::c_int = 7;
    const BPF_LINK_DETACH: libc::c_int = 34;
    let path = CString::new(pin.as_os_str().as_bytes())?;
    // SAFETY: each attribute is a prefix of the command's, and the path outlives the call.
    unsafe {
        let get = [path.as_ptr() as u64, 0];
        if let Ok(fd @ 0..) =
            i32::try_from(libc::syscall(libc::SYS_bpf, BPF_OBJ_GET, &get, size_of_val(&get)))
        {
            let link = OwnedFd::from_raw_fd(fd);
            libc::syscall(libc::SYS_bpf, BPF_LINK_DETACH, &link.as_raw_fd(), size_of::<u32>());
        }
    }
    pins::remove_file(pin)
}
