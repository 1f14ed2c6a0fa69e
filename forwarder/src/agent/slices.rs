//! What the agent tells about its slices.

use std::collections::{BTreeMap, BTreeSet};

use super::Agent;
use crate::proto;
use crate::slices::assembly::FilterKey;
use crate::slices::{Path, Slicing};
use crate::state::render::dscp_values;
use crate::tables::steering::Head;

fn describe(slicing: &Slicing, remote: String, path: &Path) -> proto::SlicePath {
    let hops =
        path.edges.iter().map(|edge| slicing.graph.name(slicing.graph.edges[*edge].to)).collect();
    proto::SlicePath { remote, hops, labels: path.labels.clone() }
}

impl Agent {
    pub fn slice_statuses(&self, only: Option<&str>) -> Vec<proto::SliceStatus> {
        let (Some(pe), writer) = (self.bgp.pe(), &self.dataplane.writer) else { return Vec::new() };
        let (assembly, slicing) =
            (&pe.slices.assembly, self.dataplane.router.site().slicing.as_deref());
        let mut all = BTreeMap::<FilterKey, proto::SliceStatus>::new();
        let mut entry = |key: FilterKey, targets, fill: &dyn Fn(&mut proto::SliceStatus)| {
            let vrfs =
                pe.filter_importers(targets).into_iter().map(|vrf| vrf.to_string()).collect();
            fill(all.entry(key).or_insert(proto::SliceStatus {
                id: key.1,
                rd: key.0.to_string(),
                vrfs,
                ..Default::default()
            }));
        };
        for (key, filter) in &assembly.in_use {
            entry(*key, &filter.targets, &|status| {
                (status.version, status.complete, status.topology) =
                    (Some(filter.version), true, Some(filter.topology.to_string()));
                (status.dscp, status.colors) = (
                    dscp_values(filter.dscp.unwrap_or(0)),
                    filter.colors.iter().flatten().copied().collect(),
                );
                status.links_up = slicing.map_or(0, |slicing| slicing.links_up(*key)) as u64;
                status.note = slicing
                    .filter(|slicing| !slicing.may_use(filter))
                    .map(|_| "it is one-way, and this host is not its root".into());
                if let Some(counters) = writer.slice_counters(*key) {
                    (status.packets, status.bytes) = (counters.packets.get(), counters.bytes.get());
                    (status.fallback_packets, status.dropped_packets) =
                        (counters.fallen_back.get(), counters.dropped.get());
                }
            });
        }
        for (key, pending) in &assembly.pending {
            entry(*key, &pending.targets, &|status| {
                status.complete = false;
                status.pending = Some(proto::PendingFilter {
                    version: pending.version,
                    received: pending.received as u32,
                    fragments: pending.fragments,
                });
                status.note = pending
                    .fault
                    .map(|fault| format!("version {} is unusable: {fault}", pending.version));
            });
        }

        let heads = writer.heads().filter_map(|head| {
            if let Head::Slice { vrf, colors, remote, labelled } = head {
                Some((remote, vrf, colors, labelled))
            } else {
                None
            }
        });
        for ((remote, vrf, colors, labelled), slicing) in
            heads.collect::<BTreeSet<_>>().into_iter().zip(slicing.into_iter().cycle())
        {
            for routed in slicing
                .route(vrf, colors, *remote)
                .into_iter()
                .filter(|_| only.is_none_or(|only| only == &**vrf))
            {
                let paths = if *labelled { &routed.paths[..] } else { &[] };
                for (key, path) in paths {
                    let path = describe(slicing, remote.to_string(), path);
                    all.entry(*key).and_modify(|status| {
                        status.paths.extend(
                            (!status.paths.iter().rev().take(64).any(|known| *known == path))
                                .then_some(path),
                        )
                    });
                }
                for key in routed.filters.iter().filter(|_| paths.is_empty()) {
                    all.entry(*key).and_modify(|status| {
                        status.falling_back |=
                            routed.dscp & !slicing.vrfs[vrf].confined(colors, routed.dscp) != 0;
                        status.unreachable.push(remote.to_string());
                        status.unreachable.dedup();
                    });
                }
            }
        }
        all.into_values()
            .filter(|status| only.is_none_or(|only| status.vrfs.iter().any(|vrf| vrf == only)))
            .collect()
    }
}
