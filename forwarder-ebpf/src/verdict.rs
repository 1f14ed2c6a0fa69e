//! What the pipeline decides, and why.

use core::fmt;
use core::num::NonZeroU32;

macro_rules! catalogue {
    ($(#[$meta:meta])* $name:ident { $($variant:ident = $number:literal, $label:literal, $text:literal;)* }) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        #[repr(u8)]
        pub enum $name { $(#[doc = $text] $variant = $number,)* }

        impl $name {
            pub const ALL: &[Self] = &[$(Self::$variant,)*];

            pub const fn name(self) -> &'static str {
                match self { $(Self::$variant => $label,)* }
            }

            pub const fn description(self) -> &'static str {
                match self { $(Self::$variant => $text,)* }
            }
        }
    };
}

catalogue! {
    /// Why a packet was not forwarded. Numbers and names never change.
    Reason {
        Truncated = 1, "truncated", "The frame ends inside a header, or before its stated length.";
        BadIpHeader = 2, "bad-ip-header", "The IP version, a length or the header checksum is wrong.";
        BadTunnelHeader = 3, "bad-tunnel-header", "The UDP, GRE or VXLAN header is not valid.";
        BadTunnelChecksum = 4, "bad-tunnel-checksum", "The UDP or GRE checksum is wrong.";
        BadLabelStack = 5, "bad-label-stack", "The stack is not one VPN label with optional explicit nulls, or a transit label is the last.";
        TunnelFragment = 6, "tunnel-fragment", "The tunnel packet was fragmented in the underlay.";
        UnknownPeer = 7, "unknown-peer", "The tunnel's source is not in host.peers.";
        UnknownLabel = 8, "unknown-label", "No VRF or port has the label.";
        UnknownVni = 9, "unknown-vni", "No VRF or port has the VNI.";
        UnknownPort = 10, "unknown-port", "No port has the interface and VLAN.";
        NotIp = 11, "not-ip", "The payload is not IPv4, IPv6 or ARP.";
        WrongMac = 12, "wrong-mac", "The frame is addressed to neither the gateway nor the port.";
        ForgedSource = 13, "forged-source", "The source is not among the port's addresses.";
        NotRoutable = 14, "not-routable", "An address is multicast, broadcast, loopback or IPv6 link-local.";
        NoRoute = 15, "no-route", "The VRF has no route to the destination.";
        Discard = 16, "discard", "The route discards.";
        VrfLoop = 17, "vrf-loop", "The packet crossed more than 8 VRFs on this host.";
        NoLiveMember = 18, "no-live-member", "Every member of the route is down or draining.";
        PortDown = 19, "port-down", "The outgoing port is missing or down.";
        GuestMacUnknown = 20, "guest-mac-unknown", "The port has no `mac`, and its guest does not answer ARP or neighbour discovery.";
        NoUnderlayPath = 21, "no-underlay-path", "The remote host has no route or neighbour on the fabric.";
        TtlExpired = 22, "ttl-expired", "The TTL or hop limit ran out.";
        TooBig = 23, "too-big", "The packet exceeds the MTU of the tunnel or port.";
        CongestedNotEct = 24, "congested-not-ect", "The tunnel was marked CE, and the packet cannot carry the mark.";
        NeighbourUnanswered = 25, "neighbour-unanswered", "ARP or neighbour discovery that is not ours to answer.";
        GatewayUnanswered = 26, "gateway-unanswered", "The gateway offers no such service.";
        FragmentUnmatched = 27, "fragment-unmatched", "The first fragment, which has the ports, never came.";
        NoRoom = 28, "no-room", "The driver or kernel refused to resize or queue the packet.";
        NoTable = 29, "no-table", "A table entry is out of range; this is a fault in vpe.";
        Denied = 30, "denied", "A classifier rule drops it.";
        NotFlooded = 31, "not-flooded", "A broadcast or multicast frame beyond the rate limit, or with no agent to copy it.";
        Filtered = 32, "filtered", "A flowspec rule discards it.";
        RateLimited = 33, "rate-limited", "It is beyond the rate of a flowspec rule.";
        NoSegmentPath = 34, "no-segment-path", "A strict slice has no path to the remote host, or the first router of its segments is out of reach.";
    }
}

catalogue! {
    /// Things worth counting that are not drops. Numbers and names never change.
    Event {
        FlowTableFull = 0, "flow-table-full", "Packets that followed the hash because the flow table had no room.";
        FlowLimitReached = 1, "flow-limit-reached", "Packets that followed the hash because their VRF was at max_flows.";
        Exception = 2, "exception", "Packets that the agent's workers finished or answered.";
        ExceptionLimited = 3, "exception-limited", "Exceptions beyond their port's rate limit.";
        WorkerPacket = 4, "worker-packet", "Packets that the AF_XDP engine's workers received.";
        CopyLost = 5, "copy-lost", "Packets whose copy for a trace or mirror found the agent's ring full.";
    }
}

/// One number instead of an enum with fields: the compiler would move the unset field of a
/// variant through registers, which the verifier refuses.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Verdict(NonZeroU32);

const REASON: u32 = 0x3f;
const DROP: u32 = 0x40;
const EXCEPTION: u32 = 0x80;

impl Verdict {
    /// Rewritten, untagged and ready to leave by [`crate::meta::Meta::out_port`].
    pub const SEND: Self = Self::new(0x100);
    /// Not ours, and untouched: the host's stack gets it.
    pub const HOST: Self = Self::new(0x200);
    /// Ours, and complete without an answer.
    pub const CONSUMED: Self = Self::new(0x300);
    /// This hook cannot finish the packet, and the next one must: XDP, then tc, then the loop.
    pub const DEFER: Self = Self::new(0x400);
    /// Untouched, and left to an AF_XDP worker.
    pub const WORKER: Self = Self::new(0x500);
    /// Untouched, because it is not the packet that [`crate::common`] is for.
    pub const UNCOMMON: Self = Self::new(0x600);

    #[inline(always)]
    const fn new(code: u32) -> Self {
        match NonZeroU32::new(code) {
            Some(code) => Self(code),
            None => Self(NonZeroU32::MAX),
        }
    }

    #[inline(always)]
    pub const fn drop(reason: Reason) -> Self {
        Self::new(DROP | reason as u32)
    }

    /// Untouched. The agent answers or finishes it, or else it is dropped for this reason.
    #[inline(always)]
    pub const fn exception(reason: Reason) -> Self {
        Self::new(EXCEPTION | reason as u32)
    }

    /// How a step crosses a call between BPF functions.
    #[inline(always)]
    pub fn encode(step: Step) -> u32 {
        step.err().map_or(0, |verdict| verdict.0.get())
    }

    #[inline(always)]
    pub fn decode(code: u32) -> Step {
        NonZeroU32::new(code).map_or(Ok(()), |code| Err(Self(code)))
    }

    /// Makes the BPF compiler forget which verdict this is, or it would prepare the caller's
    /// reaction ahead of every check that can fail.
    #[inline(always)]
    pub fn hidden(self) -> Self {
        #[cfg(target_arch = "bpf")]
        // SAFETY: leaves the value, which is not zero, as it is.
        unsafe {
            let mut code = u64::from(self.0.get());
            core::arch::asm!("goto +0 /* {0} */", inout(reg) code, options(nomem, nostack));
            Self(NonZeroU32::new_unchecked(code as u32))
        }
        #[cfg(not(target_arch = "bpf"))]
        self
    }

    #[inline(always)]
    pub const fn is_exception(self) -> bool {
        self.0.get() & EXCEPTION != 0
    }

    /// The number of the [`Reason`], or zero when there is none.
    #[inline(always)]
    pub const fn reason_number(self) -> u32 {
        self.0.get() & REASON
    }

    pub fn reason(self) -> Option<Reason> {
        Reason::ALL.iter().copied().find(|reason| *reason as u32 == self.reason_number())
    }
}

impl fmt::Debug for Verdict {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (*self, self.reason()) {
            (_, Some(reason)) if self.is_exception() => write!(f, "exception ({})", reason.name()),
            (_, Some(reason)) => write!(f, "drop ({})", reason.name()),
            (Self::SEND, _) => f.write_str("send"),
            (Self::HOST, _) => f.write_str("host"),
            (Self::CONSUMED, _) => f.write_str("consumed"),
            (Self::DEFER, _) => f.write_str("defer"),
            (Self::WORKER, _) => f.write_str("worker"),
            _ => f.write_str("uncommon"),
        }
    }
}

impl From<Reason> for Verdict {
    #[inline(always)]
    fn from(reason: Reason) -> Self {
        Self::drop(reason)
    }
}

/// A stage either lets the packet go on, or ends its journey.
pub type Step<T = ()> = Result<T, Verdict>;
