//! Puts evaluated routes into the tables, and copes when they do not all fit.

use std::ops::Bound;
use std::sync::Arc;

use super::{Forwarding, Pe, RETRIED};
use crate::state::model::Paths;
use crate::state::store::{Change, Source};
use crate::state::types::{Destination, Name};

impl Pe {
    /// Installs all of the changes that fit. What frees room goes first, and what needs none next.
    pub(super) fn install(&mut self, forwarding: &mut impl Forwarding, changes: Vec<Change>) {
        if self.try_install(forwarding, &changes) {
            return;
        }
        let learnt = forwarding.router().part(Source::Bgp);
        let (deleted, put): (Vec<_>, Vec<_>) = changes.into_iter().partition(Change::deletes);
        let (replaced, added): (Vec<_>, Vec<_>) = put.into_iter().partition(|change| matches!(change, Change::Route(vrf, prefix, _) if learnt.route(vrf, *prefix).is_some()));
        // An old route must not go on forwarding where BGP no longer leads.
        let discard = Some(Arc::new(Paths::over(Vec::new())));
        for (changes, close) in [(deleted, true), (replaced, true), (added, false)] {
            let failed = self.install_by_halves(forwarding, &changes);
            let closed = failed
                .iter()
                .filter(|_| close)
                .map(|(vrf, prefix)| Change::Route(vrf.clone(), *prefix, discard.clone()));
            self.try_install(forwarding, &closed.collect::<Vec<_>>());
            self.unplaced.extend(failed);
        }
    }

    /// Returns the routes that it has given up on.
    fn install_by_halves(
        &mut self,
        forwarding: &mut impl Forwarding,
        changes: &[Change],
    ) -> Vec<(Name, Destination)> {
        let (mut parts, mut failed) = (vec![changes], Vec::new());
        let mut attempts = 2 * (RETRIED as u32 + changes.len().max(1).ilog2());
        while let Some(part) = parts.pop() {
            if attempts != 0 && self.try_install(forwarding, part) {
                continue;
            }
            attempts = attempts.saturating_sub(1);
            if attempts != 0 && part.len() > 1 {
                parts.extend([&part[part.len() / 2..], &part[..part.len() / 2]]);
            } else {
                failed.extend(part.iter().filter_map(|change| {
                    if let Change::Route(vrf, prefix, _) = change {
                        Some((vrf.clone(), *prefix))
                    } else {
                        None
                    }
                }));
            }
        }
        failed
    }

    fn try_install(&mut self, forwarding: &mut impl Forwarding, changes: &[Change]) -> bool {
        if !changes.is_empty()
            && let Err(fault) = forwarding.install(changes)
        {
            (self.refusal, self.retrying) = (Some(fault.to_string()), 0);
            return false;
        }
        for change in changes {
            if let Change::Route(vrf, destination, _) = change {
                self.mark_dependents(vrf, *destination);
            }
        }
        true
    }

    /// Marks the next few routes that did not fit, in rotation.
    pub(super) fn mark_unplaced(&mut self) {
        let later = self.unplaced.range((
            self.retried.as_ref().map_or(Bound::Unbounded, Bound::Excluded),
            Bound::Unbounded,
        ));
        let next: Vec<_> = later
            .chain(&self.unplaced)
            .take(self.retrying.min(self.unplaced.len()))
            .cloned()
            .collect();
        next.iter().for_each(|(vrf, destination)| self.mark(vrf, [*destination]));
        self.retried = next.last().cloned().or(self.retried.take());
        self.retrying = self.retrying.saturating_mul(2);
    }
}
