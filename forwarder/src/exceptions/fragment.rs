//! Fragmenting an IPv4 packet that is too big and allows it (RFC 791, section 3.2).

use etherparse::{IpEcn, IpFragOffset, Ipv4Header};
use forwarder_ebpf::wire::ether;

use super::reply::Received;

const COPIED: u8 = 0x80;
const END_OF_OPTIONS: u8 = 0;
const NO_OPERATION: u8 = 1;

/// Blanks the options that belong only in the first fragment.
fn blank_uncopied(mut options: &mut [u8]) {
    while let [kind, rest @ ..] = options {
        let len = match (*kind, rest.first()) {
            (NO_OPERATION, _) => 1,
            (END_OF_OPTIONS, _) | (_, None) => return,
            (_, Some(len)) => usize::from(*len).clamp(2, rest.len() + 1),
        };
        let (option, later) = options.split_at_mut(len);
        if option[0] & COPIED == 0 {
            option.fill(NO_OPERATION);
        }
        options = later;
    }
}

/// Frames that fit the limit which the packet broke. `None` if it may not be fragmented.
pub fn split(packet: &Received<'_>) -> Option<Vec<Vec<u8>>> {
    let (mut header, payload) =
        Ipv4Header::from_slice(packet.ip()).ok().filter(|(header, _)| !header.dont_fragment)?;
    let room = (packet.meta.mtu as usize).checked_sub(header.header_len())? & !7;
    if room == 0 {
        return None;
    }
    // The tunnel may have brought a congestion mark.
    header.ecn = IpEcn::try_new(packet.meta.ip.tos & 3).ok()?;
    let (first_offset, more_after) =
        (usize::from(header.fragment_offset.value()), header.more_fragments);

    let mut frames = Vec::new();
    for (number, piece) in payload.chunks(room).enumerate() {
        header.fragment_offset =
            IpFragOffset::try_new((first_offset + number * room / 8).try_into().ok()?).ok()?;
        header.more_fragments = more_after || (number + 1) * room < payload.len();
        header.set_payload_len(piece.len()).ok()?;
        header.header_checksum = header.calc_header_checksum();
        frames.push([&[0; 12][..], &ether::IPV4.to_be_bytes(), &header.to_bytes(), piece].concat());
        blank_uncopied(header.options.as_mut());
    }
    Some(frames)
}
