//! Loading the kernel program, attaching it, and taking it away again.

mod attach;
pub mod folders;
pub mod hooks;
pub mod loop_pair;
pub mod pins;
pub mod programs;

use anyhow::{Context, Result};

use self::folders::Folders;
use self::hooks::Hooks;
use crate::kernel::interfaces::Interfaces;
use crate::kernel::netlink::Netlink;

/// Detaches everything, restores every setting, and removes what was saved.
/// The caller holds the folders' lock.
pub fn unload(folders: &Folders) -> Result<()> {
    let netlink = Netlink::open().context("cannot open a netlink socket")?;
    let interfaces = Interfaces::read(&netlink).context("cannot list the interfaces")?;
    let mut hooks = Hooks::open(folders)?;
    for index in hooks.indexes() {
        hooks.release(&netlink, index, interfaces.get(index))?;
    }
    loop_pair::delete(&netlink, &interfaces, folders)?;
    pins::remove_all(folders)?;
    folders.clear()
}
