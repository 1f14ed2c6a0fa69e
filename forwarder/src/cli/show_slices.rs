//! `vpe show slices`.

use super::table::or_dash;
use crate::proto;
use crate::state::render::texts;

pub const HEADING: [&str; 9] =
    ["ID", "TYPE", "VERSION", "VRFS", "FOR", "PACKETS", "BYTES", "STATE", "PATHS"];

pub fn row(slice: proto::SliceStatus) -> [String; 9] {
    let lists = [("dscp", &slice.dscp), ("color", &slice.colors)]
        .into_iter()
        .filter(|(_, values)| !values.is_empty());
    let applies: Vec<String> =
        lists.map(|(name, values)| format!("{name} {}", texts(values).join(","))).collect();
    let pending = slice.pending.map(|pending| {
        format!(
            "version {}: {} of {} fragments",
            pending.version, pending.received, pending.fragments
        )
    });
    let off = [(slice.fallback_packets, "fell back"), (slice.dropped_packets, "dropped")]
        .into_iter()
        .filter(|(count, _)| *count != 0);
    let state = match (slice.version, slice.unreachable.is_empty(), slice.falling_back) {
        (None, ..) => "incomplete",
        (_, true, _) => "complete",
        (_, _, true) => "falling back",
        _ => "dropping",
    };
    let state: Vec<String> = [state.into()]
        .into_iter()
        .chain(pending)
        .chain(slice.note)
        .chain(off.map(|(count, what)| format!("{count} {what}")))
        .collect();
    let paths =
        slice.paths.iter().map(|path| format!("{}: {}", path.remote, path.hops.join(" > ")));
    [
        slice.id.to_string(),
        or_dash(slice.topology),
        or_dash(slice.version),
        slice.vrfs.join("\n"),
        if applies.is_empty() { "all".into() } else { applies.join("\n") },
        slice.packets.to_string(),
        slice.bytes.to_string(),
        state.join("\n"),
        paths
            .chain(slice.unreachable.iter().map(|remote| format!("{remote}: none")))
            .collect::<Vec<_>>()
            .join("\n"),
    ]
}
