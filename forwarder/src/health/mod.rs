//! What the health checks have found. Their threads write it, and the agent acts on it.

pub mod bfd;
pub mod ping;
mod session;

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::{Arc, Mutex, PoisonError};

use nix::sys::eventfd::{EfdFlags, EventFd};

use crate::state::types::Name;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Findings {
    /// Whether each port passes its check, once that is known.
    pub ports: BTreeMap<Name, bool>,
    /// The hosts whose BFD session is up, and those whose session has failed.
    pub alive: BTreeSet<IpAddr>,
    pub dead: BTreeSet<IpAddr>,
}

#[derive(Clone)]
pub struct Health(Arc<(Mutex<Findings>, EventFd)>);

impl Health {
    pub fn new(findings: Findings) -> nix::Result<Self> {
        Ok(Self(Arc::new((
            Mutex::new(findings),
            EventFd::from_flags(EfdFlags::EFD_NONBLOCK | EfdFlags::EFD_CLOEXEC)?,
        ))))
    }

    /// Wakes the agent if `edit` changes anything.
    pub fn report(&self, edit: impl FnOnce(&mut Findings)) {
        let mut findings = self.0.0.lock().unwrap_or_else(PoisonError::into_inner);
        let before = findings.clone();
        edit(&mut findings);
        if *findings != before {
            let _ = self.0.1.write(1);
        }
    }

    /// The findings, if they have changed since the last call.
    pub fn take(&self) -> Option<Findings> {
        self.0
            .1
            .read()
            .ok()
            .map(|_| self.0.0.lock().unwrap_or_else(PoisonError::into_inner).clone())
    }
}

impl AsFd for Health {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.1.as_fd()
    }
}
